"""Candidate hosts of a DAG's vertices (section 3.3). Nodes are indices; one base represents all."""

from collections import Counter

import networkx as nx

from controller.errors import InputError
from controller.network.model import Network, NodeId
from controller.planning.graph import Site
from controller.planning.problem import Dag, Vertex

_SOURCE, _SINK, _FIRST_VERTEX = -1, -2, -3
"""Node labels of the vertex-to-host matching network. Integer labels make it deterministic."""


def get_base_index(network: Network) -> int:
    return network.index[network.bases[0]]


def get_site(network: Network, name: NodeId) -> Site:
    """Return the node called `name`, or the motes that serve that point of interest."""
    if name in network.index:
        return (network.index[name],)
    if name in network.points:
        return tuple(network.index[mote] for mote in network.points[name])
    raise InputError(f"the network has no node or point of interest {name!r}")


def get_arrival_site(network: Network, site: Site) -> Site:
    """Return `site`, extended to all bases if it contains one."""
    bases = tuple(network.index[base] for base in network.bases)
    return site if set(site).isdisjoint(bases) else tuple(dict.fromkeys(site + bases))


def list_sources(network: Network, vertex: Vertex) -> list[NodeId]:
    """Return the sources of the distributed `vertex` that can reach a base."""
    sources, unreachable = vertex.distributed.keys if vertex.distributed else (), set(network.unreachable)
    return [node for node in sources if node not in unreachable]


def find_candidates(network: Network, dag: Dag) -> dict[str, frozenset[int]]:
    """Return cands(v) of each non-distributed vertex, without the motes that cannot reach a base."""
    base = get_base_index(network)
    bases = {network.index[name] for name in network.bases}
    all_hosts = frozenset({base, *(network.index[mote.id] for mote in network.motes)})
    result: dict[str, frozenset[int]] = {}
    for vertex in reversed(dag.order):
        if vertex.distributed:
            continue
        hosts = all_hosts
        if vertex.id == dag.root:
            hosts = frozenset({base})
        elif vertex.hosts is not None:
            named = {node for name in vertex.hosts for node in get_site(network, name)}
            hosts = all_hosts.intersection(base if node in bases else node for node in named)
            if not hosts:
                reason = f"no path leads from {', '.join(map(str, vertex.hosts))} to a base"
                raise InputError(f"vertex {vertex.id!r} cannot be routed: {reason}")
        # With several bases, the host is the controller, which cannot send values back to motes.
        if len(bases) > 1 and any(base not in result[consumer] for consumer in dag.consumers[vertex.id]):
            hosts -= {base}
            if not hosts:
                raise InputError(
                    f"vertex {vertex.id!r} is pinned to the base but has a consumer on a mote, "
                    f"which requires one base; the network has {len(bases)}"
                )
        result[vertex.id] = hosts
    return result


def place_centrally(network: Network, dag: Dag, preference: list[float]) -> dict[str, int]:
    """Place vertices at the base where allowed, else on motes by `preference`, within the load limit."""
    base = get_base_index(network)
    options = find_candidates(network, dag)
    placement = {
        vertex: base if base in hosts else max(sorted(hosts), key=preference.__getitem__)
        for vertex, hosts in options.items()
    }
    on_motes = [vertex for vertex, host in placement.items() if host != base]
    load = Counter(placement[vertex] for vertex in on_motes)
    if dag.load_limit is None or max(load.values(), default=0) <= dag.load_limit:
        return placement

    matching = nx.DiGraph()
    for index, vertex in enumerate(on_motes):
        matching.add_edge(_SOURCE, _FIRST_VERTEX - index, capacity=1)
        for host in sorted(options[vertex]):
            matching.add_edge(_FIRST_VERTEX - index, host, capacity=1)
            matching.add_edge(host, _SINK, capacity=dag.load_limit)
    _, flow = nx.maximum_flow(matching, _SOURCE, _SINK)
    for index, vertex in enumerate(on_motes):
        matched = [host for host, amount in flow[_FIRST_VERTEX - index].items() if amount]
        if not matched:
            raise InputError(f"vertex {vertex!r} has no host within the load limit of {dag.load_limit}")
        placement[vertex] = matched[0]
    return placement
