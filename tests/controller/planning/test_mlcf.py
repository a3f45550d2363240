"""ALGRSM-MLCF against an arc-flow LP."""

import math
from dataclasses import replace

import numpy as np
import pytest

from controller.errors import InputError
from controller.network.random_networks import make_random_network
from controller.planning.decomposition import decompose_flow
from controller.planning.path_lp import AT_DESTINATION, PathSegment
from controller.planning.problem import Demand, Job
from controller.planning.strategies import make_plan
from testing.lp_references import list_routes, make_network, make_problem, simulate_lifetime, solve_arc_lp


def make_instance(seed, energy_j=1.0, energy_ratio=2.0):
    """Build a problem with lossy links, unequal batteries, a point of interest and two periods.

    Depending on `seed`, it also has two bases, mains power and fixed costs.
    """
    random = np.random.default_rng(seed)
    radio = ("paper", "flat", "esp32-c3")[seed % 3]
    network = make_random_network(18, 45, 26, seed, radio=radio, pdr=(0.6, 1.0))
    nodes = [
        replace(
            node,
            energy_j=math.inf
            if seed % 5 == 0 and node.id in (5, 6)
            else energy_j * energy_ratio ** random.uniform(-1, 1),
            round_j=random.uniform(0, 1e-4) if seed % 4 == 1 else 0.0,
        )
        for node in network.nodes
    ]
    bases = (1, 2) if seed % 4 == 3 else (1,)
    network = replace(
        network, nodes=tuple(nodes), bases=bases, base_relays=seed % 2 == 0, points={"p": (7, 8, 9)}
    )
    names = [*(mote.id for mote in network.motes), "p"]

    def make_demands(count):
        ends = [[names[i] for i in random.choice(len(names), 2, replace=False)] for _ in range(count)]
        return tuple(
            Demand(u, 1 if random.random() < seed % 7 / 6 else v, random.choice([0.5, 1, 5])) for u, v in ends
        )

    return make_problem(network, make_demands(7), Job(make_demands(2), every=3))


def list_rates(problem):
    return [(d.source, d.destination, d.packets / job.every) for job in problem.jobs for d in job.work]


@pytest.mark.parametrize("seed", range(30))
def test_lifetime_matches_arc_lp_with_at_most_n_plus_n_simple_paths(seed):
    problem = make_instance(seed, energy_j=(1.0, 27_000.0)[seed // 15])
    network, plan = problem.costs.network, make_plan(problem, "paper")
    optimum = solve_arc_lp(problem.costs, list_rates(problem))
    assert plan.fractional_rounds == pytest.approx(optimum, rel=1e-6)
    assert optimum * (1 - 1e-8) <= plan.bound_rounds <= optimum * (1 + 1e-5)
    paths = len(network.nodes) + len(list_rates(problem))
    assert optimum * (1 - 1e-3) - paths <= plan.lifetime_rounds <= plan.bound_rounds
    assert len(list_routes(plan)) <= paths
    for route in list_routes(plan):
        assert len(set(route.nodes)) == len(route.nodes) > 1
        assert network.base_relays or set(route.nodes[1:-1]).isdisjoint(network.bases)


@pytest.mark.parametrize("seed", range(6))
def test_optimum_holds_for_badly_scaled_batteries(seed):
    problem = make_instance(seed, energy_j=160.0, energy_ratio=160.0)
    assert make_plan(problem, "paper").fractional_rounds == pytest.approx(
        solve_arc_lp(problem.costs, list_rates(problem)), rel=1e-6
    )


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7])
def test_minimum_energy_breaks_lifetime_ties(seed):
    problem = make_instance(seed, energy_j=100.0)
    plan, costs = make_plan(problem, "paper"), problem.costs
    spent_j = sum(
        plan.drain_j.get(node.id, 0) - fixed_j
        for node, energy_j, fixed_j in zip(costs.network.nodes, costs.energy_j, costs.round_j, strict=True)
        if math.isfinite(energy_j)
    )
    assert spent_j == pytest.approx(
        solve_arc_lp(costs, list_rates(problem), plan.fractional_rounds * (1 - 1e-7)), rel=3e-3
    )


@pytest.mark.parametrize("strategy", ["paper", "shortest"])
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7, 9])
def test_lifetime_matches_simulation(seed, strategy):
    problem = make_instance(seed, energy_j=0.3)
    plan = make_plan(problem, strategy)
    assert plan.lifetime_rounds == simulate_lifetime(problem, plan.jobs) > 0


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_shadow_price_matches_finite_difference(seed):
    problem = make_instance(seed)
    plan, costs = make_plan(problem, "paper"), problem.costs
    mote, price = max(plan.prices.items(), key=lambda item: item[1])
    perturbed = replace(
        costs, energy_j=costs.energy_j + 1e-4 * np.eye(len(costs.energy_j))[costs.network.index[mote]]
    )
    assert (
        solve_arc_lp(perturbed, list_rates(problem)) - solve_arc_lp(costs, list_rates(problem))
    ) / 1e-4 == pytest.approx(price, rel=1e-2)


def test_early_stop_brackets_optimum():
    network = make_random_network(40, 50, 20, 0)
    problem = make_problem(network, tuple(Demand(2 + i, 40 - i, 1) for i in range(10)))
    optimum = solve_arc_lp(problem.costs, list_rates(problem))
    loose, timed_out = make_plan(problem, "paper", gap=0.3), make_plan(problem, "paper", time_limit_s=0)
    assert 0.7 * loose.bound_rounds <= loose.fractional_rounds <= optimum < loose.bound_rounds
    assert 0 < timed_out.lifetime_rounds < optimum < timed_out.bound_rounds < math.inf


def test_planning_is_deterministic():
    assert make_plan(make_instance(1), "paper").jobs == make_plan(make_instance(1), "paper").jobs


def test_demand_rotates_among_motes_at_point():
    plan = make_plan(make_problem(make_network("0-1 0-2", points={"p": (1, 2)}), (Demand("p", 0, 1),)))
    assert plan.lifetime_rounds == 40_000
    assert {route.nodes for route in list_routes(plan)} == {(1, 0), (2, 0)}


@pytest.mark.parametrize(
    ("network", "demand"),
    [
        (make_network("0-1 2-3"), Demand(3, 0, 1)),
        (make_network("0-1 0-2", base_relays=False), Demand(1, 2, 1)),
        (make_network("0-2 1-3 0-1", bases=(0, 1)), Demand(2, 3, 1)),
        (make_network("0-1 2-3", points={"p": (1, 2)}), Demand(3, 0, 1)),
    ],
    ids=["disconnected", "through a base that does not relay", "from base to base", "through a point"],
)
def test_unroutable_demand_is_reported(network, demand):
    with pytest.raises(
        InputError, match=f"the demand from {demand.source} to {demand.destination} cannot be routed"
    ):
        make_plan(make_problem(network, (Demand(1, 0, 1), demand)))


@pytest.mark.parametrize(
    ("energy_j", "rounds"),
    [
        ({1: 0.0}, 10_000),
        ({1: 0.0, 2: 0.0}, 0),
        ({3: 0.0}, 0),
        ({1: 1e-12}, 10_000),
        ({3: math.inf}, 20_000),
        ({3: math.inf, 2: math.inf}, math.inf),
        (dict.fromkeys((1, 2, 3), math.inf), math.inf),
    ],
)
def test_empty_batteries_are_avoided_and_mains_power_is_free(energy_j, rounds):
    plan = make_plan(make_problem(make_network("0-1 0-2 1-3 2-3", energy_j), (Demand(3, 0, 1),)))
    assert plan.lifetime_rounds == rounds
    assert plan.bound_rounds == pytest.approx(rounds, rel=1e-6)


def test_decomposition_removes_flow_cycles_and_path_loops():
    segments = [
        PathSegment(0, 1, (10, 7, 11)),
        PathSegment(1, 0, (11, 10)),
        PathSegment(1, AT_DESTINATION, (11, 7, 0)),
    ]
    assert decompose_flow(segments, [1.5, 0.5, 2.0], [(0, 1.0), (1, 1.0)]) == [
        {(10, 7, 0): 1.0},
        {(11, 7, 0): 1.0},
    ]
