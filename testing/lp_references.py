"""Slow, simple reference implementations of the planner's results, which share no code with it."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import dok_array

from controller.network.model import Links, Network, Node
from controller.network.radios import RADIOS
from controller.planning.costs import costs_of
from controller.planning.problem import Job, Problem
from protocol.shares import select_variant

PACKET_J = 50e-6


def make_network(edges, energy_j=None, bases=(0,), **options):
    """Build a flat-radio network of lossless `edges`, such as "0-1 1-2". Batteries default to 1 J."""
    ends = np.array([edge.split("-") for edge in edges.split()], dtype=np.int64)
    nodes = tuple(Node(index, (energy_j or {}).get(index, 1.0)) for index in range(ends.max() + 1))
    both = np.concatenate((ends, ends[:, ::-1]))
    return Network(nodes, bases, Links(both[:, 0], both[:, 1], np.ones(len(both))), RADIOS["flat"], **options)


def make_problem(network, *work):
    return Problem(costs_of(network), tuple(item if isinstance(item, Job) else Job(item) for item in work))


def solve_arc_lp(costs, demands, rounds=None):
    """Return the maximum lifetime by an arc-flow LP. `demands` are (source, destination, packet rate).

    With `rounds`, return the minimum battery energy per round among flows with that lifetime.
    """
    network = costs.network
    size, arcs = len(network.nodes), list(zip(costs.sender, costs.receiver, strict=True))
    bases = {network.index[base] for base in network.bases}
    unit_j = (costs.send_j + costs.receive_j).mean()
    horizon = np.median(costs.energy_j[np.isfinite(costs.energy_j)]) / unit_j
    # Variables are in units of `horizon`: T, then each demand's arcs, departures and arrivals.
    width = len(arcs) + 2 * size
    balance = dok_array((len(demands) * (size + 1), 1 + len(demands) * width))
    spent = dok_array((size, balance.shape[1]))
    upper = np.full(balance.shape[1], np.inf)
    for index, (source, destination, packets) in enumerate(demands):
        starts = {network.index[name] for name in network.points.get(source, (source,))}
        ends = {network.index[name] for name in network.points.get(destination, (destination,))}
        ends |= bases if ends & bases else set()
        row, first = index * (size + 1), 1 + index * width
        for arc, (u, v) in enumerate(arcs):
            balance[row + u, first + arc], balance[row + v, first + arc] = 1, -1
            spent[u, first + arc] = costs.send_j[arc] / unit_j
            spent[v, first + arc] = costs.receive_j[arc] / unit_j
            if u in bases and (v in bases or not (network.base_relays or u in starts)):
                upper[first + arc] = 0
        for node in range(size):
            departure, arrival = first + len(arcs) + node, first + len(arcs) + size + node
            balance[row + node, departure], balance[row + node, arrival] = -1, 1
            balance[row + size, departure] = 1
            upper[departure], upper[arrival] = (np.inf if node in site else 0 for site in (starts, ends))
        balance[row + size, 0] = -packets
    batteries = np.flatnonzero(np.isfinite(costs.energy_j))
    traffic = spent.tocsr()[batteries].sum(axis=0)
    spent[:, 0] = costs.round_j[:, None] / unit_j
    bounds = np.column_stack((np.zeros(len(upper)), upper))
    if rounds is not None:
        bounds[0] = rounds / horizon
    solution = linprog(
        -np.eye(1, len(upper))[0] if rounds is None else traffic,
        spent.tocsr()[batteries],
        costs.energy_j[batteries] / unit_j / horizon,
        balance,
        np.zeros(balance.shape[0]),
        bounds,
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if solution.status == 3:
        return math.inf
    assert solution.success, solution.message
    return -solution.fun * horizon if rounds is None else solution.fun * horizon * unit_j / rounds


def simulate_lifetime(problem, jobs):
    """Execute `jobs` round by round, as the motes would, and return the number of complete rounds."""
    costs, ids = problem.costs, [node.id for node in problem.costs.network.nodes]
    arc = {(ids[u], ids[v]): i for i, (u, v) in enumerate(zip(costs.sender, costs.receiver, strict=True))}
    spent = Counter()
    for round_index in range(1_000_000):
        spent.update(dict(zip(ids, costs.round_j, strict=True)))
        for job, plan in zip(problem.jobs, jobs, strict=True):
            for choice in plan.choices if round_index % job.every == 0 else ():
                variant = choice.variants[
                    select_variant([v.weight for v in choice.variants], round_index // job.every)
                ]
                for route in variant.routes:
                    for hop in pairwise(route.nodes):
                        spent[hop[0]] += route.packets * costs.send_j[arc[hop]]
                        spent[hop[1]] += route.packets * costs.receive_j[arc[hop]]
        if any(
            spent[name] > limit_j * (1 + 1e-12) for name, limit_j in zip(ids, costs.energy_j, strict=True)
        ):
            return round_index
    raise AssertionError("no battery was depleted within 1,000,000 rounds")


def list_routes(plan):
    return [
        route
        for job in plan.jobs
        for choice in job.choices
        for variant in choice.variants
        for route in variant.routes
    ]
