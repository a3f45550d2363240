"""The minimum-cost tree from sources to a root, by dual ascent on the directed cut formulation.

A moat (a set of cut duals) grows around a source until it reaches the root or another active source.
Every tree crosses every moat, and the total width of the moats that an arc crosses is at most its weight.

Guarantee: the widths of the moats sum to a lower bound on every tree. Where every node is a source, this is
Edmonds' algorithm, and bound and tree are optimal. Over a subset it is Wong's heuristic for the Steiner
arborescence, and the tree has no guaranteed ratio. The cost is one truncated Dijkstra search for each source.

J. Edmonds, "Optimum branchings", J. Res. Natl. Bur. Stand. 71B, 1967.
R. T. Wong, "A dual ascent approach for Steiner tree problems on a directed graph", Math. Program. 28, 1984.
"""

from dataclasses import dataclass
from heapq import heapify, heappop, heappush
from math import inf

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.joint.mesh import NO_ARC, Mesh


@dataclass(frozen=True, eq=False)
class DualAscent:
    """The lower bound, and the arcs of zero reduced cost from which a tree is built."""

    mesh: Mesh
    bounds: Floats
    """For each root, a lower bound on the cost of every tree."""
    saturated: list[int]
    """The arcs whose reduced cost has reached zero, in that order."""

    def build_tree(self, root: int) -> Ints:
        """Return each node's arc towards `root`. Taking the first saturated arc crosses each moat once."""
        tails, heads = self.mesh.tail[self.saturated].tolist(), self.mesh.head[self.saturated].tolist()
        entering: list[list[int]] = [[] for _ in range(self.mesh.size)]
        for rank, head in enumerate(heads):
            entering[head].append(rank)
        arcs = [NO_ARC] * self.mesh.size
        frontier = entering[root]
        while frontier:
            rank = heappop(frontier)
            node = tails[rank]
            if arcs[node] == NO_ARC and node != root:
                arcs[node] = self.saturated[rank]
                for rank in entering[node]:
                    heappush(frontier, rank)
        return np.array(arcs)


def run_dual_ascent(mesh: Mesh, weights: Floats, sources: list[int], root: int | None) -> DualAscent:
    """Run the dual ascent. If `root` is None, the result is valid for every root."""
    reduced_cost: list[float] = weights.tolist()
    active = dict.fromkeys(sources, 1)
    # The smallest cluster goes first, so that a node is searched again only when its cluster has doubled.
    queue = [(1, source) for source in sources if source != root]
    heapify(queue)
    if root is not None:
        active[root] = 0
    saturated: dict[int, None] = {}
    bounds, offset = np.zeros(mesh.size), 0.0
    while queue:
        size, source = heappop(queue)
        if active[source] != size:
            heappush(queue, (active[source], source))
            continue
        del active[source]
        inside, reached, width = _grow_moat(mesh, reduced_cost, source, active, saturated)
        if reached != NO_ARC and reached != root:
            active[reached] += size
        if root is not None:
            offset += width
        elif reached == NO_ARC:
            distances = np.full(mesh.size, inf)
            distances[list(inside)] = list(inside.values())
            bounds += distances
        else:
            # A tree crosses only the part of a moat that lies between the source and its root.
            offset += width
            bounds[list(inside)] += np.array(list(inside.values())) - width
    return DualAscent(mesh, np.maximum(bounds + offset, 0.0), list(saturated))


def _grow_moat(
    mesh: Mesh, reduced_cost: list[float], source: int, active: dict[int, int], saturated: dict[int, None]
) -> tuple[dict[int, float], int, float]:
    """Run Dijkstra up to the first `active` node. Return the inner distances, that node and its distance."""
    arcs_out = mesh.arcs_out
    inside: dict[int, float] = {}
    nearest = [inf] * mesh.size
    frontier = [(0.0, NO_ARC, source)]
    reached, width = NO_ARC, inf
    while frontier:
        distance, in_arc, node = heappop(frontier)
        if node in inside:
            continue
        if in_arc != NO_ARC:
            saturated[in_arc] = None
        if node in active:
            reached, width = node, distance
            break
        inside[node] = nearest[node] = distance
        for arc, head in arcs_out[node]:
            tentative = distance + reduced_cost[arc]
            if tentative < nearest[head] and tentative < width:
                nearest[head] = tentative
                heappush(frontier, (tentative, arc, head))
                if head in active:
                    width = tentative
    for node, distance in inside.items():
        if distance < width:
            for arc, head in arcs_out[node]:
                delta = (nearest[head] if nearest[head] < width else width) - distance
                if delta > 0:
                    reduced_cost[arc] = reduced_cost[arc] - delta if delta < reduced_cost[arc] else 0.0
    return inside, reached, width
