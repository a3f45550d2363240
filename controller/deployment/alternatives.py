"""Lifetime under alternative networks and queries. Each alternative is planned, not extrapolated."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.deployment.plan_search import plan_workload
from controller.deployment.scheduled_plan import Deployment
from controller.deployment.workload import Workload
from controller.durations import format_duration
from controller.errors import InputError
from controller.network.model import Links, Network, NodeId
from controller.network.radios import HardwareRadio

MAX_MOTES = 300
"""In a larger network, three additional plans would take too long."""

_DAY_MS = 86_400_000
_GAP = 0.01
_TIME_LIMIT_S = 3.0


class Alternative(NamedTuple):
    """The description of a change, and the resulting network lifetime."""

    change: str
    days: float


def find_improvements(deployment: Deployment) -> list[Alternative]:
    """Return the alternatives that extend the lifetime, best first; only for hardware profiles."""
    network = deployment.network
    if not isinstance(network.radio, HardwareRadio) or len(network.nodes) > MAX_MOTES:
        return []
    days = deployment.plan.lifetime_rounds * deployment.round_ms / _DAY_MS
    alternatives = _plan_alternatives(deployment, _iter_changes(deployment))
    return sorted(
        (item for item in alternatives if item.days > (1 + _GAP) * days), key=lambda item: -item.days
    )


def plan_without_clauses(deployment: Deployment) -> list[Alternative]:
    """Return one alternative without REPORT EVERY and one without HEARTBEAT, if a query uses them."""
    workload, queries = deployment.workload, deployment.queries
    changes = []
    if any(query.batch != query.implied_batch for query in queries):
        unbatched = tuple(replace(query, batch=query.implied_batch) for query in queries)
        changes.append(("without REPORT EVERY", replace(workload, queries=unbatched)))
    if any(query.heartbeat for query in queries):
        unsuppressed = tuple(replace(query, heartbeat=0) for query in queries)
        changes.append(("without HEARTBEAT", replace(workload, queries=unsuppressed)))
    return list(_plan_alternatives(deployment, changes))


def _plan_alternatives(
    deployment: Deployment, changes: Iterable[tuple[str, Workload]]
) -> Iterator[Alternative]:
    options = replace(deployment.options, gap=_GAP, time_limit_s=_TIME_LIMIT_S)
    for change, workload in changes:
        try:
            plan = plan_workload(workload, options, deployment.addresses).plan
        except InputError:
            continue  # This alternative is infeasible.
        yield Alternative(change, plan.lifetime_rounds * workload.round_ms / _DAY_MS)


def _iter_changes(deployment: Deployment) -> Iterator[tuple[str, Workload]]:
    workload, network = deployment.workload, deployment.network
    if not deployment.plan.prices:
        return
    if not any(query.lifetime_ms for query in workload.queries):
        slower = replace(workload, periods_ms=tuple(2 * period_ms for period_ms in workload.periods_ms))
        yield f"sampling half as often, every {format_duration(2 * min(workload.periods_ms))}", slower
    hub = _find_hub(deployment)
    on_mains = tuple(replace(node, energy_j=math.inf) if node.id == hub else node for node in network.nodes)
    yield f"mains power at mote {hub}", replace(workload, network=replace(network, nodes=on_mains))
    yield f"another gateway beside mote {hub}", replace(workload, network=_add_gateway(network, hub))


def _add_gateway(network: Network, mote: NodeId) -> Network:
    """Return `network` with a new gateway that has a link to `mote` and a copy of all its links."""
    links, index, new = network.links, network.index[mote], len(network.nodes)
    outgoing, incoming = links.sender == index, links.receiver == index
    gateway = replace(network.nodes[index], id=f"beside {mote}", energy_j=math.inf)
    extended = Links(
        np.concatenate([links.sender, np.full(outgoing.sum(), new), links.sender[incoming], [index, new]]),
        np.concatenate(
            [links.receiver, links.receiver[outgoing], np.full(incoming.sum(), new), [new, index]]
        ),
        np.concatenate([links.pdr, links.pdr[outgoing], links.pdr[incoming], [1.0, 1.0]]),
    )
    nodes, bases = (*network.nodes, gateway), (*network.bases, gateway.id)
    return replace(network, nodes=nodes, bases=bases, links=extended)


def _find_hub(deployment: Deployment) -> NodeId:
    """Return the battery mote with most neighbours out of gateway range; ties go to the higher price."""
    network, costs, prices = deployment.network, deployment.problem.costs, deployment.plan.prices
    arcs = list(zip(costs.sender.tolist(), costs.receiver.tolist(), strict=True))
    bases = {network.index[base] for base in network.bases}
    in_range = bases | {sender for sender, receiver in arcs if receiver in bases}
    degree = Counter(receiver for sender, receiver in arcs if sender not in in_range)
    on_batteries = (mote.id for mote in network.motes if math.isfinite(mote.energy_j))
    return max(on_batteries, key=lambda mote: (degree[network.index[mote]], prices.get(mote, 0.0)))
