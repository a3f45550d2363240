"""Build API views from the controller's state."""

from collections import defaultdict
from dataclasses import asdict, replace
from functools import lru_cache
from itertools import pairwise

from controller.control import Controller
from controller.control.model.mote import Mote
from controller.daemon.alarms import AlarmMonitor
from controller.daemon.views import schemas
from controller.deployment import Deployment
from controller.deployment.alternatives import plan_without_clauses
from controller.deployment.plan_search import plan_workload
from controller.errors import InputError
from controller.files.numbers import nullify_infinite
from controller.network.model import NodeId
from controller.planning.energy_breakdown import compute_energy_by_cause
from controller.planning.explain import explain_plan
from controller.planning.strategies import STRATEGIES
from controller.planning.traffic import compute_host_shares, list_path_uses
from controller.query.semantics.mote_references import get_id_sort_key

_DAY_MS = 86_400_000
_MAX_RANKED_BATTERIES = 8
_BASELINE_TIMEOUT_S = 5.0


def estimate_days_left(mote: Mote, now_ms: int) -> float | None:
    battery = mote.battery
    if mote.gateway or not mote.alive or not battery.drain_w:
        return None
    return nullify_infinite(battery.estimate_life_ms(now_ms) / _DAY_MS)


@lru_cache(maxsize=1)
def _compute_power_w(deployment: Deployment) -> dict[NodeId, dict[str, float]]:
    return {
        node: {cause: 1000 * joules / deployment.round_ms for cause, joules in causes.items()}
        for node, causes in compute_energy_by_cause(deployment.problem, deployment.plan).items()
    }


def build_backlog_views(controller: Controller, alarms: AlarmMonitor) -> dict[int, schemas.BacklogView]:
    """Return the backlogs by address, in the order of the motes' ids."""
    backlogs = controller.get_backlogs()
    motes = (mote for mote in controller.topology.motes.values() if mote.address in backlogs)
    return {
        mote.address: schemas.BacklogView(
            mote=mote.node.id,
            catching_up=mote.alive and not alarms.offline,
            **backlogs[mote.address]._asdict(),
        )
        for mote in sorted(motes, key=lambda mote: get_id_sort_key(mote.node.id))
    }


def build_network_view(controller: Controller, alarms: AlarmMonitor) -> schemas.Network:
    topology, now_ms = controller.topology, controller.now
    unreachable = set(controller.build_network().unreachable)
    deployment = controller.plan.deployment if controller.plan else None
    power_w = _compute_power_w(deployment) if deployment else {}
    motes, backlogs = [], build_backlog_views(controller, alarms)
    for mote in sorted(topology.motes.values(), key=lambda mote: get_id_sort_key(mote.node.id)):
        node, silent = mote.node, mote.address in alarms.silent_gateways if mote.gateway else alarms.offline
        remaining_j = None if mote.gateway else nullify_infinite(mote.battery.get_remaining_j(now_ms))
        motes.append(
            schemas.Mote(
                id=node.id,
                address=mote.address,
                gateway=mote.gateway,
                alive=mote.alive,
                reachable=mote.alive and node.id not in unreachable and not silent,
                x=node.x,
                y=node.y,
                attributes=dict(node.attributes),
                remaining_j=remaining_j,
                level=remaining_j and remaining_j / mote.battery.capacity_j,
                days_left=estimate_days_left(mote, now_ms),
                heard_ms=mote.liveness.last_heard_ms or None,
                unsteady=mote.flaps.damped,
                battery_in_doubt=mote.battery.uncertain,
                board=mote.board.chip_id or None,
                profile=mote.board.profile or None,
                firmware=mote.board.firmware or None,
                sensors=mote.board.sensors,
                sensor_costs=[schemas.SensorCost(**asdict(device)) for device in node.sensors],
                harvest_w=node.harvest_w,
                energy_w=power_w.get(node.id, {}),
                backlog=backlogs.get(mote.address),
            )
        )
    nodes, min_quality = topology.motes, max(controller.settings.min_link_quality, 1e-9)
    links = [
        schemas.RadioLink(a=nodes[a].node.id, b=nodes[b].node.id, quality=round(quality, 3))
        for a, b in topology.pdr
        if a < b and a in nodes and b in nodes and (quality := topology.get_link_quality(a, b)) >= min_quality
    ]
    return schemas.Network(motes=motes, links=links)


def build_plan_view(deployment: Deployment) -> schemas.Plan:
    """Build the view of `deployment`. This plans the baselines, so never call it on the event loop."""
    plan, problem, round_days = deployment.plan, deployment.problem, deployment.round_ms / _DAY_MS
    packets: dict[tuple[NodeId, NodeId], float] = defaultdict(float)
    hosts = []
    for job, job_plan in zip(problem.jobs, plan.jobs, strict=True):
        for use in list_path_uses(job, job_plan, plan.lifetime_rounds):
            for hop in pairwise(use.nodes):
                packets[hop] += use.per_round
        for operator, shares in compute_host_shares(job_plan).items():
            hosts += [schemas.Host(operator=operator, node=n, share=share) for n, share in shares.items()]
    baselines: dict[str, float | None] = {}
    for strategy in STRATEGIES[1:] if problem.jobs else ():
        try:
            options = replace(
                deployment.options, strategy=strategy, gap=0.005, time_limit_s=_BASELINE_TIMEOUT_S
            )
            baseline = plan_workload(deployment.workload, options, deployment.addresses).plan
        except InputError:
            continue
        baselines[strategy] = nullify_infinite(baseline.lifetime_rounds * round_days)
    energy_j, index = problem.costs.energy_j, deployment.network.index
    lifetimes = {
        node: nullify_infinite(energy_j[index[node]] / drain * round_days)
        for node, drain in plan.drain_j.items()
    }
    # Only a battery with a non-zero dual price limits the lifetime, so rank by price first.
    prices = {node: plan.prices.get(node, 0.0) for node, days in lifetimes.items() if days}
    ranked = sorted(prices, key=lambda node: (-prices[node], lifetimes[node] or 0.0))
    return schemas.Plan(
        strategy=plan.strategy,
        round_ms=deployment.round_ms,
        lifetime_rounds=nullify_infinite(plan.lifetime_rounds),
        bound_rounds=nullify_infinite(plan.bound_rounds),
        lifetime_days=nullify_infinite(plan.lifetime_rounds * round_days),
        bound_days=nullify_infinite(plan.bound_rounds * round_days),
        baseline_days=baselines,
        paths=[schemas.Path(sender=a, receiver=b, packets=round(n, 4)) for (a, b), n in packets.items()],
        hosts=hosts,
        change_first=[
            schemas.Battery(
                node=n, days_left=lifetimes[n], days_per_joule=nullify_infinite(prices[n] * round_days)
            )
            for n in ranked[:_MAX_RANKED_BATTERIES]
        ],
        explanation=_format_explanation(deployment),
        notices=list(deployment.all_notices),
    )


def _format_explanation(deployment: Deployment) -> str:
    if not deployment.problem.jobs:
        return "No query runs."
    savings = (
        f"Life {variant.change}: {variant.days:,.1f} days" for variant in plan_without_clauses(deployment)
    )
    return "\n".join([explain_plan(deployment.problem, deployment.plan, deployment.round_ms), *savings])
