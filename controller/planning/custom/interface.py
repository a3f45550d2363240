"""The argument and the result of a strategy function. docs/python.md describes them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import networkx as nx

from controller.network.model import NodeId


@dataclass(frozen=True)
class VertexInfo:
    """A vertex of a DAG, as a strategy function sees it."""

    size: int
    """In packets. For a distributed vertex, the size of one source's partial result."""
    operands: tuple[str, ...]
    consumers: tuple[str, ...]
    hosts: tuple[NodeId, ...]
    """The candidate hosts, with the first base for all bases. Empty for a distributed vertex."""
    sources: tuple[NodeId, ...]
    """The motes that each produce a partial result of a distributed vertex; otherwise empty."""
    stateful: bool
    every: int
    """The vertex runs once per this many rounds."""


@dataclass(frozen=True)
class DemandInfo:
    """Traffic of `packets` per round from any one of `sources` to any one of `destinations`."""

    sources: tuple[NodeId, ...]
    destinations: tuple[NodeId, ...]
    packets: float


@dataclass(frozen=True, eq=False)
class StrategyInput:
    """The argument of a strategy function: the network, and all the work to plan on it."""

    graph: nx.DiGraph
    """The usable links. The function may modify it."""
    bases: tuple[NodeId, ...]
    base_relays: bool
    vertices: Mapping[str, VertexInfo]
    """The vertices of all jobs by name, operands first."""
    demands: tuple[DemandInfo, ...]
    load_limit: int | None


PathSet = Sequence[NodeId] | Sequence[Sequence[NodeId]] | Mapping[tuple[NodeId, ...], float]
"""One path, a list of paths, or paths with their weights."""


@dataclass(frozen=True)
class Proposal:
    """The result of a strategy function. Keys are vertex names, or indices into `StrategyInput.demands`.

    If `paths` and `trees` are both None, strategy `best` routes the placement.
    """

    placement: Mapping[str, NodeId] = field(default_factory=dict)
    paths: Mapping[str, PathSet] | Mapping[int, PathSet] | None = None
    trees: Mapping[str, Mapping[NodeId, NodeId]] | Mapping[int, Mapping[NodeId, NodeId]] | None = None
    """Each node's parent. The partial results of a distributed vertex merge at each hop."""
    weight: float = 1
    """The proposal's relative share of the rounds, if the function returns several."""


StrategyFunction = Callable[[StrategyInput], Proposal | Sequence[Proposal]]


class ProposalError(Exception):
    """A strategy function's result is invalid.

    It is not an `InputError`, which the controller would handle by suspending the query.
    """
