"""Validation of the hosts that a strategy function proposes."""

from collections import Counter
from collections.abc import Mapping, Sequence

from controller.network.ids import format_list
from controller.network.model import Network, NodeId
from controller.planning.custom.interface import ProposalError, VertexInfo
from controller.planning.custom.values import require_node

Placement = dict[str, NodeId]


def resolve_placement(
    network: Network, vertices: Mapping[str, VertexInfo], proposed: Mapping[str, object], *, complete: bool
) -> Placement:
    """Return the hosts of one job's `vertices`, with the first base for any base.

    A vertex that `proposed` omits gets its only candidate. Any other goes to the base if `complete` is set,
    and otherwise remains unplaced.
    """
    base, placement = network.bases[0], {}
    for name, vertex in vertices.items():
        if name in proposed:
            placement[name] = _resolve_host(network, name, vertex, proposed[name])
        elif len(vertex.hosts) == 1:
            placement[name] = vertex.hosts[0]
        elif complete and base in vertex.hosts:
            placement[name] = base
        elif complete and vertex.hosts:
            raise ProposalError(f"vertex {name!r} needs a host, one of {format_list(vertex.hosts)}")
    for name, vertex in vertices.items():
        consumers = {consumer: placement[consumer] for consumer in vertex.consumers if consumer in placement}
        if not vertex.hosts and len(set(consumers.values())) > 1:
            hosts = ", ".join(f"{consumer!r} on {host!r}" for consumer, host in consumers.items())
            raise ProposalError(f"the consumers of the distributed vertex {name!r} need one host: {hosts}")
        on_motes = [consumer for consumer, host in consumers.items() if host != base]
        if on_motes and placement.get(name) == base and len(network.bases) > 1:
            raise ProposalError(
                f"vertex {name!r} is at the base and its consumer {on_motes[0]!r} on mote "
                f"{consumers[on_motes[0]]!r}, which requires one base; the network has {len(network.bases)}"
            )
    return placement


def check_load(network: Network, placement: Placement, load_limit: int | None) -> None:
    for host, load in Counter(placement.values()).items():
        if load_limit is not None and load > load_limit and host not in network.bases:
            names = format_list([name for name in placement if placement[name] == host])
            raise ProposalError(f"mote {host!r} hosts {names}, which exceeds the load_limit of {load_limit}")


def find_fixed_hosts(vertices: Mapping[str, VertexInfo], placements: Sequence[Placement]) -> Placement:
    """Return the hosts that are equal in all `placements`. Those of stateful vertices must be."""
    fixed = {}
    for name in placements[0]:
        hosts = list(dict.fromkeys(placement[name] for placement in placements))
        if len(hosts) == 1:
            fixed[name] = hosts[0]
        elif vertices[name].stateful:
            raise ProposalError(
                f"vertex {name!r} is stateful, so it cannot rotate among {format_list(hosts)}"
            )
    return fixed


def _resolve_host(network: Network, name: str, vertex: VertexInfo, value: object) -> NodeId:
    if not vertex.hosts:
        raise ProposalError(f"vertex {name!r} is distributed: it runs at each source, and takes no host")
    node = require_node(network, value, f"the host of vertex {name!r}")
    host = network.bases[0] if node in network.bases else node
    if host not in vertex.hosts:
        if host in network.absent or host in network.unreachable:
            cause = "that mote is dead or has no path to a base"
        else:
            cause = f"its candidate hosts are {format_list(vertex.hosts)}"
        raise ProposalError(f"vertex {name!r} cannot run on node {node!r}: {cause}")
    return host
