"""References for strategy `best`: a plan validator, fully enumerated LPs, and random problems."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise, permutations, product
from random import Random

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import dok_array

from controller.network.model import Links
from controller.network.random_networks import make_random_network
from controller.planning.costs import costs_of
from controller.planning.problem import Dag, DistributedValue, Job, Limits, Problem, Vertex
from protocol.shares import MAX_TOTAL
from testing.lp_references import PACKET_J, list_routes

DISTRIBUTED_VALUES = {
    "average": lambda motes: DistributedValue(dict.fromkeys(motes, 0)),
    "rows": lambda motes: DistributedValue({mote: mote for mote in motes}, 1, 1, 10, 4, 30),
    "grouped": lambda motes: DistributedValue({mote: i % 3 for i, mote in enumerate(motes)}, 1, 1, 12, 4, 20),
    "top": lambda motes: DistributedValue({mote: i % 2 for i, mote in enumerate(motes)}, 2, 5, 6, 2, 20),
}


def make_aggregation(network, kind="average", sources=None):
    value = DISTRIBUTED_VALUES[kind](sources or [mote.id for mote in network.motes])
    return Dag("root", (Vertex("partials", 1, distributed=value), Vertex("root", 0, ("partials",))))


def disconnect_mote(network, mote):
    links, index = network.links, network.index[mote]
    keep = (links.sender != index) & (links.receiver != index)
    return replace(network, links=Links(links.sender[keep], links.receiver[keep], links.pdr[keep]))


def assert_valid_plan(problem, plan):
    """Assert that motes could run `plan`, that it evaluates every DAG, and that it meets the limits."""
    network, limits = problem.costs.network, problem.limits
    ids = [node.id for node in network.nodes]
    links = nx.Graph(
        (ids[u], ids[v]) for u, v in zip(problem.costs.sender, problem.costs.receiver, strict=True)
    )
    links.add_nodes_from(ids)
    max_depth = max(nx.multi_source_dijkstra_path_length(links, set(network.bases)).values())
    transfers = Counter()
    for route in list_routes(plan):
        assert route.packets > 0 and len(set(route.nodes)) == len(route.nodes) > 1
        assert network.base_relays or set(route.nodes[1:-1]).isdisjoint(network.bases)
        for hop in pairwise(route.nodes):
            assert links.has_edge(*hop) and not set(hop) <= set(network.bases)
            transfers.update(hop)
    assert all(transfers[mote.id] <= limits.transfers for mote in network.motes)
    # `bound_rounds` comes from prices alone: the planner never raises it to the lifetime of a plan.
    assert compute_mean_lifetime(problem, plan) <= plan.bound_rounds
    assert plan.lifetime_rounds <= plan.bound_rounds and plan.fractional_rounds <= plan.bound_rounds

    for job, job_plan in zip(problem.jobs, plan.jobs, strict=True):
        for choice in job_plan.choices:
            weights = [variant.weight for variant in choice.variants]
            assert weights == sorted(weights, reverse=True) and weights[-1] > 0 and sum(weights) <= MAX_TOTAL
        if not isinstance(job.work, Dag):
            continue
        for turn in range(max((len(choice.variants) for choice in job_plan.choices), default=1)):
            selected = [choice.variants[turn % len(choice.variants)] for choice in job_plan.choices]
            rotating = {vertex: host for variant in selected for vertex, host in variant.placement.items()}
            assert not any(job.work.by_id[name].stateful or name in job_plan.placement for name in rotating)
            routes = [route for variant in selected for route in variant.routes]
            depth = _assert_valid_round(network, job.work, {**job_plan.placement, **rotating}, routes)
            assert depth <= max(limits.depth, 2 * max_depth)


def compute_mean_lifetime(problem, plan):
    """Return the fractional rounds until a battery is empty, from the routes and weights alone."""
    costs, index = problem.costs, problem.costs.network.index
    arcs = {hop: i for i, hop in enumerate(zip(costs.sender, costs.receiver, strict=True))}
    drain = costs.round_j.copy()
    for job, job_plan in zip(problem.jobs, plan.jobs, strict=True):
        for choice in job_plan.choices:
            rounds = job.every * sum(variant.weight for variant in choice.variants)
            for variant in choice.variants:
                for route in variant.routes:
                    for u, v in pairwise(index[name] for name in route.nodes):
                        drain[u] += costs.send_j[arcs[u, v]] * route.packets * variant.weight / rounds
                        drain[v] += costs.receive_j[arcs[u, v]] * route.packets * variant.weight / rounds
    return min(costs.energy_j[drain > 0] / drain[drain > 0], default=math.inf)


def _assert_valid_round(network, dag, hosts, routes):
    """Validate one round, and return the maximum hops from a source to the base."""

    def get_host(node):
        return network.bases[0] if node in network.bases else node

    assert hosts[dag.root] == network.bases[0]
    load = Counter(node for node in hosts.values() if node not in network.bases)
    assert max(load.values(), default=0) <= (dag.load_limit or math.inf)
    hops, depth = {}, {}
    for vertex in dag.order:
        vertex_routes = [route for route in routes if route.vertex == vertex.id]
        ends = {hosts[consumer] for consumer in dag.consumers[vertex.id]}
        arrivals = (depth[operand] + hops[operand].get(hosts[vertex.id], 0) for operand in vertex.operands)
        depth[vertex.id] = max(arrivals, default=0)
        if vertex.distributed:
            (root,) = ends
            hops[vertex.id] = {root: _assert_valid_partials(network, vertex.distributed, root, vertex_routes)}
            continue
        start = hosts[vertex.id]
        if vertex.hosts:
            assert start in {
                get_host(node) for name in vertex.hosts for node in network.points.get(name, (name,))
            }
        if start in network.bases and len(network.bases) > 1:
            assert ends <= {start}
        expected = Counter((start, end, vertex.size) for end in ends - {start} if vertex.size)
        assert (
            Counter((route.nodes[0], get_host(route.nodes[-1]), route.packets) for route in vertex_routes)
            == expected
        )
        hops[vertex.id] = {get_host(route.nodes[-1]): len(route.nodes) - 1 for route in vertex_routes}
    return depth[dag.root]


def _assert_valid_partials(network, value, root, routes):
    roots = set(network.bases) if root in network.bases else {root}
    sources = set(value.keys) - roots - set(network.unreachable)
    by_sender = {route.nodes[0]: route for route in routes}
    assert len(by_sender) == len(routes)
    subtrees, max_depth = defaultdict(list), 0
    for source in sources:
        node, hops = source, 0
        while node not in roots:
            subtrees[node].append(source)
            assert network.base_relays or node not in network.bases
            node, hops = by_sender[node].nodes[-1], hops + len(by_sender[node].nodes) - 1
            assert hops <= len(network.nodes)
        max_depth = max(max_depth, hops)
    assert {node: route.packets for node, route in by_sender.items()} == {
        node: value.count_packets(members) for node, members in subtrees.items()
    }
    return max_depth


def solve_placement_lp(costs, dag):
    """Return the maximum lifetime of `dag`, with a variable per placement and a flow per host pair."""
    network = costs.network
    size, base = len(network.nodes), network.index[network.bases[0]]
    options = [
        [base] if vertex.id == dag.root else [network.index[name] for name in vertex.hosts or network.index]
        for vertex in dag.vertices
    ]
    placements = [dict(zip(dag.by_id, hosts, strict=True)) for hosts in product(*options)]
    pairs = {pair: i for i, pair in enumerate(permutations(range(size), 2))}
    arcs = list(zip(costs.sender, costs.receiver, strict=True))
    width = len(placements) + len(pairs) * len(arcs)
    balance, spent = dok_array((len(pairs) * size, width)), dok_array((size, width))
    for column, hosts in enumerate(placements):
        spent[:, column] = costs.round_j[:, None] / PACKET_J
        for vertex in dag.vertices:
            start = hosts[vertex.id]
            for end in {hosts[consumer] for consumer in dag.consumers[vertex.id]} - {start}:
                balance[pairs[start, end] * size + start, column] -= vertex.size
                balance[pairs[start, end] * size + end, column] += vertex.size
    for (start, _), pair in pairs.items():
        for arc, (u, v) in enumerate(arcs):
            if u != base or network.base_relays or start == base:
                column = len(placements) + pair * len(arcs) + arc
                balance[pair * size + u, column], balance[pair * size + v, column] = 1, -1
                spent[u, column], spent[v, column] = (
                    costs.send_j[arc] / PACKET_J,
                    costs.receive_j[arc] / PACKET_J,
                )
    return _maximise_rounds(costs, spent.tocsr(), len(placements), balance)


def solve_tree_lp(costs, value):
    """Return the maximum lifetime of aggregating `value` at the base, with a variable per tree."""
    network = costs.network
    base = network.index[network.bases[0]]
    motes = [network.index[mote.id] for mote in network.motes]
    columns = []
    for arcs in product(*(np.flatnonzero(costs.sender == mote) for mote in motes)):
        out_arc, subtrees = dict(zip(motes, arcs, strict=True)), defaultdict(list)
        for source in value.keys:
            node = network.index[source]
            while node != base and source not in subtrees[node]:
                subtrees[node].append(source)
                node = costs.receiver[out_arc[node]]
            if node != base:
                break
        else:
            spent = costs.round_j.copy()
            for node, members in subtrees.items():
                spent[node] += value.count_packets(members) * costs.send_j[out_arc[node]]
                spent[costs.receiver[out_arc[node]]] += (
                    value.count_packets(members) * costs.receive_j[out_arc[node]]
                )
            columns.append(spent / PACKET_J)
    return _maximise_rounds(costs, np.array(columns).T, len(columns))


def _maximise_rounds(costs, spent, round_columns, balance=None):
    batteries = np.flatnonzero(np.isfinite(costs.energy_j))
    solution = linprog(
        -(np.arange(spent.shape[1]) < round_columns).astype(float),
        spent[batteries],
        costs.energy_j[batteries] / PACKET_J,
        balance,
        None if balance is None else np.zeros(balance.shape[0]),
    )
    assert solution.success, solution.message
    return -solution.fun


def make_random_problem(seed):
    """Return a small random problem that combines all features. It may be infeasible."""
    random = Random(seed)
    radio = random.choice(["paper", "paper", "flat", "esp32-c3", "sx1262"])
    network = make_random_network(
        random.randint(3, 16), 45, 24, seed, radio=radio, pdr=(random.choice([0.4, 1]), 1)
    )
    mains = random.choice([0, 0, 0.2, 0.9])
    nodes = tuple(
        replace(
            node,
            energy_j=math.inf
            if random.random() < mains
            else node.energy_j * random.choice([1, 1, 0.3, 0.02]),
            round_j=random.choice([0, 0, 2e-5]),
        )
        for node in network.nodes
    )
    network = replace(network, nodes=nodes, bases=random.choice([(1,), (1,), (2, 1)]))
    motes = [mote.id for mote in network.motes]
    if not motes:
        return make_random_problem(seed + 1_000_000)
    points = {"spot": tuple(random.sample(motes, min(3, len(motes))))}
    network = replace(network, base_relays=random.random() < 0.6, points=points)
    jobs = tuple(
        Job(_make_random_dag(random, motes), random.choice([1, 1, 3])) for _ in range(random.randint(1, 2))
    )
    limits = Limits(random.choice([1, 3, 32]), random.choice([1, 16]), random.choice([5, 14, 400, 400]))
    return Problem(costs_of(network), jobs, limits)


def _make_random_dag(random, motes):
    def sample_motes():
        return tuple(random.sample(motes, random.randint(1, len(motes))))

    vertices = []
    for i in range(random.randint(1, 4)):
        if random.random() < 0.35:
            value = random.choice(list(DISTRIBUTED_VALUES.values()))(random.choice([motes, sample_motes()]))
            vertices.append(Vertex(f"leaf{i}", value.count_packets(list(value.keys)[:1]), distributed=value))
        else:
            hosts = random.choice([(random.choice(motes),)] * 4 + [("spot",), sample_motes(), None])
            vertices.append(Vertex(f"leaf{i}", random.choice([1, 2, 5]), hosts=hosts))
    unused = [vertex.id for vertex in vertices]
    for i in range(random.randint(0, 4)):
        pool = unused if random.random() < 0.7 else [vertex.id for vertex in vertices]
        operands = tuple(random.sample(pool, min(len(pool), random.randint(1, 3))))
        hosts = random.choice([None] * 5 + [sample_motes(), (1,)])
        vertices.append(
            Vertex(f"op{i}", random.choice([0, 1, 1, 2, 5]), operands, hosts, random.random() < 0.2)
        )
        unused = [name for name in unused if name not in operands] + [f"op{i}"]
    return Dag("root", (*vertices, Vertex("root", 0, tuple(unused))), random.choice([None, None, None, 1, 2]))
