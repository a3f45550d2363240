"""Duplicate address detection: a second board with a mote's address is a replacement or a duplicate.

A board generates an install id when it is flashed. A board with a new install id is tentative: it is a
duplicate if the known mote is heard again, and the replacement if that mote stays silent.
"""

from dataclasses import dataclass, field

from controller.control.model import events
from controller.control.model.mote import Mote
from protocol.messages import Description, Report, SurveyResult

BoardMessage = Report | Description | SurveyResult
"""The messages that carry an install id."""

_MAX_MESSAGES = 8
_MAX_DUPLICATES = 4


@dataclass
class ConflictCandidate:
    """A tentative board that uses the address of a known mote."""

    install_id: int
    since_ms: int
    messages: list[BoardMessage] = field(default_factory=list)
    """Its buffered messages, which are applied if it becomes the replacement."""

    @property
    def chip_id(self) -> str:
        descriptions = (message for message in self.messages if isinstance(message, Description))
        return next((description.board.hex() for description in descriptions), "")

    @property
    def report(self) -> Report | None:
        return next((message for message in reversed(self.messages) if isinstance(message, Report)), None)


class AddressConflicts:
    """The tentative boards and the confirmed duplicates, by address."""

    def __init__(self, bus: events.EventBus) -> None:
        self.candidates: dict[int, ConflictCandidate] = {}
        self._duplicates: dict[int, list[int]] = {}
        bus.subscribe(events.MoteForgotten, self._on_forgotten)
        bus.subscribe(events.ClockStepped, self._on_clock_step)

    def is_duplicate(self, mote: Mote, install_id: int) -> bool:
        return mote.alive and install_id in self._duplicates.get(mote.address, ())

    def add_candidate_message(self, address: int, message: BoardMessage, now: int) -> None:
        candidate = self.candidates.get(address)
        if candidate is None or candidate.install_id != message.install_id:
            candidate = self.candidates[address] = ConflictCandidate(message.install_id, now)
        candidate.messages = [*candidate.messages[1 - _MAX_MESSAGES :], message]

    def reject_candidate(self, address: int) -> ConflictCandidate:
        """Mark the candidate for `address` as a duplicate, and return it."""
        candidate, earlier = self.candidates.pop(address), self._duplicates.get(address, [])
        self._duplicates[address] = [*earlier[1 - _MAX_DUPLICATES :], candidate.install_id]
        return candidate

    def accept_candidate(self, address: int) -> ConflictCandidate:
        self._duplicates.pop(address, None)
        return self.candidates.pop(address)

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        for candidate in self.candidates.values():
            candidate.since_ms += event.step_ms

    def _on_forgotten(self, event: events.MoteForgotten) -> None:
        self.candidates.pop(event.mote.address, None)
        self._duplicates.pop(event.mote.address, None)
