"""Numeric edge cases: constant folding, counters, long windows and the calendar."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.errors import InputError
from controller.network.reading import parse_network
from controller.query import QueryError, compile_query
from controller.query.semantics.expressions import Expr, Type, evaluate_fixed
from controller.query.semantics.local_time import TIME_FIELDS, extract_time_field
from testing.sql_oracle.evaluator import BUILDING, DagRunner, build_network, evaluate_query


@pytest.mark.parametrize(
    ("columns", "row"),
    [
        ("COUNT(*) + NULL", (None,)),
        ("MAX(light) > 30 OR 1", (1,)),
        ("COALESCE(7, SUM(light))", (7,)),
        ("CASE WHEN 0 THEN AVG(light) END", (None,)),
    ],
)
def test_folded_aggregate_returns_one_row(columns, row):
    assert evaluate_query(f"SELECT {columns} ONCE", lambda *_: 5) == {0: [row]}


@pytest.mark.parametrize("value", [22.1, 0.1, -17.3, 101325.7, 20_000_001])
def test_the_mean_of_equal_readings_is_that_reading(value):
    network = build_network({id: {} for id in range(1, 24)})
    means = "AVG(light), MEDIAN(light), PERCENTILE(light, 33), AVG(WINAVG(7, 7, light))"
    text = f"SELECT AVG(light) = {value}, VARIANCE(light), {means} SAMPLE PERIOD 1s"
    assert evaluate_query(text, lambda *_: value, 7, network) == {6: [(1, 0, *[value] * 4)]}
    above = "SELECT nodeid WHERE light <> (SELECT AVG(light)) ONCE"
    assert evaluate_query(above, lambda *_: value, 1, network) == {0: []}


@pytest.mark.parametrize("start", [2**24 - 2, 20_000_000, 2**32 - 2, -(2**31)])
@pytest.mark.parametrize("kind", [int, float])
def test_a_counter_stays_exact(start, kind):
    columns = "n, n - LAG(n), COALESCE(n - LAG(n), 0) / 2, ROUND(n) % 2, DELTA(n), WINSUM(2, 1, n), n / 2e9"
    text = f"SELECT {columns} WHERE nodeid = 1 SAMPLE PERIOD 1s"
    for round, (row,) in evaluate_query(text, lambda round, *_: kind(start + round), 5).items():
        n = start + round
        if round:
            assert row == (n, 1, 0.5, np.fmod(n, 2), n, 2 * n - 1, pytest.approx(n / 2e9))


def test_a_sum_of_counters_stays_exact():
    assert evaluate_query(
        "SELECT SUM(n) HAVING SUM(n) = 54000021.0 ONCE", lambda _, mote, __: 9_000_000 + mote
    ) == {0: [(54_000_021,)]}


def test_unfilled_window_triggers_but_held_does_not():
    text = "SELECT WINMIN(10 min, 1 min, light) > 8, HELD(10 min, light > 8) WHERE x < 15 SAMPLE PERIOD 1 min"
    assert evaluate_query(text, lambda round, *_: (9, 4, 4)[round], 2) == {0: [(1, 0)], 1: [(0, 0)]}


def test_long_windows_are_precise_with_few_panes():
    samples = np.float32(101325 + np.random.default_rng(1).normal(0, 3, 4320)).astype(float)
    columns = ", ".join(f"WIN{name}(2 days, 1 day, p)" for name in ("AVG", "STDDEV", "MIN", "CNT"))
    query = compile_query(f"SELECT {columns} WHERE nodeid = 1 SAMPLE PERIOD 1 min", BUILDING)
    runner = DagRunner(query, BUILDING, lambda round, *_: float(samples[round]))
    (row,), last = runner.run_rounds(4320)[4319][0], samples[1440:]
    assert row[0] == pytest.approx(last.mean(), abs=0.01) and row[2:] == (pytest.approx(last.min()), 2880)
    assert row[1] == pytest.approx(last.std(ddof=1), rel=1e-5)
    assert [len(ring) for ring in runner.running["sensors", 1].state.values()] == [3] * 4


def test_nested_window_is_read_at_every_sample():
    text = "SELECT WINSUM(2, 2, WINSUM(2, 2, light)) WHERE nodeid = 1 SAMPLE PERIOD 1s"
    assert evaluate_query(text, lambda round, *_: 10**round, 4)[3] == [(110 + 1100,)]


def test_delta_state_is_per_group():
    text = "SELECT floor, DELTA(MAX(light)) WHERE floor < 3 GROUP BY floor SAMPLE PERIOD 1s"
    answers = evaluate_query(text, lambda round, mote, _: round * (mote == 3), 2)
    assert answers == {0: [(1, 0), (2, 0)], 1: [(2, 1)]}


@pytest.mark.parametrize(
    "name",
    ["UTC", "Asia/Kathmandu", "Europe/Dublin", "America/New_York", "America/Santiago", "Australia/Lord_Howe"],
)
def test_time_fields_match_zoneinfo(name):
    zone, rng = ZoneInfo(name), random.Random(1)
    exprs = [
        extract_time_field(field, Expr("fixed", Type("time", limit=2**33), value="t"), name)
        for field in TIME_FIELDS
    ]
    start = int(datetime(datetime.now().year + 1, 1, 1, tzinfo=zone).timestamp())
    half_hours = range(start, start + 2 * 366 * 86_400, 1800)
    offsets = [datetime.fromtimestamp(time, zone).utcoffset() for time in half_hours]
    transitions = [
        time for time, old, new in zip(half_hours[1:], offsets, offsets[1:], strict=False) if old != new
    ]
    times = [time + step for time in transitions for step in (-1, 0)]
    for time in times + [start + rng.randrange(40 * 365 * 86_400) for _ in range(150)]:
        local = datetime.fromtimestamp(time, zone)
        expected = [
            local.minute,
            local.hour,
            local.weekday(),
            local.isoweekday() % 7 + 1,
            local.day,
            local.month,
        ]
        assert [evaluate_fixed(expr, {"t": time}) for expr in exprs] == expected


def test_time_zone_is_validated_on_load_and_on_use():
    site = {"base": 0, "nodes": [{"id": 0}, {"id": 1}]}
    assert parse_network(site | {"time_zone": "europe/berlin"}).time_zone == "Europe/Berlin"
    for invalid, message in (
        ("Europe/Berlni", "Europe/Berlin"),
        ("../x", "unknown time zone"),
        (1, "unknown time zone 1"),
    ):
        with pytest.raises(InputError, match=message):
            parse_network(site | {"time_zone": invalid})
    with pytest.raises(QueryError, match="no yearly rule"):
        compile_query("SELECT HOUR(time) ONCE", parse_network(site | {"time_zone": "Asia/Gaza"}))
