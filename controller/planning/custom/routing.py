"""Validation of the paths and trees that a strategy function proposes, and their conversion to routes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from reprlib import repr as abbreviate
from typing import Any

import numpy as np

from controller.network.ids import format_list
from controller.network.model import Network, NodeId
from controller.planning.custom.interface import ProposalError
from controller.planning.custom.values import require_mapping, require_node, require_weight
from controller.planning.explain import format_path
from controller.planning.plan import Route
from controller.planning.problem import DistributedValue

NodePath = tuple[NodeId, ...]
WeightedRoutes = dict[tuple[Route, ...], float]
"""Alternative sets of routes that rotate, with their weights."""


@dataclass(frozen=True)
class Flow:
    """Packets that must travel from any one of `sources` to any one of `destinations`."""

    sources: tuple[NodeId, ...]
    destinations: tuple[NodeId, ...]
    packets: float

    @property
    def needs_route(self) -> bool:
        return self.packets > 0 and set(self.sources).isdisjoint(self.destinations)

    def __str__(self) -> str:
        source, destination = (" or ".join(map(repr, ids)) for ids in (self.sources, self.destinations))
        return f"from {source} to {destination}"


@dataclass(frozen=True)
class Traffic:
    """The flows of one vertex or one demand."""

    subject: str
    """Its name in error messages."""
    vertex: str
    """`Route.vertex`."""
    flows: tuple[Flow, ...]
    distributed: DistributedValue | None = None


class RouteValidator:
    """Checks paths and trees against the links of one network."""

    def __init__(self, network: Network) -> None:
        self._network = network
        ids, links = [node.id for node in network.nodes], network.usable
        ends = zip(links.sender.tolist(), links.receiver.tolist(), strict=True)
        self._arcs = {(ids[sender], ids[receiver]) for sender, receiver in ends}

    def convert_paths(self, traffic: Traffic, value: object) -> list[WeightedRoutes]:
        """Return the alternatives of each flow. `value` is a `PathSet`."""
        by_source = defaultdict(list)
        for flow in traffic.flows:
            for source in flow.sources:
                by_source[source].append(flow)
        weights: dict[Flow, WeightedRoutes] = {t: {} for t in traffic.flows if t.needs_route}
        for path, weight in self._parse_paths(value, traffic.subject):
            subject = f"{traffic.subject}, path {format_path(path)}"
            matches = [t for t in by_source.get(path[0], ()) if path[-1] in t.destinations]
            if not matches:
                raise ProposalError(f"{subject}: {_describe_wrong_ends(traffic, by_source.get(path[0]))}")
            flow = matches[0]
            self._check_path(path, flow, subject)
            if flow.needs_route and weight:
                routes = (Route(traffic.vertex, path, flow.packets),)
                weights[flow][routes] = weights[flow].get(routes, 0.0) + weight
        for flow, alternatives in weights.items():
            if not alternatives:
                raise ProposalError(f"{traffic.subject} has no path {flow}")
        return list(weights.values())

    def convert_tree(self, traffic: Traffic, value: object) -> list[WeightedRoutes]:
        """Return the routes that follow the parents in `value`. Nodes without traffic are ignored."""
        subject = f"the tree of {traffic.subject}"
        parents = require_mapping(value, subject)
        paths = {t: self._follow_parents(parents, t, subject) for t in traffic.flows if t.needs_route}
        if traffic.distributed is None:
            return [{(Route(traffic.vertex, path, t.packets),): 1.0} for t, path in paths.items()]
        subtree_sources = defaultdict(list)
        for path in paths.values():
            for edge in pairwise(path):
                subtree_sources[edge].append(path[0])
        routes = tuple(
            Route(traffic.vertex, edge, traffic.distributed.count_packets(sources), merged=True)
            for edge, sources in subtree_sources.items()
        )
        return [{routes: 1.0}] if routes else []

    def _parse_paths(self, value: Any, subject: str) -> list[tuple[NodePath, float]]:
        pairs: Iterable[tuple[Any, object]]
        if isinstance(value, Mapping):
            pairs = value.items()
        elif _is_sequence(value) and all(map(_is_sequence, value)):
            pairs = ((path, 1) for path in value)
        else:
            pairs = [(value, 1)]
        paths = []
        for path, weight in pairs:
            if not _is_sequence(path) or not len(path):
                raise ProposalError(f"{subject}: a path is a list of node ids, not {abbreviate(path)}")
            location = f"{subject}, path {format_path(path)}"
            nodes = tuple(require_node(self._network, node, location) for node in path)
            paths.append((nodes, require_weight(weight, location)))
        return paths

    def _follow_parents(self, parents: Mapping[NodeId, object], flow: Flow, subject: str) -> NodePath:
        node = next((source for source in flow.sources if source in parents), flow.sources[0])
        path = [node]
        while node not in flow.destinations:
            if node not in parents:
                raise ProposalError(f"{subject}: node {node!r} has no parent, on the path {flow}")
            node = require_node(self._network, parents[node], f"{subject}, parent of {node!r}")
            if node in path:
                raise ProposalError(
                    f"{subject} has the cycle {format_path([*path[path.index(node) :], node])}"
                )
            path.append(node)
        self._check_path(tuple(path), flow, subject)
        return tuple(path)

    def _check_path(self, path: NodePath, flow: Flow, subject: str) -> None:
        bases = self._network.bases
        if len(set(path)) < len(path):
            repeated = next(node for node in path if path.count(node) > 1)
            raise ProposalError(f"{subject}: node {repeated!r} occurs twice")
        for hop in pairwise(path):
            if hop[0] in bases and hop[1] in bases:
                raise ProposalError(f"{subject}: the hop {format_path(hop)} is from a base to a base")
            if hop not in self._arcs:
                raise ProposalError(f"{subject}: the hop {format_path(hop)} is not a usable link")
        for base in (node for node in path[1:-1] if node in bases):
            if base in flow.destinations:
                raise ProposalError(f"{subject}: it must end at the first base that it reaches, {base!r}")
            if not self._network.base_relays:
                raise ProposalError(f"{subject}: it passes through base {base!r}, but base_relays is false")


def _is_sequence(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _describe_wrong_ends(traffic: Traffic, from_same_source: Sequence[Flow] | None) -> str:
    if not traffic.flows:
        return "there is no value to send"
    if from_same_source:
        verb, ends = "end", [node for flow in from_same_source for node in flow.destinations]
    else:
        verb, ends = "start", list(dict.fromkeys(node for t in traffic.flows for node in t.sources))
    return f"it must {verb} at {'one of ' * (len(ends) > 1)}{format_list(ends)}"
