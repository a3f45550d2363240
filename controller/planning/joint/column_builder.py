"""Rounding of relaxed costs to feasible columns: one host per vertex, within load and depth limits.

Guarantee: for an expression tree with no binding limit, the first column is optimal. With shared
vertices or binding limits the rounding is greedy, and may miss the optimum or find no column.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Ints
from controller.planning.joint.columns import OperandPath, PlanColumn
from controller.planning.joint.relaxation import Pricing
from controller.planning.joint.trees import AggregationTree, repair_tree

HOP_PENALTIES = (1e-4, 1e-2, 0.3, 1e3)
"""Multiples of the mean weight, added in turn to every arc until a column meets the depth limit."""


@dataclass(frozen=True)
class Hints:
    """Hosts, paths and trees of a previous column, to be reused where they are still feasible."""

    hosts: Mapping[str, int] = field(default_factory=dict)
    paths: Mapping[tuple[str, int, int], tuple[int, ...]] = field(default_factory=dict)
    """Arcs, keyed by (vertex, source host, destination host)."""
    trees: Mapping[str, Ints] = field(default_factory=dict)


def build_columns(pricing: Pricing) -> list[PlanColumn]:
    """Return an expression tree's optimal column if it meets the depth limit, else heuristic columns."""
    mesh, task, weights, merge_model = pricing.mesh, pricing.task, pricing.weights, pricing.merge_model
    columns = [build_column(pricing, Hints())]
    if task.shared or task.dag.load_limit is not None or columns[0] is None:
        columns.append(build_column(pricing, Hints(task.central_hosts)))
    if task.shared and columns[0] is not None:
        # Split costs understate the distance to a shared vertex, so pin it and reprice at full cost.
        fixed = task.pin_hosts({name: columns[0].hosts[name] for name in task.shared if name in task.allowed})
        columns.append(build_column(Pricing(mesh, fixed, weights, merge_model, split=False), Hints()))
    if columns[0] is None:
        for penalty in HOP_PENALTIES:
            penalised = Pricing(mesh, task, weights + penalty * weights.mean(), merge_model)
            columns.append(build_column(penalised, Hints()))
            if columns[-1] is not None:
                break
        else:
            columns.append(build_column(penalised, Hints(task.central_hosts)))
    return [column for column in columns if column is not None]


def build_column(pricing: Pricing, hints: Hints) -> PlanColumn | None:
    hosts = place_vertices(pricing, hints.hosts)
    return None if hosts is None else _route_operands(pricing, hosts, hints)


def place_vertices(pricing: Pricing, hinted: Mapping[str, int]) -> dict[str, int] | None:
    """Place each vertex, root first, at the minimum cost for its operands and its placed consumers."""
    mesh, task = pricing.mesh, pricing.task
    limit = task.dag.load_limit
    # Each vertex reserves its central host until it is placed, so that one host remains feasible.
    load = Counter(task.central_hosts.values())
    hosts: dict[str, int] = {}
    for vertex in reversed(task.dag.order):
        name = vertex.id
        if name in task.partials:
            continue
        ends = dict.fromkeys(hosts[consumer] for consumer in task.dag.consumers[name])
        cost = pricing.host_costs[name].copy()
        for end in ends:
            cost += pricing.price_transport(name, end)
        if len(mesh.bases) > 1 and ends.keys() - {mesh.sink}:
            cost[mesh.sink] = np.inf
        colocated = task.colocated.get(name, {name})
        for other in colocated:
            cost[~(mesh.make_mask(hosts[other]) if other in hosts else task.allowed[other])] = np.inf
        load[task.central_hosts[name]] -= 1
        if limit is not None:
            capacity = limit - len(colocated - hosts.keys())
            cost[[host for host, count in load.items() if count > capacity and host != mesh.sink]] = np.inf
        host = hinted[name] if name in hinted and cost[hinted[name]] < np.inf else pricing.select_host(cost)
        if cost[host] == np.inf:
            return None
        hosts[name] = host
        load[host] += 1
    return hosts


def _route_operands(pricing: Pricing, hosts: dict[str, int], hints: Hints) -> PlanColumn | None:
    mesh, task = pricing.mesh, pricing.task
    hops_left = {task.dag.root: mesh.depth_limit}
    paths: list[OperandPath] = []
    trees: dict[str, AggregationTree] = {}
    for vertex in task.dag.order[-2::-1]:
        name, consumers = vertex.id, task.dag.consumers[vertex.id]
        if name in task.partials:
            root, depth = hosts[consumers[0]], min(hops_left[consumer] for consumer in consumers)
            arcs = hints.trees[name] if name in hints.trees else pricing.build_tree(name, root)
            tree = repair_tree(mesh, task.partials[name], root, depth, arcs, pricing.weights)
            if tree is None:
                return None
            trees[name] = tree
            continue
        start, size = hosts[name], task.sizes[name]
        arcs_to: dict[int, tuple[int, ...]] = dict.fromkeys((hosts[consumer] for consumer in consumers), ())
        for end in arcs_to:
            if size and start != end:
                arcs_to[end] = hints.paths.get((name, start, end)) or pricing.trace_path(start, end)
                paths.append(OperandPath(name, arcs_to[end], size))
        hops_left[name] = min(hops_left[consumer] - len(arcs_to[hosts[consumer]]) for consumer in consumers)
        if hops_left[name] < 0:
            return None
    return PlanColumn(mesh, task.index, task.every, hosts, tuple(paths), trees)
