"""The communication demands graph of section 3.3: the traffic that a placement requires."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from controller.network.model import Network, NodeId
from controller.planning.candidate_hosts import get_arrival_site, get_site, list_sources
from controller.planning.graph import Site
from controller.planning.problem import Dag, Demand


@dataclass(frozen=True, slots=True)
class Commodity:
    """A source-destination pair of section 5. The two sites share no node."""

    source: Site
    destination: Site
    packets: float
    """Packets per turn of its job."""
    vertex: str = ""
    rotating: tuple[str, ...] = ()
    """Vertices at a point of interest, hosted by whichever mote the path starts from."""


@dataclass(frozen=True)
class DemandGraph:
    """The fixed hosts, and the traffic between hosts."""

    placement: Mapping[str, NodeId]
    commodities: tuple[Commodity, ...]


def convert_demands(network: Network, demands: tuple[Demand, ...]) -> DemandGraph:
    arrivals = {
        name: get_arrival_site(network, get_site(network, name))
        for name in {demand.destination for demand in demands}
    }
    pairs = (
        Commodity(get_site(network, demand.source), arrivals[demand.destination], demand.packets)
        for demand in demands
        if demand.packets > 0
    )
    return DemandGraph({}, tuple(pair for pair in pairs if set(pair.source).isdisjoint(pair.destination)))


def build_demand_graph(network: Network, dag: Dag, hosts: Mapping[str, int]) -> DemandGraph:
    """Send each value once to each consuming host. Partial results are sent without merging."""
    commodities = []
    for vertex in dag.order:
        for host in dict.fromkeys(hosts[consumer] for consumer in dag.consumers[vertex.id]):
            destination = get_arrival_site(network, (host,))
            if vertex.distributed:
                for name in list_sources(network, vertex):
                    if (source := network.index[name]) not in destination:
                        packets = vertex.distributed.count_packets([name])
                        commodities.append(Commodity((source,), destination, packets, vertex.id))
            elif hosts[vertex.id] != host and vertex.size > 0:
                commodities.append(Commodity((hosts[vertex.id],), destination, vertex.size, vertex.id))
    if network.points:
        commodities = _rotate_point_sources(network, dag, hosts, commodities)
    rotating = {vertex for commodity in commodities for vertex in commodity.rotating}
    placement = {
        v.id: network.nodes[hosts[v.id]].id for v in dag.order if not v.distributed and v.id not in rotating
    }
    return DemandGraph(placement, tuple(commodities))


def _rotate_point_sources(
    network: Network, dag: Dag, hosts: Mapping[str, int], commodities: list[Commodity]
) -> list[Commodity]:
    """Rotate subtrees with one outgoing route and none incoming among a point's motes (section 3.2).

    A second route would have to select the same mote in every round.
    """
    load = Counter(hosts.values())
    route_counts = Counter(commodity.vertex for commodity in commodities)
    result = []
    for commodity in commodities:
        has_one_route = route_counts[commodity.vertex] == 1
        group = _find_local_subtree(dag, hosts, commodity.vertex) if has_one_route else []
        vertices = [dag.by_id[name] for name in group]
        points = {name for vertex in vertices for name in vertex.hosts or () if name in network.points}
        motes = {mote for name in points for mote in get_site(network, name)}
        for vertex in vertices:
            if vertex.hosts is not None:
                motes &= {mote for name in vertex.hosts for mote in get_site(network, name)}
        motes -= {*commodity.source, *commodity.destination}
        if dag.load_limit is not None:
            motes = {mote for mote in motes if load[mote] + len(group) <= dag.load_limit}
            load.update(dict.fromkeys(motes, len(group)))
        if motes and not any(vertex.stateful for vertex in vertices):
            source = tuple(sorted({*commodity.source, *motes}))
            commodity = replace(commodity, source=source, rotating=tuple(group))
        result.append(commodity)
    return result


def _find_local_subtree(dag: Dag, hosts: Mapping[str, int], root: str) -> list[str]:
    """Return the subtree of `root` if it is on one host and only `root` is consumed, remotely; else []."""
    group = [root]
    for name in group:
        if name not in hosts or hosts[name] != hosts[root]:
            return []
        group += [operand for operand in dict.fromkeys(dag.by_id[name].operands) if operand not in group]
    used_outside = any(consumer not in group for name in group[1:] for consumer in dag.consumers[name])
    used_locally = any(hosts[consumer] == hosts[root] for consumer in dag.consumers[root])
    return [] if used_outside or used_locally else group
