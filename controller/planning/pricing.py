"""The shortest path of every source-destination pair (Algorithm 2, line 21)."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from controller.arrays import Floats
from controller.planning.graph import Graph, Site

Pair = tuple[Site, Site]
Path = tuple[int, ...]

BATCH_CELLS = 1_000_000
"""Destinations are searched in batches of this many (destination, node) cells, which bounds the memory."""


class PathPricing:
    """Path pricing, with one shortest-path search for all pairs that share a destination."""

    def __init__(self, graph: Graph, pairs: Sequence[Pair]) -> None:
        self._graph = graph
        self._count = len(pairs)
        self._sources: dict[Site, list[tuple[int, Site]]] = defaultdict(list)
        for index, (source, destination) in enumerate(pairs):
            self._sources[destination].append((index, source))
        self._junctions = {
            site: {source[0] for _, source in sources if len(source) == 1}
            for site, sources in self._sources.items()
        }

    def find_paths(self, weights: Floats, *, truncate: bool = False) -> tuple[Floats, list[Path]]:
        """Return each pair's minimum cost, infinite if it has no path, and the path.

        With `truncate`, a path ends at the first source of another pair with the same destination.
        """
        cost = np.empty(self._count)
        paths: list[Path] = [()] * self._count
        sites, step = list(self._sources), max(BATCH_CELLS // self._graph.size, 1)
        for first in range(0, len(sites), step):
            batch = sites[first : first + step]
            distances, next_hops = self._graph.find_paths_to(batch, weights)
            for site, distance, next_hop in zip(batch, distances, next_hops.tolist(), strict=True):
                stops = self._junctions[site] if truncate else ()
                for index, source in self._sources[site]:
                    path = [source[0] if len(source) == 1 else min(source, key=distance.__getitem__)]
                    node = next_hop[path[0]]
                    while node >= 0:
                        path.append(node)
                        node = -1 if node in stops else next_hop[node]
                    cost[index], paths[index] = distance[path[0]], tuple(path)
        return cost, paths

    def truncate_paths(self, paths: Sequence[Path]) -> list[Path]:
        """Truncate `paths`, one per pair, as `find_paths` does with `truncate`."""
        segments = list(paths)
        for site, sources in self._sources.items():
            stops = self._junctions[site]
            for i, _ in sources:
                path = paths[i]
                segments[i] = next((path[: n + 1] for n in range(1, len(path)) if path[n] in stops), path)
        return segments
