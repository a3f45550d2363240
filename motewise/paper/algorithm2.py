"""Algorithm 2 as published: an explicit basis, its inverse, and the lexicographic rule.

It is a slow reference for the planner's solver. docs/paper.md lists the corrections that it needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.planning.graph import Graph
from controller.planning.pricing import Pair, Path, PathPricing

TOLERANCE = 1e-9
"""Smaller numbers are the rounding errors of the inverse, and count as zero."""


@dataclass(frozen=True)
class Optimum:
    """The fractional lifetime, the pivot count, and the number of paths that carry flow."""

    rounds: float
    pivots: int
    paths: int


def run_algorithm2(graph: Graph, pairs: Sequence[Pair], rates: Floats) -> Optimum:
    """Solve the LP of equations 2 to 4. Every pair must have a path, and some battery must drain."""
    costs, count = graph.costs, len(pairs)
    batteries = np.flatnonzero(np.isfinite(costs.energy_j))
    unit_j = costs.send_j.mean()  # Keeps the entries of the basis near 1.
    b = np.concatenate((np.zeros(count), costs.energy_j[batteries] / unit_j))
    identity = np.eye(len(b))
    pricing = PathPricing(graph, pairs)

    def build_column(pair: int, path: Path) -> Floats:
        energy_j = graph.build_energy_matrix([path]).toarray()[0, batteries]
        return np.concatenate((identity[pair, :count], energy_j / unit_j))

    # Lines 1 to 14: a path for each pair, T, and the slacks of all nodes except the bottleneck.
    _, paths = pricing.find_paths(graph.compute_energy_weights())
    flows = np.column_stack([build_column(pair, path) for pair, path in enumerate(paths)])
    bottleneck = count + int(np.argmax((flows @ rates)[count:] / b[count:]))
    slacks = [row for row in range(count, len(b)) if row != bottleneck]
    basis = np.column_stack((flows, np.concatenate((-rates, np.zeros(len(batteries)))), identity[:, slacks]))
    is_path = np.arange(len(b)) < count

    pivots = 0
    while True:
        # Line 17. Only T has a cost, and it never leaves the basis.
        inverse = np.asarray(np.linalg.inv(basis), dtype=float)
        rho, pi = -inverse[count, :count], -inverse[count, count:]
        slack_enters = pi.max() > TOLERANCE
        if slack_enters:
            entering = identity[count + int(pi.argmax())]
        else:
            # Lines 18 to 22.
            prices = np.zeros(graph.size)
            prices[batteries] = np.maximum(-pi, 0) / unit_j
            cost, paths = pricing.find_paths(graph.price_arcs(prices))
            pair = int(np.argmin(cost - rho))
            if cost[pair] > rho[pair] - TOLERANCE:
                x = inverse @ b
                return Optimum(float(x[count]), pivots, int((x[is_path] > TOLERANCE).sum()))
            entering = build_column(pair, paths[pair])
        leaving = _find_lexico_min(np.column_stack((inverse @ b, inverse)), inverse @ entering)
        basis[:, leaving], is_path[leaving] = entering, not slack_enters
        pivots += 1


def _find_lexico_min(rows: Floats, u: Floats) -> int:
    """Return the leaving row by line 28, over the positive entries of `u`."""
    tied = np.flatnonzero(u > TOLERANCE)
    for entries in rows.T:
        ratios = entries[tied] / u[tied]
        tied = tied[ratios <= ratios.min() + TOLERANCE]
        if len(tied) == 1:
            break
    return int(tied[0])
