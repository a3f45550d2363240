"""The typed events that the controller's components exchange, and the bus that delivers them."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from controller.control.model.mote import Mote
from controller.control.model.records import Answer
from controller.network.model import NodeId
from protocol.messages import Report

T = TypeVar("T")


class EventBus:
    """Calls the handlers of an event's exact type synchronously, in the order of subscription."""

    def __init__(self) -> None:
        self._handlers: dict[type, list[Callable[[Any], object]]] = defaultdict(list)

    def subscribe(self, event_type: type[T], handler: Callable[[T], object]) -> None:
        self._handlers[event_type].append(handler)

    def publish(self, event: object) -> None:
        for handler in self._handlers[type(event)]:
            handler(event)


class Notification(NamedTuple):
    """A message for the user, which becomes an `Event`."""

    kind: str
    text: str
    node: NodeId | None = None


class StateChanged(Notification):
    """A notification of a change that requires a new snapshot."""


class ClockStepped(NamedTuple):
    """Network time has jumped by `step_ms`. All motes have the new time within `propagation_ms`."""

    step_ms: int
    propagation_ms: int

    def shift(self, time_ms: int) -> int:
        """Return `time_ms` on the new time scale. 0, which means unset, stays 0."""
        return time_ms and time_ms + self.step_ms


class TopologyChanged:
    """A mote or gateway has joined, or links were measured."""


class FrameQueued(NamedTuple):
    """`frame` is to be sent on `connection` once the effects are stored."""

    connection: Hashable
    frame: bytes


class RoundRevised(NamedTuple):
    """Late readings have changed the answer of a round."""

    answer: Answer
    shift_ms: int
    """The sum of the clock steps since its round."""


class RoundsReleased(NamedTuple):
    """These archived rounds are no longer needed."""

    query: int
    epochs: range


class GatewayConflict(NamedTuple):
    """Boards on two connections use one gateway address. That on `owner` was first."""

    address: int
    owner: Hashable
    duplicate: Hashable


class ReplanRequired(NamedTuple):
    """The running plan is no longer correct."""

    reason: str


class ReplanSuggested(NamedTuple):
    """A better plan may exist. With `urgent`, the rate limit does not apply."""

    reason: str
    urgent: bool = False


class ReportReceived(NamedTuple):
    """A mote's report has been applied."""

    mote: Mote
    report: Report


class _MoteEvent(NamedTuple):
    mote: Mote


class MoteFirstHeard(_MoteEvent):
    """The mote is heard for the first time."""


class MoteDied(_MoteEvent):
    """The mote was declared dead."""


class MoteReparented(NamedTuple):
    """It has become or ceased to be a temporary child, or has another temporary parent."""

    mote: Mote


class MoteReturned(_MoteEvent):
    """A dead mote was heard again."""


class MoteRestarted(_MoteEvent):
    """The mote has lost the state in its RAM."""


class MoteReplaced(_MoteEvent):
    """A newly flashed board has taken over the mote's address."""


class MoteForgotten(_MoteEvent):
    """The user has removed the mote."""


class BatteryMeasured(_MoteEvent):
    """A report has updated the mote's battery estimate."""


class BatteryReplaced(_MoteEvent):
    """The user has declared the mote's battery new."""


class DampingChanged(_MoteEvent):
    """The mote has started or stopped flapping."""


class TableRejected(_MoteEvent):
    """The mote cannot run the table that it was sent."""
