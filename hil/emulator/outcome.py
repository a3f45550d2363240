"""The result of an emulated run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from controller.control import Answer, Gap
from controller.errors import InputError
from controller.network.model import NodeId
from hil.emulator.energy import EnergyCause

STEADY_STATE_ROUND = 10
"""Lifetime is estimated from this round on, when the clocks have calibrated their rates."""
QUERY_STOPPED = "the query was stopped"
"""The only reason for an early end that a scenario requests deliberately."""


@dataclass(frozen=True)
class MoteOutcome:
    """One mote's energy consumption and lifetime."""

    id: NodeId
    life_days: float
    """Capacity over mean drain from round 10 on, or from round 0 in a shorter run. Infinite on mains.

    With a solar panel, the time until that drain first empties the battery.
    """
    energy_j: Mapping[EnergyCause, float]
    """Total consumption, by cause."""
    setup_j: Mapping[EnergyCause, float]
    """Consumption before round 0, by cause."""
    by_round_j: Sequence[float] = field(default=(), repr=False)
    """Cumulative consumption at each round's start and after the last. Empty without a scenario."""

    def spent_j(self, first: int, stop: int) -> float:
        """Return the consumption in the rounds from `first` (inclusive) to `stop` (exclusive)."""
        if not 0 <= first <= stop < len(self.by_round_j):
            count = len(self.by_round_j)
            cause = f"the run has rounds 0 to {count - 1}" if count else "the run had no scenario"
            raise InputError(f"no energy is recorded for rounds {first} to {stop}: {cause}")
        return self.by_round_j[stop] - self.by_round_j[first]


class RunEvent(NamedTuple):
    """A controller event, timed in rounds of the run."""

    round: float
    """Negative during set-up."""
    kind: str
    text: str
    node: NodeId | None


class RoundSpan(NamedTuple):
    """Consecutive rounds of one query. Bounds are inclusive."""

    query: int
    first: int
    last: int


@dataclass
class Outcome:
    """The answers, energy and events of one emulated run. docs/emulation.md describes each metric."""

    columns: tuple[str, ...]
    rounds_completed: int = 0
    planned_rounds: float = math.inf
    """The lifetime that the first plan predicts."""
    bound_rounds: float = math.inf
    period_ms: int = 0
    completeness: float = 1.0
    """Fraction of the readings of live, reachable motes that reached an answer while the query ran."""
    delivered: float = 1.0
    """Fraction of `total_readings` that is in the final stored answers."""
    total_readings: int = 0
    """The readings that powered motes were due to take, for all queries."""
    undelivered_readings: int = 0
    control_energy_share: float = 0.0
    """Fraction of the energy spent on control traffic, including setup."""
    radio_on_share: float = 1.0
    """Radio duty cycle of the median mote, from round 0 on."""
    plans: int = 0
    frames: int = 0
    first_empty: NodeId | None = None
    ended_early: str | None = None
    """The reason, if the run ended before the requested round count or battery depletion."""
    interrupted: bool = False
    """Whether Ctrl-C ended the run. The answers up to that point are valid."""
    answers: list[Answer] = field(default_factory=list)
    """The newest revision of each round's answer. Empty if the answers were passed to a callback."""
    revisions: dict[tuple[int, int], int] = field(default_factory=dict)
    """The final `Answer.revision` of each revised round, by query id and epoch."""
    truncated_rounds: list[RoundSpan] = field(default_factory=list)
    """The rounds whose final answer is truncated."""
    gaps: list[Gap] = field(default_factory=list)
    """The readings that the controller has reported as permanently lost."""
    conditions: str = "ideal"
    setup_ms: float = 0.0
    """Time from power-on to round 0."""
    motes: dict[NodeId, MoteOutcome] = field(default_factory=dict)
    events: list[RunEvent] = field(default_factory=list)
    other_answers: list[Answer] = field(default_factory=list)
    """The final answers to the queries that a scenario added."""
    incomplete_rounds: list[int] = field(default_factory=list)
    """Rounds with no answer, or whose first answer lacks a live, reachable mote."""
    false_deaths: int = 0
    """Number of times that the controller declared a live, reachable mote dead."""
    unmet: list[str] = field(default_factory=list)
    """A message for each expectation of the scenario that the run did not meet."""
    notices: list[str] = field(default_factory=list)
    readings_due: float = 0.0
    """The denominator of `completeness`. If it is 0, `completeness` is 1 and is meaningless."""

    @property
    def life_days(self) -> float:
        """The shortest lifetime of any mote. Infinite if no battery drains."""
        return min((mote.life_days for mote in self.motes.values()), default=math.inf)


def merge_gaps(gaps: Iterable[Gap]) -> list[Gap]:
    """Merge the gaps of one query, mote and cause that overlap or adjoin. Order them by their start."""
    spans: dict[tuple[int, int, str], list[Gap]] = {}
    for gap in sorted(gaps, key=lambda gap: gap.first_epoch):
        earlier = spans.setdefault((gap.query, gap.address, gap.cause), [])
        if not earlier or earlier[-1].last_epoch + gap.stride < gap.first_epoch:
            earlier.append(gap)
        elif earlier[-1].last_epoch < gap.last_epoch:
            earlier[-1] = replace(earlier[-1], last_epoch=gap.last_epoch, last_ms=gap.last_ms)
    merged = (gap for group in spans.values() for gap in group)
    return sorted(merged, key=lambda gap: (gap.first_ms, gap.query, gap.address))
