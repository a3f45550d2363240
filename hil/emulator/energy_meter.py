"""Sample the motes' energy consumption at round boundaries."""

import math
from array import array
from typing import NamedTuple

from controller.network.model import NodeId
from hil.emulator.board import Board
from hil.emulator.energy import EnergyCause
from hil.emulator.outcome import STEADY_STATE_ROUND, MoteOutcome
from hil.emulator.solar_panel import DAY_MS, estimate_life_days
from hil.emulator.world import World


class _Sample(NamedTuple):
    time_ms: float
    energy_j: dict[NodeId, dict[EnergyCause, float]]
    radio_on_ms: dict[NodeId, float]


class EnergyMeter:
    """Records each mote's energy consumption, and estimates its lifetime from that.

    It samples at round 0, at `STEADY_STATE_ROUND` and after `rounds`, or at every round if `every_round`.
    """

    def __init__(self, world: World, rounds: int | None, every_round: bool) -> None:
        self.next_round: float = 0
        """The round at whose start `record_round` must be called."""
        self.depleted_ms: dict[NodeId, float] = {}
        """The time at which each battery was first empty."""
        self._world, self._rounds, self._every_round = world, rounds or math.inf, every_round
        excluded = {*world.network.bases} | ({*world.network.unreachable} - world.absent)
        self._boards = {node: world.get_board(node) for node in world.addresses if node not in excluded}
        self._battery_j = {node: board.capacity_j for node, board in self._boards.items()}
        self._by_round_j = {node: array("d") for node in self._boards}
        self._samples: dict[float, _Sample] = {}

    def record_round(self) -> None:
        round, marks = self.next_round, (0, STEADY_STATE_ROUND, self._rounds)
        if round in marks:
            self._samples[round] = self._take_sample()
        if self._every_round:
            for node, board in self._boards.items():
                board.update_ledger()
                self._by_round_j[node].append(sum(board.energy_j.values()))
        next_mark = min((mark for mark in marks if mark > round), default=math.inf)
        next_round = round + 1 if self._every_round else next_mark
        self.next_round = next_round if next_round <= self._rounds else math.inf

    def build_mote_outcomes(self) -> dict[NodeId, MoteOutcome]:
        final = self._take_sample()
        first, last = self._samples.get(0, final), self._samples.get(self._rounds, final)
        steady = self._samples.get(STEADY_STATE_ROUND, first) if self._rounds > STEADY_STATE_ROUND else first
        outcomes = {}
        for node, board in self._boards.items():
            since = steady if self.depleted_ms.get(node, math.inf) > steady.time_ms else first
            life_days = self._estimate_life_days(board, since, last)
            total_j, setup_j = final.energy_j[node], first.energy_j[node]
            outcomes[node] = MoteOutcome(node, life_days, total_j, setup_j, self._by_round_j[node])
        return outcomes

    def compute_duty_cycle(self) -> float:
        """Return the fraction of the time since round 0 for which the median mote's radio was on."""
        final = self._take_sample()
        first = self._samples.get(0, final)
        if final.time_ms <= first.time_ms or not any(board.hardware for board in self._boards.values()):
            return 1.0
        on_ms = sorted(final.radio_on_ms[node] - first.radio_on_ms[node] for node in self._boards)
        return on_ms[len(on_ms) // 2] / (final.time_ms - first.time_ms)

    def _estimate_life_days(self, board: Board, since: _Sample, until: _Sample) -> float:
        node, depleted_ms = board.node.id, self.depleted_ms.get(board.node.id, math.inf)
        # The battery was depleted during setup, or at a time that the mean drain and harvest do not give.
        if depleted_ms <= since.time_ms or (board.harvest_w and math.isfinite(depleted_ms)):
            return depleted_ms / DAY_MS
        spent_j = sum(until.energy_j[node].values()) - sum(since.energy_j[node].values())
        span_ms = (until.time_ms if board.powered else min(until.time_ms, depleted_ms)) - since.time_ms
        is_draining = spent_j > 0 and span_ms > 0
        if is_draining and board.harvest_w:
            return estimate_life_days(self._battery_j[node], 1000 * spent_j / span_ms, board.harvest_w)
        return self._battery_j[node] / spent_j * span_ms / DAY_MS if is_draining else math.inf

    def _take_sample(self) -> _Sample:
        for board in self._boards.values():
            board.update_ledger()
        return _Sample(
            self._world.now,
            {node: dict(board.energy_j) for node, board in self._boards.items()},
            {node: board.radio_on_ms for node, board in self._boards.items()},
        )
