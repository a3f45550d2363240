import io
import json
import random
import sqlite3
import tracemalloc
from contextlib import closing
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.control import Answer
from controller.durations import parse_time_ms
from controller.errors import InputError
from controller.files.csv_writer import CsvWriter
from controller.store import rollups
from controller.store.name_history import NameHistory
from controller.store.results import StoredResult
from controller.store.summary import SeriesLayout, Summary
from controller.web.exports import export_csv, export_json_lines
from testing.daemon import NOW_MS, inject_effects, request_http, run_bare_service, serve_http

DAY_MS = 86_400_000
PERIOD_MS = 240_000
ROUNDS = 1800
START_MS = NOW_MS - ROUNDS * PERIOD_MS
MOTES = "".join(
    f'[[motes]]\nid = {n}\nname = "m{n}"\nattributes = {{ floor = {n % 2}, room = "r{n % 3}" }}\n'
    for n in range(1, 7)
)
GROUPED = "SELECT room, MAX(light) AS v, floor FROM sensors GROUP BY floor, room SAMPLE PERIOD 4 min"
PER_MOTE = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 4 min"


def generate_answers():
    """Yield five days of answers with NULLs, absent rows, a gap, partial rounds and one spike."""
    rng = random.Random(1)
    for epoch in [*range(700), *range(900, ROUNDS)]:
        rows = [
            (f"r{room}", None if rng.random() < 0.1 else rng.randrange(-999, 999) / 8, floor)
            for floor in (0, 1)
            for room in (0, 1)
            if rng.random() < 0.9
        ]
        rows += [("r2", 1e6, 0)] * (epoch == 333)
        missing = ("m5",) * (epoch % 500 == 7)
        yield Answer(1, epoch, START_MS + epoch * PERIOD_MS, rows, 6 - len(missing), 6, False, missing)


@pytest.fixture(scope="module")
def history_api(tmp_path_factory):
    """The query's URL and the database, in which two thirds of the results are rolled up."""
    directory, answers = tmp_path_factory.mktemp("history"), list(generate_answers())
    with run_bare_service(directory, MOTES) as service, serve_http(service) as url:
        service.add_query(GROUPED)
        with closing(sqlite3.connect(directory / "motewise.db")) as database:
            for batch in (answers[:501], answers[501:1103]):
                inject_effects(service, answers=batch)
                while rollups.roll_up_batch(database, service.get_layouts()):
                    pass
            inject_effects(service, answers=answers[1103:])
            yield f"{url}/api/v1/queries/1", database


@pytest.mark.parametrize(
    ("query_string", "step_ms"),
    [
        ("points=7", DAY_MS),
        ("points=3&since=1y", 2 * DAY_MS),
        ("points=40", 4 * 3_600_000),
        ("", 1_200_000),
        ("since=2d&until=1d&points=300", 300_000),
        ("since=2025-12-28T03:10:00Z&until=2025-12-28T09:00:00Z", PERIOD_MS),
    ],
)
def test_history_matches_sqlite_aggregation(history_api, query_string, step_ms):
    url, database = history_api
    status, history = request_http(f"{url}/history?{query_string}")
    assert (status, history["step_ms"]) == (200, step_ms)
    assert [column["key"] for column in history["columns"]] == [True, False, True]
    times = history["time_ms"]
    expected = database.execute(
        """SELECT value ->> 0, value ->> 2, time_ms / ?1 * ?1, AVG(v), MIN(v), MAX(v)
           FROM (SELECT *, value ->> 1 AS v FROM results, json_each(rows))
           WHERE time_ms >= ?2 AND time_ms < ?3 AND v IS NOT NULL GROUP BY 1, 2, 3""",
        (step_ms, history["since_ms"], history["until_ms"]),
    ).fetchall()
    actual = [
        (*series["key"], *point)
        for series in history["series"]
        for point in zip(times, *series["values"]["v"].values(), strict=True)
        if point[1] is not None
    ]
    assert actual == [(*row[:3], pytest.approx(row[3], rel=1e-6), *row[4:]) for row in expected]
    rounds = database.execute(
        "SELECT time_ms / ?1 * ?1, COUNT(*), SUM(sources < expected) FROM results"
        " WHERE time_ms >= ?2 AND time_ms < ?3 GROUP BY 1",
        (step_ms, history["since_ms"], history["until_ms"]),
    ).fetchall()
    assert list(zip(times, history["rounds"], history["partial_rounds"], strict=True)) == rounds
    assert history["missing"] == [["m5"] * bool(partial) for _, _, partial in rounds]


def test_summary_of_large_rounds_has_bounded_memory():
    rounds = ([(mote, epoch + 0.5) for mote in range(1000)] for epoch in range(25))
    results = [
        StoredResult.from_answer(Answer(1, epoch, epoch, rows, 1, 1, False))
        for epoch, rows in enumerate(rounds)
    ]
    tracemalloc.start()
    summary = Summary.from_results(results, SeriesLayout((0,), (1,), motes=(0,)), NameHistory())
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (summary.rounds, summary.stats[999, 0].tolist()) == (25, [25, 312.5, 0.5, 24.5])
    assert peak_bytes < 2_500_000


def test_series_are_paginated_and_empty_period_has_none(history_api):
    history = request_http(f"{history_api[0]}/history?series=2&offset=1")[1]
    assert (history["series_total"], [series["key"] for series in history["series"]]) == (
        5,
        [["r0", 1], ["r1", 0]],
    )
    assert request_http(f"{history_api[0]}/history?until=1y")[1]["series"] == []


def test_since_is_inclusive_and_until_is_exclusive(history_api):
    for first, end in ((3, 6), (698, 902), (1290, 1310), (1795, 1800)):
        period = f"since={START_MS + first * PERIOD_MS}&until={START_MS + end * PERIOD_MS}"
        epochs = [epoch for epoch in range(first, end) if not 700 <= epoch < 900]
        assert [result["epoch"] for result in request_http(f"{history_api[0]}/results?{period}")[1]] == epochs
        lines = request_http(f"{history_api[0]}/export?format=jsonl&{period}")[1].splitlines()
        assert [json.loads(line)["epoch"] for line in lines] == epochs
    assert [
        result["epoch"] for result in request_http(f"{history_api[0]}/results?until=8min&limit=2")[1]
    ] == [1796, 1797]


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("results?sinse=7d", 422, "did you mean 'since'"),
        ("export?since=1d&since=2d", 422, "twice"),
        ("history?since=yesterday", 400, "not a time"),
        ("results?since=1d&until=2d", 400, "later than"),
        ("history?mote=m9", 404, "unknown mote"),
    ],
)
def test_invalid_parameters_report_cause(history_api, path, status, cause):
    response = request_http(f"{history_api[0]}/{path}")
    assert response[0] == status and cause in response[1]["error"]


def test_history_survives_rename_and_backward_clock_step(tmp_path):
    with run_bare_service(tmp_path, MOTES) as service:
        service.add_query(PER_MOTE)
        inject_effects(
            service, answers=[Answer(1, 0, NOW_MS - 9000, [("m1", 1.0), ("m2", 5.0)], 2, 2, False)]
        )
    with run_bare_service(tmp_path, MOTES.replace('"m1"', '"attic"')) as service, serve_http(service) as url:
        times_ms = (NOW_MS + DAY_MS, NOW_MS - 8000)
        inject_effects(
            service,
            answers=[
                Answer(1, 1 + n, timestamp, [("attic", 2.0 + n)], 1, 1, False)
                for n, timestamp in enumerate(times_ms)
            ],
        )
        (series,) = request_http(f"{url}/api/v1/queries/1/history?mote=attic")[1]["series"]
        assert (series["key"], series["address"], series["values"]["temperature"]["max"]) == (
            ["attic"],
            1,
            [1, 3],
        )
        assert request_http(f"{url}/api/v1/motes/attic/battery")[1][-1]["remaining_j"] == 1000


@pytest.mark.parametrize(
    ("text", "expected_ms"),
    [
        ("7d", NOW_MS - 7 * DAY_MS),
        ("1.5 Hours", NOW_MS - 5_400_000),
        ("now-90m", NOW_MS - 5_400_000),
        ("2026-01-01T02:00+02:00", NOW_MS),
        ("2026-01-01T02:00:00.5 02:00", NOW_MS + 500),
        ("2026-01-01 00:00z", NOW_MS),
        (str(NOW_MS), NOW_MS),
        ("1767225600", None),
        ("7", None),
        ("6M", None),
        ("01/02/2026", None),
    ],
)
def test_time_parsing(text, expected_ms):
    if expected_ms:
        assert parse_time_ms(text, NOW_MS, "since") == expected_ms
    else:
        with pytest.raises(InputError, match=r"since: .* is not a time"):
            parse_time_ms(text, NOW_MS, "since")


TEXTS = st.text('a=-1 ,;"\\[]\n\0é') | st.sampled_from(["],[", "null", "], [", ""])
CELLS = st.none() | st.integers() | st.floats() | TEXTS


@settings(max_examples=150, deadline=None)
@given(
    st.lists(st.tuples(CELLS, CELLS), max_size=3), st.lists(st.integers() | TEXTS, max_size=2), st.booleans()
)
def test_exports_match_reference_writers(rows, missing, truncated):
    batches = [[StoredResult.from_answer(Answer(1, 7, NOW_MS, rows, 2, 3, truncated, tuple(missing)))]]
    time = datetime.fromtimestamp(NOW_MS / 1000, UTC).isoformat(timespec="milliseconds")
    for extra_cells in ((), (" ".join(map(str, missing)),)):
        expected = io.StringIO()
        writer = CsvWriter(
            expected,
            ["epoch", "time", "=a", "b", "sources", "expected", "truncated", *["missing"] * len(extra_cells)],
        )
        for row in rows:
            writer.write_row((7, time, *row, 2, 3, truncated, *extra_cells))
        assert "".join(export_csv(["=a", "b"], batches, missing=bool(extra_cells))) == expected.getvalue()
    line = json.loads("".join(export_json_lines(["a", "b"], batches)))
    assert json.dumps(line["rows"]) == json.dumps(rows)
    assert (line["missing"], line["partial"], line["truncated"], line["provisional"]) == (
        missing,
        True,
        truncated,
        False,
    )
