"""Incremental plans: add new motes to a running plan without changing any other mote's table.

An added mote gets operators but no slots. It remains a temporary child, and its operands are forwarded as
late operands. It contributes to results one period after it is first heard; the next plan gives it slots.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace

import numpy as np

from controller.deployment.plan_search import restore_deployment
from controller.deployment.scheduled_plan import Deployment
from controller.deployment.workload import Statement
from controller.errors import InputError
from controller.network.model import Links, Network, Node, NodeId

_TEMP_LINK_PDR = 0.7  # No slot depends on it.


def extend_deployment(
    running: Deployment,
    statements: Sequence[Statement],
    children: Sequence[tuple[Node, NodeId]],
    addresses: Mapping[NodeId, int],
) -> Deployment | None:
    """Add `children`, as (node, temporary parent). Return None if other tables would have to change."""
    network = running.network
    for node, parent in children:
        if node.id in network.index or parent not in network.index:
            return None
        network = _add_leaf(network, node, parent)
    added = {node.id: addresses[node.id] for node, _ in children}
    periods_ms, addresses = running.workload.periods_ms, {**running.addresses, **added}
    try:
        extended = restore_deployment(
            network,
            statements,
            periods_ms,
            running.round_ms,
            running.workload.rhythm,
            running.plan,
            running.options,
            addresses,
        )
        same_tags = [job.tag for job in extended.jobs] == [job.tag for job in running.jobs]
    except (InputError, LookupError, ValueError):  # The plan names a vertex that no longer exists.
        return None
    if _feeds_mote_operator(extended, added.keys()):
        return None
    return extended if same_tags and extended.temp_children == running.temp_children.union(added) else None


def _feeds_mote_operator(deployment: Deployment, added: Set[NodeId]) -> bool:
    """Return whether a mote, whose table is unchanged, would run an operator without the `added` sources."""
    return any(
        job.bundle.is_portable(name) and not job.sources[name].isdisjoint(added)
        for job in deployment.jobs
        for node, variants in job.assignments.steps.items()
        if node not in deployment.network.bases
        for steps in variants.values()
        for name in steps.runs
    )


def _add_leaf(network: Network, node: Node, parent: NodeId) -> Network:
    links, ends = network.links, [len(network.nodes), network.index[parent]]
    sender, receiver = np.append(links.sender, ends), np.append(links.receiver, ends[::-1])
    pdr = np.append(links.pdr, [_TEMP_LINK_PDR] * 2)
    return replace(network, nodes=(*network.nodes, node), links=Links(sender, receiver, pdr))
