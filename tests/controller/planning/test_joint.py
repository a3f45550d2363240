import math
from dataclasses import replace
from random import Random

import networkx as nx
import numpy as np
import pytest

from controller.errors import InputError
from controller.network.random_networks import make_paper_network, make_random_network
from controller.planning.costs import costs_of
from controller.planning.joint import column_generation
from controller.planning.joint.dual_ascent import run_dual_ascent
from controller.planning.joint.mesh import NO_ARC, Mesh
from controller.planning.problem import Dag, Demand, Job, Limits, Problem, Vertex
from controller.planning.strategies import make_plan
from motewise.paper.trees import TREES
from testing.joint_references import (
    DISTRIBUTED_VALUES,
    assert_valid_plan,
    disconnect_mote,
    make_aggregation,
    make_random_problem,
    solve_placement_lp,
    solve_tree_lp,
)
from testing.lp_references import list_routes, make_network, make_problem, simulate_lifetime


def make_small_dag(network, seed, shared):
    random = Random(seed)
    motes = [mote.id for mote in network.motes]
    vertices = [Vertex(name, random.choice((1, 2, 5)), hosts=(random.choice(motes),)) for name in "abc"]
    vertices.append(Vertex("x", random.choice((1, 2, 5)), ("a", "b")))
    vertices.append(Vertex("y", random.choice((1, 2)), ("x", "c", "b") if shared else ("x", "c")))
    return Dag("root", (*vertices, Vertex("root", 0, ("y",))))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_optimum_matches_placement_lp(seed, shared):
    network = replace(make_random_network(6, 40, 32, seed, pdr=(0.6, 1)), base_relays=seed % 2 == 0)
    problem = make_problem(network, make_small_dag(network, seed, shared))
    plan, optimum = make_plan(problem), solve_placement_lp(problem.costs, problem.jobs[0].work)
    assert_valid_plan(problem, plan)
    assert plan.fractional_rounds * (1 - 1e-6) <= optimum <= plan.bound_rounds * (1 + 1e-7)
    assert plan.fractional_rounds >= optimum * (0.8 if shared else 1 - 1e-5)
    assert shared or plan.bound_rounds == pytest.approx(optimum, rel=1e-5)


def replace_batteries(network, energy_j):
    nodes = tuple(replace(node, energy_j=energy_j.get(node.id, node.energy_j)) for node in network.nodes)
    return replace(network, nodes=nodes)


def make_join(size):
    leaves = Vertex("a", 2, hosts=(2,)), Vertex("b", 1, hosts=(3,))
    return Dag("root", (*leaves, Vertex("x", size, ("a", "b")), Vertex("root", 0, ("x",))))


@pytest.mark.parametrize("empty_j", [0.0, 1e-15])
@pytest.mark.parametrize("seed", range(3))
def test_empty_battery_does_not_raise_mains_price(seed, empty_j):
    network = replace_batteries(make_random_network(7, 40, 32, seed), {2: math.inf, 4: empty_j, 5: math.inf})
    problem = make_problem(network, make_join(1))
    plan, optimum = make_plan(problem), solve_placement_lp(problem.costs, make_join(1))
    assert_valid_plan(problem, plan)
    assert optimum - 2 <= plan.lifetime_rounds <= optimum <= plan.bound_rounds * (1 + 1e-7)


def test_bound_holds_for_any_mains_tie_break(monkeypatch):
    monkeypatch.setattr(column_generation, "MAINS_TIE_BREAK", 1.0)
    network = make_network("0-1 1-2 2-3", energy_j={1: math.inf, 2: math.inf})
    # Only mote 3 has a battery, and it sends one packet of 50 µJ.
    assert make_plan(make_problem(network, make_aggregation(network))).bound_rounds >= 20_000


@pytest.mark.parametrize("seed", range(3))
def test_non_reducing_vertex_at_base_preserves_optimum(seed):
    problem = make_problem(make_random_network(7, 40, 32, seed, pdr=(0.6, 1)), make_join(3))
    plan, optimum = make_plan(problem), solve_placement_lp(problem.costs, make_join(3))
    assert plan.jobs[0].placement["x"] == 1
    assert plan.bound_rounds == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("kind", DISTRIBUTED_VALUES)
@pytest.mark.parametrize("seed", range(4))
def test_rotating_trees_approach_tree_lp_within_bound(seed, kind):
    network = make_random_network(6, 40, 32, seed, base_position=(8, 8))
    dag = make_aggregation(network, kind, [mote.id for mote in network.motes][seed % 2 * 2 :])
    problem = make_problem(network, dag)
    plan, optimum = make_plan(problem), solve_tree_lp(problem.costs, dag.by_id["partials"].distributed)
    assert_valid_plan(problem, plan)
    assert 0.85 * optimum <= plan.lifetime_rounds <= optimum + 1e-3 <= plan.bound_rounds + 2e-3


@pytest.mark.parametrize("seed", range(5))
def test_dual_ascent_finds_edmonds_arborescence(seed):
    mesh = Mesh(costs_of(replace(make_random_network(20, 40, 20, seed), base_relays=False)), Limits())
    weights = np.random.default_rng(seed).uniform(1, 9, len(mesh.tail))
    arcs = [arc for arc in range(len(weights)) if mesh.is_mote[mesh.tail[arc]]]
    graph = nx.DiGraph((mesh.head[arc], mesh.tail[arc], {"weight": weights[arc]}) for arc in arcs)
    min_cost = nx.minimum_spanning_arborescence(graph).size("weight")
    ascent = run_dual_ascent(mesh, weights, np.flatnonzero(mesh.is_mote).tolist(), mesh.sink)
    tree = ascent.build_tree(mesh.sink)
    assert ascent.bounds[mesh.sink] == pytest.approx(min_cost) == weights[tree[tree != NO_ARC]].sum()


def test_random_problems_get_valid_plans_that_dominate_baselines():
    plan_count = 0
    for seed in range(80):
        problem = make_random_problem(seed)
        try:
            plan = make_plan(problem)
        except InputError:
            continue
        plan_count += 1
        assert_valid_plan(problem, plan)
        assert_valid_plan(problem, make_plan(problem, warm=plan))
        for strategy in ("paper", "tag", "shortest"):
            try:
                rounds = make_plan(problem, strategy).lifetime_rounds
            except InputError:
                continue
            assert rounds <= plan.bound_rounds
            assert rounds <= plan.lifetime_rounds or any(strategy in notice for notice in plan.notices)
    assert plan_count > 60


def test_t34_lifetime_exceeds_minimum_traffic_placement():
    tree = next(tree for tree in TREES if tree.name == "T34")
    plans = [
        make_plan(make_problem(make_paper_network(tree.topology, 30, seed), tree.dag)) for seed in range(10)
    ]
    assert np.mean([plan.lifetime_rounds for plan in plans]) >= 8700


def test_lifetime_with_mixed_periods_matches_simulation():
    network = make_random_network(15, 40, 20, 1, energy_j=0.05)
    demands = (Demand(network.motes[0].id, network.motes[1].id, 2),)
    problem = make_problem(
        network, make_aggregation(network), Job(make_small_dag(network, 1, False), 3), Job(demands, 2)
    )
    plan = make_plan(problem)
    assert_valid_plan(problem, plan)
    assert plan.lifetime_rounds == simulate_lifetime(problem, plan.jobs) >= 0.95 * plan.bound_rounds


def test_shadow_price_of_single_relay():
    network = make_network("0-1 1-2")
    plan = make_plan(make_problem(network, make_aggregation(network)))
    # Mote 1 receives one packet and sends one, for 100 µJ a round.
    assert plan.lifetime_rounds == 10_000
    assert plan.prices == pytest.approx({1: 10_000})


def test_minimum_energy_breaks_lifetime_ties():
    network = make_network("0-1 1-4 0-2 2-3 3-4", energy_j={4: 0.01})
    plan = make_plan(make_problem(network, make_aggregation(network, sources=[4])))
    assert {route.nodes for route in list_routes(plan)} == {(4, 1), (1, 0)}


def test_relays_are_balanced_below_an_unavoidable_peak():
    # Mote 1 sets the lifetime under any tree. Motes 4 to 9 each reach both of the relays 2 and 3.
    edges = " ".join(f"{relay}-{leaf}" for relay in (2, 3) for leaf in range(4, 10))
    network = make_network(f"0-1 0-2 0-3 {edges}", energy_j={1: 0.1})
    plan = make_plan(make_problem(network, make_aggregation(network)))
    # Each relay receives three packets and sends one, at 50 µJ each.
    assert [plan.drain_j[2], plan.drain_j[3]] == pytest.approx([200e-6, 200e-6])
    assert plan.lifetime_rounds == pytest.approx(0.1 / 50e-6, abs=1)


def test_mains_power_gives_infinite_lifetime():
    network = make_network("0-1 1-2", energy_j={1: math.inf, 2: math.inf})
    plan = make_plan(make_problem(network, make_aggregation(network)))
    assert plan.lifetime_rounds == plan.bound_rounds == math.inf


@pytest.mark.parametrize("limits", [Limits(variants=3), Limits(depth=1), Limits(transfers=9)])
def test_trees_meet_limits_and_exceed_tag_lifetime(limits):
    network = make_random_network(30, 50, 20, 1)
    problem = Problem(costs_of(network), (Job(make_aggregation(network)),), limits)
    plan = make_plan(problem)
    assert_valid_plan(problem, plan)
    assert len(plan.jobs[0].choices[0].variants) <= limits.variants
    assert plan.lifetime_rounds > 1.2 * make_plan(problem, "tag").lifetime_rounds


def test_infeasible_limit_is_reported():
    network = make_network("0-1 1-2 1-3 1-4")
    with pytest.raises(InputError, match=r"limit of 3 transfers.*mote 1 would need 4"):
        make_plan(Problem(costs_of(network), (Job(make_aggregation(network)),), Limits(transfers=3)))


def test_time_limit_returns_plan_and_gap_notice():
    network = make_random_network(40, 60, 20, 1)
    problem = make_problem(network, make_aggregation(network))
    plan = make_plan(problem, time_limit_s=0)
    assert_valid_plan(problem, plan)
    assert "time limit" in plan.notices[-1]


def test_replanning_is_deterministic_and_keeps_most_routes():
    network = make_random_network(50, 60, 20, 1)
    problem = make_problem(network, make_aggregation(network))
    plan = make_plan(problem)
    assert make_plan(problem).jobs == plan.jobs == make_plan(problem, warm=plan).jobs

    smaller = disconnect_mote(network, network.motes[7].id)
    problem = make_problem(smaller, make_aggregation(smaller))
    repaired = make_plan(problem, warm=plan)
    assert_valid_plan(problem, repaired)
    assert repaired.lifetime_rounds >= 0.95 * make_plan(problem).lifetime_rounds
    before, after = ({route.nodes for route in list_routes(p)} for p in (plan, repaired))
    assert len(after & before) > 0.8 * len(after)
