"""Queries through the real controller and agents."""

from dataclasses import replace

import pytest

from controller.deployment import DeployOptions, Statement, deploy_queries
from controller.network.reading import read_network
from controller.planning.strategies import STRATEGIES
from controller.query import compile_query
from hil.emulator.readings import SyntheticReadings
from hil.emulator.run import emulate
from hil.emulator.testbed import Testbed
from testing import query_examples
from testing.sql_oracle.emulation import (
    SLEEPING_STAR,
    STAR,
    ScriptedReadings,
    collect_answers,
    compare_with_sqlite,
)
from testing.sql_oracle.evaluator import DagRunner, build_network

SECTION_6_2 = """
CREATE STORAGE POINT windowB SIZE 32
AS (SELECT nodeid , light , temperature FROM sensors
    WHERE nodeid='B' SAMPLE PERIOD 10s);
CREATE STORAGE POINT windowA SIZE 32
AS (SELECT nodeid , light , temperature FROM sensors
    WHERE nodeid='A' SAMPLE PERIOD 10s);
SELECT windowA.light , windowA.temperature , windowB.temperature
FROM windowA, windowB
WHERE windowA.light = windowB.light
SAMPLE PERIOD 10s FOR 100s;
"""
SMALL_BATTERY_J = 0.1
"""An optional replan waits for a fraction of the lifetime, which is then about 100 rounds."""
CHAIN = build_network(
    {"near": {}, "far": {}, "A": {}, "B": {}}, "base", has_link=lambda a, b: abs(a - b) == 1
)


def read_rarely_matching(round, mote, name):
    return round if mote == "A" or round % 32 == 0 else -1


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_random_queries_match_sqlite(strategy):
    first = 10_000 + 20 * STRATEGIES.index(strategy)
    assert sum(compare_with_sqlite(seed, strategy) for seed in range(first, first + 20)) > 50


@pytest.mark.parametrize("strategy", ["paper", "best"])
@pytest.mark.parametrize(("sense", "hosts"), [(read_rarely_matching, {"A", "B"}), (lambda *_: 5, {"base"})])
def test_section_6_2_join_is_placed_at_cheapest_host(strategy, sense, hosts):
    outcome = emulate(CHAIN, SECTION_6_2, rounds=None, readings=ScriptedReadings(sense), lossless=True)
    assert [answer.epoch for answer in outcome.answers] == list(range(10))

    query = compile_query(SECTION_6_2, CHAIN)
    runner, observed = DagRunner(query, CHAIN, sense), {}
    for _ in range(10):
        observed = query.update_observed(runner.run_round()["answer"][0], observed)
    (job,) = deploy_queries(
        CHAIN, [Statement(SECTION_6_2, observed=observed)], DeployOptions(strategy)
    ).plan.jobs
    placements = [
        job.placement,
        *(variant.placement for choice in job.choices for variant in choice.variants),
    ]
    placed = {placement["join"] for placement in placements if "join" in placement}
    assert placed and placed <= hosts


def test_running_join_migrates_to_source_and_keeps_windows():
    def read_sensor(_, mote, name):
        """Any 32 rounds have one match."""
        return (
            read_rarely_matching(round(testbed.wall_ms / 10_000) % 32, mote, "light")
            if name == "light"
            else 20
        )

    testbed = Testbed(CHAIN, DeployOptions("paper"), lossless=True, readings=ScriptedReadings(read_sensor))
    testbed.add_query(SECTION_6_2.replace(" FOR 100s", ""))
    testbed.run_for(100_000)
    assert testbed.controller.plan.deployment.plan.jobs[0].placement["join"] == "base"
    testbed.run_for(1_500_000)
    assert testbed.controller.plan.deployment.plan.jobs[0].placement["join"] in ("A", "B")
    later = [answer.rows for answer in testbed.answers if answer.epoch >= 31]
    assert len(later) > 100 and all(rows == [(0, 20, 20)] for rows in later)


@pytest.mark.parametrize("name", ["building", "greenhouse", "volcano"])
def test_example_site_matches_dag_runner(name):
    network = read_network(query_examples.ROOT / "examples" / f"{name}.json")
    text, readings = (query_examples.ROOT / "examples" / f"{name}.sql").read_text(), SyntheticReadings()
    query = compile_query(text, network)
    rounds = 2 * query.stride
    runner = DagRunner(query, network, lambda round, mote, name: readings.get_value(mote, name, round))
    outcome = emulate(network, text, rounds=rounds, readings=readings, lossless=True, conditions="ideal")
    expected = {
        epoch: [pytest.approx(row) for row in rows]
        for epoch, (rows, _, _) in runner.run_rounds(rounds).items()
    }
    assert {answer.epoch: answer.rows for answer in outcome.answers} == expected


def test_agent_sensors_report_topology_and_voltage():
    text = "SELECT nodeid, parent, depth, voltage > 2, freeram > 0 ORDER BY depth ONCE"
    (answer,) = emulate(CHAIN, text, rounds=None, readings=SyntheticReadings(), lossless=True).answers
    ids = ["base", "near", "far", "A", "B"]
    assert answer.rows == [(ids[depth], ids[depth - 1], depth, 1, 1) for depth in range(1, 5)]


def test_events_operators_and_actions_reach_the_boards():
    testbed = Testbed(CHAIN, lossless=True, readings=ScriptedReadings(lambda *_: 4))
    for mote in CHAIN.motes:
        testbed.world.get_board(mote.id).sensors.operators["twice"] = lambda value: value and 2 * value
    testbed.add_query(
        "CREATE OPERATOR twice(a); ON EVENT door: SELECT twice(SUM(light)) AS t HAVING t > 0"
        " OUTPUT ACTION bell(t) AT 'far' SAMPLE PERIOD 10s"
    )
    testbed.run_for(100_000)
    testbed.world.get_board("B").sensors.event_counts["door"] = 1
    testbed.run_for(100_000)
    assert [answer.rows for answer in testbed.answers if answer.rows] == [[(8.0,)]]
    assert {node.id: testbed.world.get_board(node.id).sensors.commands for node in CHAIN.nodes} == {
        node.id: [("bell", 8.0)] * (node.id == "far") for node in CHAIN.nodes
    }


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_concurrent_queries_share_packets(strategy):
    def run_queries(*columns):
        readings = ScriptedReadings(lambda _, mote, name: len(mote) + len(name))
        testbed = Testbed(CHAIN, DeployOptions(strategy), lossless=True, readings=readings)
        ids = []
        for column in columns:
            ids.append(testbed.add_query(f"SELECT {column} SAMPLE PERIOD 10s"))
            testbed.run_for(100_000)
        last = {answer.query: answer.rows for answer in testbed.answers}
        return [last[id] for id in ids], testbed.controller.plan.deployment.plan.drain_j["near"]

    answers, shared_j = run_queries("AVG(light)", "MAX(gas), COUNT(*)", "MIN(light)")
    assert answers == [[(7.25,)], [(7.0, 4)], [(6.0,)]]
    assert shared_j == pytest.approx(run_queries("AVG(light)")[1])


@pytest.mark.parametrize("columns", ["nodeid", "COUNT(*)"])
def test_controller_replans_with_observed_selectivity(columns):
    def read_sensor(round, mote, name):
        return 9 * (mote == 1 and round % 10 == 3)

    text = f"SELECT {columns} FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 5 min"
    nodes = tuple(replace(node, energy_j=SMALL_BATTERY_J) for node in STAR.nodes)
    testbed = Testbed(replace(STAR, nodes=nodes), lossless=True, readings=ScriptedReadings(read_sensor))
    testbed.add_query(text)
    testbed.run_for(5 * 30_000)
    first = testbed.controller.plan.deployment
    testbed.run_for(150 * 30_000)
    later = testbed.controller.plan.deployment
    assert first.queries[0].get_selectivity("sensors") == compile_query(text, STAR).get_selectivity("sensors")
    assert later.queries[0].get_selectivity("sensors") == pytest.approx(1 / 30, rel=0.6)
    assert later.plan.drain_j[2] < first.plan.drain_j[2] / 2


def test_underestimated_selectivity_is_revised():
    nodes = tuple(replace(node, energy_j=SMALL_BATTERY_J / 2) for node in STAR.nodes)
    testbed = Testbed(replace(STAR, nodes=nodes), lossless=True, readings=ScriptedReadings(lambda *_: 5))
    testbed.add_query("SELECT COUNT(*) FROM sensors WHERE light = 5 SAMPLE PERIOD 30s HEARTBEAT 5 min")
    testbed.run_for(150 * 30_000)
    assert testbed.controller.plan.deployment.queries[0].get_selectivity("sensors") == 1


def test_query_retains_compiler_notices():
    query = Testbed(STAR).controller.add_query("SELECT nodeid FROM sensors WHERE light = NULL ONCE")
    assert query and any("IS NULL" in notice for notice in query.notices)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT 2 * m FROM (SELECT WINMAX(2, 2, SUM(light)) AS m WHERE nodeid = 3) SAMPLE PERIOD 30s",
        "CREATE BUFFER b SIZE 2 AS SELECT SUM(light) AS s WHERE nodeid = 3 SAMPLE PERIOD 30s;"
        " SELECT SUM(s) FROM b SAMPLE PERIOD 60s",
    ],
)
def test_single_mote_aggregate_finalises_at_source_if_required(text):
    assert [answer.rows for answer in collect_answers(text, [], 6).values()] == [[(2,)]] * 3


def test_a_counter_stays_exact_on_a_board():
    text = "SELECT n - LAG(n) FROM sensors WHERE nodeid = 1 SAMPLE PERIOD 30s"
    answers = collect_answers(text, [], 5, lambda round, *_: 20_000_000.0 + round, SLEEPING_STAR)
    assert [answers[epoch].rows for epoch in range(1, 5)] == [[(1,)]] * 4
