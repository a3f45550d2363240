"""The optimiser's subproblems: DAGs with the allowed hosts of each vertex."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.planning.candidate_hosts import find_candidates, place_centrally
from controller.planning.joint.mesh import Mask, Mesh
from controller.planning.joint.partial_sizes import PartialSizes
from controller.planning.problem import Dag, Demand, Job, Vertex


@dataclass(frozen=True, eq=False)
class PricingTask:
    """One pricing subproblem, whose columns rotate as a unit: a job's DAG, or one of its demands."""

    index: int
    job: int
    every: int
    dag: Dag
    sizes: dict[str, float]
    allowed: dict[str, Mask]
    """The mask of allowed hosts of each non-distributed vertex."""
    partials: dict[str, PartialSizes]
    central_hosts: dict[str, int]
    """A placement within the load limit, with as many vertices as possible at the base."""

    @cached_property
    def shared(self) -> list[str]:
        return [name for name, consumers in self.dag.consumers.items() if len(consumers) > 1]

    @cached_property
    def colocated(self) -> dict[str, set[str]]:
        """For each consumer of a shared distributed vertex, all the vertices that must share its host."""
        groups: dict[str, set[str]] = {}
        for name in self.partials.keys() & self.shared:
            consumers = self.dag.consumers[name]
            group = set(consumers).union(*(groups.get(consumer, ()) for consumer in consumers))
            groups |= dict.fromkeys(group, group)
        return groups

    @cached_property
    def movable_state(self) -> list[str]:
        """The stateful vertices that have more than one allowed host."""
        vertices = self.dag.by_id
        return [name for name, mask in self.allowed.items() if vertices[name].stateful and mask.sum() > 1]

    @cached_property
    def max_packets(self) -> float:
        """The packets originated per turn if nothing is merged and no consumers share a host."""
        sizes = self.sizes | {name: p.min_packets * len(p.sources) for name, p in self.partials.items()}
        return sum(sizes[name] * len(consumers) for name, consumers in self.dag.consumers.items())

    def pin_hosts(self, hosts: dict[str, int]) -> "PricingTask":
        masks = {name: np.arange(len(self.allowed[name])) == host for name, host in hosts.items()}
        return replace(self, allowed=self.allowed | masks)


def build_tasks(jobs: tuple[Job, ...], mesh: Mesh) -> list[PricingTask]:
    tasks: list[PricingTask] = []
    for job_index, job in enumerate(jobs):
        for dag, sizes in _list_dags(job):
            partials = {v.id: PartialSizes(v.distributed, mesh) for v in dag.vertices if v.distributed}
            allowed = _prune_hosts(dag, sizes, partials, mesh)
            central = _find_central_hosts(dag, mesh)
            tasks.append(
                PricingTask(len(tasks), job_index, job.every, dag, sizes, allowed, partials, central)
            )
    return tasks


def _list_dags(job: Job) -> list[tuple[Dag, dict[str, float]]]:
    """Return the job's DAG, or one DAG per demand, each with the sizes of its vertices in packets."""
    if isinstance(job.work, Dag):
        return [(job.work, {vertex.id: vertex.size for vertex in job.work.vertices})]
    return [_convert_to_dag(demand) for demand in job.work]


def _convert_to_dag(demand: Demand) -> tuple[Dag, dict[str, float]]:
    start, end = f"from {demand.source}", f"to {demand.destination}"
    vertices = (
        Vertex(start, 1, hosts=(demand.source,)),
        Vertex(end, 0, (start,), (demand.destination,)),
        Vertex("root", 0, (end,)),
    )
    return Dag("root", vertices), {start: demand.packets, end: 0.0, "root": 0.0}


def _prune_hosts(
    dag: Dag, sizes: dict[str, float], partials: dict[str, PartialSizes], mesh: Mesh
) -> dict[str, Mask]:
    """Return each vertex's hosts after the two bound-preserving reductions of docs/optimiser.md."""
    sink_mask = mesh.make_mask(mesh.sink)
    options = find_candidates(mesh.network, dag)
    if dag.load_limit is not None:
        pinned = Counter(min(hosts) for hosts in options.values() if len(hosts) == 1)
        full = {node for node, count in pinned.items() if count >= dag.load_limit and mesh.is_mote[node]}
        options = {name: hosts - full or hosts for name, hosts in options.items()}
    masks = {hosts: mesh.make_mask(*map(mesh.get_host, hosts)) for hosts in set(options.values())}
    allowed: dict[str, Mask] = {}
    for vertex in reversed(dag.order):
        if vertex.distributed:
            continue
        mask = masks[options[vertex.id]]
        operands = set(vertex.operands)
        input_size = sum(partials[name].max_packets if name in partials else sizes[name] for name in operands)
        feeds_base = all(allowed[name] is sink_mask for name in dag.consumers[vertex.id])
        # If a vertex does not reduce the data size, computing it at the base costs no more.
        siblings = (sibling for name in operands if name in partials for sibling in dag.consumers[name])
        can_move = feeds_base and all(masks[options[sibling]][mesh.sink] for sibling in siblings)
        if mask[mesh.sink] and (mask.sum() == 1 or (can_move and sizes[vertex.id] >= input_size)):
            mask = sink_mask
        allowed[vertex.id] = mask
    return allowed


def _find_central_hosts(dag: Dag, mesh: Mesh) -> dict[str, int]:
    proximity = (-mesh.hops[: mesh.sink]).tolist()
    return {name: mesh.get_host(node) for name, node in place_centrally(mesh.network, dag, proximity).items()}
