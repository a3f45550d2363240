"""Adding, stopping and concurrently running queries."""

from dataclasses import replace
from itertools import pairwise

import pytest

from hil.emulator import Testbed
from testing.faults import make_event
from testing.testbeds import COUNT_SQL, DIAMOND, PERIOD_MS, make_mesh, run_scenario, start_testbed

RADIOS = pytest.mark.parametrize("radio", ["flat", "esp32-c3"])


def get_answers(testbed, query):
    return [answer for answer in testbed.answers if answer.query == query]


@RADIOS
def test_adding_and_stopping_a_query_does_not_interrupt_another(radio):
    testbed = start_testbed(make_mesh(DIAMOND, 0.9, radio=radio))
    second = testbed.add_query("SELECT nodeid, bit FROM sensors WHERE nodeid > 3 SAMPLE PERIOD 20s")
    testbed.run_for(10 * PERIOD_MS)
    testbed.controller.stop_query(second)
    testbed.poll_controller()
    count_at_stop = len(get_answers(testbed, second))
    testbed.run_for(10 * PERIOD_MS)
    assert [(answer.epoch, answer.rows) for answer in get_answers(testbed, 1)][:20] == [
        (i, [(4, 60)]) for i in range(20)
    ]
    assert len(get_answers(testbed, second)) == count_at_stop > 8
    assert all(answer.rows == [(4, 16), (5, 32)] for answer in get_answers(testbed, second))
    assert testbed.controller.plan.query_ids == (1,)


@RADIOS
@pytest.mark.parametrize(("clause", "rounds"), [("ONCE", 1), ("SAMPLE PERIOD 10s FOR 100s", 10)])
def test_finite_query_yields_its_rounds_and_leaves_motes_idle(radio, clause, rounds):
    testbed = start_testbed(make_mesh(DIAMOND, radio=radio), f"SELECT COUNT(*) FROM sensors {clause}")
    testbed.run_for(12 * PERIOD_MS)
    assert [(answer.epoch, answer.rows) for answer in testbed.answers] == [(i, [(4,)]) for i in range(rounds)]
    assert testbed.controller.queries.by_id[1].state == "finished"
    assert testbed.world.get_board(5).agent.tables.current.jobs == []


def test_unschedulable_query_fails_without_affecting_others():
    testbed = start_testbed(make_mesh(DIAMOND, radio="esp32-c3"))
    too_fast = testbed.controller.queries.by_id[testbed.add_query(COUNT_SQL.replace("30s", "100ms"))]
    testbed.run_for(5 * PERIOD_MS)
    assert too_fast.state == "failed" and "too short" in too_fast.error
    assert [answer.sources for answer in testbed.answers][:5] == [4] * 5


def test_window_state_survives_replan():
    testbed = start_testbed(
        make_mesh(DIAMOND), "SELECT WINCNT(20, 1, bit) FROM sensors WHERE nodeid = 5 SAMPLE PERIOD 30s"
    )
    testbed.run_for(3 * PERIOD_MS)
    testbed.add_query(COUNT_SQL)
    testbed.run_for(8 * PERIOD_MS)
    assert [answer.rows for answer in get_answers(testbed, 1)][:10] == [[(count,)] for count in range(1, 11)]


@RADIOS
def test_daily_query_is_answered_with_hourly_slotframes(radio):
    testbed = start_testbed(make_mesh(DIAMOND, 0.9, radio=radio), poll_interval_ms=3_600_000)
    testbed.controller.stop_query(1)
    daily = testbed.add_query(COUNT_SQL.replace("30s", "1 day"))
    testbed.run_for(4.2 * 86_400_000)
    assert [answer.sources for answer in get_answers(testbed, daily)] == [4] * 4


@pytest.mark.parametrize("strategy", ["best", "paper", "tag", "shortest"])
def test_fragmented_operands_cross_lossy_hops(strategy):
    columns = ", ".join(f"bit / {divisor}.0" for divisor in range(1, 25))
    testbed = start_testbed(
        make_mesh(DIAMOND, 0.7), f"SELECT nodeid, {columns} FROM sensors SAMPLE PERIOD 30s", strategy
    )
    testbed.run_for(10 * PERIOD_MS)
    expected = [
        pytest.approx((node, *(2**node / divisor for divisor in range(1, 25)))) for node in (2, 3, 4, 5)
    ]
    assert [answer.rows for answer in testbed.answers] == [expected] * len(testbed.answers)


def test_identical_queries_have_separate_state():
    sql = """CREATE STORAGE POINT counts SIZE 50 AS (SELECT COUNT(*) AS n FROM sensors SAMPLE PERIOD 30s);
             SELECT SUM(n) FROM counts SAMPLE PERIOD 30s"""
    testbed = Testbed(make_mesh(DIAMOND))
    for name in ("counts", "tallies"):
        testbed.controller.add_query(sql.replace("counts", name))
    testbed.run_for(4.5 * PERIOD_MS)
    testbed.controller.stop_query(1)
    testbed.run_for(4 * PERIOD_MS)
    assert [answer.rows for answer in get_answers(testbed, 2)] == [[(4 * rounds,)] for rounds in range(1, 9)]


def test_window_state_survives_larger_program_constants():
    network = make_mesh([(1, 2)])
    network = replace(network, nodes=tuple(replace(node, attributes={"floor": 7}) for node in network.nodes))
    testbed = start_testbed(network, "SELECT floor, WINCNT(40, 1, bit) FROM sensors SAMPLE PERIOD 30s")
    testbed.run_for(3 * PERIOD_MS)
    testbed.controller.admin.edit_mote(testbed.controller.topology.motes[2], attributes={"floor": 100_000})
    testbed.run_for(6 * PERIOD_MS)
    rows = [answer.rows[0] for answer in testbed.answers]
    assert [count for _, count in rows] == list(range(1, len(rows) + 1)) and rows[-1][0] == 100_000


def test_queries_added_in_quick_succession_start_together():
    events = [
        make_event("query", round, sql=COUNT_SQL.replace("COUNT(*)", f"{name}(bit)"))
        for round, name in ((9.5, "MIN"), (9.6, "MAX"))
    ]
    line = make_mesh(list(pairwise(range(6))), 0.9, base=0, radio="esp32-c3")
    run = run_scenario(line, events, 30)
    second, third = (
        next(answer for answer in run.other_answers if answer.query == query) for query in (2, 3)
    )
    assert second.time_ms == third.time_ms <= run.answers[9 + 3 + 5].time_ms
    assert second.sources == third.sources == 5 and not run.incomplete_rounds
