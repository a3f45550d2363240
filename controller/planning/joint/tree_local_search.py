"""Local search on trees: move one subtree at a time to the parent that minimises a potential.

The potential is the sum over motes of exp(sharpness * utilisation) under the entire combination. Its
logarithm is the softmax of the utilisations, a smooth approximation of the peak. A small energy cost
breaks ties among lightly utilised motes.

Guarantee: every move keeps all sources connected within the depth limit. The result is at best a local
optimum. A sweep tries about `NEIGHBOURS` parents per mote, and traverses the path to the root from each.
"""

from collections.abc import Callable
from dataclasses import replace
from math import exp, expm1, inf
from random import Random

import numpy as np

from controller.arrays import Ints
from controller.planning.joint.columns import Combination, count_transfers, sum_spent_j
from controller.planning.joint.mesh import NO_ARC, Mesh
from controller.planning.joint.trees import AggregationTree, sort_bottom_up, sum_subtrees

MAX_EXPONENT = 200.0
"""Cap on exponents, so that a product of two terms does not overflow."""

OVERFLOW_PENALTY = 1e250
"""Cost of a transfer that exceeds a table's capacity; larger than any product of two terms."""

ENERGY_WEIGHT = 1e-3
"""Weight of the energy cost, relative to a term of 1 at the most utilised mote."""

DEPTH_PENALTY = 0.3
"""Penalty for excess depth, when the network's depth is half the depth limit."""

NEIGHBOURS = 32
"""Candidate parents per mote: the cheapest, plus some that are closer to the base."""

MIN_SPAN = 1e-6
"""Exponents are scaled by the utilisation due to traffic, floored at this fraction of the peak."""

MIN_GAIN = 1e-9
"""Minimum relative gain of a move, so that rounding error cannot cause oscillation."""

UNLIMITED_CAPACITY = 1 << 40
"""The transfer capacity of a base."""

CandidateArc = tuple[int, int, float, float, float]
"""An arc, its head, the exponent increments per packet at tail and head, and its energy cost."""


class SoftmaxPotential:
    """A smooth approximation of the peak battery utilisation, used to evaluate moves.

    Each node has an exponent (`level`), a `term` of the sum, and a remaining table `capacity`.
    """

    def __init__(self, combination: Combination, sharpness: float, arcs: list[int], threshold: float) -> None:
        mesh = self.mesh = combination[0][0].mesh
        spent = sum_spent_j(combination)
        usage = mesh.compute_utilisation(spent)
        span = max(usage.max() - mesh.idle_utilisation.max(), MIN_SPAN * usage.max()) or 1.0
        self.level: list[float] = (sharpness * (usage - usage.max()) / span).tolist()
        self.frozen_below = float(sharpness * (threshold - usage.max()) / span) if threshold else -inf
        """An edge between two motes below this level is not changed."""
        self.term = [exp(level) for level in self.level]
        self.capacity: list[int] = np.where(
            mesh.is_mote, mesh.limits.transfers - count_transfers(combination), UNLIMITED_CAPACITY
        ).tolist()

        max_packets = max(
            share * tree.sizes.max_packets / c.every for c, share in combination for tree in c.trees.values()
        )
        per_joule = sharpness * mesh.per_joule / span
        cap = MAX_EXPONENT / (max_packets or 1.0)
        total_j = float(spent @ mesh.energy_weights) or 1.0
        energy = (mesh.price_arcs(mesh.energy_weights) * ENERGY_WEIGHT * sharpness / total_j).tolist()
        sending = np.minimum(per_joule[mesh.tail] * mesh.send_j, cap).tolist()
        receiving = np.minimum(per_joule[mesh.head] * mesh.receive_j, cap).tolist()
        fields = range(len(mesh.tail)), mesh.head.tolist(), sending, receiving, energy
        self.arcs: list[CandidateArc] = list(zip(*fields, strict=True))
        self.candidates: list[list[CandidateArc]] = [[] for _ in range(mesh.size)]
        for arc, tail in zip(arcs, mesh.tail[arcs].tolist(), strict=True):
            self.candidates[tail].append(self.arcs[arc])


class _MutableTree:
    """A tree under search. `carried` is a `PartialSizes` code, or a branch count if sizes are fixed."""

    def __init__(self, tree: AggregationTree, share: float) -> None:
        mesh, sizes = tree.mesh, tree.sizes
        self.tree, self.share, self.grows = tree, share, sizes.grows
        self.arc: list[int] = tree.arcs.tolist()
        self.parent = [NO_ARC] * mesh.size
        self.children: list[set[int]] = [set() for _ in range(mesh.size)]
        """Only the children whose subtrees contain a source."""
        self.height = [0] * mesh.size
        self.carried = sum_subtrees(mesh, tree.arcs, sizes.codes)
        for node, parent in sort_bottom_up(mesh, tree.arcs):
            self.parent[node] = parent
            if self.carried[node]:
                self.children[parent].add(node)
                self.height[parent] = max(self.height[parent], self.height[node] + 1)
        self.nodes = [node for node, arc in enumerate(self.arc) if arc != NO_ARC]
        self.min_depth: list[float] = (mesh.hops - 1).tolist()
        tightness = min(1.0, 2 * mesh.hops[sizes.sources].max() / tree.depth_limit)
        self.depth_penalty = float(DEPTH_PENALTY * tightness**3 / tree.depth_limit)
        self.probe_code = sizes.codes[sizes.sources[0]]
        self.count_packets: Callable[[int], int] = sizes.count_packets
        if not self.grows:
            self.carried = [bool(code) + len(self.children[node]) for node, code in enumerate(sizes.codes)]
            packets = {count: sizes.min_packets * bool(count) for count in range(mesh.size + 1)}
            self.count_packets = packets.__getitem__

    def to_tree(self) -> AggregationTree:
        return replace(self.tree, arcs=np.array(self.arc))

    def sweep_nodes(self, potential: SoftmaxPotential, random: Random, noise: float) -> int:
        """Reselect each node's parent, and return the number of nodes with traffic that moved."""
        moved = 0
        random.shuffle(self.nodes)
        for node in self.nodes:
            if potential.level[node] < potential.frozen_below > potential.level[self.parent[node]]:
                continue
            old_arc, carried = self.arc[node], self.carried[node]
            load = (carried or self.probe_code) if self.grows else 1
            if carried:
                self._add_load(potential, node, -load)
            arc = self._select_arc(potential, node, load, 1 + noise * random.random())
            if arc != old_arc:
                old_parent = self.parent[node]
                self.arc[node], self.parent[node] = arc, potential.arcs[arc][1]
            if carried:
                self._add_load(potential, node, load)
                if arc != old_arc:
                    self._update_heights(old_parent)
                    self._update_heights(self.parent[node])
                    moved += 1
        return moved

    def _add_load(self, potential: SoftmaxPotential, node: int, load: int) -> None:
        """Add `load` to the edges from `node` to the root. A negative `load` removes it."""
        level, carried, root = potential.level, self.carried, self.tree.root
        count_packets = self.count_packets
        before, after = (0, load) if load > 0 else (-load, 0)
        while True:
            _, parent, sending, receiving, _ = potential.arcs[self.arc[node]]
            amount = (count_packets(after) - count_packets(before)) * self.share
            if amount:
                level[node] = exponent = level[node] + sending * amount
                potential.term[node] = exp(exponent if exponent < MAX_EXPONENT else MAX_EXPONENT)
                level[parent] = exponent = level[parent] + receiving * amount
                potential.term[parent] = exp(exponent if exponent < MAX_EXPONENT else MAX_EXPONENT)
                if not before:
                    self.children[parent].add(node)
                    potential.capacity[node] -= 1
                    potential.capacity[parent] -= 1
                elif not after:
                    self.children[parent].remove(node)
                    potential.capacity[node] += 1
                    potential.capacity[parent] += 1
            if parent == root:
                return
            node, before = parent, carried[parent]
            after = carried[node] = before + load
            if before and after and not self.grows:
                return

    def _update_heights(self, node: int) -> None:
        height, root = self.height, self.tree.root
        while node != root:
            height[node] = max([height[child] + 1 for child in self.children[node]], default=0)
            node = self.parent[node]

    def _select_arc(self, potential: SoftmaxPotential, node: int, load: int, slack: float) -> int:
        term, capacity, parents, root = potential.term, potential.capacity, self.parent, self.tree.root
        carried, grows = self.carried, self.grows
        amount = self.count_packets(load) * self.share
        node_term = term[node]
        cache: dict[int, float] = {root: 0.0}

        best, parent, sending, receiving, energy = potential.arcs[self.arc[node]]
        min_cost = node_term * expm1(sending * amount) + term[parent] * expm1(receiving * amount)
        min_cost += energy * amount
        if grows or not carried[parent]:
            min_cost += self._price_to_root(potential, parent, load, cache)
        # Penalise excess depth: a subtree at the depth limit could never leave an overloaded parent.
        height = self.height[node] if carried[node] else 0
        penalty, depth = self.depth_penalty * height, 0
        while penalty and parent != root:
            parent = parents[parent]
            depth += 1
        min_cost *= 1 + penalty * max(0, depth - self.min_depth[node])
        min_cost = min_cost * slack * (1 - MIN_GAIN)
        if capacity[parents[node]] <= 0:
            min_cost += OVERFLOW_PENALTY

        max_depth = self.tree.depth_limit - 1 - height
        for arc, parent, sending, receiving, energy in potential.candidates[node]:
            cost = node_term * expm1(sending * amount)
            if cost >= min_cost:
                break
            cost += term[parent] * expm1(receiving * amount) + energy * amount
            if cost >= min_cost or capacity[parent] <= 0:
                continue
            ancestor, depth = parent, 0
            while ancestor != root and ancestor != node and ancestor != NO_ARC:
                ancestor = parents[ancestor]
                depth += 1
            if ancestor != root or depth > max_depth:
                continue
            if grows or not carried[parent]:
                cost += self._price_to_root(potential, parent, load, cache)
            cost *= 1 + penalty * max(0, depth - self.min_depth[node])
            if cost < min_cost:
                best, min_cost = arc, cost
        return best

    def _price_to_root(
        self, potential: SoftmaxPotential, node: int, load: int, cache: dict[int, float]
    ) -> float:
        """Return the added cost from `node` to the root if `node` also carries `load`."""
        chain = []
        while node not in cache and (self.grows or not self.carried[node]):
            chain.append(node)
            node = self.parent[node]
        cost, term, count_packets = cache.get(node, 0.0), potential.term, self.count_packets
        for node in reversed(chain):
            carried = self.carried[node]
            amount = (count_packets(carried + load) - count_packets(carried)) * self.share
            if amount:
                _, parent, sending, receiving, energy = potential.arcs[self.arc[node]]
                cost += term[node] * expm1(sending * amount) + term[parent] * expm1(receiving * amount)
                cost += energy * amount
                if not carried and (potential.capacity[node] < 2 or potential.capacity[parent] < 1):
                    cost = inf
            cache[node] = cost
        return cost


class TreeLocalSearch:
    """Local search over the trees of a combination. Placements, paths and shares are fixed."""

    def __init__(self, combination: Combination, random: Random) -> None:
        self.combination, self._random = combination, random
        self._trees = [
            {name: _MutableTree(t, share / c.every) for name, t in c.trees.items() if t.edges[0].size}
            for c, share in combination
        ]
        self._arcs = _list_candidate_arcs(combination[0][0].mesh)

    def run(self, sharpness: float, sweeps: int, noise: float, threshold: float = 0.0) -> Combination:
        """Sweep until no node moves. Edges between motes with utilisation below `threshold` are fixed."""
        potential = SoftmaxPotential(self.combination, sharpness, self._arcs, threshold)
        all_trees = [tree for trees in self._trees for tree in trees.values()]
        for _ in range(sweeps):
            if not sum(tree.sweep_nodes(potential, self._random, noise) for tree in all_trees):
                break
        self.combination = [
            (replace(c, trees=c.trees | {name: tree.to_tree() for name, tree in trees.items()}), share)
            for (c, share), trees in zip(self.combination, self._trees, strict=True)
        ]
        return self.combination


def _list_candidate_arcs(mesh: Mesh) -> list[int]:
    """Return each node's candidate arcs, in ascending order of send energy."""
    # Arcs of equal cost are shuffled, or every mote would keep the same few neighbours.
    shuffled = np.random.default_rng(0).random(len(mesh.tail))
    order = np.lexsort((shuffled, mesh.send_j, mesh.tail))
    tail, head = mesh.tail[order], mesh.head[order]
    nearer = mesh.hops[head] < mesh.hops[tail]
    seen: Ints = np.cumsum(nearer) - nearer
    first: Ints = mesh.first_out[tail]
    rank, rank_nearer = np.arange(len(order)) - first, seen - seen[first]
    keep = (rank < NEIGHBOURS) | (nearer & (rank_nearer < NEIGHBOURS // 2)) | ~mesh.on_battery[head]
    return list(order[keep].tolist())
