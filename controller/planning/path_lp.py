"""The linear program of section 5, restricted to the known paths, on one warm-started HiGHS model.

The reciprocal form is always feasible and bounded: route one round, and minimise the peak utilisation,
the largest fraction of any battery that the round uses. The lifetime is its reciprocal.

A column is a segment: a path up to its destination, or up to another source with that destination, where
its packets join that source's flow. Replacing one segment reroutes all upstream traffic in one pivot.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from controller.arrays import Floats
from controller.planning.graph import Graph
from controller.planning.pricing import Pair, Path

AT_DESTINATION = -1
"""Sentinel pair index: the segment ends at its destination."""

PRIMAL_SIMPLEX, DUAL_SIMPLEX = 4, 1
"""Values of HiGHS's option `simplex_strategy`."""

NO_SCALING, EQUILIBRATION = 0, 2
"""Values of HiGHS's option `simplex_scale_strategy`."""


@dataclass(frozen=True, slots=True)
class PathSegment:
    """A column: a pair's path up to its destination or to another pair's source."""

    pair: int
    next_pair: int
    """The pair at whose source the segment ends, or `AT_DESTINATION`."""
    nodes: Path


@dataclass(frozen=True, eq=False)
class PathSolution:
    """The optimum of the restricted LP."""

    objective: float
    utilisation: float
    flows: Floats
    """The flow on each segment that the LP had when it was solved."""
    duals: Floats
    """The non-negative dual value of each node's battery constraint."""


class PathLp:
    """The restricted LP, which distributes the traffic over the known paths.

    Rows: one battery per node, then one flow balance per pair. Columns: utilisation, then segments.
    """

    def __init__(
        self, graph: Graph, pairs: Sequence[Pair], supply: Floats, per_j: Floats, fixed_utilisation: Floats
    ) -> None:
        """`per_j` is each node's utilisation per joule, and `supply` each pair's packets per round."""
        self.segments: list[PathSegment] = []
        self._graph, self._pairs, self._utilisation_per_j = graph, pairs, per_j
        self._pair_index = {pair: index for index, pair in enumerate(pairs)}
        self._known: set[tuple[int, Path]] = set()
        self._cost_per_j = np.zeros(graph.size)

        self._lp = highspy.Highs()  # type: ignore[no-untyped-call]
        self._lp.setOptionValue("output_flag", False)
        self._lp.setOptionValue("presolve", "off")
        self._lp.setOptionValue("simplex_scale_strategy", NO_SCALING)  # The caller has chosen the units.
        self._lp.setOptionValue("simplex_strategy", DUAL_SIMPLEX)
        empty = np.zeros(0, dtype=np.int32)
        lower = np.concatenate((np.full(graph.size, -np.inf), supply))
        upper = np.concatenate((-fixed_utilisation, supply))
        self._lp.addRows(len(lower), lower, upper, 0, empty, empty, np.zeros(0))
        batteries = np.flatnonzero(per_j).astype(np.int32)
        self._lp.addCol(1.0, 0.0, np.inf, len(batteries), batteries, -np.ones(len(batteries)))

    def add_segments(self, paths: Sequence[Path]) -> int:
        """Add `paths`, one segment per pair, and return the number that were new."""
        added = [entry for entry in enumerate(paths) if entry not in self._known]
        if not added:
            return 0
        self._known.update(added)
        segments = [PathSegment(pair, self._find_next_pair(pair, nodes[-1]), nodes) for pair, nodes in added]
        self.segments += segments

        joules, nodes, starts = self._graph.compute_path_energy([s.nodes for s in segments])
        costs = np.add.reduceat(joules * self._cost_per_j[nodes], starts[:-1])
        # Each column has its nodes, then +1 in its pair's balance row and -1 in the next pair's.
        starts = starts + 2 * np.arange(len(starts))
        own_row, next_row = starts[1:] - 2, starts[1:] - 1
        on_nodes = np.ones(starts[-1], dtype=bool)
        on_nodes[own_row] = on_nodes[next_row] = False
        rows, values = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
        rows[on_nodes], values[on_nodes] = nodes, joules * self._utilisation_per_j[nodes]
        rows[own_row], values[own_row] = [self._graph.size + s.pair for s in segments], 1.0
        rows[next_row] = [self._graph.size + s.next_pair for s in segments]
        values[next_row] = [-float(s.next_pair != AT_DESTINATION) for s in segments]
        nonzero = values != 0
        offsets = (np.cumsum(nonzero) - nonzero)[starts[:-1]].astype(np.int32)
        rows, values = rows[nonzero], values[nonzero]
        zeros = np.zeros(len(segments))
        self._lp.addCols(len(segments), costs, zeros, zeros + np.inf, len(values), offsets, rows, values)
        return len(segments)

    def _find_next_pair(self, pair: int, last: int) -> int:
        destination = self._pairs[pair][1]
        return AT_DESTINATION if last in destination else self._pair_index[(last,), destination]

    def limit_utilisation(self, utilisation: float, cost_per_j: Floats) -> None:
        """Cap the peak utilisation at `utilisation`, and minimise the energy cost from now on."""
        self._cost_per_j = cost_per_j
        costs = np.append(0.0, self._graph.build_energy_matrix([s.nodes for s in self.segments]) @ cost_per_j)
        self._lp.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        self._lp.changeColBounds(0, 0.0, utilisation)

    def solve(self, deadline: float) -> PathSolution | None:
        """Return the optimum, or None if `deadline` passes or HiGHS fails numerically."""
        self._lp.setOptionValue("time_limit", self._lp.getRunTime() + max(deadline - time.monotonic(), 0.0))
        self._lp.run()
        if not self._is_optimal() and time.monotonic() < deadline:
            self._lp.clearSolver()
            self._lp.setOptionValue("simplex_scale_strategy", EQUILIBRATION)
            self._lp.setOptionValue("simplex_strategy", DUAL_SIMPLEX)
            self._lp.run()
        # New columns leave the last basis feasible, which suits the primal simplex.
        self._lp.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
        if not self._is_optimal():
            return None
        solution = self._lp.getSolution()
        values, duals = np.array(solution.col_value), np.array(solution.row_dual[: self._graph.size])
        return PathSolution(self._lp.getObjectiveValue(), values[0], values[1:], np.maximum(-duals, 0.0))

    def _is_optimal(self) -> bool:
        return bool(self._lp.getModelStatus() == highspy.HighsModelStatus.kOptimal)
