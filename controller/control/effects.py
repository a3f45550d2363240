"""The controller's outputs, which its caller stores, sends or executes."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from controller.control.model.records import Answer, ArchivedRound, Event, Gap, JournalEntry
from controller.control.plans.plan_request import PlanRequest


@dataclass
class Effects:
    """If `has_writes`, store the records and `Controller.get_progress()` in one transaction, with
    `Controller.create_snapshot()` if `must_save`. Only then send `frames`: they acknowledge the stored data.
    """

    frames: list[tuple[Hashable, bytes]] = field(default_factory=list)
    """Pairs of connection name and frame."""
    answers: list[Answer] = field(default_factory=list)
    revisions: list[Answer] = field(default_factory=list)
    """Each replaces the stored answer of its round, or is the first answer of a round that was skipped."""
    provisional: list[Answer] = field(default_factory=list)
    """Provisional answers, which are published but never stored."""
    events: list[Event] = field(default_factory=list)
    journal: list[JournalEntry] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    archived: list[ArchivedRound] = field(default_factory=list)
    released: list[tuple[int, range]] = field(default_factory=list)
    """The query ids and epochs of the archived rounds that are no longer needed."""
    must_save: bool = False
    plan_request: PlanRequest | None = None
    """Call it, in a thread if I/O must not stall, and pass the result to `Controller.on_plan_result`."""

    @property
    def has_writes(self) -> bool:
        records = self.answers, self.revisions, self.events, self.journal, self.gaps
        return self.must_save or any((*records, self.archived, self.released))
