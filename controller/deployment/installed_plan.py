"""Plan a workload by the lifetime of what is installed: its rhythm, its data and its keep-alives."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from controller.deployment import keepalive_trees
from controller.deployment.keepalive_costs import add_keepalive_costs
from controller.deployment.scheduled_plan import DeployOptions
from controller.deployment.workload import Workload
from controller.errors import InputError
from controller.planning.baselines import plan_tag
from controller.planning.joint.baseline_fallback import find_violation
from controller.planning.joint.mesh import Mesh
from controller.planning.joint.solve import compute_lifetime_bound, solve_joint
from controller.planning.lifetime import evaluate_plans
from controller.planning.plan import JobPlan, Plan
from controller.planning.problem import Problem
from controller.planning.strategies import STRATEGIES, make_plan

MIN_GAIN = 4e-3
"""Relative lifetime gain under which keep-alives stay on the control tree, which needs smaller tables."""

_BASELINES = STRATEGIES[1:]
_SCREENING_DIVISOR = 4
"""Divisor of the iteration budget for the bounds that decide which rhythms are planned."""


class InstalledPlan(NamedTuple):
    """A plan, the workload in its rhythm, and the problem that has its keep-alives as fixed costs."""

    workload: Workload
    problem: Problem
    plan: Plan


def plan_installation(candidates: list[Workload], options: DeployOptions, warm: Plan | None) -> InstalledPlan:
    """Return the longest-lived plan for `candidates`, one workload in several rhythms, and their bound."""
    start_s = time.monotonic()
    deadline = math.inf if options.time_limit_s is None else start_s + options.time_limit_s
    planners = [_RhythmPlanner(workload, options, warm, deadline) for workload in candidates]
    bounds = [math.inf] if len(planners) == 1 else [p.compute_bound(_SCREENING_DIVISOR) for p in planners]
    first = candidates[bounds.index(max(bounds))]
    results: list[InstalledPlan] = []
    final_bounds = []
    for index in sorted(range(len(candidates)), key=lambda index: -bounds[index]):
        may_win = all(bounds[index] > result.plan.lifetime_rounds for result in results)
        # Longer batches with a lower bound seldom win. Every strategy omits the same ones.
        if may_win and not _has_longer_batches(candidates[index], first):
            results.append(planners[index].find_plan(bounds[index], is_only_rhythm=len(planners) == 1))
            final_bounds.append(results[-1].plan.bound_rounds)
        elif options.strategy not in _BASELINES:
            final_bounds.append(bounds[index])
    best, bound_rounds = max(results, key=lambda result: result.plan.lifetime_rounds), max(final_bounds)
    plan = replace(best.plan, bound_rounds=bound_rounds, solve_seconds=time.monotonic() - start_s)
    return best._replace(plan=plan)


def _has_longer_batches(workload: Workload, other: Workload) -> bool:
    return any(a.slot_ms > b.slot_ms for a, b in zip(workload.tasks, other.tasks, strict=True))


class _RhythmPlanner:
    """Plans the data and the keep-alives of a workload whose rhythm is fixed."""

    def __init__(
        self, workload: Workload, options: DeployOptions, warm: Plan | None, deadline: float
    ) -> None:
        self._workload, self._options, self._warm, self._deadline = workload, options, warm, deadline
        self._problem = workload.build_problem(options.limits)

    def compute_bound(self, divisor: int = 1) -> float:
        """Return a bound on the lifetime under any placement, routes and keep-alives."""
        workload, problems = self._workload, []
        if workload.keepalive_job is not None:
            problems.append(self._problem)
        if workload.keepalive_job is None or workload.find_keepalive_motes():
            problems.append(keepalive_trees.build_relaxed_problem(workload, self._problem))
        gap = self._options.gap
        return min(compute_lifetime_bound(problem, divisor, gap, self._get_time_s(4)) for problem in problems)

    def find_plan(self, bound_rounds: float, is_only_rhythm: bool) -> InstalledPlan:
        """Return the strategy's plan. `bound_rounds` is a known bound, which may be loose."""
        workload, options = self._workload, self._options
        strategy = options.strategy if self._problem.jobs and workload.network.motes else "shortest"
        # The strategy sees the keep-alives of the motes that are no sources as fixed costs.
        keepalives = workload.route_keepalives()
        has_keepalives = bool(keepalives.variants[0].routes)
        problem = add_keepalive_costs(workload, self._problem, keepalives)
        is_only_run = is_only_rhythm and (options.strategy in _BASELINES or not has_keepalives)
        time_limit_s = self._get_time_s(1 if is_only_run else 3)
        plan = make_plan(problem, strategy, gap=options.gap, time_limit_s=time_limit_s, warm=self._warm)
        is_unchanged = workload.route_keepalives(plan.jobs) == keepalives
        best = InstalledPlan(workload, problem, plan) if is_unchanged else self._evaluate_plan(plan)
        if options.strategy in _BASELINES:
            return best

        bound_rounds = min(bound_rounds, self.compute_bound() if has_keepalives else plan.bound_rounds)
        if options.strategy == "best":
            # `solve_joint` has compared the baselines, but without the keep-alives that sources need.
            for baseline in () if is_unchanged else self._iter_baselines(problem):
                best = max(best, self._evaluate_plan(baseline), key=lambda item: item.plan.lifetime_rounds)
            if has_keepalives or not is_unchanged:
                best = self._balance_keepalives(best, bound_rounds)
            best = best._replace(plan=replace(best.plan, strategy="best"))
        return best._replace(plan=replace(best.plan, bound_rounds=bound_rounds))

    def _balance_keepalives(self, best: InstalledPlan, bound_rounds: float) -> InstalledPlan:
        """Return `best`, or a plan with its own keep-alives that lives longer by `MIN_GAIN`."""
        plans = self._iter_balanced_plans()
        while best.plan.lifetime_rounds * (1 + MIN_GAIN) < bound_rounds and (plan := next(plans, None)):
            candidate = self._evaluate_plan(plan)
            if candidate.plan.lifetime_rounds > best.plan.lifetime_rounds * (1 + MIN_GAIN):
                best = candidate
        return best

    def _iter_balanced_plans(self) -> Iterator[Plan]:
        """Yield a plan whose data follow the spanning trees, and one whose data have their own routes."""
        workload, problem = self._workload, self._problem
        with suppress(InputError):  # No spanning tree fits the limits.
            if central := self._find_central_plan():
                plan = self._solve_trees(keepalive_trees.build_shared_problem(workload, problem, central))
                yield keepalive_trees.split_shared_plan(workload, problem, central, plan)
        with suppress(InputError):
            plan = self._solve_trees(keepalive_trees.build_separate_problem(workload, problem))
            yield keepalive_trees.split_separate_plan(workload, plan)

    def _find_central_plan(self) -> JobPlan | None:
        """Return the `tag` plan of `Workload.keepalive_job`, if a spanning tree can carry its values."""
        if (index := self._workload.keepalive_job) is None:
            return None
        (central,) = plan_tag(replace(self._problem, jobs=(self._problem.jobs[index],))).jobs
        return central if keepalive_trees.can_share_trees(central, self._workload.network) else None

    def _solve_trees(self, problem: Problem) -> Plan:
        warm, time_limit_s = keepalive_trees.add_tree_job(self._warm), self._get_time_s(2)
        return solve_joint(
            problem, gap=self._options.gap, time_limit_s=time_limit_s, warm=warm, fallback=False
        )

    def _iter_baselines(self, problem: Problem) -> Iterator[Plan]:
        mesh = Mesh(problem.costs, problem.limits)
        for strategy in _BASELINES:
            with suppress(InputError):
                plan = make_plan(problem, strategy, gap=self._options.gap, time_limit_s=self._get_time_s(3))
                if not find_violation(problem, mesh, plan):
                    yield replace(plan, notices=())

    def _evaluate_plan(self, plan: Plan) -> InstalledPlan:
        """Return `plan` with the lifetime and the drain that its keep-alives give it."""
        workload = self._workload
        problem = add_keepalive_costs(workload, self._problem, workload.get_keepalives(plan))
        rounds, drain_j = evaluate_plans(problem, plan.jobs)
        plan = replace(plan, lifetime_rounds=rounds, fractional_rounds=rounds, drain_j=drain_j)
        return InstalledPlan(workload, problem, plan)

    def _get_time_s(self, divisor: int) -> float | None:
        """Return the remaining time over `divisor`, or None without a time limit."""
        return None if math.isinf(self._deadline) else max(0.0, self._deadline - time.monotonic()) / divisor
