"""Keep-alives and the rhythm are planned with the data: a cheaper query never has a shorter lifetime."""

from dataclasses import replace
from random import Random

import pytest

from controller.deployment import DeployOptions, deploy_queries
from controller.deployment.installed_plan import MIN_GAIN
from controller.deployment.plan_search import plan_workload
from controller.deployment.rhythm import Rhythm
from controller.network.reading import parse_network
from controller.planning.lifetime import evaluate_plans
from node_agent.core.rounds import list_rounds
from protocol.table import SEND, UPWARD, Table
from testing.plan_properties import find_violations
from testing.testbeds import make_mesh, make_wide_grid

ROWS = "SELECT nodeid, temperature FROM sensors {} SAMPLE PERIOD {}"
JOIN = (
    "SELECT a.light, b.light FROM sensors a, sensors b "
    "WHERE a.nodeid = 3 AND b.nodeid = 7 AND a.light > b.light SAMPLE PERIOD 30s"
)
FILTER = "WHERE temperature > 40"


def make_random_site(seed):
    random = Random(seed)
    motes = [{"id": node, "x": random.uniform(0, 90), "y": random.uniform(0, 90)} for node in range(1, 16)]
    nodes = [{"id": 0, "x": 0, "y": 0}, *motes]
    return parse_network({"base": 0, "radio": "esp32-c3", "range_m": 40, "nodes": nodes})


def plan_days(condition, timing):
    deployment = deploy_queries(make_wide_grid(), [ROWS.format(condition, timing)])
    assert (
        0.95 * deployment.plan.bound_rounds - 1
        <= deployment.plan.lifetime_rounds
        <= deployment.plan.bound_rounds
    )
    return deployment.plan.lifetime_rounds * deployment.round_ms / 86_400_000


@pytest.mark.parametrize("seed", [7, 8, 9])
def test_best_does_not_lose_to_a_baseline_on_a_join(seed):
    network = make_random_site(seed)
    best = deploy_queries(network, [JOIN]).plan
    for strategy in ("paper", "tag", "shortest"):
        baseline = deploy_queries(network, [JOIN], DeployOptions(strategy)).plan
        assert baseline.lifetime_rounds <= best.lifetime_rounds <= best.bound_rounds


def test_asking_one_mote_does_not_shorten_the_lifetime():
    assert plan_days("WHERE nodeid = 11", "5 min") >= (1 - MIN_GAIN) * plan_days("", "5 min")


def test_daily_query_does_not_drain_more_than_hourly():
    assert plan_days("", "1 day") >= plan_days("", "1 h")


@pytest.mark.parametrize(
    ("condition", "period", "clause"),
    [("", "15 min", "REPORT EVERY 1 h"), (FILTER, "5 min", "HEARTBEAT 1 h")],
)
def test_saving_clause_does_not_shorten_the_lifetime(condition, period, clause):
    assert plan_days(condition, f"{period} {clause}") >= plan_days("", period)


def test_bound_holds_for_every_batch_size():
    deployment = deploy_queries(make_wide_grid(), [ROWS.format("", "1 min REPORT EVERY 20 min")])
    for minutes in (1, 2, 4, 5, 10, 20):
        workload = replace(deployment.workload, rhythm=Rhythm(60_000 * minutes))
        other = plan_workload(workload, deployment.options, deployment.addresses, keeps_rhythm=True)
        assert other.jobs[0].bundle.batch == minutes
        assert other.plan.lifetime_rounds <= deployment.plan.lifetime_rounds <= deployment.plan.bound_rounds


def test_rhythm_changes_neither_tag_nor_operators():
    sql = "SELECT nodeid, WINAVG(4, 2, light) FROM sensors WHERE light > 5 SAMPLE PERIOD 1 min"
    sql += " REPORT EVERY 20 min HEARTBEAT 1 h"
    deployment = deploy_queries(make_wide_grid(), [sql])
    intervals, identities = set(), set()
    for workload in deployment.workload.list_rhythms():
        other = plan_workload(workload, deployment.options, deployment.addresses, keeps_rhythm=True)
        job = Table(other.tables[11], 11).jobs[0]
        assert 20 % job.row.batch == 60 % job.row.heartbeat == job.row.heartbeat % job.row.get_span() == 0
        intervals.add((job.row.batch, job.row.heartbeat))
        identities.add((job.row.tag, job.row.stride, job.operators[0].encode()))
    assert {(20, 60), (10, 10), (2, 2)} <= intervals and len(identities) == 1


def test_model_radio_keeps_the_declared_intervals():
    sql = ROWS.format(FILTER, "1 min REPORT EVERY 20 min HEARTBEAT 1 h")
    (job,) = deploy_queries(make_mesh(((1, 2), (2, 3))), [sql]).jobs
    assert (job.bundle.batch, job.bundle.heartbeat) == (20, 60)


@pytest.mark.parametrize(
    "queries",
    [
        [],
        [JOIN],
        [ROWS.format("", "1 day")],
        [ROWS.format("WHERE nodeid IN (4, 11)", "1 min REPORT EVERY 1 h")],
        [ROWS.format(f"{FILTER} AND nodeid > 8", "5 min HEARTBEAT 1 h"), ROWS.format("", "15 min")],
    ],
)
def test_tables_give_every_mote_a_route_to_the_base_in_every_uplink_slotframe(queries):
    deployment = deploy_queries(make_wide_grid(), queries)
    assert len(deployment.keepalives.variants) > 1
    assert evaluate_plans(deployment.problem, deployment.plan.jobs)[0] == deployment.plan.lifetime_rounds
    first_rounds = [1_000_003] * len(deployment.jobs)
    tables = {
        node: Table(data, node) for node, data in deployment.encode_tables(first_rounds).items() if node
    }
    slotframe = 0
    for _ in range(40):
        slotframe = tables[1].superframe.next_uplink_slotframe(slotframe + 1)
        steps = {
            node: [step for job in list_rounds(table, slotframe) if not job.silent for step in job.steps]
            for node, table in tables.items()
        }
        connected = {0}
        for _ in tables:
            connected |= {
                node
                for node in tables
                for step in steps[node]
                if step.kind == SEND and step.flags & UPWARD and step.peer in connected
                if not step.peer
                or any((other.peer, other.offset_ms) == (node, step.offset_ms) for other in steps[step.peer])
            }
        assert connected == set(range(12))


@pytest.mark.parametrize("seed", range(5))
def test_lifetime_properties_hold_on_random_sites(seed):
    assert find_violations(seed) == []
