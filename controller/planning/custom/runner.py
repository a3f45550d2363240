"""Call a strategy function, and evaluate its result like the plan of a built-in strategy."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from reprlib import repr as abbreviate
from typing import Any

from controller.errors import InputError
from controller.files.documents import suggest_match
from controller.network.ids import format_list
from controller.planning.custom.interface import Proposal, ProposalError, StrategyFunction, StrategyInput
from controller.planning.custom.job_builder import JobBuilder, locate_errors
from controller.planning.custom.routing import RouteValidator
from controller.planning.custom.strategy_input import build_strategy_input, get_name_prefix
from controller.planning.custom.values import require_mapping, require_weight
from controller.planning.lifetime import PlanEnergyModel, compute_fixed_route_prices, map_to_node_ids
from controller.planning.plan import Plan
from controller.planning.problem import Dag, Problem


def plan_with_function(
    problem: Problem, function: StrategyFunction, plan_best: Callable[[Problem], Plan]
) -> Plan:
    """Return the plan that `function` proposes, with the bound of `plan_best`, which holds for any plan.

    Raise `ProposalError` if the result is invalid. An exception of `function` propagates unchanged.
    """
    bound_rounds = plan_best(problem).bound_rounds
    name = f"{getattr(function, '__name__', type(function).__name__)}()"
    task = build_strategy_input(problem)
    builders = list(_iter_builders(problem, task))
    vertices = list(task.vertices)
    start_s = time.monotonic()
    result = function(task)
    try:
        proposals = _parse_result(result, vertices, len(task.demands))
        if _has_routes(proposals[0]):
            plan = _evaluate_proposals(problem, builders, proposals)
        else:
            jobs = tuple(builder.pin_placement(proposals[0]) for builder in builders)
            plan = plan_best(replace(problem, jobs=jobs))
            notice = f"strategy {name} gave no paths or trees, so strategy best chose the routes"
            plan = replace(plan, notices=(*plan.notices, notice))
    except (ProposalError, InputError) as error:
        raise ProposalError(f"strategy {name}: {error}") from None
    return replace(plan, strategy=name, bound_rounds=bound_rounds, solve_seconds=time.monotonic() - start_s)


def _iter_builders(problem: Problem, task: StrategyInput) -> Iterator[JobBuilder]:
    numbered_demands = enumerate(task.demands)
    for index, job in enumerate(problem.jobs):
        prefix = get_name_prefix(problem, index)
        names = [prefix + vertex.id for vertex in job.work.order] if isinstance(job.work, Dag) else []
        demands = {} if isinstance(job.work, Dag) else dict(next(numbered_demands) for _ in job.work)
        yield JobBuilder(problem.costs.network, job, prefix, {n: task.vertices[n] for n in names}, demands)


def _has_routes(proposal: Proposal) -> bool:
    return proposal.paths is not None or proposal.trees is not None


def _parse_result(result: object, vertices: Sequence[str], demand_count: int) -> list[Proposal]:
    """Return the proposals in `result`, after checking their types, keys and weights."""
    proposals: list[Any] = list(result) if isinstance(result, list | tuple) else [result]
    if not proposals or not all(isinstance(proposal, Proposal) for proposal in proposals):
        raise ProposalError(f"it must return a Proposal or a list of them, not {abbreviate(result)}")
    for index, proposal in enumerate(proposals):
        with locate_errors(index, len(proposals)):
            require_weight(proposal.weight, "weight")
            _check_keys(proposal.placement, "placement", vertices, 0)
            for field, value in (("paths", proposal.paths), ("trees", proposal.trees)):
                _check_keys({} if value is None else value, field, vertices, demand_count)
            if len(proposals) > 1 and not _has_routes(proposal):
                raise ProposalError("each of several proposals needs paths or trees")
    if not any(proposal.weight for proposal in proposals):
        raise ProposalError("every proposal has the weight 0")
    return proposals


def _check_keys(mapping: object, field: str, vertices: Sequence[str], demand_count: int) -> None:
    known = {*vertices, *range(demand_count)}
    for key in (key for key in require_mapping(mapping, field) if key not in known):
        if demand_count:
            raise ProposalError(f"{field} has the key {key!r}; the demands are 0 to {demand_count - 1}")
        hint = suggest_match(str(key), vertices) or f"; the vertices are {format_list(vertices) or 'none'}"
        raise ProposalError(f"{field} has the unknown vertex {key!r}{hint}")


def _evaluate_proposals(
    problem: Problem, builders: Sequence[JobBuilder], proposals: Sequence[Proposal]
) -> Plan:
    costs, validator = problem.costs, RouteValidator(problem.costs.network)
    jobs = tuple(builder.build_plan(proposals, validator) for builder in builders)
    model = PlanEnergyModel(problem, jobs)
    drain_j = map_to_node_ids(costs, model.drain_j)
    prices = map_to_node_ids(costs, compute_fixed_route_prices(costs, model.drain_j))
    return Plan("", jobs, model.compute_lifetime(), model.mean_rounds, model.mean_rounds, drain_j, prices)
