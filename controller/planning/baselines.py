"""The strategies that place first and route second: `paper`, `shortest` and `tag`."""

import math
import time
from dataclasses import replace

import numpy as np

from controller.planning.lifetime import (
    PlanEnergyModel,
    compute_fixed_route_prices,
    compute_mean_lifetime,
    map_to_node_ids,
)
from controller.planning.mlcf import ConcurrentFlow, solve_mlcf
from controller.planning.placed_jobs import PlacedJobs
from controller.planning.plan import JobPlan, Plan
from controller.planning.problem import Dag, Problem
from controller.planning.tag import merge_paths


def plan_paper(problem: Problem, *, gap: float | None = None, time_limit_s: float | None = None) -> Plan:
    """Run GreedyMCP, then ALGRSM-MLCF. The routing is optimal unless `gap` is set."""
    start_s = time.monotonic()
    placed = PlacedJobs(problem)
    flow = _solve_routing(placed, gap, start_s, time_limit_s, least_energy=True)
    plan = _build_plan("paper", placed, placed.build_job_plans(flow.shares), flow.bound_rounds, start_s)
    prices = map_to_node_ids(problem.costs, flow.prices)
    return replace(plan, fractional_rounds=flow.rounds, bound_rounds=flow.bound_rounds, prices=prices)


def plan_shortest(problem: Problem, *, gap: float | None = None, time_limit_s: float | None = None) -> Plan:
    """Run GreedyMCP, then route each operand on its least-energy path.

    With `gap`, MLCF tightens the bound to within `gap` of the optimal routing; otherwise it is loose.
    """
    start_s = time.monotonic()
    placed = PlacedJobs(problem)
    jobs = placed.build_job_plans([{path: 1.0} for path in placed.least_energy_paths])
    return _build_plan("shortest", placed, jobs, _compute_bound(placed, gap, start_s, time_limit_s), start_s)


def plan_tag(problem: Problem, *, gap: float | None = None, time_limit_s: float | None = None) -> Plan:
    """Route all values to the base on one least-energy tree, merging partial results at each hop.

    `gap` acts as in `plan_shortest`. MLCF does not merge, so a distributed vertex leaves the bound loose.
    """
    start_s = time.monotonic()
    placed = PlacedJobs(problem, central=True)
    unmerged = placed.build_job_plans([{path: 1.0} for path in placed.least_energy_paths])
    jobs = tuple(
        merge_paths(problem.costs.network, job.work, plan) if isinstance(job.work, Dag) else plan
        for job, plan in zip(problem.jobs, unmerged, strict=True)
    )
    bound = _compute_bound(placed, gap if jobs == unmerged else None, start_s, time_limit_s)
    return _build_plan("tag", placed, jobs, bound, start_s)


def _solve_routing(
    placed: PlacedJobs, gap: float | None, start_s: float, limit_s: float | None, least_energy: bool
) -> ConcurrentFlow:
    deadline = math.inf if limit_s is None else start_s + limit_s
    return solve_mlcf(
        placed.graph, placed.pairs, placed.rates, gap=gap or 0.0, deadline=deadline, least_energy=least_energy
    )


def _compute_bound(placed: PlacedJobs, gap: float | None, start_s: float, limit_s: float | None) -> float:
    if gap is not None:
        return _solve_routing(placed, gap, start_s, limit_s, least_energy=False).bound_rounds
    # Under any routing or merging, a source sends its own packets over at least one link.
    costs = placed.problem.costs
    cheapest_j = np.full(placed.graph.size, np.inf)
    np.minimum.at(cheapest_j, costs.sender, costs.send_j)
    drain_j = costs.round_j.copy()
    for (source, _), rate in zip(placed.pairs, placed.rates, strict=True):
        if len(source) == 1:
            drain_j[source[0]] += rate * cheapest_j[source[0]]
    return compute_mean_lifetime(costs, drain_j)


def _build_plan(
    strategy: str, placed: PlacedJobs, jobs: tuple[JobPlan, ...], bound: float, start_s: float
) -> Plan:
    """Evaluate `jobs`. The fractional lifetime and the prices assume that no route can change."""
    costs, model = placed.problem.costs, PlanEnergyModel(placed.problem, jobs)
    return Plan(
        strategy,
        jobs,
        model.compute_lifetime(),
        model.mean_rounds,
        max(bound, model.mean_rounds),
        map_to_node_ids(costs, model.drain_j),
        map_to_node_ids(costs, compute_fixed_route_prices(costs, model.drain_j)),
        time.monotonic() - start_s,
        tuple(placed.notices),
    )
