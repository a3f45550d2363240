"""Planner input: expression DAGs (section 3.3) or plain demands (section 5), and the limits."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

from controller.network.model import NodeId
from controller.planning.costs import Costs

NO_ROWS = object()
"""The key of a source that adds no row. It still needs an edge of the tree, and so at least one packet."""


@dataclass(frozen=True, eq=False)
class DistributedValue:
    """A value produced as one partial result per source. Any mote on the route may merge them.

    Merging combines rows with the same group key, so the merged size follows from the sources' keys.
    An ungrouped aggregate has one key and `rows_per_key` 1; plain rows have one key per source.
    """

    keys: Mapping[NodeId, Hashable]
    """Each source, and the part of its group key that is known before sampling."""
    rows_per_source: int = 1
    rows_per_key: int = 1
    row_bytes: int = 1
    header_bytes: int = 0
    payload_bytes: int = 1
    """Payload capacity of one packet."""

    def count_bytes(self, sources: Iterable[NodeId]) -> int:
        sources_by_key = Counter(self.keys[source] for source in sources)
        del sources_by_key[NO_ROWS]
        rows = sum(min(count * self.rows_per_source, self.rows_per_key) for count in sources_by_key.values())
        return self.header_bytes + rows * self.row_bytes

    def count_packets(self, sources: Iterable[NodeId]) -> int:
        return max(1, -(-self.count_bytes(sources) // self.payload_bytes))


@dataclass(frozen=True)
class Vertex:
    """An operator, a reading or a constant, with the size of its value."""

    id: str
    size: int
    """In packets. For a distributed vertex, the size of one source's partial result."""
    operands: tuple[str, ...] = ()
    hosts: tuple[NodeId, ...] | None = None
    """Candidate nodes or points of interest; None for a free vertex. A free leaf is a constant."""
    stateful: bool = False
    """A stateful vertex keeps state between rounds, so it has the same host in every variant."""
    distributed: DistributedValue | None = None
    """Set on a leaf that runs at each of its sources. Each consumer needs all the partial results."""


@dataclass(frozen=True)
class Dag:
    """A query's operators, and the operands that flow between them.

    The graph is acyclic, and the root depends on every vertex. The root is hosted at the base.
    """

    root: str
    vertices: tuple[Vertex, ...]
    load_limit: int | None = None
    """Maximum number of vertices per mote. Bases have no limit."""

    @cached_property
    def by_id(self) -> dict[str, Vertex]:
        return {vertex.id: vertex for vertex in self.vertices}

    @cached_property
    def order(self) -> tuple[Vertex, ...]:
        """The vertices in topological order, operands first."""
        sorter = TopologicalSorter({vertex.id: vertex.operands for vertex in self.vertices})
        return tuple(self.by_id[name] for name in sorter.static_order())

    @cached_property
    def consumers(self) -> dict[str, list[str]]:
        consumers: dict[str, list[str]] = {vertex.id: [] for vertex in self.vertices}
        for vertex in self.vertices:
            for operand in dict.fromkeys(vertex.operands):
                consumers[operand].append(vertex.id)
        return consumers


@dataclass(frozen=True)
class Demand:
    """Traffic of `packets` per round from `source` to `destination`, with no operator between.

    Either endpoint may be a point of interest. Traffic addressed to a base may end at any base.
    """

    source: NodeId
    destination: NodeId
    packets: float


@dataclass(frozen=True)
class Job:
    """One query, or one set of demands, and how often it runs."""

    work: Dag | tuple[Demand, ...]
    every: int = 1
    """The job runs once per this many rounds, starting with the first round."""


@dataclass(frozen=True)
class Limits:
    """Plan limits imposed by mote memory and by the sample period."""

    variants: int = 32
    """Maximum number of variants per job."""
    depth: int = 16
    """Maximum hops from a source to the base; raised to twice the network's depth if lower."""
    transfers: int = 400
    """Maximum sends and receives in one mote's table, over all jobs and variants."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Jobs that share the batteries of one network."""

    costs: Costs
    jobs: tuple[Job, ...]
    limits: Limits = Limits()
