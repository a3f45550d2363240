"""The primal heuristic: search for a feasible convex combination, guided by the bound's prices.

Guarantee: every result satisfies the limits. For expression trees with no binding limit, enough iterations
reach the optimum within `VARIANT_TOLERANCE`. Otherwise only the gap to the bound measures its quality.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.planning.joint.balanced_trees import iter_balanced, merge_tree_variants, repair_locally
from controller.planning.joint.column_builder import build_columns, place_vertices
from controller.planning.joint.column_generation import Budget, MasterColumn, compute_prices, generate_columns
from controller.planning.joint.columns import Combination, PlanColumn, compute_peak, count_transfers
from controller.planning.joint.lagrangian_bound import Bound
from controller.planning.joint.mesh import Mesh
from controller.planning.joint.relaxation import Pricing
from controller.planning.joint.selection import (
    ENERGY_TIE_BREAK,
    ROUNDING,
    VariantSelection,
    compute_energy_weight,
    find_overloaded,
    is_feasible,
    merge_duplicates,
)
from controller.planning.joint.tasks import PricingTask

VARIANT_TOLERANCE = 1e-4
"""Relative lifetime gain under which more variants are not justified."""

TREE_VARIANT_TOLERANCE = 4e-3
"""Replaces `VARIANT_TOLERANCE` with trees, where each variant adds rows to every mote's table."""

REPLAN_FACTOR = 3
"""Factor on the tolerance when replanning, because sending new tables costs energy."""

NEAR_BOUND = 0.95
STALL_LIMIT_NEAR, STALL_LIMIT_FAR = 2, 3
"""Doublings without gain before balancing stops: within `NEAR_BOUND` of the bound, and outside.

Far from the bound a plateau is more likely to end, as integer packets make utilisation discrete.
"""

STATE_TRIALS = 3
"""Placements of the stateful vertices tried besides the central one. Each costs a full search."""

MAX_PRICE_DOUBLINGS = 30
"""Limit on price doublings at overloaded motes: a factor of about one billion."""

MIN_SHARE = 1e-9
"""Keeps a column in the initial pool even if its share in the relaxed solution is 0."""

WARM_WEIGHT = 2.0
"""Exceeds a task's total share, so that the current hosts of stateful vertices are tried first."""

SEEDS_PER_TASK = 8
"""Columns that are built even after the deadline, so that the master has columns to combine."""

MASTER_DIVISOR, TREE_MASTER_DIVISOR = 2, 8
"""Divisors of the iteration budget for the master. With trees, the local search gains more."""

ENERGY_GAP = ENERGY_TIE_BREAK / 200
"""The gap at which the energy is also within 0.5% of its minimum."""


class PrimalSearch:
    """Collects feasible convex combinations, and selects one within tolerance of the best."""

    def __init__(
        self, mesh: Mesh, tasks: list[PricingTask], bound: Bound, budget: Budget, gap: float | None
    ) -> None:
        self.mesh, self.tasks, self._bound, self._budget = mesh, tasks, bound, budget
        self._has_trees = any(sizes.sources for task in tasks for sizes in task.partials.values())
        tolerance = TREE_VARIANT_TOLERANCE if self._has_trees else VARIANT_TOLERANCE
        self._tolerance = tolerance if gap is None else min(tolerance, gap)
        self._replan_tolerance = REPLAN_FACTOR * self._tolerance
        """Relative lifetime gain under which sending new tables is not justified."""
        self._target = bound.utilisation / (1 - max(budget.gap, self._tolerance))
        self._reused: list[Combination] = []
        self._generated: list[Combination] = []
        self._balanced: list[Combination] = []  # Those of `_generated` that come from the local search.
        self._infeasible: Combination = []
        self.min_utilisation = np.inf
        """The lowest peak utilisation of any combination seen, feasible or not."""

    @property
    def utilisation(self) -> float:
        return min(map(compute_peak, self._reused + self._generated), default=np.inf)

    def _is_done(self) -> bool:
        return self.utilisation <= self._target or (self.utilisation < np.inf and self._budget.is_expired())

    def start_warm(self, previous: Combination, target: float) -> None:
        """Try `previous` unchanged, then with new shares, then with new trees down to a peak of `target`."""
        self._reuse_if_feasible(previous)
        if self._is_done():
            return
        reweighted = self._add_candidate(previous)
        if self._has_trees:
            if not self._is_done():
                self._balance_trees(previous, warm=True, target=target)
            peak, tolerance = self.utilisation, self._replan_tolerance
            if compute_peak(previous) > peak * (1 + tolerance):
                self._reuse_if_feasible(repair_locally(previous, peak * (1 + tolerance / 2)))
        if reweighted:
            self._reuse_if_feasible(reweighted)

    def _reuse_if_feasible(self, combination: Combination) -> None:
        if is_feasible(combination):
            self._reused.append(combination)

    def start_cold(self, previous: Combination) -> None:
        """Generate columns from scratch. `previous` only suggests hosts for stateful vertices."""
        if self._is_done():
            return
        seeds = self._build_seeds(self.tasks)
        for tasks in self._enumerate_pinned_tasks(seeds, previous):
            pool = seeds if tasks is self.tasks else self._build_seeds(tasks)
            if len({column.task for column, _ in pool}) < len(tasks):
                continue
            feasible = self._add_candidate(self._solve_master(tasks, pool))
            feasible = feasible or self._add_candidate(self._avoid_overloaded_motes(tasks))
            if self._has_trees and not self._is_done():
                self._balance_trees(merge_tree_variants(feasible or self._infeasible), warm=False)
            if self._is_done():
                break

    def select_best(self) -> Combination:
        """Return the first reused combination within tolerance, or else the smallest generated one."""
        peak = self.utilisation
        for combination in self._reused:
            if compute_peak(combination) <= peak * (1 + self._replan_tolerance + ROUNDING):
                return combination
        max_peak = peak * (1 + self._tolerance + ROUNDING)
        smallest = min((c for c in self._generated if compute_peak(c) <= max_peak), key=len)
        is_balanced = not self._has_trees or any(smallest is c for c in self._balanced)
        return smallest if is_balanced else self._balance_below_peak(smallest)

    def _balance_below_peak(self, combination: Combination) -> Combination:
        """Balance the other motes if that does not raise the peak.

        A peak that no tree can lower, as at a mote whose only link is weak, lets the master load any other
        mote up to it. That mote then limits the lifetime if the link is better than its estimate.
        """
        if self._budget.is_expired():
            return combination
        balanced = merge_duplicates(repair_locally(combination, 0.0))
        keeps_peak = compute_peak(balanced) <= compute_peak(combination) * (1 + ROUNDING)
        return balanced if keeps_peak and is_feasible(balanced) else combination

    def _add_candidate(self, combination: Combination) -> Combination:
        """Record and return the best feasible combination of these columns; empty if there is none."""
        if not combination:
            return []
        selection = VariantSelection(combination)
        self.min_utilisation = min(self.min_utilisation, compute_peak(selection.combination))
        if not selection.enforce_limits():
            self._infeasible = selection.combination
            return []
        selection.prune_variants(self._tolerance / 2)
        self._generated.append(selection.combination)
        return selection.combination

    def _balance_trees(self, start: Combination, warm: bool, target: float = 0.0) -> None:
        peaks = []
        for combination in iter_balanced(start, self._budget, warm):
            self._balanced.append(self._add_candidate(combination))
            peaks.append(compute_peak(self._balanced[-1] or combination))
            is_near = peaks[-1] * NEAR_BOUND < self._bound.utilisation
            limit = STALL_LIMIT_NEAR if is_near else STALL_LIMIT_FAR
            stalled = len(peaks) > limit + 1 and peaks[-1] > peaks[-1 - limit] * (1 - self._tolerance)
            if stalled or self._is_done() or self.utilisation <= target:
                break

    def _build_columns(self, task: PricingTask, prices: Floats) -> list[PlanColumn]:
        weights = self.mesh.price_arcs(prices)
        return build_columns(Pricing(self.mesh, task, weights, self._bound.merge_model))

    def _build_seeds(self, tasks: list[PricingTask]) -> Combination:
        """Return feasible columns at the prices that generated the relaxed solution's columns."""
        uniform = compute_prices(self.mesh, self.mesh.uniform_duals)
        pool = [(c, MIN_SHARE) for task in tasks for c in self._build_columns(task, uniform)]
        points = sorted(self._bound.points, key=lambda pair: -pair[1])
        for point, share in points[: self.mesh.limits.variants * len(tasks)] if self._has_trees else points:
            if self._budget.is_expired() and len(pool) > SEEDS_PER_TASK * len(tasks):
                break
            pool += [(c, share + MIN_SHARE) for c in self._build_columns(tasks[point.task], point.prices)]
        return merge_duplicates(pool)

    def _enumerate_pinned_tasks(self, seeds: Combination, previous: Combination) -> list[list[PricingTask]]:
        """Return the tasks for each trial placement of stateful vertices: previous, most used, central."""
        if not any(task.movable_state for task in self.tasks):
            return [self.tasks]
        options = []
        for task in self.tasks:
            shares: dict[tuple[int, ...], float] = defaultdict(float)
            for column, share in [*seeds, *((column, WARM_WEIGHT) for column, _ in previous)]:
                if column.task == task.index:
                    shares[tuple(column.hosts[name] for name in task.movable_state)] += share
            top_hosts = sorted(shares, key=lambda hosts: -shares[hosts])[:STATE_TRIALS]
            central_hosts = tuple(task.central_hosts[name] for name in task.movable_state)
            trials = dict.fromkeys([*top_hosts, central_hosts])
            options.append([task.pin_hosts(dict(zip(task.movable_state, t, strict=True))) for t in trials])
        trial_count = max(map(len, options))
        return [[pinned[min(trial, len(pinned) - 1)] for pinned in options] for trial in range(trial_count)]

    def _solve_master(self, tasks: list[PricingTask], pool: Combination) -> Combination:
        """Run column generation over feasible columns, with energy as the tie-breaker."""
        mesh, energy_weight = self.mesh, compute_energy_weight(VariantSelection(pool).combination)

        def price_columns(duals: Floats) -> tuple[float, list[MasterColumn[PlanColumn]]]:
            prices = compute_prices(mesh, duals) + energy_weight * mesh.energy_weights
            by_task = [self._build_columns(task, prices) for task in tasks]
            cost = sum(min((float(c.spent_j @ prices) for c in group), default=0.0) for group in by_task)
            cost += float(duals @ mesh.idle_utilisation)
            return cost, [MasterColumn(c.task, c.spent_j, c) for group in by_task for c in group]

        columns = [MasterColumn(c.task, c.spent_j, c) for c, _ in pool]
        gap = self._budget.gap if self._budget.gap > TREE_VARIANT_TOLERANCE else ENERGY_GAP
        divisor = TREE_MASTER_DIVISOR if self._has_trees else MASTER_DIVISOR
        iterations = max(1, self._budget.iterations // divisor)
        budget = replace(self._budget, gap=gap, iterations=iterations)
        duals = self._bound.duals
        return generate_columns(
            mesh, len(tasks), price_columns, columns, duals, budget, energy_weight
        ).combination

    def _avoid_overloaded_motes(self, tasks: list[PricingTask]) -> Combination:
        """Return one column per task, repeatedly doubling the prices of motes whose tables overflow."""
        prices = compute_prices(self.mesh, self.mesh.uniform_duals)
        combination: Combination = []
        for _ in range(MAX_PRICE_DOUBLINGS):
            by_task = [self._build_columns(task, prices) for task in tasks]
            if not all(by_task):
                break
            combination = [(min(group, key=lambda c: float(c.spent_j @ prices)), 1.0) for group in by_task]
            if is_feasible(combination) or self._has_trees:
                break
            overloaded = find_overloaded(combination)
            prices[overloaded] = 2 * np.maximum(prices[overloaded], prices.mean())
        return combination

    def explain_failure(self) -> str:
        mesh = self.mesh
        if self._infeasible:
            transfers = count_transfers(self._infeasible)
            return (
                f"no plan fits the limit of {mesh.limits.transfers} transfers in a mote's table: "
                f"mote {mesh.get_node_id(int(transfers.argmax()))} would need {transfers.max()}"
            )
        weights = mesh.price_arcs(compute_prices(mesh, mesh.uniform_duals))
        for task in self.tasks:
            pricing = Pricing(mesh, task, weights, self._bound.merge_model)
            if place_vertices(pricing, task.central_hosts) is not None:
                continue
            if task.colocated:
                names = ", ".join(map(repr, sorted(task.colocated)))
                return f"no common host was found for {names}, which consume the same distributed vertex"
            if task.dag.load_limit is not None:
                return f"no placement was found within the load limit of {task.dag.load_limit} for each mote"
            return "no placement was found in which every value can reach all its consumers"
        return f"no plan fits the depth limit of {mesh.depth_limit} hops from a source to the base"
