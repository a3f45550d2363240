"""Aggregation trees: edge loads, and the repair of disconnected or too deep trees."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.joint.mesh import NO_ARC, Mesh
from controller.planning.joint.partial_sizes import PartialSizes

Number = TypeVar("Number", int, float)

MIN_PENALTY = 1e-300
"""Keeps existing arcs preferred even if every weight is zero."""


@dataclass(frozen=True, eq=False)
class AggregationTree:
    """A tree along which the partial results of a distributed vertex are merged towards `root`.

    Every node that can reach the root has an arc, but sends only if its subtree contains a source.
    """

    mesh: Mesh
    sizes: PartialSizes
    root: int
    depth_limit: int
    arcs: Ints

    @cached_property
    def packets(self) -> Ints:
        """The number of packets that each node sends."""
        carried = sum_subtrees(self.mesh, self.arcs, self.sizes.codes)
        carried[self.root] = 0
        return np.array([self.sizes.count_packets(code) for code in carried])

    @cached_property
    def edges(self) -> tuple[Ints, Ints]:
        """The arcs that carry traffic, and their packet counts."""
        senders = np.flatnonzero(self.packets)
        return self.arcs[senders], self.packets[senders]


def compute_depths(mesh: Mesh, arcs: Ints, root: int) -> Floats:
    """Return the hops along `arcs` to `root`, by pointer doubling; infinite if disconnected."""
    ancestor = np.arange(mesh.size)
    attached = np.flatnonzero(arcs != NO_ARC)
    ancestor[attached] = mesh.head[arcs[attached]]
    ancestor[root] = root
    hops = (ancestor != np.arange(mesh.size)).astype(float)
    for _ in range(mesh.size.bit_length()):
        hops, ancestor = hops + hops[ancestor], ancestor[ancestor]
    return np.where(ancestor == root, hops, np.inf)


def sum_subtrees(mesh: Mesh, arcs: Ints, values: list[Number]) -> list[Number]:
    total = list(values)
    for node, parent in sort_bottom_up(mesh, arcs):
        total[parent] += total[node]
    return total


def sort_bottom_up(mesh: Mesh, arcs: Ints) -> list[tuple[int, int]]:
    """Return (node, parent) for each arc of a tree, with every node before its parent."""
    attached = np.flatnonzero(arcs != NO_ARC)
    heads = mesh.head[arcs[attached]]
    parent = dict(zip(attached.tolist(), heads.tolist(), strict=True))
    children = np.bincount(heads, minlength=mesh.size).tolist()
    order = [node for node in parent if not children[node]]
    for node in order:
        head = parent[node]
        children[head] -= 1
        if not children[head] and head in parent:
            order.append(head)
    return [(node, parent[node]) for node in order]


def mask_base_arcs(mesh: Mesh, weights: Floats, root: int) -> Floats:
    """Forbid arcs through a base if `root` is the sink: a partial result ends at the first base."""
    if root != mesh.sink:
        return weights
    through_base = mesh.is_base[mesh.tail] | (mesh.is_base[mesh.head] & (mesh.head != mesh.sink))
    return np.where(through_base, np.inf, weights)


def repair_tree(
    mesh: Mesh, sizes: PartialSizes, root: int, depth_limit: int, arcs: Ints, weights: Floats
) -> AggregationTree | None:
    """Return a tree with as many of `arcs` as `depth_limit` allows, or None if no tree meets it."""
    weights = mask_base_arcs(mesh, weights, root)
    hops, direct = mesh.find_paths_to(root, np.where(np.isfinite(weights), 1.0, np.inf))
    if hops[sizes.sources].max(initial=0) > depth_limit:
        return None
    arcs = np.where(np.isfinite(hops), arcs, NO_ARC)
    arcs[root] = NO_ARC
    depth = compute_depths(mesh, arcs, root)
    if not np.isfinite(depth[np.isfinite(hops)]).all():
        arcs = _reconnect_subtrees(mesh, arcs, root, weights)
        depth = compute_depths(mesh, arcs, root)
    if depth[sizes.sources].max(initial=0) > depth_limit:
        level = np.minimum(depth, depth_limit - _compute_heights(mesh, direct, sizes))
        arcs = _reduce_depth(mesh, arcs, level, weights)
    return AggregationTree(mesh, sizes, root, depth_limit, arcs)


def _reconnect_subtrees(mesh: Mesh, arcs: Ints, root: int, weights: Floats) -> Ints:
    """Reconnect by shortest paths: existing arcs cost 0, and replacing one costs more than any path."""
    penalty = weights[np.isfinite(weights)].sum() + MIN_PENALTY
    costs = weights + penalty * (arcs[mesh.tail] != NO_ARC)
    costs[arcs[arcs != NO_ARC]] = 0.0
    rooted = np.isfinite(compute_depths(mesh, arcs, root))
    return np.where(rooted, arcs, mesh.find_paths_to(root, costs)[1])


def _compute_heights(mesh: Mesh, arcs: Ints, sizes: PartialSizes) -> Floats:
    """Return the hops from each node to the deepest source in its subtree; -inf if there is none."""
    height = [0.0 if code else -np.inf for code in sizes.codes]
    for node, parent in sort_bottom_up(mesh, arcs):
        height[parent] = max(height[parent], height[node] + 1)
    return np.array(height)


def _reduce_depth(mesh: Mesh, arcs: Ints, level: Floats, weights: Floats) -> Ints:
    """Attach each node to a neighbour of lower `level`: its current parent, or else the cheapest.

    One exists, since `level` is the minimum of two values that each decrease along some tree.
    """
    downward = np.flatnonzero((level[mesh.head] < level[mesh.tail]) & np.isfinite(weights))
    costs = np.where(arcs[mesh.tail[downward]] == downward, -1.0, weights[downward])
    downward = downward[np.lexsort((costs, mesh.tail[downward]))]
    nodes, first = np.unique(mesh.tail[downward], return_index=True)
    result = np.full(mesh.size, NO_ARC)
    result[nodes] = downward[first]
    return result
