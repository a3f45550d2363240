"""The tree of minimum expected transmission count (ETX) to the gateways, and backup parents."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from controller.arrays import Floats
from controller.network.model import Network, NodeId

_PARENT_SET_SIZE = 4


class ControlTree:
    """Each node's minimum-ETX route to a gateway, and its parent set."""

    def __init__(
        self, network: Network, penalties: Mapping[tuple[NodeId, NodeId], float] | None = None
    ) -> None:
        """`penalties` are added to the ETX of links, keyed with the end nearer to a gateway first."""
        self._network = network
        links, size, index = network.usable, len(network.nodes), network.index
        etx: Floats = 1 / (links.forward * links.reverse)
        self._etx = weights = csr_array((etx, (links.sender, links.receiver)), shape=(size, size))
        if penalties:
            ends = zip(links.sender.tolist(), links.receiver.tolist(), strict=True)
            ids = [node.id for node in network.nodes]
            added = [penalties.get((ids[a], ids[b]), 0.0) for a, b in ends]
            weights = csr_array((etx + added, (links.sender, links.receiver)), shape=(size, size))
        self._cost, self._parent, _ = dijkstra(
            weights, indices=[index[base] for base in network.bases], min_only=True, return_predecessors=True
        )

    def get_route(self, node: NodeId) -> list[NodeId]:
        """Return the path from a gateway to `node`, both included; empty if there is none."""
        chain = self._ancestors.get(self._network.index.get(node, -1), ())
        return [self._network.nodes[step].id for step in reversed(chain)]

    def get_parent(self, node: NodeId) -> NodeId | None:
        index = self._parent[self._network.index[node]]
        return None if index < 0 else self._network.nodes[index].id

    def get_etx(self, node: NodeId) -> float:
        return float(self._cost[self._network.index[node]])

    def get_parent_set(self, node: NodeId) -> list[tuple[NodeId, float]]:
        """Return the best rx-on-when-idle next hops of `node`, each with the ETX of its link."""
        network = self._network
        index = network.index[node]
        parent = self._parent[index]
        if parent < 0:
            return []
        row = slice(self._etx.indptr[index], self._etx.indptr[index + 1])
        # Prefer backup parents that do not route through the parent, and exclude descendants.
        ranked = sorted(
            (other != parent, parent in self._ancestors[other][:-1], self._cost[other] + link, other, link)
            for other, link in zip(self._etx.indices[row].tolist(), self._etx.data[row].tolist(), strict=True)
            if index not in self._ancestors[other] and not network.is_duty_cycled(network.nodes[other].id)
        )
        return [(network.nodes[other].id, link) for *_, other, link in ranked[:_PARENT_SET_SIZE]]

    @cached_property
    def _ancestors(self) -> dict[int, tuple[int, ...]]:
        """For each reachable node, the node itself followed by its ancestors."""
        ancestors: dict[int, tuple[int, ...]] = {}
        for index in np.argsort(self._cost).tolist():
            if np.isfinite(self._cost[index]):
                ancestors[index] = (index, *ancestors.get(int(self._parent[index]), ()))
        return ancestors
