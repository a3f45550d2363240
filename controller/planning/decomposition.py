"""Flow decomposition of segment flows into paths: at most n + N for a basic solution."""

from collections import defaultdict
from collections.abc import Sequence

from controller.planning.path_lp import AT_DESTINATION, PathSegment
from controller.planning.pricing import Path

Shares = dict[Path, float]

NEGLIGIBLE = 1e-9
"""A smaller share of a demand is solver rounding error."""


def decompose_flow(
    segments: Sequence[PathSegment], flows: Sequence[float], demands: Sequence[tuple[int, float]]
) -> list[Shares]:
    """Return the share of packets on each path, for each (pair, packets) in `demands`."""
    residual = _ResidualFlow(segments, flows)
    result = []
    for pair, packets in demands:
        shares: Shares = defaultdict(float)
        remaining = packets
        while remaining > NEGLIGIBLE * packets:
            chain = residual.trace_path(pair)
            amount = residual.subtract_bottleneck(chain, remaining)
            remaining -= amount
            if amount > NEGLIGIBLE * packets:
                shares[_join_without_loops([segments[i].nodes for i in chain])] += amount / packets
        result.append(dict(shares))
    return result


class _ResidualFlow:
    """The flow on each segment that is not yet assigned to a path."""

    def __init__(self, segments: Sequence[PathSegment], flows: Sequence[float]) -> None:
        self._segments, self._flows = segments, list(flows)
        self._outgoing: dict[int, list[int]] = defaultdict(list)
        for i in sorted(range(len(flows)), key=lambda i: -flows[i]):
            if flows[i] > 0 or segments[i].pair not in self._outgoing:
                self._outgoing[segments[i].pair].append(i)

    def trace_path(self, pair: int) -> list[int]:
        """Return the segments from the source of `pair` to its destination, cancelling flow cycles."""
        chain: dict[int, int] = {}  # The segment of each pair, in path order.
        while pair != AT_DESTINATION:
            cycle = []
            while pair in chain:
                cycle.append(chain.popitem()[1])
            if cycle:
                self.subtract_bottleneck(cycle)
            chain[pair] = self._outgoing[pair][-1]
            pair = self._segments[chain[pair]].next_pair
        return list(chain.values())

    def subtract_bottleneck(self, chain: list[int], *limits: float) -> float:
        """Subtract and return the largest flow that is within `limits` and every segment of `chain`."""
        # A pair's last segment has no capacity limit, so that rounding error leaves no flow unrouted.
        limited = [i for i in chain if len(self._outgoing[self._segments[i].pair]) > 1]
        amount = min([*limits, *(self._flows[i] for i in limited)])
        for i in limited:
            self._flows[i] -= amount
            if self._flows[i] <= 0:
                self._outgoing[self._segments[i].pair].pop()
        return amount


def _join_without_loops(paths: list[Path]) -> Path:
    nodes = [paths[0][0]]
    for path in paths:
        nodes += path[1:]
    if len(set(nodes)) == len(nodes):
        return tuple(nodes)
    simple: list[int] = []
    for node in nodes:
        if node in simple:
            del simple[simple.index(node) :]
        simple.append(node)
    return tuple(simple)
