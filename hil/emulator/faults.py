"""The event types of a scenario file and their keys. `hil.emulator.fault_injector` applies them."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from controller.files.documents import Entry, Integer, Number
from controller.network.schema import Id, IdList, Positive, Ratio

MAX_OCCURRENCES = 100_000
_MAX_JUMP_S = 50 * 365 * 86_400  # The controller's clock starts in 2026, and cannot show a time before 1970.

_Time = Annotated[Number, Field(ge=0, le=1e9)]
_Rounds = Annotated[Number, Field(gt=0, le=1e9)]
_Text = Annotated[str, Field(min_length=1)]
_CaseFolded = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Fault(Entry):
    """Base class of scenario events, with their timing keys."""

    allows_duration: ClassVar[bool] = False

    do: str
    round: _Time | None = None
    at_s: _Time | None = None
    """Seconds after power-on, for events that precede the query's round 0."""
    lasts: _Rounds | None = Field(default=None, alias="for")
    every: _Rounds | None = None
    repeat: Annotated[Integer, Field(ge=1, le=MAX_OCCURRENCES)] = 1

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if (self.round is None) == (self.at_s is None):
            raise ValueError("give either 'round' or 'at_s'")
        if self.round is None and (self.lasts or self.every):
            raise ValueError("'for' and 'every' count rounds, so they require 'round'")
        if (self.repeat > 1) != bool(self.every):
            raise ValueError("'every' and a 'repeat' of 2 or more require each other")
        if self.lasts and not self.allows_duration:
            raise ValueError("'for' is valid only for link, off, twin and a controller's stop")
        if self.lasts and self.every and self.lasts >= self.every:
            raise ValueError("'for' must be less than 'every'")
        return self


class MoteFault(Fault):
    """An event that affects one board."""

    mote: Id


class LinkChange(Fault):
    """Set a link's PDR. `pdr` is from the first mote to the second, and the default for `back`."""

    allows_duration = True
    between: Annotated[list[Id], Field(max_length=2, min_length=1)]
    pdr: Ratio
    back: Ratio | None = None


class PowerOff(MoteFault):
    """Cut the board's power."""

    allows_duration = True


class PowerOn(MoteFault):
    """Restore the board's power. Has no effect on a powered board."""


class BoardReset(MoteFault):
    """Restart the board, if it is powered."""


class BoardReplacement(MoteFault):
    """Replace the board by a newly flashed one with the same id."""


class BatteryChange(MoteFault):
    """Replace the battery, which power-cycles the board."""

    energy_j: Positive | None = None


class MoteMove(MoteFault):
    """Relocate the board, so that it has links only to the nodes in `near`."""

    near: IdList
    pdr: Ratio = 1.0


class MoteAddition(MoteFault):
    """Add a board. One that the network file lists is absent until then, and by default has its links."""

    near: IdList | None = None
    pdr: Ratio = 1.0

    @model_validator(mode="after")
    def _check_no_repeat(self) -> Self:
        if self.repeat > 1:
            raise ValueError("a mote can be added only once")
        return self


class DuplicateBoard(MoteFault):
    """Start a second board with the same id, by default next to the original."""

    allows_duration = True
    near: IdList | None = None
    pdr: Ratio = 1.0


class BoardOverride(MoteFault):
    """Override properties of the board's profile."""

    turnaround_ms: Annotated[Number, Field(ge=0, le=60_000)] | None = None
    unicast: bool | None = None
    gauge: bool | None = None
    firmware: Annotated[Integer, Field(ge=0, le=0xFFFF)] | None = None


class EventTrigger(MoteFault):
    """Fire the event that `ON EVENT name` waits for."""

    name: _Text


class ControllerFault(Fault):
    """Stop, start, back up, restore or wipe the controller. `radio` is its profile from the next start."""

    allows_duration = True
    state: Annotated[Literal["stop", "start", "backup", "restore", "wipe"], _CaseFolded]
    radio: Any = None

    @model_validator(mode="after")
    def _check_duration(self) -> Self:
        if self.lasts and self.state != "stop":
            raise ValueError(f"'for' is valid only for the controller state 'stop', not {self.state!r}")
        return self


class ClockJump(Fault):
    """Step the wall clock of the controller's host by `by_s` seconds."""

    by_s: Annotated[Number, Field(ge=-_MAX_JUMP_S, le=_MAX_JUMP_S)]


class QueryChange(Fault):
    """Add the query `sql`, or stop the query with the id `stop`. The run's main query has id 1."""

    sql: _Text | None = None
    stop: Annotated[Integer, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _check_sql_or_stop(self) -> Self:
        if (self.sql is None) == (self.stop is None):
            raise ValueError("give either 'sql' or 'stop'")
        return self


class PlannerFault(Fault):
    """Make the next `failures` planner runs fail."""

    failures: Annotated[Integer, Field(ge=1)] = 1


class ForeignNetwork(Fault):
    """Start an interfering copy of the network, with another key and the same query.

    Each copied board has links of `pdr` to its original and to the original's neighbours.
    """

    pdr: Ratio = 0.5


FAULT_TYPES: dict[str, type[Fault]] = {
    "link": LinkChange,
    "off": PowerOff,
    "on": PowerOn,
    "reset": BoardReset,
    "move": MoteMove,
    "add": MoteAddition,
    "replace": BoardReplacement,
    "battery": BatteryChange,
    "twin": DuplicateBoard,
    "board": BoardOverride,
    "event": EventTrigger,
    "controller": ControllerFault,
    "clock": ClockJump,
    "query": QueryChange,
    "planner": PlannerFault,
    "foreign": ForeignNetwork,
}
