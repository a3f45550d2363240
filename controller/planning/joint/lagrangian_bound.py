"""The Lagrangian bound: column generation over the relaxation, under each `MergeModel`.

Guarantee: for non-negative duals that sum to at most 1, a plan's peak utilisation is at least its weighted
mean utilisation, which is at least the idle utilisation plus each task's relaxed cost. The bound holds at
every iteration, so stopping early only loosens it. docs/optimiser.md has the complete proof, which extends
section 5.1 of the paper from paths to columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.planning.joint.column_generation import (
    Budget,
    GenerationResult,
    MasterColumn,
    compute_prices,
    generate_columns,
)
from controller.planning.joint.columns import PlanColumn
from controller.planning.joint.mesh import Mesh
from controller.planning.joint.relaxation import MergeModel, Pricing
from controller.planning.joint.subgradient import run_subgradient_ascent
from controller.planning.joint.tasks import PricingTask

PRO_RATA_ITERATIONS = 120
"""Each iteration is one shortest-path search, far cheaper than a tree."""

MASTER_DIVISOR = 6
"""Divisor of the iteration budget for each master run with trees. Subgradient steps gain more."""


@dataclass(frozen=True, eq=False)
class PricePoint:
    """Prices at which a task's relaxed column had a share of the turns; a seed for feasible columns."""

    task: int
    prices: Floats
    merge_model: MergeModel


@dataclass(frozen=True, eq=False)
class Bound:
    """The Lagrangian bound, the duals that prove it, and the price points of the relaxed solution."""

    utilisation: float
    """Lower bound on the peak battery utilisation per mean round of every plan."""
    duals: Floats
    merge_model: MergeModel
    points: list[tuple[PricePoint, float]]


def compute_bound(
    mesh: Mesh, tasks: list[PricingTask], known: list[PlanColumn], start: Floats, budget: Budget
) -> Bound:
    """Return the Lagrangian bound. `known` columns end the search once they are within the gap."""
    partials = [sizes for task in tasks for sizes in task.partials.values()]
    perfect = _Relaxation(mesh, tasks, MergeModel.PERFECT, known)
    if not partials:
        return perfect.to_bound(perfect.solve(start, budget))

    # The master converges fast with few bottleneck motes, and the subgradient method with many.
    short_budget = replace(budget, iterations=max(2, budget.iterations // MASTER_DIVISOR))
    result = perfect.solve(start, short_budget)
    if result.utilisation * (1 - budget.gap) > result.lagrangian_bound and not budget.is_expired():
        duals = run_subgradient_ascent(mesh, perfect.price_columns, perfect.duals, budget)
        result = perfect.solve(duals, short_budget)
    bound = perfect.to_bound(result)
    if not any(sizes.grows for sizes in partials):
        return bound
    pro_rata = _Relaxation(mesh, tasks, MergeModel.PRO_RATA, known)
    iterations = max(PRO_RATA_ITERATIONS, budget.iterations)
    long_budget = replace(budget, iterations=iterations, target=bound.utilisation)
    return max(bound, pro_rata.to_bound(pro_rata.solve(start, long_budget)), key=lambda b: b.utilisation)


class _Relaxation:
    """The pricing oracle, with all the columns that it has generated and its best bound."""

    def __init__(
        self, mesh: Mesh, tasks: list[PricingTask], merge_model: MergeModel, known: list[PlanColumn]
    ) -> None:
        self._mesh, self._tasks, self._merge_model = mesh, tasks, merge_model
        self._columns = [MasterColumn[PricePoint | None](c.task, c.spent_j, None) for c in known]
        self.lagrangian_bound = float(mesh.idle_utilisation.max())
        idle_duals = mesh.make_mask(int(mesh.idle_utilisation.argmax())).astype(np.float64)
        self.duals: Floats = idle_duals if self.lagrangian_bound else mesh.uniform_duals
        if any(task.partials for task in tasks):
            self.price_columns(mesh.uniform_duals)

    def price_columns(self, duals: Floats) -> tuple[float, list[MasterColumn[PricePoint | None]]]:
        mesh = self._mesh
        prices = compute_prices(mesh, duals)
        weights = mesh.price_arcs(prices)
        mains_price = float(prices[~mesh.on_battery].max())
        lagrangian_bound = float(duals @ mesh.idle_utilisation)
        columns: list[MasterColumn[PricePoint | None]] = []
        for task in self._tasks:
            pricing = Pricing(mesh, task, weights, self._merge_model)
            if pricing.cost == float("inf"):
                raise InputError(_format_unroutable(pricing))
            # Mains energy is free, so subtract the maximum contribution of its tie-breaking price.
            surcharge = mains_price * mesh.mains_j_per_packet * task.max_packets
            lagrangian_bound += max(0.0, pricing.cost - surcharge) / task.every
            point = PricePoint(task.index, prices, self._merge_model)
            columns.append(MasterColumn(task.index, pricing.compute_spent_j(), point))
        self._columns += columns
        if lagrangian_bound > self.lagrangian_bound:
            self.lagrangian_bound, self.duals = lagrangian_bound, duals
        return lagrangian_bound, columns

    def solve(self, start: Floats, budget: Budget) -> GenerationResult[PricePoint | None]:
        task_count = len(self._tasks)
        return generate_columns(self._mesh, task_count, self.price_columns, self._columns, start, budget)

    def to_bound(self, result: GenerationResult[PricePoint | None]) -> Bound:
        prices = compute_prices(self._mesh, self.duals)
        points = [(point, share) for point, share in result.combination if point is not None]
        points += [(PricePoint(task.index, prices, self._merge_model), 0.0) for task in self._tasks]
        return Bound(self.lagrangian_bound, self.duals, self._merge_model, points)


def _format_unroutable(pricing: Pricing) -> str:
    name = next(name for name, cost in pricing.host_costs.items() if cost.min() == float("inf"))
    reason = "no path of usable links takes its operands to any of its hosts"
    relaying = "" if pricing.mesh.network.base_relays else " without passing through a base"
    return f"vertex {name!r} cannot be routed: {reason}{relaying}"
