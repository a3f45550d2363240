"""The emulator's ground truth of live and reachable motes, against which answers are scored."""

import math
from bisect import bisect_right
from typing import NamedTuple

from controller.network.model import NodeId
from controller.query import Query
from hil.emulator.round_timebase import RoundTimebase
from hil.emulator.world import World

_GRACE_ROUNDS = 20
"""A death report within so many rounds of a mote's return is not false, because detection lags."""


class NetworkState(NamedTuple):
    """The nodes that have power, and those of them with a route to a gateway.

    A point of interest is in a set if any of its motes is.
    """

    powered: frozenset[NodeId]
    reachable: frozenset[NodeId]


class GroundTruth:
    """Tracks which motes are powered and reachable over time, independently of the controller.

    Fades and blockages do not count as unreachability, since the network must tolerate them.
    """

    def __init__(self, world: World, query: Query) -> None:
        self._world, network = world, world.network
        sources = {
            node
            for leaf in query.dag.vertices
            if not leaf.operands
            for node in (leaf.distributed.keys if leaf.distributed else leaf.hosts or ())
        } - set(network.bases)
        self._expected = query.expected
        self._per_source = query.expected / len(sources) if sources else 0.0
        if sources.issuperset(mote.id for mote in network.motes):
            sources |= world.addresses.keys() - network.bases
        self._sources = sources
        self._live_since: dict[NodeId, float] = {}
        self._times: list[float] = []
        self._readings: list[float] = []
        self._states: list[NetworkState] = []
        self._record_state(-math.inf, world.addresses.keys() - world.absent)

    def update_reachability(self) -> None:
        """Recompute reachability. Call it after any change of power or links."""
        world = self._world
        self._record_state(world.now, {node for node in world.addresses if world.get_board(node).powered})

    def count_readings(self, time_ms: float) -> float:
        """Return the number of readings by live, reachable motes in a round that starts at `time_ms`."""
        return self._readings[bisect_right(self._times, time_ms) - 1]

    def get_state(self, time_ms: float) -> NetworkState:
        return self._states[bisect_right(self._times, time_ms) - 1]

    def find_unpowered(self, first_ms: float, last_ms: float) -> set[NodeId]:
        """Return the nodes that had power at `last_ms`, but not throughout the time since `first_ms`."""
        states = self._states[bisect_right(self._times, first_ms) - 1 : bisect_right(self._times, last_ms)]
        return set[NodeId]().union(*(states[-1].powered - state.powered for state in states[:-1]))

    def is_stably_reachable(self, node: NodeId) -> bool:
        """Return whether `node` has been powered and reachable for more than `_GRACE_ROUNDS`."""
        world = self._world
        return self._live_since.get(node, math.inf) < world.now - _GRACE_ROUNDS * world.round_ms

    def list_unreachable(self) -> list[NodeId]:
        """Return the sources that are powered but have no route to a gateway."""
        world = self._world
        lost = self._sources - self._live_since.keys()
        return [node for node in world.addresses if node in lost and world.get_board(node).powered]

    def _record_state(self, time_ms: float, powered: set[NodeId]) -> None:
        reached = self._find_reachable(powered)
        self._live_since = {node: self._live_since.get(node, time_ms) for node in reached}
        self._times.append(time_ms)
        state = NetworkState(self._add_points(powered), self._add_points(reached))
        self._states.append(self._states[-1] if self._states[-1:] == [state] else state)
        source_count = len(self._sources & reached)
        self._readings.append(self._per_source * source_count if self._sources else self._expected)

    def _add_points(self, nodes: set[NodeId]) -> frozenset[NodeId]:
        points = self._world.network.points
        return frozenset(nodes).union(point for point in points if not nodes.isdisjoint(points[point]))

    def _find_reachable(self, powered: set[NodeId]) -> set[NodeId]:
        world = self._world
        pdr, min_quality = world.medium.pdr, max(world.network.min_link_quality - 1e-12, 1e-12)
        unvisited = {world.get_board(node).station for node in powered}
        visited = [station for station in unvisited if world.boards[station].uplink]
        unvisited.difference_update(visited)
        for current in visited:
            for neighbour in unvisited & pdr[current].keys():
                if pdr[current][neighbour] * pdr[neighbour].get(current, 0.0) >= min_quality:
                    unvisited.remove(neighbour)
                    visited.append(neighbour)
        return {world.boards[station].node.id for station in visited}


class CompletenessScore:
    """Compares delivered readings with the ground truth. An answer is due every `stride` rounds."""

    def __init__(self, truth: GroundTruth, timebase: RoundTimebase, stride: int) -> None:
        self.last_round = -1
        self.incomplete_rounds: list[int] = []
        self._truth, self._timebase, self._stride = truth, timebase, stride
        self._delivered = self.readings_due = 0.0

    @property
    def completeness(self) -> float:
        return self._delivered / self.readings_due if self.readings_due else 1.0

    def add_round(self, number: int, sources: int) -> None:
        """Count round `number` at most once, since a restored controller may answer it again."""
        if number <= self.last_round:
            return
        expected = self._truth.count_readings(self._timebase.to_time_ms(number))
        self.last_round = number
        self._delivered += sources
        self.readings_due += max(expected, sources)
        if sources < round(expected):
            self.incomplete_rounds.append(number)

    def add_unanswered(self, before: float) -> None:
        """Count the rounds earlier than `before` that were due but had no answer."""
        while self.last_round + self._stride < before:
            self.add_round(self.last_round + self._stride, 0)
