"""Keep-alives as a job of the optimiser: trees that span all motes, and may carry a query's data.

Every sleeping mote needs an upward rendezvous in each uplink slotframe. Those of one slotframe form a
spanning tree, whose edges are slots of `Workload.keepalive_job` or else keep-alives.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from controller.deployment.keepalive_costs import compute_keepalive_j
from controller.deployment.workload import Workload, find_upward_senders
from controller.network.model import Network, NodeId
from controller.planning.plan import Choice, JobPlan, Plan, Route, Variant
from controller.planning.problem import NO_ROWS, Dag, DistributedValue, Job, Problem, Vertex
from controller.planning.tag import build_tree_routes

_TREE = "uplink tree"
"""The vertex of the spanning tree. No query has a vertex of this name."""


def build_relaxed_problem(workload: Workload, problem: Problem) -> Problem:
    """Return a problem that costs no more than the jobs of `problem` with any keep-alives.

    One spanning tree replaces the job whose slots may be its edges. Each arc has the lower of both costs.
    """
    costs, index = problem.costs, workload.keepalive_job
    send_j, receive_j = compute_keepalive_j(workload, rotating=False)
    jobs = [job for position, job in enumerate(problem.jobs) if position != index]
    if problem.jobs:
        # A job with optional slots pays for several in each uplink period.
        slot_count = 1 if jobs or index is None else workload.uplink_ms // workload.tasks[index].slot_ms
        send_j = np.minimum(send_j, slot_count * costs.send_j)
        receive_j = np.minimum(receive_j, slot_count * costs.receive_j)
    costs = replace(costs, send_j=send_j, receive_j=receive_j)
    return replace(problem, costs=costs, jobs=(*jobs, _build_keepalive_job(workload)))


def build_separate_problem(workload: Workload, problem: Problem) -> Problem:
    """Return `problem` with the keep-alives of all motes as its last job."""
    return replace(problem, jobs=(*problem.jobs, _build_keepalive_job(workload)))


def split_separate_plan(workload: Workload, plan: Plan) -> Plan:
    """Convert the last job to keep-alives, without those of the motes that send upwards in every round."""
    *jobs, trees = plan.jobs
    index, bases = workload.keepalive_job, workload.network.bases
    covered = frozenset() if index is None else find_upward_senders(jobs[index], bases)
    variants = (
        Variant(
            variant.weight, tuple(Route("", r.nodes, 1) for r in variant.routes if r.nodes[0] not in covered)
        )
        for variant in trees.choices[0].variants
    )
    return replace(plan, jobs=tuple(jobs), keepalives=_build_choice(list(variants)))


def can_share_trees(central: JobPlan, network: Network) -> bool:
    """Return whether all values of `central`, a job's `tag` plan, go from motes to a base on fixed hosts."""
    variants = [choice.variants[0] for choice in central.choices]
    for variant in variants:
        senders = {node for route in variant.routes for node in route.nodes[:-1]}
        roots = {route.nodes[-1] for route in variant.routes} - senders
        if variant.placement or not (roots.issubset(network.bases) and senders.isdisjoint(network.bases)):
            return False
    return bool(variants)


def build_shared_problem(workload: Workload, problem: Problem, central: JobPlan) -> Problem:
    """Return `problem` with a spanning tree in place of the job that `central` plans, and with its sizes."""
    index = workload.keepalive_job
    assert index is not None
    job = problem.jobs[index]
    assert isinstance(job.work, Dag)
    if values := [vertex.distributed for vertex in job.work.vertices if vertex.distributed]:
        value = max(values, key=lambda value: len(value.keys))
    else:  # The values of different vertices do not merge, so each source has its own key.
        packets: Counter[NodeId] = Counter()
        for route in _iter_routes(central):
            packets[route.nodes[0]] += int(route.packets)
        rows = max(packets.values())
        value = DistributedValue({source: source for source in packets}, rows, rows)
    keys = {mote.id: value.keys.get(mote.id, NO_ROWS) for mote in workload.network.motes}
    tree_job = Job(_build_dag(replace(value, keys=keys)), job.every)
    return replace(problem, jobs=(*problem.jobs[:index], tree_job, *problem.jobs[index + 1 :]))


def split_shared_plan(workload: Workload, problem: Problem, central: JobPlan, plan: Plan) -> Plan:
    """Route the values of `central` on each tree of `plan`. The remaining edges are keep-alives."""
    index = workload.keepalive_job
    assert index is not None
    dag = problem.jobs[index].work
    assert isinstance(dag, Dag)
    data, keepalives = [], []
    for variant in plan.jobs[index].choices[0].variants:
        parents = {route.nodes[0]: route.nodes[1] for route in variant.routes}
        routes = tuple(_route_on_tree(dag, central, parents))
        senders = {node for route in routes for node in route.nodes[:-1]}
        unused = (Route("", edge, 1) for edge in parents.items() if edge[0] not in senders)
        data.append(Variant(variant.weight, routes))
        keepalives.append(Variant(variant.weight, tuple(unused)))
    jobs = (*plan.jobs[:index], JobPlan(central.placement, (_build_choice(data),)), *plan.jobs[index + 1 :])
    return replace(plan, jobs=jobs, keepalives=_build_choice(keepalives))


def add_tree_job(warm: Plan | None) -> Plan | None:
    """Return `warm` with its spanning trees as another job, from which the search for new trees starts."""
    if warm is None or warm.keepalives is None:
        return None
    keepalives = warm.keepalives.variants
    rotating = (job.choices[0].variants for job in warm.jobs if len(job.choices) == 1)
    weights = [variant.weight for variant in keepalives]
    data = next((v for v in rotating if len(weights) == 1 or [item.weight for item in v] == weights), ())
    variants = []
    for position in range(max(len(data), len(keepalives))):
        pair = [group[position % len(group)] for group in (data, keepalives) if group]
        parents = dict(hop for variant in pair for route in variant.routes for hop in pairwise(route.nodes))
        routes = tuple(Route(_TREE, edge, 1, merged=True) for edge in parents.items())
        variants.append(Variant(max(variant.weight for variant in pair), routes))
    return replace(warm, jobs=(*warm.jobs, JobPlan({}, (Choice(tuple(variants)),))))


def _build_keepalive_job(workload: Workload) -> Job:
    """A round of more than an hour has several uplink periods, which count as packets."""
    packets = max(1, workload.round_ms // workload.uplink_ms)
    value = DistributedValue(
        dict.fromkeys((mote.id for mote in workload.network.motes), 0), row_bytes=packets
    )
    return Job(_build_dag(value), max(1, workload.uplink_ms // workload.round_ms))


def _build_dag(value: DistributedValue) -> Dag:
    return Dag("root", (Vertex(_TREE, 1, distributed=value), Vertex("root", 0, (_TREE,))))


def _build_choice(variants: Sequence[Variant]) -> Choice:
    """Return one variant if all have the same routes. Otherwise the weights must stay aligned."""
    is_constant = len({frozenset(variant.routes) for variant in variants}) == 1
    return Choice((replace(variants[0], weight=1),) if is_constant else tuple(variants))


def _iter_routes(plan: JobPlan) -> Iterator[Route]:
    return (route for choice in plan.choices for route in choice.variants[0].routes)


def _route_on_tree(dag: Dag, central: JobPlan, parents: Mapping[NodeId, NodeId]) -> Iterator[Route]:
    def trace_path(source: NodeId) -> tuple[NodeId, ...]:
        path = [source]
        while path[-1] in parents:
            path.append(parents[path[-1]])
        return tuple(path)

    paths = defaultdict(list)
    for route in _iter_routes(central):
        value = dag.by_id[route.vertex].distributed
        if value is None:
            yield replace(route, nodes=trace_path(route.nodes[0]))
        elif route.nodes[0] in value.keys:
            paths[route.vertex].append(trace_path(route.nodes[0]))
    for vertex, group in paths.items():
        yield from build_tree_routes(dag.by_id[vertex], group)
