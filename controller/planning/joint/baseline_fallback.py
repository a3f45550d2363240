"""The baseline strategies as candidate plans for `best`.

Guarantee: the lifetime of `best` is at least that of each feasible `paper`, `tag` or `shortest` plan.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress

from controller.errors import InputError
from controller.network.model import NodeId
from controller.planning.baselines import plan_paper, plan_shortest, plan_tag
from controller.planning.joint.mesh import Mesh
from controller.planning.plan import JobPlan, Plan, Route
from controller.planning.problem import Dag, Problem

SCREENING_GAP = 0.5
"""A fast solve with this gap usually proves that `paper` cannot give a longer lifetime."""


def iter_baselines(problem: Problem, rounds: float, gap: float | None, deadline: float) -> Iterator[Plan]:
    """Yield the baseline plans whose lifetime might exceed `rounds`."""

    def solve_paper(gap: float | None) -> Plan:
        remaining_s = None if math.isinf(deadline) else max(0.0, deadline - time.monotonic())
        return plan_paper(problem, gap=gap, time_limit_s=remaining_s)

    with suppress(InputError):
        yield plan_tag(problem)
    with suppress(InputError):
        # `shortest` has the same placement, so this bounds both.
        if solve_paper(SCREENING_GAP).bound_rounds >= rounds + 1:
            yield plan_shortest(problem)
            yield solve_paper(gap)


def find_violation(problem: Problem, mesh: Mesh, plan: Plan) -> str | None:
    """Describe a limit that `plan`, which has one choice per operand, violates; None if it is feasible."""
    transfers: Counter[NodeId] = Counter()
    for job, job_plan in zip(problem.jobs, plan.jobs, strict=True):
        routes = [route for choice in job_plan.choices for v in choice.variants for route in v.routes]
        for route in routes:
            transfers.update(route.nodes[1:] + route.nodes[:-1])
        if isinstance(job.work, Dag):
            if _has_split_consumers(job.work, job_plan):
                return "sends the partial results of a distributed vertex to two hosts"
            if _compute_depth(job.work, routes) > mesh.depth_limit:
                return f"exceeds the depth limit of {mesh.depth_limit} hops"
    if any(transfers[mote.id] > mesh.limits.transfers for mote in mesh.network.motes):
        return f"exceeds the limit of {mesh.limits.transfers} transfers in a mote's table"
    return None


def _has_split_consumers(dag: Dag, plan: JobPlan) -> bool:
    names = (vertex.id for vertex in dag.vertices if vertex.distributed)
    return any(len({plan.placement.get(consumer) for consumer in dag.consumers[name]}) > 1 for name in names)


def _compute_depth(dag: Dag, routes: list[Route]) -> int:
    """Return the maximum hops from a source to the base, if every operand takes its longest route."""
    parents: dict[str, dict[NodeId, NodeId]] = defaultdict(dict)
    for route in routes:
        if route.merged:
            parents[route.vertex][route.nodes[0]] = route.nodes[1]
    longest: Counter[str] = Counter()
    for route in routes:
        hops, node = len(route.nodes) - 1, route.nodes[-1]
        while node in parents[route.vertex]:
            hops, node = hops + 1, parents[route.vertex][node]
        longest[route.vertex] = max(longest[route.vertex], hops)
    for vertex in dag.order:
        longest[vertex.id] += max((longest[operand] for operand in vertex.operands), default=0)
    return longest[dag.root]
