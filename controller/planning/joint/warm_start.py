"""Warm start: convert a previous plan to columns of the current tasks, repairing broken routes."""

from collections.abc import Mapping

import numpy as np

from controller.arrays import Floats
from controller.network.model import NodeId
from controller.planning.joint.column_builder import Hints, build_column
from controller.planning.joint.columns import Combination
from controller.planning.joint.mesh import NO_ARC, Mesh
from controller.planning.joint.relaxation import Pricing
from controller.planning.joint.tasks import PricingTask
from controller.planning.plan import JobPlan, Plan, Route


def recover_duals(mesh: Mesh, plan: Plan) -> Floats:
    """Return the duals of `plan.prices`; uniform duals if none of the priced motes remains."""
    duals = np.zeros(mesh.size)
    for name, price in plan.prices.items():
        node = mesh.network.index.get(name)
        if node is not None and mesh.on_battery[node]:
            duals[node] = price * mesh.energy_j[node]
    return duals / duals.sum() if 0 < duals.sum() < np.inf else mesh.uniform_duals


def recover_combination(pricing: Pricing, plan: Plan) -> Combination:
    """Return the variants of the job that shares most vertices with the task; empty if none does."""
    job = _find_similar_job(pricing.task, plan)
    if job is None:
        return []
    if len(job.choices) == 1:
        variants = [(v.weight, v.routes, {**job.placement, **v.placement}) for v in job.choices[0].variants]
    else:
        heaviest = [choice.variants[0] for choice in job.choices]
        hosts = {**job.placement, **{name: host for v in heaviest for name, host in v.placement.items()}}
        variants = [(1, tuple(route for v in heaviest for route in v.routes), hosts)]
    weighted = [
        (column, weight)
        for weight, routes, hosts in variants
        if (column := build_column(pricing, _build_hints(pricing.mesh, routes, hosts)))
    ]
    total = sum(weight for _, weight in weighted)
    return [(column, weight / total) for column, weight in weighted]


def _find_similar_job(task: PricingTask, plan: Plan) -> JobPlan | None:
    def score_job(index: int) -> tuple[int, bool]:
        job = plan.jobs[index]
        heaviest = [choice.variants[0] for choice in job.choices]
        names = {*job.placement, *(route.vertex for variant in heaviest for route in variant.routes)}
        return len(names & task.dag.by_id.keys() - {task.dag.root}), index == task.job

    index = max(range(len(plan.jobs)), key=score_job, default=None)
    return plan.jobs[index] if index is not None and score_job(index)[0] else None


def _build_hints(mesh: Mesh, routes: tuple[Route, ...], placement: Mapping[str, NodeId]) -> Hints:
    index = mesh.network.index
    paths = {}
    parents: dict[str, dict[int, int]] = {}
    for route in routes:
        if not all(name in index for name in route.nodes):
            continue
        nodes = [index[name] for name in route.nodes]
        if route.merged:
            parents.setdefault(route.vertex, {})[nodes[0]] = nodes[1]
            continue
        nodes[-1] = mesh.get_host(nodes[-1])
        arcs = mesh.find_arcs(np.array(nodes[:-1]), np.array(nodes[1:]))
        if (arcs != NO_ARC).all():
            paths[route.vertex, mesh.get_host(nodes[0]), nodes[-1]] = tuple(arcs.tolist())
    trees = {}
    for vertex, parent in parents.items():
        # A base with an outgoing edge was a relay; any other base is the sink.
        heads = [head if head in parent else mesh.get_host(head) for head in parent.values()]
        trees[vertex] = np.full(mesh.size, NO_ARC)
        trees[vertex][list(parent)] = mesh.find_arcs(np.array(list(parent)), np.array(heads))
    hosts = {vertex: mesh.get_host(index[name]) for vertex, name in placement.items() if name in index}
    return Hints(hosts, paths, trees)
