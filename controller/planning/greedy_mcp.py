"""GreedyMCP (section 4, Algorithm 1): place a DAG by contracting its heaviest edges first.

It is a heuristic for the minimum-traffic placement, which need not have the maximum lifetime.
"""

import heapq
from collections import Counter
from dataclasses import dataclass, field

from controller.planning.candidate_hosts import find_candidates, get_base_index, list_sources, place_centrally
from controller.planning.costs import Costs
from controller.planning.problem import Dag


@dataclass(eq=False)
class _Block:
    vertices: list[str]
    """Empty for the partial result of one source of a distributed vertex."""
    hosts: frozenset[int]
    energy_j: float
    host: int
    """A host with capacity for the block, so that the load limit always remains feasible."""
    out_edges: dict[int, float] = field(default_factory=dict)
    in_edges: dict[int, float] = field(default_factory=dict)


class _Contraction:
    def __init__(self, costs: Costs, dag: Dag) -> None:
        network = costs.network
        self._energy_j: list[float] = costs.energy_j.tolist()
        self._base = get_base_index(network)
        self._limit = dag.load_limit
        initial = place_centrally(network, dag, self._energy_j)
        self._load = Counter(initial.values())
        self.blocks: dict[int, _Block] = {}

        options = find_candidates(network, dag)
        totals = {hosts: self._sum_energy_j(hosts) for hosts in set(options.values())}
        names = [vertex.id for vertex in dag.vertices if not vertex.distributed]
        block_ids = {name: index for index, name in enumerate(names)}
        for name, index in block_ids.items():
            self.blocks[index] = _Block([name], options[name], totals[options[name]], initial[name])
        for vertex in dag.vertices:
            tails = [] if vertex.distributed else [block_ids[vertex.id]]
            for source in list_sources(network, vertex):
                node = network.index[source]
                tails.append(len(self.blocks))
                self.blocks[tails[-1]] = _Block([], frozenset({node}), self._energy_j[node], node)
            for tail in tails:
                for consumer in dag.consumers[vertex.id]:
                    self._add_weight(tail, block_ids[consumer], vertex.size)

    def run(self) -> None:
        """Run lines 7 to 15. A heap entry is stale once the sort key of its edge has changed."""
        heap = [self._rank_edge(u, v) for u, block in self.blocks.items() for v in block.out_edges]
        heapq.heapify(heap)
        while heap:
            entry = heapq.heappop(heap)
            u, v = entry[-2:]
            if u not in self.blocks or v not in self.blocks[u].out_edges or entry != self._rank_edge(u, v):
                continue
            tail, head = self.blocks[u], self.blocks[v]
            hosts = tail.hosts & head.hosts
            host = self._select_host(hosts, tail, head)
            if host is None:
                continue
            changed = hosts != head.hosts
            self._contract_edge(u, v, hosts, host)
            touched = head if changed else tail
            for w in touched.out_edges.keys() & head.out_edges.keys():
                heapq.heappush(heap, self._rank_edge(v, w))
            for w in touched.in_edges.keys() & head.in_edges.keys():
                heapq.heappush(heap, self._rank_edge(w, v))

    def _select_host(self, hosts: frozenset[int], *blocks: _Block) -> int | None:
        """Return the base if it is in `hosts`, else the highest-energy mote with capacity for `blocks`."""
        if self._base in hosts:
            return self._base
        feasible = [
            host
            for host in sorted(hosts)
            if self._limit is None
            or self._load[host] + sum(len(b.vertices) for b in blocks if b.host != host) <= self._limit
        ]
        return max(feasible, key=self._energy_j.__getitem__, default=None)

    def _rank_edge(self, u: int, v: int) -> tuple[float, bool, float, float, int, int]:
        """Return the ascending sort key of line 8. Ties favour edges at the base, as Table 3 requires."""
        tail, head = self.blocks[u], self.blocks[v]
        at_base = {self._base} in (tail.hosts, head.hosts)
        return -tail.out_edges[v], not at_base, tail.energy_j, -head.energy_j, u, v

    def _contract_edge(self, u: int, v: int, hosts: frozenset[int], host: int) -> None:
        tail, head = self.blocks.pop(u), self.blocks[v]
        self._load[tail.host] -= len(tail.vertices)
        self._load[head.host] -= len(head.vertices)
        head.vertices += tail.vertices
        self._load[host] += len(head.vertices)
        if hosts != head.hosts:
            head.hosts, head.energy_j = hosts, self._sum_energy_j(hosts)
        head.host = host
        for w, weight in tail.out_edges.items():
            del self.blocks[w].in_edges[u]
            self._add_weight(v, w, weight)
        for w, weight in tail.in_edges.items():
            del self.blocks[w].out_edges[u]
            self._add_weight(w, v, weight)

    def _add_weight(self, u: int, v: int, weight: float) -> None:
        if u != v:
            weight += self.blocks[u].out_edges.get(v, 0)
            self.blocks[u].out_edges[v] = self.blocks[v].in_edges[u] = weight

    def _sum_energy_j(self, hosts: frozenset[int]) -> float:
        return sum(self._energy_j[host] for host in sorted(hosts))


def solve_greedy_mcp(costs: Costs, dag: Dag) -> dict[str, int]:
    """Return the node index of the host of each non-distributed vertex."""
    contraction = _Contraction(costs, dag)
    contraction.run()
    placement = {vertex: block.host for block in contraction.blocks.values() for vertex in block.vertices}
    if len(costs.network.bases) > 1:
        base = get_base_index(costs.network)
        for vertex in dag.order:
            if placement.get(vertex.id) == base:
                placement.update(dict.fromkeys(dag.consumers[vertex.id], base))
    return placement
