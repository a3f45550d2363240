"""Search for sample periods, and for a plan that fits those periods and the motes' memory."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from controller.deployment.installed_plan import plan_installation
from controller.deployment.keepalive_costs import add_keepalive_costs
from controller.deployment.rhythm import Rhythm
from controller.deployment.scheduled_plan import Deployment, DeployOptions
from controller.deployment.workload import Statement, Workload, compile_statements
from controller.durations import format_duration
from controller.errors import InputError
from controller.network.addresses import assign_addresses
from controller.network.model import Links, Network, NodeId
from controller.planning.lifetime import PlanEnergyModel
from controller.planning.plan import Plan
from controller.query import Query

LIFETIME_MARGIN = 1.05
"""Safety factor on LIFETIME, for control traffic (not in the plan) and battery gauge error."""

_MAX_PERIOD_MS = 30 * 86_400_000


def deploy_queries(
    network: Network,
    statements: Sequence[str | Statement],
    options: DeployOptions | None = None,
    *,
    addresses: Mapping[NodeId, int] | None = None,
    warm: Plan | None = None,
) -> Deployment:
    """Plan `statements` together. Raise `InputError` if a period is too short for the slots."""
    options, addresses = options or DeployOptions(), addresses or assign_addresses(network)
    specs = [Statement(spec) if isinstance(spec, str) else spec for spec in statements]
    queries = compile_statements(network, specs, options.sensors, addresses)
    fixed = [query.period_ms or spec.pinned_period_ms for query, spec in zip(queries, specs, strict=True)]
    fixed_ms = math.gcd(*fixed)

    def make_workload(free_ms: int) -> Workload:
        return _build_workload(network, specs, queries, [ms or free_ms for ms in fixed], free_ms)

    search = _PlanSearch(options, addresses, warm)
    targets_ms = [
        max(query.lifetime_ms - spec.age_ms, 0) + query.lifetime_ms * (LIFETIME_MARGIN - 1)
        for query, spec in zip(queries, specs, strict=True)
        if query.lifetime_ms and not spec.pinned_period_ms
    ]
    if targets_ms:
        deployment = _search_period(search, make_workload, max(targets_ms), fixed_ms)
    else:
        period_ms = fixed_ms or (1000 if queries else options.idle_slotframe_ms)
        deployment = search.find_feasible(make_workload(period_ms))
    for _ in range(0 if fixed_ms else 6):  # No query fixes the period.
        if not _fits_slotframe(deployment):
            period_ms = _round_up_period(deployment.schedule.min_slotframe_ms)
            deployment = search.find_feasible(make_workload(period_ms))
    if not _fits_slotframe(deployment):
        raise InputError(_format_period_error(search, deployment))
    if deployment.limit_violation:
        notice = f"motes cannot hold this plan: {deployment.limit_violation}"
        return replace(deployment, notices=(*deployment.notices, notice))
    return deployment


def plan_workload(
    workload: Workload,
    options: DeployOptions,
    addresses: Mapping[NodeId, int],
    warm: Plan | None = None,
    keeps_rhythm: bool = False,
) -> Deployment:
    """Plan compiled queries, without checking that the slots fit their periods."""
    candidates = [workload] if keeps_rhythm else workload.list_rhythms()
    workload, problem, plan = plan_installation(candidates, options, warm)
    return Deployment(workload, options, addresses, problem, plan)


def restore_deployment(
    network: Network,
    statements: Sequence[Statement],
    periods_ms: Sequence[int],
    round_ms: int,
    rhythm: Rhythm,
    plan: Plan,
    options: DeployOptions,
    addresses: Mapping[NodeId, int],
) -> Deployment:
    """Rebuild the deployment of an existing `plan`."""
    queries = compile_statements(network, statements, options.sensors, addresses)
    workload = replace(_build_workload(network, statements, queries, periods_ms, round_ms), rhythm=rhythm)
    original = None
    if added := workload.find_unplanned_sources(plan.jobs):  # Incrementally added nodes are last.
        links, node_count = network.links, len(network.nodes) - len(added)
        mask = (links.sender < node_count) & (links.receiver < node_count)
        links = Links(links.sender[mask], links.receiver[mask], links.pdr[mask])
        subnetwork = replace(network, nodes=network.nodes[:node_count], links=links)
        original = restore_deployment(
            subnetwork, statements, periods_ms, round_ms, rhythm, plan, options, addresses
        )
    problem = add_keepalive_costs(
        workload, workload.build_problem(options.limits), workload.get_keepalives(plan)
    )
    return Deployment(workload, options, addresses, problem, plan, original=original)


def _build_workload(
    network: Network,
    statements: Sequence[Statement],
    queries: tuple[Query, ...],
    periods_ms: Sequence[int],
    idle_slotframe_ms: int,
) -> Workload:
    query_ids = tuple(statement.id for statement in statements)
    pinned_jobs = {index: statement.pinned_job for index, statement in enumerate(statements)}
    return Workload(network, queries, tuple(periods_ms), idle_slotframe_ms, query_ids, pinned_jobs)


def _fits_slotframe(deployment: Deployment) -> bool:
    return deployment.schedule.min_slotframe_ms <= deployment.workload.slotframe_ms


def _round_up_period(period_ms: float) -> int:
    """Round `period_ms` up to two significant figures, or to whole minutes above an hour."""
    step = 60_000 if period_ms > 3_600_000 else 10 ** max(0, math.floor(math.log10(period_ms)) - 1)
    return int(math.ceil(period_ms / step) * step)


class _PlanSearch:
    def __init__(self, options: DeployOptions, addresses: Mapping[NodeId, int], warm: Plan | None) -> None:
        self._options, self._addresses, self._warm = options, addresses, warm

    def find_feasible(self, workload: Workload) -> Deployment:
        """Return the first feasible candidate, or else the one closest to fitting its period."""
        tried = []
        for deployment in self._iter_candidates(workload):
            if _fits_slotframe(deployment) and not deployment.limit_violation:
                return deployment
            tried.append(deployment)
        return min(tried, key=lambda d: 0 if _fits_slotframe(d) else d.schedule.min_slotframe_ms)

    def _iter_candidates(self, workload: Workload) -> Iterator[Deployment]:
        first = plan_workload(workload, self._options, self._addresses, self._warm)
        yield from self._iter_restrictions(first)
        if first.workload.rhythm != Rhythm():  # Sending more often may exceed the duty cycle.
            declared = self._plan_in_rhythm(replace(workload, rhythm=Rhythm()), self._options)
            plan = replace(declared.plan, bound_rounds=first.plan.bound_rounds)
            yield from self._iter_restrictions(replace(declared, plan=plan))

    def _plan_in_rhythm(self, workload: Workload, options: DeployOptions) -> Deployment:
        return plan_workload(workload, options, self._addresses, self._warm, keeps_rhythm=True)

    def _iter_restrictions(self, first: Deployment) -> Iterator[Deployment]:
        """Yield `first`, and then plans in its rhythm under ever tighter limits."""
        deployment, workload, options = first, first.workload, self._options
        yield first
        if options.strategy != "best" or not (workload.tasks or first.plan.keepalives):
            return
        for _ in range(3):
            limits = options.limits
            if not _fits_slotframe(deployment):
                if limits.depth == 1:
                    break
                limits = replace(limits, depth=1)
            else:
                largest = max(map(len, deployment.tables.values()))
                share = min(0.8, 0.95 * options.table_bytes / largest)
                choices = [choice for job in deployment.plan.jobs for choice in job.choices]
                choices.append(deployment.keepalives)
                variants = max((len(choice.variants) for choice in choices), default=1)
                transfers = max(2, int(min(limits.transfers, largest // 6) * share))
                variants = max(1, int(min(limits.variants, variants) * share))
                limits = replace(limits, transfers=transfers, variants=variants)
            options = replace(options, limits=limits)
            try:
                deployment = self._plan_in_rhythm(workload, options)
            except InputError:
                break
            yield replace(deployment, plan=replace(deployment.plan, bound_rounds=first.plan.bound_rounds))
        single = self._plan_in_rhythm(workload, replace(self._options, strategy="tag"))
        plan = replace(single.plan, strategy="best", bound_rounds=first.plan.bound_rounds)
        notice = "only a single tree fits the period and the table limits, so routes do not rotate"
        yield replace(single, plan=plan, options=self._options, notices=(notice,))


def _format_period_error(search: _PlanSearch, deployment: Deployment) -> str:
    workload = deployment.workload
    for _ in range(6):
        shortest_ms = _round_up_period(deployment.schedule.min_slotframe_ms)
        periods = tuple(period_ms // workload.round_ms * shortest_ms for period_ms in workload.periods_ms)
        deployment = search.find_feasible(replace(workload, periods_ms=periods))
        if _fits_slotframe(deployment):
            break
    else:
        return "no sample period fits a round's slots, since guard times grow with it; check drift_ppm"
    period, shortest = format_duration(workload.round_ms), format_duration(shortest_ms)
    reason = "is too short for a round's slots"
    if len(set(workload.periods_ms)) == 1:
        return f"a sample period of {period} {reason}; the shortest that fits is {shortest}"
    return (
        f"the greatest common divisor of the sample periods, {period}, {reason}; "
        f"make them all multiples of one period of {shortest} or more"
    )


def _search_period(
    search: _PlanSearch, make_workload: Callable[[int], Workload], life_ms: float, fixed_ms: int
) -> Deployment:
    """Find the shortest period that reaches `life_ms`: a multiple of `fixed_ms`, or of 1 s if that is 0."""
    step_ms = fixed_ms or 1000

    def to_period(steps: int) -> int:
        period_ms = steps * step_ms
        return period_ms if fixed_ms or period_ms <= 3_600_000 else -(-period_ms // 60_000) * 60_000

    def estimate_life_ms(steps: int) -> float:
        workload, plan = (
            replace(make_workload(to_period(steps)), rhythm=deployment.workload.rhythm),
            deployment.plan,
        )
        problem = workload.build_problem(deployment.problem.limits)
        problem = add_keepalive_costs(workload, problem, workload.get_keepalives(plan))
        return PlanEnergyModel(problem, plan.jobs).mean_rounds * workload.round_ms

    max_steps = max(1, _MAX_PERIOD_MS // step_ms)
    steps = max(1, 60_000 // step_ms)
    deployment = search.find_feasible(make_workload(to_period(steps)))
    for _ in range(4):
        required = 1 + bisect_left(range(1, max_steps), life_ms, key=estimate_life_ms)
        if required == max_steps and (longest_ms := estimate_life_ms(max_steps)) < life_ms:
            requested = format_duration(_round_up_period(life_ms / LIFETIME_MARGIN))
            longest = format_duration(_round_up_period(longest_ms / LIFETIME_MARGIN + 1))
            raise InputError(f"LIFETIME asks for {requested}, but any sample period gives {longest} at most")
        if required == steps:
            break
        converged = abs(required - steps) <= steps // 50
        steps, deployment = required, search.find_feasible(make_workload(to_period(required)))
        if converged and deployment.plan.lifetime_rounds * deployment.round_ms >= life_ms:
            break
    return deployment
