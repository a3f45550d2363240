"""Shortest paths under energy prices (Algorithm 2, lines 18 to 21). Nodes and arcs are indices."""

from collections.abc import Sequence
from itertools import accumulate, chain

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from controller.arrays import Floats, Ints
from controller.planning.costs import Costs

Site = tuple[int, ...]
"""Interchangeable nodes: one mote, the motes at a point of interest, or all the bases."""

MAINS_TIE_BREAK = 1e-9
"""Relative price of mains energy on a least-energy path: just enough to keep the path short."""


def build_adjacency(indices: Ints, starts: Ints) -> csr_array:
    """Return a square matrix with this CSR structure, whose `data` is replaced before each search."""
    size = len(starts) - 1
    return csr_array((np.ones(len(indices)), indices.astype(np.int32), starts.astype(np.int32)), (size, size))


class Graph:
    """The arcs that routes may use: none from base to base, and none through a base that does not relay."""

    def __init__(self, costs: Costs, excluded: NDArray[np.bool_] | None = None) -> None:
        """`excluded` masks the nodes that no route may visit."""
        network = costs.network
        self.costs = costs
        self.size = len(network.nodes)
        self.bases: Site = tuple(network.index[base] for base in network.bases)

        usable = ~(np.isin(costs.sender, self.bases) & np.isin(costs.receiver, self.bases))
        if excluded is not None:
            usable &= ~(excluded[costs.sender] | excluded[costs.receiver])
        # Node splitting: a base that does not relay sends from a copy that has no incoming arcs.
        self._split = np.array(() if network.base_relays else self.bases, dtype=np.int64)
        tail = np.arange(self.size)
        tail[self._split] = self.size + np.arange(len(self._split))
        width = self.size + len(self._split)

        keys = costs.sender * self.size + costs.receiver
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]
        # Searches start at the destination, so the matrix holds the reversed arcs.
        self._arcs = np.flatnonzero(usable)[np.argsort(costs.receiver[usable], kind="stable")]
        starts = np.searchsorted(costs.receiver[self._arcs], np.arange(width + 1))
        self._reversed = build_adjacency(tail[costs.sender[self._arcs]], starts)

    def find_arcs(self, sender: Ints, receiver: Ints) -> Ints:
        """Return the index of each arc from `sender` to `receiver`. All must exist."""
        return np.asarray(self._by_key[np.searchsorted(self._keys, sender * self.size + receiver)])

    def price_arcs(self, prices: Floats) -> Floats:
        """Return the cost per packet of each arc, given `prices` per joule at each node."""
        costs = self.costs
        return np.asarray(prices[costs.sender] * costs.send_j + prices[costs.receiver] * costs.receive_j)

    def compute_energy_weights(self) -> Floats:
        """Return the battery energy per packet of each arc. Mains energy only breaks ties."""
        return self.price_arcs(np.where(np.isfinite(self.costs.energy_j), 1.0, MAINS_TIE_BREAK))

    def find_paths_to(self, sites: Sequence[Site], weights: Floats) -> tuple[Floats, NDArray[np.int32]]:
        """Return the distance and the next hop to each site (row) from each node (column).

        Without a path the distance is infinite. The next hop is then -1, as it is at the site itself.
        """
        self._reversed.data = weights[self._arcs]
        distance = np.empty((len(sites), self._reversed.shape[0]))
        next_hop = np.empty(distance.shape, dtype=np.int32)
        if single := [row for row, site in enumerate(sites) if len(site) == 1]:
            distance[single], next_hop[single] = dijkstra(
                self._reversed, indices=[sites[row][0] for row in single], return_predecessors=True
            )
        for row, site in enumerate(sites):
            if len(site) > 1:
                distance[row], next_hop[row], _ = dijkstra(
                    self._reversed, indices=site, return_predecessors=True, min_only=True
                )
        if len(self._split):
            arrived = distance[:, self._split] == 0
            arrived &= next_hop[:, self._split] < 0
            distance[:, self._split] = np.where(arrived, 0.0, distance[:, self.size :])
            next_hop[:, self._split] = np.where(arrived, -1, next_hop[:, self.size :])
        return distance[:, : self.size], np.maximum(next_hop[:, : self.size], -1)

    def compute_path_energy(self, paths: Sequence[Sequence[int]]) -> tuple[Floats, Ints, Ints]:
        """Return the energy per packet at each node of `paths`, as CSR arrays: joules, nodes, starts."""
        starts = np.fromiter(accumulate(map(len, paths), initial=0), np.int64, len(paths) + 1)
        nodes = np.fromiter(chain.from_iterable(paths), np.int64, starts[-1])
        sends = np.ones(len(nodes), dtype=bool)
        sends[starts[1:] - 1] = False
        hops = np.flatnonzero(sends)
        arcs = self.find_arcs(nodes[hops], nodes[hops + 1])
        joules = np.zeros(len(nodes))
        joules[hops] = self.costs.send_j[arcs]
        joules[hops + 1] += self.costs.receive_j[arcs]
        return joules, nodes, starts

    def build_energy_matrix(self, paths: Sequence[Sequence[int]]) -> csr_array:
        """Return the energy per packet, with one row per path and one column per node."""
        return csr_array(self.compute_path_energy(paths), shape=(len(paths), self.size))
