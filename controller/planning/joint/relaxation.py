"""The pricing problem: a lower bound on the cost of every column of a task, under given prices.

Guarantee: for an expression tree it is the exact minimum, by a dynamic program over (vertex, host) with
one Dijkstra search per vertex. Otherwise it is a lower bound. A vertex with several consumers is copied
for each, with an equal share of its cost. Load limits, depth and state are ignored, and a distributed
vertex is costed according to `MergeModel`.
"""

from collections import defaultdict
from enum import Enum, auto

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.joint.dual_ascent import DualAscent, run_dual_ascent
from controller.planning.joint.mesh import NO_ARC, Mesh
from controller.planning.joint.tasks import PricingTask
from controller.planning.joint.trees import mask_base_arcs, sum_subtrees

BASE_PREFERENCE = 1 - 1e-12
"""Breaks ties within rounding error in favour of the base, which needs no table."""


class MergeModel(Enum):
    """Two relaxations of the cost of a distributed vertex whose partial results grow when merged."""

    PERFECT = auto()
    """Every edge carries one source's packets, regardless of the number of sources in its subtree."""
    PRO_RATA = auto()
    """Every source is charged for its share of the complete value along its entire path."""


class Pricing:
    """The relaxed costs of one task under one set of arc weights."""

    def __init__(
        self, mesh: Mesh, task: PricingTask, weights: Floats, merge_model: MergeModel, split: bool = True
    ) -> None:
        """Without `split`, each consumer is charged a shared vertex in full, and `cost` is not a bound."""
        self.mesh, self.task, self.weights, self.merge_model = mesh, task, weights, merge_model
        growing = {name for name, sizes in task.partials.items() if sizes.grows}
        self._pro_rata = growing if merge_model is MergeModel.PRO_RATA else set()
        self._paths: dict[int, tuple[Floats, Ints]] = {}
        self._ascents: dict[str, DualAscent] = {}
        self.host_costs: dict[str, Floats] = {}
        """For each vertex and host, the cost of computing the vertex on that host."""
        delivered: dict[str, Floats] = {}
        dag = task.dag
        for vertex in dag.order:
            name = vertex.id
            if name in task.partials:
                cost = self._price_aggregation(name)
            else:
                cost = np.where(task.allowed[name], 0.0, np.inf)
                for operand in dict.fromkeys(vertex.operands):
                    cost += delivered[operand]
                self.host_costs[name] = cost
                cost = self._price_delivery(name)
            delivered[name] = cost / max(1, split * len(dag.consumers[name]))
        self.cost = float(self.host_costs[dag.root][mesh.sink])

    def _price_delivery(self, name: str) -> Floats:
        mesh, cost, size = self.mesh, self.host_costs[name], self.task.sizes[name]
        if not size:
            return np.full(mesh.size, cost.min())
        if self._ends_at_base(name):
            return np.full(mesh.size, (cost + self.price_transport(name, mesh.sink)).min())
        return mesh.propagate_costs(cost, size * self.weights)

    def _ends_at_base(self, name: str) -> bool:
        allowed, sink = self.task.allowed, self.mesh.sink
        return not any(allowed[consumer][:sink].any() for consumer in self.task.dag.consumers[name])

    def _price_aggregation(self, name: str) -> Floats:
        mesh, sizes = self.mesh, self.task.partials[name]
        root = mesh.sink if self._ends_at_base(name) else None
        if name not in self._pro_rata:
            weights = self.weights if root is None else mask_base_arcs(mesh, self.weights, root)
            self._ascents[name] = run_dual_ascent(mesh, weights, sizes.sources, root)
            return sizes.min_packets * self._ascents[name].bounds
        if root is not None:
            distance = self.find_paths_to(root)[0]
            return np.full(mesh.size, sizes.shares[sizes.sources] @ distance[sizes.sources])
        cost = np.zeros(mesh.size)
        for source in sizes.sources:
            start = np.where(np.arange(mesh.size) == source, 0.0, np.inf)
            cost += mesh.propagate_costs(start, sizes.shares[source] * self.weights)
        return cost

    def find_paths_to(self, host: int) -> tuple[Floats, Ints]:
        """Return each host's distance to `host`, and the first arc of each node's shortest path."""
        if host not in self._paths:
            mesh = self.mesh
            distance, arcs = mesh.find_paths_to(host, self.weights)
            if host != mesh.sink:
                distance[mesh.sink] = distance[mesh.get_egress(mesh.sink)]
            self._paths[host] = distance, arcs
        return self._paths[host]

    def price_transport(self, name: str, host: int) -> Floats:
        """Return the cost of sending the value of vertex `name` from each host to `host`."""
        size = self.task.sizes[name]
        return size * self.find_paths_to(host)[0] if size else np.zeros(self.mesh.size)

    def trace_path(self, start: int, end: int) -> tuple[int, ...]:
        arcs, node, path = self.find_paths_to(end)[1], self.mesh.get_egress(start), []
        while start != end and node != end:
            path.append(int(arcs[node]))
            node = self.mesh.head[path[-1]]
        return tuple(path)

    def build_tree(self, name: str, root: int) -> Ints:
        """Return arcs that connect all sources of the distributed vertex `name` to `root`, at any depth."""
        return self.find_paths_to(root)[1] if name in self._pro_rata else self._ascents[name].build_tree(root)

    def select_host(self, cost: Floats) -> int:
        sink = self.mesh.sink
        return sink if cost[sink] * BASE_PREFERENCE <= cost.min() else int(cost.argmin())

    def compute_spent_j(self) -> Floats:
        """Return each node's energy per mean round under the relaxed column, which may be infeasible."""
        mesh, task = self.mesh, self.task
        packets = np.zeros(len(mesh.tail))
        copies: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        copies[task.dag.root][mesh.sink] = 1.0
        for vertex in reversed(task.dag.order):
            name, consumers = vertex.id, task.dag.consumers[vertex.id]
            demand: dict[int, float] = defaultdict(float)
            for consumer in consumers:
                for host, share in copies[consumer].items():
                    demand[host] += share / len(consumers)
            for host, share in demand.items():
                if name in task.partials:
                    self._add_tree(packets, name, host, share)
                    continue
                start = self.select_host(self.host_costs[name] + self.price_transport(name, host))
                copies[name][start] += share
                if task.sizes[name]:
                    packets[list(self.trace_path(start, host))] += share * task.sizes[name]
        used = np.flatnonzero(packets)
        return mesh.compute_energy_j(used, packets[used]) / task.every

    def _add_tree(self, packets: Floats, name: str, root: int, share: float) -> None:
        sizes, arcs = self.task.partials[name], self.build_tree(name, root)
        sent = np.array(sum_subtrees(self.mesh, arcs, sizes.shares.tolist()))[arcs != NO_ARC]
        if name not in self._pro_rata:
            sent = sizes.min_packets * (sent > 0)
        packets[arcs[arcs != NO_ARC]] += share * sent
