"""The restricted master LP: divide each task's turns among its columns to minimise peak utilisation.

minimise    utilisation + energy_weight * energy
subject to  each task's shares sum to 1
            each battery's utilisation under the shares, idle energy included, is at most `utilisation`
"""

from dataclasses import dataclass

import highspy
import numpy as np

from controller.arrays import Floats
from controller.planning.joint.mesh import Mesh
from controller.planning.path_lp import PRIMAL_SIMPLEX

NEGLIGIBLE = 1e-7
"""A smaller share is solver rounding error."""

FEASIBILITY = 1e-9
"""HiGHS's tolerances. Its default, 1e-7, is as large as the gap that column generation must close."""

MAX_COEFFICIENT = 1e12
"""An empty battery has unbounded utilisation, and HiGHS rejects coefficients of 1e15 or more."""


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """The optimum of the restricted master LP."""

    utilisation: float
    """The largest fraction of a battery that a mean round uses."""
    energy: float
    shares: Floats
    """The share of each column."""
    duals: Floats
    """The dual value of each node's battery row. They sum to 1 unless idle energy sets the peak."""


class Master:
    """One HiGHS model, warm-started between solves. Column 0 is the peak utilisation."""

    def __init__(
        self, mesh: Mesh, tasks: int, initial: list[tuple[int, Floats]], energy_weight: float
    ) -> None:
        """`energy_weight` is the objective coefficient of one joule per round."""
        self._mesh, self._tasks = mesh, tasks
        self._rows = np.flatnonzero(mesh.on_battery)
        self._spent: list[Floats] = []
        self._energy_weight = energy_weight
        # Idle energy can far exceed radio energy, so the LP is offset by the peak idle utilisation.
        self._idle = float(mesh.idle_utilisation.max())
        self._unit = float(np.median([(spent * mesh.per_joule).max() for _, spent in initial])) or 1.0

        self._lp = lp = highspy.Highs()  # type: ignore[no-untyped-call]
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("presolve", "off")
        lp.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)  # A new column leaves the basis feasible.
        lp.setOptionValue("primal_feasibility_tolerance", FEASIBILITY)
        lp.setOptionValue("dual_feasibility_tolerance", FEASIBILITY)
        count = len(self._rows)
        lower = np.append(np.ones(tasks), np.full(count, -np.inf))
        upper = np.append(np.ones(tasks), (self._idle - mesh.idle_utilisation[self._rows]) / self._unit)
        lp.addRows(tasks + count, lower, upper, 0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
        lp.addCol(1.0, 0.0, np.inf, count, np.arange(tasks, tasks + count, dtype=np.int32), -np.ones(count))
        for task, spent in initial:
            self.add_column(task, spent)

    def add_column(self, task: int, spent_j: Floats) -> None:
        values = np.minimum((spent_j * self._mesh.per_joule)[self._rows] / self._unit, MAX_COEFFICIENT)
        nonzero = np.flatnonzero(values)
        rows = np.append(task, self._tasks + nonzero).astype(np.int32)
        cost = self._energy_weight * float(spent_j @ self._mesh.energy_weights) / self._unit
        self._lp.addCol(cost, 0.0, np.inf, len(rows), rows, np.append(1.0, values[nonzero]))
        self._spent.append(spent_j)

    def set_enabled(self, column: int, enabled: bool) -> None:
        self._lp.changeColBounds(column + 1, 0.0, np.inf if enabled else 0.0)

    def solve(self) -> MasterSolution | None:
        """Return the optimum, or None if HiGHS fails."""
        lp, mesh = self._lp, self._mesh
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            lp.clearSolver()
            lp.run()
            if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
        solution = lp.getSolution()
        shares = np.array(solution.col_value[1:])
        shares[shares < NEGLIGIBLE] = 0.0
        spent = np.asarray(sum(shares[column] * self._spent[column] for column in np.flatnonzero(shares)))
        duals = np.zeros(mesh.size)
        duals[self._rows] = np.maximum(-np.array(solution.row_dual[self._tasks :]), 0.0)
        utilisation = float(mesh.compute_utilisation(spent).max())
        return MasterSolution(utilisation, float(spent @ mesh.energy_weights), shares, duals)
