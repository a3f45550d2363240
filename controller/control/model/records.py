"""The records that the controller outputs for storage."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from controller.network.model import NodeId


@dataclass(frozen=True)
class Answer:
    """The rows of one round of one query, and how complete they are."""

    query: int
    epoch: int
    """The query's round number, counted from 0."""
    time_ms: int
    """The sampling time of its readings."""
    rows: list[tuple[Any, ...]]
    sources: int
    expected: int
    truncated: bool
    """A join or grouping exceeded its capacity, so rows are missing."""
    missing: tuple[NodeId, ...] = ()
    """The motes whose readings are missing. Dead motes are listed here but not counted in `expected`."""
    provisional: bool = False
    """Published while late operands may still arrive. The round's single stored answer follows."""
    confirmed_ms: int | None = None
    """With HEARTBEAT: the round up to which all sources were heard. Later silence is presumed."""
    revision: int = 0
    """0 unless late readings have revised it. Then it is unique, and above the query's earlier revisions."""


GapCause = Literal["no_reading", "log_full", "not_returned", "operator", "firmware", "clock_step", "restore"]
GAP_CAUSES: dict[GapCause, str] = {
    "no_reading": "the mote was off, lost power, or did not have the query's current plan",
    "log_full": "the mote's log was full",
    "not_returned": "the mote did not return",
    "operator": "an operator on a mote has run without them",
    "firmware": "the mote's firmware keeps no log",
    "clock_step": "the clock has stepped, and the mote's round numbers were ambiguous until its next plan",
    "restore": "a backup was restored, and the mote no longer has them",
}


@dataclass(frozen=True)
class Gap:
    """Consecutive readings of one mote that are permanently missing from one query. Bounds are inclusive."""

    query: int
    node: NodeId
    address: int
    first_epoch: int
    last_epoch: int
    first_ms: int
    last_ms: int
    cause: GapCause
    stride: int = 1
    """The epochs from one reading to the next."""


class MoteBacklog(NamedTuple):
    """The readings that stored answers lack, and that a mote is expected to hold in its log."""

    readings: int
    since_ms: int
    """The sampling time of the oldest."""


@dataclass(frozen=True)
class Event:
    """A notification for the user, such as a mote's death, a new plan or a warning."""

    time_ms: int
    kind: str
    """One of gateway, joined, died, returned, rebooted, replaced, edited, forgotten, joining, battery, link,
    plan, query, update, gap or warning.
    """
    text: str
    node: NodeId | None = None


class JournalEntry(NamedTuple):
    """A partial result of a round that is still open, as `protocol.packets` encodes it."""

    time_ms: int
    sender: int
    body: bytes


class ArchivedRound(NamedTuple):
    """The inputs of an answered round, retained while late readings may revise its answer."""

    query: int
    epoch: int
    body: bytes
    checkpoint: str | None
    """If not None, the state of the controller's operators before this round."""


class RoundArchive(Protocol):
    """Read access to the stored `Effects.archived`, which are too many for the controller's memory."""

    def read_rounds(self, query: int, epochs: range) -> list[ArchivedRound]:
        """Return the rounds in ascending order."""

    def find_checkpoint(self, query: int, epoch: int) -> int | None:
        """Return the last epoch up to `epoch` whose round has a checkpoint."""
