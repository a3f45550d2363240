"""The DAG that the planner gets while some sources are absent. The job itself keeps its complete DAG."""

from dataclasses import replace

from controller.network.model import Network, NodeId
from controller.planning.problem import Dag, Vertex


def remove_absent_sources(dag: Dag, network: Network) -> Dag:
    """Return `dag` without the sources that have no route, and with no inner vertex on an absent mote.

    A vertex that lacks a source goes to the base if it may, so that the controller has its inputs when the
    missing readings arrive. So does one whose only hosts are absent: the controller runs no command.
    """
    if not network.absent:
        return dag
    unrouted = network.absent.intersection(network.unreachable)
    present = (*network.bases, *(mote.id for mote in network.motes if mote.id not in network.absent))
    feeds_mote = _find_inputs_of_motes(dag, network)
    vertices: dict[str, Vertex] = {}
    incomplete: set[str] = set()
    for vertex in dag.order:
        sources = vertex.distributed.keys if vertex.distributed else () if vertex.operands else vertex.hosts
        if not (network.absent.isdisjoint(sources or ()) and incomplete.isdisjoint(vertex.operands)):
            incomplete.add(vertex.id)
        if sources and unrouted.issuperset(sources):
            continue
        if value := vertex.distributed:
            keys = {source: key for source, key in value.keys.items() if source not in unrouted}
            vertex = replace(vertex, distributed=replace(value, keys=keys))
        elif not sources and vertex.id != dag.root:
            at_base = vertex.hosts is None and vertex.id in incomplete and vertex.id not in feeds_mote
            hosts = () if at_base else _filter_hosts(vertex.hosts or present, network)
            vertex = replace(vertex, hosts=hosts or network.bases)
        vertices[vertex.id] = replace(vertex, operands=tuple(filter(vertices.__contains__, vertex.operands)))
    return replace(dag, vertices=tuple(vertices.values()))


def is_pinned_to_motes(vertex: Vertex, network: Network) -> bool:
    """Return whether `vertex` has operands and only motes as hosts: an action or a custom operator."""
    return bool(vertex.operands and vertex.hosts and set(network.bases).isdisjoint(vertex.hosts))


def _filter_hosts(hosts: tuple[NodeId, ...], network: Network) -> tuple[NodeId, ...]:
    return tuple(host for host in hosts if host not in network.absent)


def _find_inputs_of_motes(dag: Dag, network: Network) -> set[str]:
    """Return the vertices whose values are needed, directly or not, by a vertex that a mote must run."""
    inputs: set[str] = set()
    for vertex in reversed(dag.order):
        runs_on_mote = is_pinned_to_motes(vertex, network) and _filter_hosts(vertex.hosts or (), network)
        if runs_on_mote or vertex.id in inputs:
            inputs.update(vertex.operands)
    return inputs
