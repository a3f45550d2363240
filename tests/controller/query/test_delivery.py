"""The delivery timing, portability and selectivity that a query reports to the planner."""

import pytest

from controller.query import bundle_queries, compile_query
from protocol.operand import has_rows
from testing.sql_oracle.evaluator import BUILDING, DagRunner


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SELECT light report, gas heartbeat FROM sensors every", (1, 1, 0)),
        ("SELECT light REPORT EVERY 1 h", (1, 60, 0)),
        ("SELECT light FROM sensors HEARTBEAT 1 h", (1, 1, 60)),
        ("SELECT WINMAX(5, 5, light) HEARTBEAT 1 day REPORT EVERY 3600000", (5, 60, 1440)),
    ],
)
def test_clauses_convert_to_rounds(text, expected):
    query = compile_query(f"{text} SAMPLE PERIOD 1 min", BUILDING)
    (bundle,) = bundle_queries([query])
    assert (query.stride, query.batch, query.heartbeat) == expected
    assert (bundle.stride, bundle.batch, bundle.heartbeat) == expected


def test_sharing_requires_equal_delivery_clauses():
    clauses = ("", "REPORT EVERY 1 h", "HEARTBEAT 1 h", "REPORT EVERY 1 h", "HEARTBEAT 2 h")
    queries = [
        compile_query(f"SELECT AVG(light) SAMPLE PERIOD 1 min {clause}", BUILDING) for clause in clauses
    ]
    actual = [(bundle.members, bundle.batch) for bundle in bundle_queries(queries)]
    assert actual == [((0,), 1), ((1, 3), 60), ((2,), 1), ((4,), 1)]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("SELECT nodeid WHERE light > 9", []),
        ("SELECT COUNT(*), MAX(light) WHERE light > 9", [(0, None)]),
        ("SELECT COUNT(*) WHERE light > 9 AND nodeid = 2", [(0,)]),
        ("SELECT MEDIAN(light) WHERE light > 9", [(None,)]),
        ("CREATE BUFFER b SIZE 3 AS SELECT light WHERE light > 9; SELECT COUNT(*) FROM b", [(0,)]),
    ],
)
def test_filtered_source_has_no_rows(text, rows):
    query = compile_query(f"{text} SAMPLE PERIOD 1 min HEARTBEAT 1 h", BUILDING)
    values = DagRunner(query, BUILDING, lambda *_: 5).run_round()
    assert not any(map(has_rows, values[query.dag.order[0].id]))
    assert query.read(values["answer"][0]) == (rows, query.expected, False)


@pytest.mark.parametrize(
    ("text", "portable"),
    [
        ("SELECT MEDIAN(light) WHERE floor = 2", {"group", "answer"}),
        ("SELECT EXPAVG(0.5, MEDIAN(light)) WHERE floor = 2", {"group"}),
        ("SELECT MAX(light) WHERE floor = 2 OUTPUT ACTION fan AT 1", {"answer"}),
        ("CREATE OPERATOR f(a); SELECT f(MAX(light)) WHERE floor = 2", {"answer"}),
    ],
)
def test_portable_vertices(text, portable):
    query = compile_query(f"{text} SAMPLE PERIOD 1 min", BUILDING)
    assert set(filter(query.is_portable, query.dag.by_id)) == portable
    assert set(map(query.get_sources, query.dag.by_id)) == {frozenset({3, 4})}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SELECT light WHERE floor = 1", 1),
        ("SELECT MAX(light) WHERE light > 3 AND gas = 2", 1 / 30),
        ("SELECT light WHERE light > 3 OR NOT gas < 2", 7 / 9),
        ("SELECT DELTA(light)", 1 / 10),
        ("ON EVENT door: SELECT light", 1 / 100),
    ],
)
def test_initial_selectivity_estimate(text, expected):
    query = compile_query(f"{text} SAMPLE PERIOD 1 min", BUILDING)
    assert query.get_selectivity("sensors") == pytest.approx(expected)


@pytest.mark.parametrize("columns", ["nodeid", "COUNT(*)"])
def test_observed_selectivity_converges(columns):
    text = f"SELECT {columns} WHERE light > 0 SAMPLE PERIOD 1 min HEARTBEAT 1 h"
    query, observed, changes = compile_query(text, BUILDING), {}, 0
    runner = DagRunner(query, BUILDING, lambda round, mote, _: round % 5 == 0 and mote == 1)
    for round in range(300):
        query.record_senders([1] * (round % 5 == 0))
        before, observed = observed, query.update_observed(runner.run_round()["answer"][0], observed)
        changes += observed != before
    assert changes == 1
    assert compile_query(text, BUILDING, observed=observed).get_selectivity("sensors") == pytest.approx(
        1 / 30, 0.3
    )
