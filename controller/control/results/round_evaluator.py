"""Evaluate a round at the controller: its partial results, missing sources and remaining operators."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from controller.control.model.records import JournalEntry
from controller.control.results.heartbeat_tracker import LeafSource
from controller.control.results.operator_state import OperatorState
from controller.deployment.tables import ScheduledJob
from controller.network.model import NodeId
from protocol.machine import TIME
from protocol.operators import Operator
from protocol.packets import PartialResult
from protocol.wire import FormatError


class _ControllerIO:
    """The operators' I/O interface at the controller, which has no sensors and no actuators."""

    def __init__(self, round: int, time_ms: int) -> None:
        self.round, self._time_ms = round, time_ms

    def read(self, name: str) -> float | None:
        return self._time_ms // 1000 if name == TIME else None

    def count_events(self, name: str) -> int:
        return 0

    def run_command(self, name: str, argument: float | None) -> None:
        pass

    def call_operator(self, name: str, arguments: list[float | None]) -> None:
        return None


class SeriesId(NamedTuple):
    """The outputs of one channel that the mote `address` keeps in its log."""

    channel: int
    address: int


class SilenceVerdict(NamedTuple):
    """Under HEARTBEAT, how the absent sources of a round were judged when it was first answered."""

    missing: frozenset[int]
    confirmed_ms: int


@dataclass
class OpenRound:
    """The partial results received for a round that is yet to be answered or revised."""

    local_vertices: frozenset[str]
    """The vertices that the plan runs at the controller."""
    partials: dict[int, list[PartialResult]] = field(default_factory=lambda: defaultdict(list))
    """Partial results by channel. No two of one channel share a source."""
    sources: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    """By channel, the sources that `partials` cover."""
    unjournaled: list[JournalEntry] = field(default_factory=list)
    checked: bool = False
    """Whether its slots have ended, and the sources that missed them have been recorded."""
    is_reopened: bool = False
    """Whether it is past its first answer, or was skipped."""
    verdict: SilenceVerdict | None = None

    def add_partial(self, partial: PartialResult) -> bool:
        """Add `partial`, replacing overlapping ones with fewer sources. Return False if it adds nothing."""
        stored, covered = self.partials[partial.channel], self.sources[partial.channel]
        if not covered.isdisjoint(partial.sources) or (stored and not partial.sources):
            sources = set(partial.sources)
            overlapping = [other for other in stored if not sources.isdisjoint(other.sources)]
            if len(sources) <= sum(len(old.sources) for old in overlapping):
                return False
            for old in overlapping:
                stored.remove(old)
                covered.difference_update(old.sources)
        stored.append(partial)
        covered.update(partial.sources)
        return True


class MissingInput(NamedTuple):
    """The sources that are missing from one input of the controller."""

    vertex: str
    addresses: frozenset[int]
    awaited: bool
    """False once an operator has run on a mote without them, since it will not run again."""


class RoundEvaluator:
    """Completes the rounds of one job, running the operators that motes skipped for lack of inputs."""

    def __init__(
        self, job: ScheduledJob, first_round: int, addresses: Mapping[NodeId, int], base: NodeId
    ) -> None:
        self._job, self._first_round, self._addresses, self._base = job, first_round, addresses, base
        self._operators: dict[str, Operator] = {}

    @cached_property
    def sources(self) -> dict[str, frozenset[int]]:
        """Source addresses by vertex."""
        get_address = self._addresses.__getitem__
        return {name: frozenset(map(get_address, nodes)) for name, nodes in self._job.sources.items()}

    @cached_property
    def _leaves(self) -> dict[str, tuple[str, ...]]:
        """By vertex, the leaves below it, repeated once for each path."""
        leaves: dict[str, tuple[str, ...]] = {}
        for vertex in self._job.bundle.dag.order:
            below = tuple(leaf for operand in vertex.operands for leaf in leaves[operand])
            leaves[vertex.id] = below or (vertex.id,)
        return leaves

    @cached_property
    def _state_names(self) -> dict[str, int]:
        """State names by stateful vertex, excluding the leaves that run at their sources."""
        job = self._job
        inner = (vertex for vertex in job.bundle.dag.order if vertex.operands or not job.sources[vertex.id])
        stateful = (vertex.id for vertex in inner if vertex.stateful)
        return {name: job.compute_state_key(name, self._base) for name in stateful}

    @cached_property
    def _hosts(self) -> dict[int, int | None]:
        """The hosts by state name, as in `OperatorState.hosts`."""
        return {name: self.get_host(vertex) for vertex, name in self._state_names.items()}

    @cached_property
    def delta_hosts(self) -> dict[str, int | None]:
        """The host of each DELTA on motes that feeds an operator which backfill cannot run again.

        It is None for a leaf, which has several.
        """
        bundle, hosts = self._job.bundle, dict[str, int | None]()
        programs = bundle.programs
        fixed = [
            name for name in programs if not bundle.is_portable(name) and self.get_host(name) is not None
        ]
        for name in (name for name in programs if "delta" in programs[name].stage.ops):
            if any(other != name and self.depends_on(other, name) for other in fixed):
                hosts[name] = None if programs[name].stage.sources else self.get_host(name)
        return hosts

    @cached_property
    def signature(self) -> object:
        """Equal for two plans of one job if either can evaluate the rounds of the other."""
        job = self._job
        fixed = {name: self.get_host(name) for name in job.channels if not job.bundle.is_portable(name)}
        return self.sources, self._hosts, fixed

    @property
    def is_stateful(self) -> bool:
        return bool(self._state_names)

    def get_all_sources(self) -> set[LeafSource]:
        root = self._job.bundle.dag.root
        return set(self.iter_leaf_sources(root, self.sources[root]))

    def iter_leaf_sources(self, vertex: str, addresses: Iterable[int]) -> Iterator[LeafSource]:
        """Pair each of `addresses` with each leaf through which it contributes to `vertex`."""
        for leaf in self._leaves[vertex]:
            yield from ((leaf, address) for address in self.sources[leaf].intersection(addresses))

    def get_present(self, open_round: OpenRound, vertex: str) -> set[int]:
        """Return the motes whose readings contribute to `vertex` through at least one leaf."""
        needed = self._find_dependencies(open_round, [vertex])
        arrived = (name for name in needed if not self._is_local(open_round, name))
        return set[int]().union(*(open_round.sources[self._job.channels[name]] for name in arrived))

    def iter_missing_inputs(self, open_round: OpenRound, vertex: str) -> Iterator[MissingInput]:
        """Yield the incomplete inputs on which the value of `vertex` depends."""
        for name in self._find_dependencies(open_round, [vertex]):
            channel = self._job.channels[name]
            if self._is_local(open_round, name):
                continue
            if absent := self.sources[name] - open_round.sources[channel]:
                has_run = self._job.bundle.dag.by_id[name].operands and open_round.partials[channel]
                yield MissingInput(name, absent, not has_run)

    def get_missing(self, open_round: OpenRound, vertex: str) -> set[int]:
        return set[int]().union(*(entry.addresses for entry in self.iter_missing_inputs(open_round, vertex)))

    def evaluate_round(self, open_round: OpenRound, number: int, state: OperatorState) -> list[bytes]:
        """Return the operand of each output in round `number`, and advance `state`."""
        job, bundle, epoch = self._job, self._job.bundle, number - self._first_round
        io = _ControllerIO(epoch, number * job.period_ms)
        needed = self._find_dependencies(open_round, list(bundle.outputs))
        names, sources = self._state_names, self.sources[bundle.dag.root]
        complete = not names or state.begin_round(epoch, bundle.stride, self._hosts, sources)
        values: dict[str, list[bytes]] = {}
        for vertex in (vertex for vertex in bundle.dag.order if vertex.id in needed):
            if not self._is_local(open_round, vertex.id):
                partials = sorted(open_round.partials[job.channels[vertex.id]], key=attrgetter("origin"))
                values[vertex.id] = [partial.operand for partial in partials]
                continue
            operator, inputs = self._get_operator(vertex.id), [values[operand] for operand in vertex.operands]
            if vertex.id in names:
                operator.set_state(state.states[names[vertex.id]])
            if not complete:
                operator.reset_deltas()
            try:
                values[vertex.id] = [operator.run(inputs, io)]
            except FormatError:  # Possible only if a mote has the key and runs other firmware.
                values[vertex.id] = [operator.run([[] for _ in inputs], io)]
        return [values[output][0] for output in bundle.outputs]

    def get_host(self, vertex: str) -> int | None:
        """Return the node that runs `vertex` in every round; None for the controller, or for several."""
        job = self._job
        if vertex in job.assignments.get_controller_vertices(0) or vertex not in job.plan.placement:
            return None
        return self._addresses[job.plan.placement[vertex]]

    def depends_on(self, vertex: str, operand: str) -> bool:
        operands = self._job.bundle.dag.by_id[vertex].operands
        return vertex == operand or any(self.depends_on(other, operand) for other in operands)

    def _get_operator(self, vertex: str) -> Operator:
        if vertex not in self._operators:
            self._operators[vertex] = Operator(self._job.bundle.get_code(vertex, self._base))
        return self._operators[vertex]

    def _is_local(self, open_round: OpenRound, name: str) -> bool:
        if name in open_round.local_vertices:
            return True
        return not open_round.partials[self._job.channels[name]] and self._job.bundle.is_portable(name)

    def _find_dependencies(self, open_round: OpenRound, vertices: list[str]) -> set[str]:
        needed = set(vertices)
        while vertices:
            name = vertices.pop()
            if self._is_local(open_round, name):
                unvisited = set(self._job.bundle.dag.by_id[name].operands) - needed
                needed |= unvisited
                vertices += unvisited
        return needed
