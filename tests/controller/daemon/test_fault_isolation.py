"""Stored rows of the wrong width and failing maintenance tasks do not block other work."""

from contextlib import closing

from controller.control import Answer
from controller.daemon.maintenance import MaintenanceWorker
from controller.daemon.views.column_metadata import build_result_schema
from controller.daemon.views.latest_readings import LatestReadings
from controller.query import compile_query
from controller.store import retention, rollups
from controller.store.database import Store, write_results
from controller.store.name_history import NameHistory
from controller.store.summary import COUNT, SUM

QUERY = compile_query("SELECT nodeid, light FROM sensors ONCE", None)
SCHEMA = build_result_schema(QUERY.columns, QUERY.lineage, {})
ANSWERS = [
    Answer(1, epoch, 1000 * epoch, rows, 1, 1, False)
    for epoch, rows in enumerate(([(1, 5)], [(1, "lab", 6)], [(1,)]))
]


def test_summaries_skip_rows_of_wrong_width(tmp_path):
    with closing(Store(tmp_path / "state.db")) as store:
        database, span_ms = store.connection, rollups.SPANS_MS[0]
        write_results(database, ANSWERS)
        assert rollups.roll_up_batch(database, {1: SCHEMA.layout})
        (summary,) = rollups.read_summaries(database, 1, SCHEMA.layout, rollups.Period(), span_ms).values()
        per_round = rollups.read_summaries(database, 1, SCHEMA.layout, rollups.Period(), 1)
    assert (summary.rounds, summary.stats[0, 0, COUNT], summary.stats[0, 0, SUM]) == (3, 1, 5)
    assert [len(entry.keys) for entry in per_round.values()] == [1, 0, 0]


def test_latest_readings_skip_rows_of_wrong_width():
    readings = LatestReadings()
    for answer in ANSWERS:
        readings.add(answer, SCHEMA, NameHistory(), lambda _: None)
    assert [reading.row for reading in readings.get_readings(1).values()] == [(1, 5)]


def test_failed_rollup_is_logged_and_maintenance_continues(tmp_path, monkeypatch, caplog):
    def get_layouts():
        raise ValueError("no layout")

    prune_calls = []
    monkeypatch.setattr("controller.daemon.maintenance._BATCH_PAUSE_S", 0)
    monkeypatch.setattr(retention, "find_expired_periods", lambda *_: prune_calls.append(1) or [])
    with (
        closing(Store(tmp_path / "state.db")) as store,
        closing(MaintenanceWorker(store.path, get_layouts, lambda: 0, 1, 365)) as worker,
    ):
        assert worker.run_once(prune=True) and worker.run_once(prune=True)
    assert len(prune_calls) == caplog.text.count("updating the rollups failed") == 2
