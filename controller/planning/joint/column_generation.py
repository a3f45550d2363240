"""Column generation (Dantzig-Wolfe): add the cheapest columns under the master's duals until none helps.

Guarantee: with an exact oracle and enough iterations, the result is within the gap of the optimum over all
columns. With an oracle that never overstates a cost, `lagrangian_bound` is valid whenever the loop stops.

M. E. Lübbecke and J. Desrosiers, "Selected topics in column generation", Oper. Res. 53, 2005.
P. Wentges, "Weighted Dantzig-Wolfe decomposition for linear mixed-integer programming",
Int. Trans. Oper. Res. 4, 1997.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from controller.arrays import Floats
from controller.planning.joint.master import Master, MasterSolution
from controller.planning.joint.mesh import Mesh

Tag = TypeVar("Tag")

TIE_BREAK = 1e-9
"""Uniform fraction of the duals, so that the lower energy breaks ties between zero-cost paths."""

MAINS_TIE_BREAK = 1e-3 * TIE_BREAK
"""Tie-breaking price of mains energy; below `TIE_BREAK`, so that paths prefer mains to batteries."""

WENTGES_SMOOTHING = 0.7
"""Weight of the best duals so far in the next pricing. It damps the master's oscillating duals."""


@dataclass(frozen=True, eq=False)
class MasterColumn(Generic[Tag]):
    """Each node's energy per mean round for one solution of a task, which `tag` identifies."""

    task: int
    spent_j: Floats
    tag: Tag


@dataclass(frozen=True)
class Budget:
    """Stopping criteria: a relative gap, an iteration limit, and a `time.monotonic` deadline."""

    gap: float
    iterations: int
    deadline: float
    target: float = 0.0
    """A peak utilisation at which to stop, regardless of the gap."""

    def is_expired(self) -> bool:
        return time.monotonic() >= self.deadline


@dataclass(frozen=True, eq=False)
class GenerationResult(Generic[Tag]):
    """The restricted master's optimum, and the bound on the full problem."""

    utilisation: float
    """The peak utilisation of `combination`."""
    combination: list[tuple[Tag, float]]
    lagrangian_bound: float
    """Lower bound on the peak utilisation over all columns, if the oracle never overstates a cost."""


Oracle = Callable[[Floats], tuple[float, list[MasterColumn[Tag]]]]
"""Maps duals to the minimum cost of a mean round, idle energy included, and the optimal columns."""


def compute_prices(mesh: Mesh, duals: Floats) -> Floats:
    """Return the price per joule at each node. Mains energy has a tiny price, to keep paths short."""
    prices = duals * mesh.per_joule
    mains = MAINS_TIE_BREAK * (prices.max() / mesh.size or 1.0)
    # An empty battery's huge price must not raise the mains price above that of a full battery.
    mains = prices[prices > 0].min(initial=mains)
    return np.where(mesh.on_battery, prices, mains * mesh.is_mote)


def generate_columns(
    mesh: Mesh,
    tasks: int,
    oracle: Oracle[Tag],
    columns: list[MasterColumn[Tag]],
    start: Floats,
    budget: Budget,
    energy_weight: float = 0.0,
) -> GenerationResult[Tag]:
    """Solve the master. `columns` and the first result of `oracle` must together cover every task."""
    uniform, idle = mesh.uniform_duals, float(mesh.idle_utilisation.max())
    best, lagrangian_bound = mesh.make_mask(int(mesh.idle_utilisation.argmax())) * float(idle > 0), idle
    duals, smoothing = start, WENTGES_SMOOTHING
    columns = list(columns)
    master: Master | None = None
    solution: MasterSolution | None = None
    for _ in range(budget.iterations):
        value, new_columns = oracle((1 - TIE_BREAK) * duals + TIE_BREAK * uniform)
        if value > lagrangian_bound:
            best, lagrangian_bound = duals, value
        columns += new_columns
        if master is None:
            master = Master(mesh, tasks, [(column.task, column.spent_j) for column in columns], energy_weight)
        else:
            for column in new_columns:
                master.add_column(column.task, column.spent_j)
        previous, solution = solution, master.solve() or solution
        assert solution is not None
        # Unchanged duals indicate mispricing: halve the smoothing, then disable it.
        if previous is None or not np.allclose(solution.duals, previous.duals, rtol=1e-9, atol=1e-14):
            smoothing = WENTGES_SMOOTHING
        elif smoothing:
            smoothing = WENTGES_SMOOTHING / 2 if smoothing == WENTGES_SMOOTHING else 0.0
        else:
            break
        objective = solution.utilisation + energy_weight * solution.energy
        if objective * (1 - budget.gap) <= lagrangian_bound or budget.is_expired():
            break
        if not energy_weight and solution.utilisation <= max(idle, budget.target):
            break
        duals = smoothing * best + (1 - smoothing) * solution.duals
        duals /= max(duals.sum(), 1.0)
    assert solution is not None
    combination = [(columns[i].tag, float(solution.shares[i])) for i in np.flatnonzero(solution.shares)]
    return GenerationResult(solution.utilisation, combination, lagrangian_bound)
