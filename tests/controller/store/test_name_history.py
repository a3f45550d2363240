"""A mote keeps its own history and events when it or other motes are renamed."""

import sqlite3
from contextlib import closing

from controller.control import Answer
from controller.daemon.service.motes import MoteEdit
from controller.store import rollups
from controller.store.database import Store
from controller.store.reader import StoreReader
from controller.store.summary import SeriesLayout
from testing.daemon import NOW_MS, inject_effects, request_http, run_bare_service, serve_http
from testing.released_samples import write_sample
from testing.testbeds import DIAMOND, PERIOD_MS, make_mesh, start_testbed

MOTES = "[[motes]]\nid = 3\n[[motes]]\nid = 4\n[[motes]]\nid = 5\n"
PER_MOTE = "SELECT nodeid, light FROM sensors SAMPLE PERIOD 10s"


def test_name_swap_under_running_plan_does_not_mix_readings(tmp_path):
    """The running plan keeps using the old names until it is replaced."""
    testbed = start_testbed(make_mesh(DIAMOND), "SELECT nodeid, address FROM sensors SAMPLE PERIOD 10s")
    controller, drain = testbed.controller, testbed.controller.drain_effects
    with closing(Store(tmp_path / "motewise.db")) as store:

        def drain_and_store():
            effects = drain()
            if effects.answers or effects.must_save:
                store.write(effects, controller)
            return effects

        controller.drain_effects = drain_and_store
        for names in ([(3, "kitchen"), (4, "pantry")], [(3, "spare"), (4, "kitchen"), (3, "pantry")]):
            testbed.run_for(PERIOD_MS - testbed.wall_ms % PERIOD_MS - 1)
            for address, name in names:
                controller.admin.edit_mote(controller.topology.motes[address], name)
            testbed.poll_controller()
            testbed.run_for(4 * PERIOD_MS)
        assert {("kitchen", 3), ("kitchen", 4)} < {row for answer in testbed.answers for row in answer.rows}
        layout = SeriesLayout((0,), (1,), motes=(0,))
        while rollups.roll_up_batch(store.connection, {1: layout}):
            pass
    for step_ms in (1, rollups.SPANS_MS[-1]):
        summaries = StoreReader(store.path).read_summaries(1, layout, rollups.Period(), step_ms).values()
        actual = {
            (*key, *stats[0, 2:])
            for summary in summaries
            for key, stats in zip(summary.keys, summary.stats, strict=True)
        }
        assert actual == {(n, n, n) for n in (2, 3, 4, 5)}


def test_history_events_and_readings_follow_mote_through_name_reuse_and_removal(tmp_path):
    with run_bare_service(tmp_path, MOTES) as service, serve_http(service) as url:
        service.add_query(PER_MOTE)
        for epoch, (address, name) in enumerate([(3, 3), (3, "kitchen"), (3, "pantry"), (4, "kitchen")]):
            service.edit_mote(address, MoteEdit(name=name))
            rows = [
                (str(entry.id) if epoch else entry.id, float(entry.address))
                for entry in service.get_network().motes
            ]
            inject_effects(service, answers=[Answer(1, epoch, NOW_MS - 9 + epoch, rows, 3, 3, False)])
        assert {key: entry.row[1] for key, entry in service.readings.get_readings(1).items()} == {
            (n,): n for n in (3, 4, 5)
        }

        def get_series(mote):
            entries = request_http(f"{url}/api/v1/queries/1/history?mote={mote}")[1]["series"]
            return [(*entry["key"], entry["address"], entry["values"]["light"]["mean"]) for entry in entries]

        def get_events(mote):
            return [entry["text"] for entry in request_http(f"{url}/api/v1/events?mote={mote}")[1]]

        assert get_series("kitchen") == [("kitchen", 4, [4] * 4)]
        assert get_events("kitchen") == ["mote 4 is now named kitchen"]
        for mote in (5, "pantry"):
            service.forget_mote(mote)
        assert (get_series(5), get_series("pantry")) == ([(5, 5, [5] * 4)], [("pantry", 3, [3] * 4)])
        service.edit_mote(4, MoteEdit(name="Pantry"))
        assert (get_series("pantry"), get_series(3)) == ([("Pantry", 4, [4] * 4)], [(3, 3, [3] * 4)])
        assert get_events(3) == [
            "mote 3 is now named kitchen",
            "mote kitchen is now named pantry",
            "mote pantry was forgotten",
        ]


def test_migration_binds_results_and_events_to_addresses(tmp_path):
    write_sample(tmp_path / "motewise.db", "version_1")
    with closing(sqlite3.connect(tmp_path / "motewise.db")) as database, database:
        database.execute("UPDATE motes SET id = 'attic' WHERE address = 5")
        database.execute("INSERT INTO events VALUES (NULL, 1, 'died', 'attic', '')")
        database.execute("""UPDATE results SET rows = '[["attic", 1], ["4", 2]]'""")
    Store(tmp_path / "motewise.db").close()
    reader = StoreReader(tmp_path / "motewise.db")
    assert [event.kind for event in reader.read_events(9, address=5)] == ["joined", "died"]
    summaries = reader.read_summaries(1, SeriesLayout((0,), (1,), motes=(0,)), rollups.Period(), 1)
    assert [summary.keys for summary in summaries.values()] == [[(5,), (4,)]] * 3
