from dataclasses import replace

import pytest

from controller.deployment import deploy_queries
from controller.deployment.alternatives import find_improvements, plan_without_clauses
from controller.planning.energy_breakdown import compute_energy_by_cause
from hil.emulator import emulate
from testing.testbeds import make_mesh

CHAIN = ((1, 2), (2, 3), (3, 4), (3, 5))
SQL = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD {}"


def compute_lifetime_days(network, sql):
    deployment = deploy_queries(network, [sql])
    return deployment.plan.lifetime_rounds * deployment.round_ms / 86_400_000


def test_improvements_match_manually_changed_inputs():
    network = make_mesh(CHAIN, 0.9, radio="esp32-c3")
    actual = dict(find_improvements(deploy_queries(network, [SQL.format("1 min")])))
    mains = replace(
        network, nodes=tuple(replace(n, energy_j=float("inf")) if n.id == 3 else n for n in network.nodes)
    )
    two_gateways = make_mesh(
        (*CHAIN, (6, 2), (6, 3, 1, 1), (6, 4), (6, 5)), 0.9, base=[1, 6], radio="esp32-c3"
    )
    assert actual == pytest.approx(
        {
            "sampling half as often, every 2 min": compute_lifetime_days(network, SQL.format("2 min")),
            "mains power at mote 3": compute_lifetime_days(mains, SQL.format("1 min")),
            "another gateway beside mote 3": compute_lifetime_days(two_gateways, SQL.format("1 min")),
        },
        rel=0.01,
    )


def test_clause_saving_is_relative_to_query_without_clause():
    network, sql = (
        make_mesh(CHAIN, 0.9, radio="esp32-c3"),
        "SELECT nodeid, light FROM sensors SAMPLE PERIOD 1 min",
    )
    ((change, days),) = plan_without_clauses(deploy_queries(network, [f"{sql} REPORT EVERY 10 min"]))
    assert (change, days) == (
        "without REPORT EVERY",
        pytest.approx(compute_lifetime_days(network, sql), rel=0.01),
    )


def test_batch_implied_by_window_slide_is_not_a_clause_saving():
    network = make_mesh(CHAIN, 0.9, radio="esp32-c3")
    sql = "SELECT WINAVG(5, 5, AVG(light)) FROM sensors SAMPLE PERIOD 1 min"
    deployment = deploy_queries(network, [sql])
    assert deployment.queries[0].batch == 5 and plan_without_clauses(deployment) == []
    ((_, days),) = plan_without_clauses(deploy_queries(network, [f"{sql} REPORT EVERY 20 min"]))
    assert days == pytest.approx(compute_lifetime_days(network, sql), rel=0.01)


def test_planned_energy_breakdown_matches_emulated_relay():
    network, sql = make_mesh(CHAIN, 0.9, radio="esp32-c3"), SQL.format("1 min")
    deployment, relay = (
        deploy_queries(network, [sql]),
        emulate(network, sql, rounds=400, conditions="field").motes[3],
    )
    planned = compute_energy_by_cause(deployment.problem, deployment.plan)[3]
    actual = {cause: (joules - relay.setup_j[cause]) / 400 for cause, joules in relay.energy_j.items()}
    assert planned["sleep"] == pytest.approx(actual["sleep"], rel=0.05)
    assert planned["data"] + planned["guard"] == pytest.approx(actual["data"] + actual["guard"], rel=0.25)
