"""TAG: each mote merges its children's partial results, and sends one to its parent.

S. Madden, M. J. Franklin, J. M. Hellerstein and W. Hong, "TAG: a Tiny AGgregation service for ad-hoc sensor
networks", OSDI 2002.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from controller.network.model import Network, NodeId
from controller.planning.plan import Choice, JobPlan, Route, Variant
from controller.planning.problem import Dag, Vertex


def merge_paths(network: Network, dag: Dag, plan: JobPlan) -> JobPlan:
    """Convert the separate paths of each distributed vertex, which must form a tree, to tree edges."""
    unmerged: list[Choice] = []
    paths: dict[tuple[str, NodeId], list[tuple[NodeId, ...]]] = defaultdict(list)
    for choice in plan.choices:
        (route,) = choice.variants[0].routes
        if dag.by_id[route.vertex].distributed is None:
            unmerged.append(choice)
            continue
        root = network.bases[0] if route.nodes[-1] in network.bases else route.nodes[-1]
        paths[route.vertex, root].append(route.nodes)

    trees = (build_tree_routes(dag.by_id[vertex], group) for (vertex, _), group in paths.items())
    return JobPlan(plan.placement, (*(Choice((Variant(1, routes),)) for routes in trees), *unmerged))


def build_tree_routes(vertex: Vertex, paths: Iterable[Sequence[NodeId]]) -> tuple[Route, ...]:
    """Return the edges of the tree that `paths` form, one from each source of the distributed `vertex`."""
    assert vertex.distributed is not None
    edges: dict[tuple[NodeId, NodeId], list[NodeId]] = defaultdict(list)
    for path in paths:
        for edge in pairwise(path):
            edges[edge].append(path[0])
    count_packets = vertex.distributed.count_packets
    return tuple(Route(vertex.id, edge, count_packets(sources), True) for edge, sources in edges.items())
