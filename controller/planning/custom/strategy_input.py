"""Conversion of the planner's problem to the argument of a strategy function."""

from collections.abc import Iterable, Sequence

import networkx as nx

from controller.network.model import Network, NodeId
from controller.planning.candidate_hosts import find_candidates, get_arrival_site, get_site, list_sources
from controller.planning.costs import Costs
from controller.planning.custom.interface import DemandInfo, StrategyInput, VertexInfo
from controller.planning.problem import Dag, Demand, Problem


def get_name_prefix(problem: Problem, job_index: int) -> str:
    """Return the prefix of a job's vertex names, as in reports: its number, if there are several jobs."""
    return f"{job_index + 1}:" if len(problem.jobs) > 1 else ""


def build_strategy_input(problem: Problem) -> StrategyInput:
    network = problem.costs.network
    vertices: dict[str, VertexInfo] = {}
    demands: list[DemandInfo] = []
    load_limits = []
    for index, job in enumerate(problem.jobs):
        if isinstance(job.work, Dag):
            vertices |= _describe_vertices(network, job.work, get_name_prefix(problem, index), job.every)
            load_limits.append(job.work.load_limit)
        else:
            demands += (_describe_demand(network, demand) for demand in job.work)
    graph = _build_graph(problem.costs, demands)
    load_limit = min(filter(None, load_limits), default=None)
    return StrategyInput(graph, network.bases, network.base_relays, vertices, tuple(demands), load_limit)


def _get_node_ids(network: Network, indices: Iterable[int]) -> tuple[NodeId, ...]:
    return tuple(network.nodes[index].id for index in indices)


def _describe_vertices(network: Network, dag: Dag, prefix: str, every: int) -> dict[str, VertexInfo]:
    candidates = find_candidates(network, dag)
    return {
        prefix + vertex.id: VertexInfo(
            vertex.size,
            tuple(prefix + name for name in dict.fromkeys(vertex.operands)),
            tuple(prefix + name for name in dag.consumers[vertex.id]),
            _get_node_ids(network, sorted(candidates.get(vertex.id, ()))),
            tuple(list_sources(network, vertex)),
            vertex.stateful,
            every,
        )
        for vertex in dag.order
    }


def _describe_demand(network: Network, demand: Demand) -> DemandInfo:
    sources = get_site(network, demand.source)
    destinations = get_arrival_site(network, get_site(network, demand.destination))
    return DemandInfo(_get_node_ids(network, sources), _get_node_ids(network, destinations), demand.packets)


def _build_graph(costs: Costs, demands: Sequence[DemandInfo]) -> nx.DiGraph:
    """Return the usable links of the components that contain a base or the source of a demand."""
    network, graph = costs.network, nx.DiGraph()
    for node, round_j in zip(network.nodes, costs.round_j.tolist(), strict=True):
        graph.add_node(
            node.id,
            energy_j=float("inf") if node.id in network.bases else node.energy_j,
            round_j=round_j,
            x=node.x,
            y=node.y,
            attributes=dict(node.attributes),
            absent=node.id in network.absent,
        )
    links = network.usable
    ends = zip(_get_node_ids(network, costs.sender), _get_node_ids(network, costs.receiver), strict=True)
    values = zip(links.forward.tolist(), costs.send_j.tolist(), costs.receive_j.tolist(), strict=True)
    for (sender, receiver), (pdr, send_j, receive_j) in zip(ends, values, strict=True):
        if sender not in network.bases or receiver not in network.bases:
            graph.add_edge(sender, receiver, pdr=pdr, send_j=send_j, receive_j=receive_j)
    endpoints = {*network.bases, *(source for demand in demands for source in demand.sources)}
    for component in list(nx.weakly_connected_components(graph)):
        if endpoints.isdisjoint(component):
            graph.remove_nodes_from(component)
    return graph
