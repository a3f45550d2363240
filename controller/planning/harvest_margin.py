"""Plans that can run indefinitely on harvested energy."""

import math
from collections.abc import Callable
from dataclasses import replace

from controller.planning.lifetime import evaluate_plans
from controller.planning.plan import Plan
from controller.planning.problem import Problem

HARVEST_MARGIN = 0.01
"""Fraction of the harvest that is reserved for the error of rounding shares to integer weights."""


def replan_with_margin(problem: Problem, plan: Plan, solve: Callable[[Problem], Plan]) -> Plan:
    """Return `plan`, or a longer-lived one from `solve` if the bound is infinite and the lifetime is not.

    An optimum without net drain loads some motes with exactly their harvest, which rounding then exceeds.
    """
    costs = problem.costs
    if costs.harvest_j is None or math.isfinite(plan.bound_rounds) or math.isinf(plan.lifetime_rounds):
        return plan
    reduced = replace(costs, round_j=costs.round_j + HARVEST_MARGIN * costs.harvest_j)
    candidate = solve(replace(problem, costs=reduced))
    rounds, drain_j = evaluate_plans(problem, candidate.jobs)
    if rounds <= plan.lifetime_rounds:
        return plan
    return replace(
        plan,
        jobs=candidate.jobs,
        lifetime_rounds=rounds,
        fractional_rounds=max(plan.fractional_rounds, rounds),
        drain_j=drain_j,
        prices=candidate.prices if math.isfinite(rounds) else {},
        solve_seconds=plan.solve_seconds + candidate.solve_seconds,
    )
