"""The controller's logic, free of I/O: the emulator and the daemon both drive it with bytes and time."""

from controller.control.controller import Controller
from controller.control.effects import Effects
from controller.control.model.query_registry import RunningQuery
from controller.control.model.records import Answer, ArchivedRound, Event, Gap, JournalEntry, MoteBacklog
from controller.control.model.settings import Settings
from controller.control.plans.plan_request import PlanRequest, PlanResult

__all__ = [
    "Answer",
    "ArchivedRound",
    "Controller",
    "Effects",
    "Event",
    "Gap",
    "JournalEntry",
    "MoteBacklog",
    "PlanRequest",
    "PlanResult",
    "RunningQuery",
    "Settings",
]
