"""Dual optimisation without the master: exponentiated subgradient ascent, with momentum.

If nearly every mote is a bottleneck, the master needs about one tree per mote before its duals are useful.
Raising the prices of the motes that the latest trees utilise most converges far faster.

Guarantee: every iterate lies on the simplex, so each gives a valid bound, and the best is returned. The step
rule is a heuristic, with no proof of convergence.

J. Kivinen and M. K. Warmuth, "Exponentiated gradient versus gradient descent for linear predictors",
Inf. Comput. 132, 1997.
"""

import numpy as np

from controller.arrays import Floats
from controller.planning.joint.column_generation import TIE_BREAK, Budget, Oracle, Tag
from controller.planning.joint.mesh import Mesh

INITIAL_STEP = 0.05
"""Typical change in the logarithm of a dual; small, because the start is the master's best duals."""

MOMENTUM = 0.7
"""Weight of previous subgradients. The subgradient of a single tree is too noisy."""

STEP_INCREASE, STEP_DECREASE = 1.3, 0.83
"""Step size factors. The step is stationary when about two steps in five raise the bound."""

UNIFORM_FRACTION = 0.01
"""Uniform fraction of the initial duals, since a multiplicative update cannot raise a zero dual."""


def run_subgradient_ascent(mesh: Mesh, oracle: Oracle[Tag], start: Floats, budget: Budget) -> Floats:
    """Return the duals that gave the highest bound. `oracle` must return one column per task."""
    uniform = mesh.uniform_duals
    best, lagrangian_bound = start, -np.inf
    duals = (1 - UNIFORM_FRACTION) * start + UNIFORM_FRACTION * uniform
    step, direction = INITIAL_STEP, np.zeros(mesh.size)
    for _ in range(budget.iterations):
        duals = (1 - TIE_BREAK) * duals / duals.sum() + TIE_BREAK * uniform
        value, columns = oracle(duals)
        utilisation = mesh.compute_utilisation(np.asarray(sum(column.spent_j for column in columns)))
        utilisation = np.maximum(utilisation, -utilisation.max())  # A large harvest must not set the norm.
        if value > lagrangian_bound:
            best, lagrangian_bound, step = duals, value, step * STEP_INCREASE
        else:
            step *= STEP_DECREASE
        direction = MOMENTUM * direction + (1 - MOMENTUM) * (utilisation - duals @ utilisation)
        norm = float(np.sqrt(duals @ direction**2))
        if not norm or budget.is_expired():
            break
        duals = duals * np.exp(np.clip(step * direction / norm, -1.0, 1.0))
    return best
