"""Plan a DAG or demands, which unlike a query have no sample period, slots or tables."""

from controller.deployment import DeployOptions
from controller.network.model import Network
from controller.network.radios import HardwareRadio
from controller.planning.costs import costs_of
from controller.planning.problem import Dag, Demand, Job, Problem
from controller.planning.strategies import make_plan
from motewise.reports.plan import PlanReport

HARDWARE_PERIOD_MS = 60_000


def plan_work(
    network: Network,
    work: Dag | tuple[Demand, ...],
    period_ms: int | None,
    options: DeployOptions,
    period_option: str,
) -> PlanReport:
    """`period_option` is the caller's name for `period_ms`, which a notice mentions if it is needed."""
    notices = network.notices
    is_hardware = isinstance(network.radio, HardwareRadio)
    if period_ms is None and (is_hardware or any(mote.harvest_w for mote in network.motes)):
        period_ms, cause = (
            HARDWARE_PERIOD_MS,
            "sleep costs energy" if is_hardware else "harvest depends on time",
        )
        notices += (f"{cause}, so a round of {period_ms // 1000}s is assumed; see {period_option}",)
    problem = Problem(costs_of(network, period_ms or HARDWARE_PERIOD_MS), (Job(work),), options.limits)
    plan = make_plan(problem, options.strategy, gap=options.gap, time_limit_s=options.time_limit_s)
    return PlanReport(problem, plan, period_ms, notices=notices + plan.notices)
