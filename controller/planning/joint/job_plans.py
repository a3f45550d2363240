"""Conversion of a convex combination of columns to job plans, with node ids and integer weights."""

import numpy as np
from scipy.sparse import csr_array

from controller.network.model import NodeId
from controller.planning.joint.columns import Combination, PlanColumn
from controller.planning.joint.mesh import Mesh
from controller.planning.joint.tasks import PricingTask
from controller.planning.lifetime import build_choice, compute_weights, round_to_weights
from controller.planning.plan import Choice, JobPlan, Route, Variant
from controller.planning.problem import Dag, Problem

RATIO_TOLERANCE = 1e-13
"""Shares this close to a ratio of small integers differ from it only by rounding error."""


def build_job_plans(problem: Problem, tasks: list[PricingTask], columns: Combination) -> tuple[JobPlan, ...]:
    combination = sorted(columns, key=lambda pair: pair[0].task)
    mesh = combination[0][0].mesh
    energy = csr_array(np.array([column.spent_j[: mesh.sink] for column, _ in combination]))
    shares = np.array([share for _, share in combination])
    task_indices = np.array([column.task for column, _ in combination])
    weights = compute_weights(problem.costs, energy, shares, task_indices)

    placements: list[dict[str, NodeId]] = [{} for _ in problem.jobs]
    choices: list[list[Choice]] = [[] for _ in problem.jobs]
    for task in tasks:
        rows = np.flatnonzero(task_indices == task.index)
        # Preserve the weights of a previous plan, or every table would change needlessly.
        exact = round_to_weights(shares[rows], RATIO_TOLERANCE)
        if np.allclose(exact / exact.sum(), shares[rows], rtol=0, atol=RATIO_TOLERANCE):
            weights[rows] = exact
        group = {combination[row][0]: int(weights[row]) for row in rows if weights[row]}
        is_dag = isinstance(problem.jobs[task.job].work, Dag)
        names = [vertex.id for vertex in task.dag.order if is_dag and not vertex.distributed]
        fixed = placements[task.job]
        for name in names:
            if len(hosts := {column.hosts[name] for column in group}) == 1:
                fixed[name] = mesh.get_node_id(hosts.pop())
        variants = []
        for column in group:
            placement = {name: mesh.get_node_id(column.hosts[name]) for name in names if name not in fixed}
            variants.append(Variant(0, _build_routes(column, is_dag), placement))
        if any(variant.routes or variant.placement for variant in variants):
            choices[task.job].append(build_choice(variants, list(group.values())))
    return tuple(JobPlan(fixed, tuple(group)) for fixed, group in zip(placements, choices, strict=True))


def _build_routes(column: PlanColumn, named: bool) -> tuple[Route, ...]:
    routes = [
        Route(name, _get_node_ids(column.mesh, (arc,)), packets, merged=True)
        for name, tree in column.trees.items()
        for arc, packets in zip(*(array.tolist() for array in tree.edges), strict=True)
    ]
    for path in reversed(column.paths):
        routes.append(
            Route(path.vertex if named else "", _get_node_ids(column.mesh, path.arcs), path.packets)
        )
    return tuple(routes)


def _get_node_ids(mesh: Mesh, arcs: tuple[int, ...]) -> tuple[NodeId, ...]:
    return mesh.get_node_id(mesh.tail[arcs[0]]), *(mesh.get_node_id(mesh.receiver[arc]) for arc in arcs)
