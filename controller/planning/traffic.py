"""Plan statistics for reports: the hosts of each vertex, and the traffic on each path."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from controller.network.model import NodeId
from controller.planning.plan import JobPlan, Variant
from controller.planning.problem import Job
from protocol.shares import count_selections


@dataclass
class PathUse:
    """The traffic of one vertex's value on one path."""

    vertex: str
    nodes: tuple[NodeId, ...]
    merged: bool
    share: float = 0.0
    """Fraction of the job's turns."""
    per_round: float = 0.0
    packets: float = 0.0
    """Total over the lifetime; infinite if the lifetime is."""


def _iter_variants(plan: JobPlan, turns: int) -> Iterator[tuple[Variant, float, int]]:
    for choice in plan.choices:
        weights = [variant.weight for variant in choice.variants]
        total = sum(weights)
        for variant, turn_count in zip(choice.variants, count_selections(weights, turns), strict=True):
            yield variant, variant.weight / total, turn_count


def list_path_uses(job: Job, plan: JobPlan, lifetime_rounds: float) -> list[PathUse]:
    """Return one entry per vertex and path, in descending order of packets per round."""
    unbounded = math.isinf(lifetime_rounds)
    uses: dict[tuple[str, tuple[NodeId, ...], bool], PathUse] = {}
    job_turns = 0 if unbounded else -(-int(lifetime_rounds) // job.every)
    for variant, share, turns in _iter_variants(plan, job_turns):
        for route in variant.routes:
            key = route.vertex, route.nodes, route.merged
            use = uses.setdefault(key, PathUse(*key))
            use.share += share
            use.per_round += share * route.packets / job.every
            use.packets += math.inf if unbounded else turns * route.packets
    return sorted(uses.values(), key=lambda use: -use.per_round)


def compute_host_shares(plan: JobPlan) -> dict[str, dict[NodeId, float]]:
    """Map each non-distributed vertex to its hosts and their shares of the turns, largest first."""
    shares: dict[str, dict[NodeId, float]] = defaultdict(lambda: defaultdict(float))
    for variant, share, _ in _iter_variants(plan, 0):
        for vertex, host in variant.placement.items():
            shares[vertex][host] += share
    result = {vertex: {host: 1.0} for vertex, host in plan.placement.items()}
    for vertex, hosts in shares.items():
        result[vertex] = dict(sorted(hosts.items(), key=lambda item: -item[1]))
    return result


def count_trees(plan: JobPlan, vertex: str) -> int:
    """Return the number of distinct aggregation trees of the distributed `vertex`."""
    trees = {
        frozenset(route.nodes for route in variant.routes if route.merged and route.vertex == vertex)
        for variant, _, _ in _iter_variants(plan, 0)
    }
    return len(trees - {frozenset()})
