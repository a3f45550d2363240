"""Entry point of strategy `best`: bound, primal search, integer rounding and baseline fallback.

Guarantee: the plan satisfies the limits, `lifetime_rounds` is its exact lifetime, and no plan exceeds
`bound_rounds`. Without a time limit, the result is deterministic.
"""

import math
import time
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.planning.baselines import plan_shortest
from controller.planning.joint.baseline_fallback import find_violation, iter_baselines
from controller.planning.joint.column_generation import Budget, compute_prices
from controller.planning.joint.columns import Combination
from controller.planning.joint.job_plans import build_job_plans
from controller.planning.joint.lagrangian_bound import Bound, compute_bound
from controller.planning.joint.mesh import Mesh
from controller.planning.joint.relaxation import MergeModel, Pricing
from controller.planning.joint.search import PrimalSearch
from controller.planning.joint.tasks import PricingTask, build_tasks
from controller.planning.joint.warm_start import recover_combination, recover_duals
from controller.planning.lifetime import evaluate_plans, map_to_node_ids
from controller.planning.plan import Plan
from controller.planning.problem import Problem

EXACT_GAP = 1e-7
TREE_GAP = 2e-3
"""Default gaps. With rotating trees, the last tenths of a percent take most of the time."""

ROUNDING = 1e-9
"""Relative margin added to the bound, to cover floating-point error."""

MAX_WARM_DEGRADATION = 0.03
"""If a repaired plan's gap exceeds the previous plan's by this much, the search restarts cold."""

MIN_WARM_RATIO = 0.75
"""Floor on the previous plan's ratio of lifetime to bound, so that degradation cannot accumulate."""

WARM_DIVISOR = 3
"""A warm start divides the bound's iterations, and its target degradation, by this."""

ARC_VISITS = 4e7
"""Work budget for pricing, which limits a large problem to seconds."""

SEARCH_OVERHEAD, SEARCHES_PER_TREE = 1000, 20
"""Fixed cost of a Dijkstra search, in arcs; and cost of a dual ascent in Python, in searches."""

MIN_ITERATIONS, MAX_ITERATIONS, MAX_TREE_ITERATIONS = 8, 400, 48
"""Iteration limits, regardless of the work budget. Tree columns price slowly and tail off early."""

BOTTLENECK_UTILISATION, BOTTLENECK_DUAL = 0.9, 1e-3
"""A bottleneck has at least these fractions of the bound's utilisation and of the largest dual."""


def solve_joint(
    problem: Problem,
    *,
    gap: float | None = None,
    time_limit_s: float | None = None,
    warm: Plan | None = None,
    fallback: bool = True,
) -> Plan:
    """Without `fallback`, no baseline is considered, so each task's variants form one choice."""
    start_s = time.monotonic()
    deadline = math.inf if time_limit_s is None else start_s + time_limit_s
    for name in ("variants", "transfers"):
        if (limit := getattr(problem.limits, name)) < 1:
            raise InputError(f"the limit on {name} must be at least 1, not {limit}")
    mesh = Mesh(problem.costs, problem.limits)
    tasks = build_tasks(problem.jobs, mesh)
    if not tasks:
        return replace(plan_shortest(problem), strategy="best")
    budget = _compute_budget(mesh, tasks, gap, deadline)

    bound, search = _run_search(mesh, tasks, budget, gap, warm)
    bound_rounds = _to_rounds(bound.utilisation) * (1 + ROUNDING)
    plan = _select_best_plan(problem, search, bound_rounds, gap, deadline, fallback)

    notices = plan.notices
    if budget.is_expired() and plan.lifetime_rounds < bound_rounds * (1 - budget.gap) - 1:
        shortfall = 1 - plan.lifetime_rounds / bound_rounds
        notices += (f"the time limit stopped the search {shortfall:.1%} short of the bound",)
    fractional = max(plan.fractional_rounds, plan.lifetime_rounds, _to_rounds(search.min_utilisation))
    return replace(
        plan,
        strategy="best",
        fractional_rounds=fractional,
        bound_rounds=bound_rounds,
        prices=map_to_node_ids(problem.costs, _compute_shadow_prices(mesh, bound, plan)),
        solve_seconds=time.monotonic() - start_s,
        notices=notices,
    )


def compute_lifetime_bound(
    problem: Problem, divisor: int, gap: float | None, time_limit_s: float | None
) -> float:
    """Return a bound on the lifetime of every plan, with the iteration budget divided by `divisor`."""
    mesh = Mesh(problem.costs, problem.limits)
    tasks = build_tasks(problem.jobs, mesh)
    deadline = math.inf if time_limit_s is None else time.monotonic() + time_limit_s
    budget = _compute_budget(mesh, tasks, gap, deadline)
    budget = replace(budget, iterations=max(2, budget.iterations // divisor))
    return _to_rounds(compute_bound(mesh, tasks, [], mesh.uniform_duals, budget).utilisation) * (1 + ROUNDING)


def _to_rounds(utilisation: float) -> float:
    return 1 / utilisation if utilisation > 0 else math.inf


def _compute_budget(mesh: Mesh, tasks: list[PricingTask], gap: float | None, deadline: float) -> Budget:
    """Limit the search by iteration count, so that it is deterministic without a time limit."""
    trees = sum(len(task.partials) for task in tasks)
    searches = sum(len(task.allowed) for task in tasks) + SEARCHES_PER_TREE * trees
    affordable = int(ARC_VISITS / (searches * (len(mesh.tail) + SEARCH_OVERHEAD)))
    iterations = max(MIN_ITERATIONS, min(affordable, MAX_TREE_ITERATIONS if trees else MAX_ITERATIONS))
    return Budget(max(EXACT_GAP, trees and TREE_GAP) if gap is None else gap, iterations, deadline)


def _convert_warm_plan(mesh: Mesh, tasks: list[PricingTask], warm: Plan) -> Combination:
    """Return `warm` as a convex combination; empty unless it covers every task."""
    weights = mesh.price_arcs(compute_prices(mesh, mesh.uniform_duals))
    by_task = [recover_combination(Pricing(mesh, task, weights, MergeModel.PERFECT), warm) for task in tasks]
    return [pair for pairs in by_task for pair in pairs] if all(by_task) else []


def _run_search(
    mesh: Mesh, tasks: list[PricingTask], budget: Budget, gap: float | None, warm: Plan | None
) -> tuple[Bound, PrimalSearch]:
    previous = _convert_warm_plan(mesh, tasks, warm) if warm else []
    known = [column for column, _ in previous]
    start = recover_duals(mesh, warm) if warm and previous else mesh.uniform_duals
    # Two thirds of the remaining time are reserved for the primal search.
    bound_budget = replace(budget, deadline=(budget.deadline + 2 * time.monotonic()) / 3)

    # Skipping the cold start pays only with trees, which are slow to find.
    if warm and previous and warm.strategy == "best" and any(task.partials for task in tasks):
        short_budget = replace(bound_budget, iterations=budget.iterations // WARM_DIVISOR)
        bound = compute_bound(mesh, tasks, known, start, short_budget)
        ratio = warm.lifetime_rounds / warm.bound_rounds if 0 < warm.bound_rounds < math.inf else 1.0
        expected = bound.utilisation / max(ratio, MIN_WARM_RATIO)
        search = PrimalSearch(mesh, tasks, bound, budget, gap)
        search.start_warm(previous, expected * (1 + MAX_WARM_DEGRADATION / WARM_DIVISOR))
        if search.utilisation <= expected * (1 + MAX_WARM_DEGRADATION):
            return bound, search

    bound = compute_bound(mesh, tasks, known, start, bound_budget)
    search = PrimalSearch(mesh, tasks, bound, budget, gap)
    if previous:
        search.start_warm(previous, math.inf)
    search.start_cold(previous)
    return bound, search


def _select_best_plan(
    problem: Problem,
    search: PrimalSearch,
    bound_rounds: float,
    gap: float | None,
    deadline: float,
    fallback: bool,
) -> Plan:
    """Return the search's plan, or a feasible baseline plan with a longer lifetime."""
    best: Plan | None = None
    if search.utilisation < math.inf:
        jobs = build_job_plans(problem, search.tasks, search.select_best())
        lifetime, drain_j = evaluate_plans(problem, jobs)
        best = Plan("best", jobs, lifetime, _to_rounds(search.utilisation), bound_rounds, drain_j, {})
        if lifetime + 1 > bound_rounds or math.isinf(lifetime):
            return best
    infeasible: list[tuple[Plan, str]] = []
    baselines = iter_baselines(problem, best.lifetime_rounds if best else -1, gap, deadline)
    for baseline in baselines if fallback else ():
        if best is None or baseline.lifetime_rounds > best.lifetime_rounds:
            if reason := find_violation(problem, search.mesh, baseline):
                infeasible.append((baseline, reason))
            else:
                best = replace(baseline, notices=())
    if best is None:
        raise InputError(search.explain_failure())
    notices = tuple(
        f"strategy {baseline.strategy} has a lifetime of {baseline.lifetime_rounds:,.0f} rounds, "
        f"but its plan {reason}"
        for baseline, reason in infeasible
        if baseline.lifetime_rounds > best.lifetime_rounds
    )
    return replace(best, notices=notices)


def _compute_shadow_prices(mesh: Mesh, bound: Bound, plan: Plan) -> Floats:
    """Return the bound's prices in rounds per joule, at the motes that `plan` nearly depletes."""
    if not 0 < plan.lifetime_rounds < math.inf:
        return np.zeros(mesh.sink)
    usage = np.array([plan.drain_j.get(node.id, 0.0) for node in mesh.network.nodes]) * mesh.per_joule[:-1]
    duals = bound.duals[:-1]
    is_utilised = usage >= BOTTLENECK_UTILISATION * bound.utilisation
    duals = duals * is_utilised * (duals >= BOTTLENECK_DUAL * duals.max())
    if not duals.any():
        duals = (usage >= usage.max() * (1 - ROUNDING)).astype(float)
    return np.asarray(duals / duals.sum() * mesh.per_joule[:-1] / usage.max())
