"""Plans for motes with `harvest_w`, against linear programs that share no code with the planner."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

from controller.network.random_networks import make_random_network
from controller.planning.energy_breakdown import compute_energy_by_cause
from controller.planning.problem import Dag, Demand, DistributedValue, Vertex
from controller.planning.strategies import STRATEGIES, make_plan
from testing.joint_references import solve_tree_lp
from testing.lp_references import PACKET_J, make_network, make_problem, simulate_lifetime

ROUND_S = 60
DIAMOND = "0-1 0-2 1-3 2-3"


def add_harvest(network, packets):
    """Give each mote in `packets` a panel that pays for that many packets per round."""
    nodes = (replace(n, harvest_w=packets.get(n.id, 0) * PACKET_J / ROUND_S) for n in network.nodes)
    return replace(network, nodes=tuple(nodes))


def solve_collection_lp(network):
    """Return the most rounds in which every mote can send a packet to the base, on lossless flat links."""
    motes = [network.index[mote.id] for mote in network.motes]
    sends, receives = (
        np.equal.outer(motes, ends) * 1.0 for ends in (network.links.sender, network.links.receiver)
    )
    harvest = np.array([[mote.harvest_w * ROUND_S / PACKET_J] for mote in network.motes])
    solution = linprog(
        -np.eye(1, 1 + sends.shape[1])[0],
        np.hstack((-harvest, sends + receives)),
        [mote.energy_j / PACKET_J for mote in network.motes],
        np.hstack((-np.ones_like(harvest), sends - receives)),
        np.zeros(len(motes)),
    )
    return math.inf if solution.status == 3 else -solution.fun


def make_solar_network(seed, node_count):
    random = Random(seed)
    network = make_random_network(node_count, 45, 22, seed, radio="flat")
    fraction = random.choice([0.3, 0.6, 1.0])
    solar = [mote.id for mote in network.motes if random.random() < fraction]
    return add_harvest(network, {mote: random.choice([0.4, 1.3, 2.7, 5.9, 17]) for mote in solar})


def make_collection_dag(network):
    readings = tuple(Vertex(f"s{mote.id}", 1, hosts=(mote.id,)) for mote in network.motes)
    return Dag("root", (*readings, Vertex("root", 0, tuple(vertex.id for vertex in readings))))


@pytest.mark.parametrize("seed", range(30))
def test_lifetime_and_bound_match_the_lp(seed):
    network = make_solar_network(seed, 10)
    expected = solve_collection_lp(network)
    demands = tuple(Demand(mote.id, network.bases[0], 1) for mote in network.motes)
    for work, strategy in ((demands, "paper"), (make_collection_dag(network), "best")):
        plan = make_plan(make_problem(network, work), strategy)
        assert 0.995 * expected <= plan.lifetime_rounds <= expected * (1 + 1e-6)
        assert expected * (1 - 1e-6) <= plan.bound_rounds <= expected * 1.001


@pytest.mark.parametrize("seed", range(20))
def test_aggregation_trees_match_the_lp(seed):
    network = make_solar_network(seed, 6)
    value = DistributedValue(dict.fromkeys((mote.id for mote in network.motes), 0))
    last = network.motes[-1]  # A mote without a panel makes the reference LP bounded.
    nodes = tuple(replace(node, harvest_w=0) if node is last else node for node in network.nodes)
    dag = Dag("root", (Vertex("sum", 1, distributed=value), Vertex("root", 0, ("sum",))))
    problem = make_problem(replace(network, nodes=nodes), dag)
    expected, plan = solve_tree_lp(problem.costs, value), make_plan(problem)
    assert 0.98 * expected <= plan.lifetime_rounds <= expected * (1 + 1e-6)
    assert expected * (1 - 1e-6) <= plan.bound_rounds <= expected * 1.05


@pytest.mark.parametrize(("packets", "share"), [(0, 0.5), (0.8, 0.7), (1.6, 0.9), (2, 1), (15, 1)])
def test_solar_relay_takes_the_share_that_its_harvest_pays_for(packets, share):
    """Relaying costs 2 packets, so the batteries last equally long at 2·share - packets = 2·(1 - share)."""
    network = add_harvest(make_network(DIAMOND, {3: math.inf}), {1: packets})
    problem = make_problem(network, (Demand(3, 0, 1),))
    plan = make_plan(problem)
    variants = plan.jobs[0].choices[0].variants
    solar_weight = sum(variant.weight for variant in variants if 1 in variant.routes[0].nodes)
    assert solar_weight / sum(variant.weight for variant in variants) == pytest.approx(share, abs=1e-3)
    expected = 1 / PACKET_J / (2 * (1 - share)) if share < 1 else math.inf
    assert plan.lifetime_rounds == pytest.approx(expected, rel=1e-3)
    assert sum(compute_energy_by_cause(problem, plan)[1].values()) == pytest.approx(2 * share * PACKET_J)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_mote_with_surplus_does_not_limit_the_lifetime(strategy):
    network = add_harvest(make_network("0-1 1-2", {1: 0.2}), {1: 3.5})
    problem = make_problem(network, make_collection_dag(network))
    plan = make_plan(problem, strategy)
    assert plan.lifetime_rounds == simulate_lifetime(problem, plan.jobs) == 1 / PACKET_J
    assert set(plan.prices) == set(plan.drain_j) - {0} == {2}


@pytest.mark.parametrize("strategy", ["best", "paper"])
def test_rotation_between_panels_runs_indefinitely(strategy):
    """Neither relay can pay for all 2 packets, and mote 1 has the cheaper path."""
    network = add_harvest(
        make_network("0-1 1-3 0-2 2-4 4-3", {3: math.inf}), {1: 0.2 * math.pi, 2: 1.5, 4: 9}
    )
    for work in ((Demand(3, 0, 1),), Dag("root", (Vertex("s", 1, hosts=(3,)), Vertex("root", 0, ("s",))))):
        plan = make_plan(make_problem(network, work), strategy)
        assert plan.lifetime_rounds == plan.bound_rounds == math.inf and not plan.prices


def test_battery_that_cannot_supply_a_night_limits_the_lifetime():
    battery_j = 100 * PACKET_J
    network = add_harvest(make_network("0-1", {1: battery_j}), {1: 1000})
    assert 100 <= make_plan(make_problem(network, (Demand(1, 0, 1),))).lifetime_rounds < 120
