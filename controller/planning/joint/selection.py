"""Variant selection: satisfy the limits, and remove variants of negligible benefit.

This is greedy elimination, with the master re-solved after each step. The shares are optimal for the
remaining variants; the set of variants need not be.
"""

from collections import defaultdict

import numpy as np

from controller.planning.joint.columns import (
    Combination,
    PlanColumn,
    compute_peak,
    compute_total_energy,
    count_transfers,
    count_variants,
    sum_spent_j,
)
from controller.planning.joint.master import Master

ENERGY_TIE_BREAK = 1e-5
"""Weight of the total energy relative to the lifetime: just enough to break ties."""

ENERGY_TOLERANCE = 0.02
"""A variant that saves a smaller fraction of the energy does not justify its table rows."""

MIN_TRAFFIC = 1e-3
"""Floor on traffic as a fraction of the idle utilisation, so that the energy weight is positive."""

MAX_REJECTIONS = 3
"""Pruning stops after more rejected removals than this, since heavier variants are needed too."""

ROUNDING = 1e-9
"""Relative tolerance for comparing utilisations."""


def compute_energy_weight(combination: Combination) -> float:
    """Return the objective coefficient of one joule per round."""
    mesh = combination[0][0].mesh
    idle = mesh.idle_utilisation.max()
    traffic = max(compute_peak(combination) - idle, MIN_TRAFFIC * idle)
    # The peak is 0 if harvest covers the traffic.
    traffic = traffic or MIN_TRAFFIC * (sum_spent_j(combination) * mesh.per_joule).max() or 1.0
    return ENERGY_TIE_BREAK * traffic / (compute_total_energy(combination) or 1.0)


def merge_duplicates(combination: Combination) -> Combination:
    """Merge equal columns, and normalise each task's shares to sum to 1."""
    totals: dict[int, float] = defaultdict(float)
    for column, share in combination:
        totals[column.task] += share
    merged: dict[object, tuple[PlanColumn, float]] = {}
    for column, share in combination:
        first, subtotal = merged.get(column.key, (column, 0.0))
        merged[column.key] = first, subtotal + share / totals[column.task]
    return list(merged.values())


def find_overloaded(combination: Combination) -> list[int]:
    """Return the motes whose tables would exceed the transfer limit."""
    limit = combination[0][0].mesh.limits.transfers
    return list(np.flatnonzero(count_transfers(combination) > limit).tolist())


def is_feasible(combination: Combination) -> bool:
    limit = combination[0][0].mesh.limits.variants
    return max(count_variants(combination).values()) <= limit and not find_overloaded(combination)


class VariantSelection:
    """The master LP over a fixed set of columns, from which columns are then eliminated."""

    def __init__(self, combination: Combination) -> None:
        self.combination = merge_duplicates(combination)
        self._columns = [c for c, _ in self.combination]
        self._index = {c: i for i, c in enumerate(self._columns)}
        self._mesh = self._columns[0].mesh
        tasks = 1 + max(c.task for c in self._columns)
        columns = [(c.task, c.spent_j) for c in self._columns]
        self._master = Master(self._mesh, tasks, columns, compute_energy_weight(self.combination))
        self.combination = self._solve() or self.combination

    def _solve(self) -> Combination | None:
        solution = self._master.solve()
        if solution is None:
            return None
        return [(self._columns[i], float(solution.shares[i])) for i in np.flatnonzero(solution.shares)]

    def _list_removable(self) -> list[PlanColumn]:
        """Return the variants of tasks that have several, in ascending order of share."""
        variants = count_variants(self.combination)
        return [c for c, _ in sorted(self.combination, key=lambda pair: pair[1]) if variants[c.task] > 1]

    def enforce_limits(self) -> bool:
        """Remove the lightest variants that violate a limit. Return False if one per task violates it."""
        limit = self._mesh.limits.variants
        while not is_feasible(self.combination):
            variants, overloaded = count_variants(self.combination), find_overloaded(self.combination)
            for column in self._list_removable():
                if variants[column.task] > limit or column.transfers[overloaded].any():
                    break
            else:
                return False
            self._master.set_enabled(self._index[column], False)
            remaining = [pair for pair in self.combination if pair[0] is not column]
            self.combination = self._solve() or merge_duplicates(remaining)
        return True

    def prune_variants(self, tolerance: float) -> None:
        """Remove variants while the total relative lifetime loss is at most `tolerance`."""
        max_peak = compute_peak(self.combination) * (1 + tolerance + ROUNDING)
        max_energy = compute_total_energy(self.combination) * (1 + ENERGY_TOLERANCE)
        active = {column for column, _ in self.combination}
        for column, index in self._index.items():
            self._master.set_enabled(index, column in active)
        rejections = 0
        for column in self._list_removable():
            if rejections > MAX_REJECTIONS:
                break
            self._master.set_enabled(self._index[column], False)
            reduced = self._solve()
            if reduced and compute_peak(reduced) <= max_peak and compute_total_energy(reduced) <= max_energy:
                self.combination = reduced
            else:
                self._master.set_enabled(self._index[column], True)
                rejections += 1
