"""The joint optimiser's graph: the usable links, and one sink that represents every base."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from controller.arrays import Floats, Ints
from controller.network.model import NodeId
from controller.planning.costs import Costs
from controller.planning.graph import build_adjacency
from controller.planning.lifetime import EMPTY_J
from controller.planning.problem import Limits

Mask = NDArray[np.bool_]

NO_ARC = -1

MAINS_WEIGHT = 1e-3
"""Weight of mains energy relative to battery energy, where energy breaks a tie."""


class Mesh:
    """The usable links as arrays, with one sink for all bases.

    Nodes are the network's indices, then the sink. Arcs are sorted by tail.
    A base's own index occurs only inside a path or, if it is the only base, at its start.
    """

    def __init__(self, costs: Costs, limits: Limits) -> None:
        network = self.network = costs.network
        self.limits = limits
        self.sink = len(network.nodes)
        self.size = self.sink + 1
        self.bases = [network.index[base] for base in network.bases]
        self.is_base = np.zeros(self.size, dtype=bool)
        self.is_base[[*self.bases, self.sink]] = True
        self._build_arcs(costs)

        self.hops = self.find_paths_to(self.sink, np.ones(len(self.tail)))[0]
        self.is_mote = np.isfinite(self.hops) & ~self.is_base
        self.depth_limit = max(limits.depth, 2 * int(self.hops[self.is_mote].max(initial=0)))
        self.energy_j = np.append(costs.energy_j, np.inf)
        self.on_battery = self.is_mote & np.isfinite(self.energy_j)
        self.per_joule = np.where(self.on_battery, 1 / np.maximum(self.energy_j, EMPTY_J), 0.0)
        """Utilisation per joule: the reciprocal of each battery's energy."""
        self.idle_utilisation = np.append(costs.round_j, 0.0) * self.per_joule
        """The fraction of each battery that a round without traffic uses; negative if harvest exceeds it."""
        self.energy_weights = np.where(self.on_battery, 1.0, MAINS_WEIGHT) * self.is_mote
        """The weight of each node's joules in the total energy."""
        self.uniform_duals: Floats = self.on_battery / max(1, self.on_battery.sum())

    def _build_arcs(self, costs: Costs) -> None:
        from_base, to_base = self.is_base[costs.sender], self.is_base[costs.receiver]
        # Receiving costs a base nothing, so a mote's best base is independent of the prices.
        last = np.flatnonzero(to_base & ~from_base)
        last = last[np.lexsort((costs.send_j[last], costs.sender[last]))]
        last = last[np.unique(costs.sender[last], return_index=True)[1]]
        inner = np.flatnonzero(~to_base | (~from_base & self.network.base_relays))
        links = np.concatenate([inner, last])
        head = np.concatenate([costs.receiver[inner], np.full(len(last), self.sink)])
        order = np.lexsort((head, costs.sender[links]))
        links = links[order]
        self.tail: Ints = costs.sender[links].astype(np.int64)
        self.head: Ints = head[order].astype(np.int64)
        self.receiver: Ints = costs.receiver[links]
        """The physical node at each arc's head."""
        self.send_j: Floats = costs.send_j[links]
        self.receive_j: Floats = costs.receive_j[links]
        self.first_out = np.searchsorted(self.tail, np.arange(self.size + 1))
        self._keys = self.tail * self.size + self.head

        self._by_head = np.argsort(self.head, kind="stable")
        first_in = np.searchsorted(self.head[self._by_head], np.arange(self.size + 1))
        self._backward = build_adjacency(self.tail[self._by_head], first_in)
        # A super-source with an arc to every node gives each start node its initial cost.
        starts = np.append(self.first_out, len(links) + self.size)
        self._forward = build_adjacency(np.append(self.head, np.arange(self.size)), starts)

    @cached_property
    def arcs_out(self) -> list[list[tuple[int, int]]]:
        """The (arc, head) pairs of each node, for loops that cannot be vectorised."""
        pairs, first = list(enumerate(self.head.tolist())), self.first_out.tolist()
        return [pairs[first[node] : first[node + 1]] for node in range(self.size)]

    @cached_property
    def mains_j_per_packet(self) -> float:
        """Upper limit on the mains energy of one packet on a simple path."""
        on_mains = int((self.is_mote & ~self.on_battery).sum())
        return on_mains * float(self.send_j.max(initial=0.0) + self.receive_j.max(initial=0.0))

    def price_arcs(self, prices: Floats) -> Floats:
        """Return the cost per packet of each arc, given `prices` per joule at each node."""
        return prices[self.tail] * self.send_j + prices[self.head] * self.receive_j

    def find_arcs(self, tails: Ints, heads: Ints) -> Ints:
        keys = tails * self.size + heads
        if not len(self._keys):
            return np.full(len(keys), NO_ARC)
        indices = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where((heads >= 0) & (self._keys[indices] == keys), indices, NO_ARC)

    def find_paths_to(self, target: int, weights: Floats) -> tuple[Floats, Ints]:
        """Return each node's distance to `target`, and the first arc of its shortest path."""
        self._backward.data = weights[self._by_head]
        distance, next_hop = dijkstra(self._backward, indices=target, return_predecessors=True)
        return distance, self.find_arcs(np.arange(self.size), next_hop)

    def propagate_costs(self, start_cost: Floats, weights: Floats) -> Floats:
        """Return, for each host, the minimum over start hosts of `start_cost` plus the distance."""
        start = start_cost.copy()
        if len(self.bases) == 1:
            start[self.bases[0]] = start[self.sink]
        self._forward.data = np.concatenate([weights, start])
        return np.asarray(dijkstra(self._forward, indices=self.size)[:-1])

    def get_egress(self, host: int) -> int:
        """Return the node that sends the values of `host`. With several bases the sink has no arcs out."""
        return self.bases[0] if host == self.sink and len(self.bases) == 1 else host

    def compute_energy_j(self, arcs: Ints, packets: Floats) -> Floats:
        """Return each node's energy when `arcs` carry `packets`."""
        sent = np.bincount(self.tail[arcs], self.send_j[arcs] * packets, self.size)
        received = np.bincount(self.head[arcs], self.receive_j[arcs] * packets, self.size)
        return np.asarray(sent + received, dtype=float)

    def compute_utilisation(self, spent_j: Floats) -> Floats:
        """Return the fraction of each battery that a round uses: `spent_j` plus the idle energy."""
        return np.asarray(spent_j * self.per_joule + self.idle_utilisation)

    def make_mask(self, *nodes: int) -> Mask:
        mask = np.zeros(self.size, dtype=bool)
        mask[list(nodes)] = True
        return mask

    def get_host(self, node: int) -> int:
        return self.sink if self.is_base[node] else node

    def get_node_id(self, node: int) -> NodeId:
        return self.network.nodes[self.bases[0] if node == self.sink else node].id
