"""The planner's entry point: `make_plan`, under any strategy."""

from dataclasses import replace
from functools import partial

from controller.errors import InputError
from controller.planning.baselines import plan_paper, plan_shortest, plan_tag
from controller.planning.custom.interface import StrategyFunction
from controller.planning.custom.runner import plan_with_function
from controller.planning.harvest_margin import replan_with_margin
from controller.planning.joint.solve import solve_joint
from controller.planning.plan import Plan
from controller.planning.problem import Dag, Problem

STRATEGIES = ("best", "paper", "tag", "shortest")


def make_plan(
    problem: Problem,
    strategy: str | StrategyFunction = "best",
    *,
    gap: float | None = None,
    time_limit_s: float | None = None,
    warm: Plan | None = None,
) -> Plan:
    """Plan all the jobs together. The result is deterministic unless `time_limit_s` is set.

    `gap` is the relative optimality gap at which the solver may stop; None is the strategy's default.
    For a function, `gap` and `time_limit_s` apply to the runs of `best` that bound and route its plan.
    """
    if callable(strategy):
        return plan_with_function(problem, strategy, partial(make_plan, gap=gap, time_limit_s=time_limit_s))
    if strategy not in STRATEGIES:
        raise InputError(f"unknown strategy {strategy!r}; choose from {', '.join(STRATEGIES)}")
    if gap is not None and not 0 <= gap < 1:
        raise InputError(f"the gap must be at least 0 and less than 1, not {gap:g}")
    if time_limit_s is not None and not time_limit_s >= 0:
        raise InputError(f"the time limit must be 0 seconds or more, not {time_limit_s:g}")

    if strategy in ("tag", "shortest"):
        baseline = plan_tag if strategy == "tag" else plan_shortest
        return baseline(problem, gap=gap or 0.0, time_limit_s=time_limit_s)
    is_joint = strategy == "best" and any(isinstance(job.work, Dag) for job in problem.jobs)
    solve = partial(solve_joint, gap=gap, warm=warm) if is_joint else partial(plan_paper, gap=gap)
    plan = solve(problem, time_limit_s=time_limit_s)
    remaining_s = None if time_limit_s is None else max(0.0, time_limit_s - plan.solve_seconds)
    return replace(
        replan_with_margin(problem, plan, partial(solve, time_limit_s=remaining_s)), strategy=strategy
    )
