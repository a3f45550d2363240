"""The runtime's driver interfaces. Only type checkers import this file; it is not copied to boards."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from node_agent.board import Uplink

Settings = dict[str, Any]
"""A section of the board's settings file, which `hil.flashing.settings` has validated and written."""

Clock = Callable[[], int]
"""Returns the milliseconds since the last cold boot, without wrapping."""


class Resumable(Protocol):
    """A runtime component that retains a few non-negative integers through deep sleep."""

    def save(self) -> list[int]: ...

    def restore(self, numbers: list[int]) -> None: ...


class RadioDriver(Protocol):
    """The class `Driver(settings, now)` of a module in `radios`. Any call may raise."""

    def start(self, reset: bool) -> None:
        """Switch on and listen. `reset` is true at boot and after a fault: the chip's state is unknown."""

    def stop(self) -> None:
        """Switch off after the transmit queue has drained."""

    def send(self, frame: bytes) -> None:
        """Broadcast `frame`. Several frames may be sent back to back."""

    def receive(self, timeout_ms: int) -> bytes | None:
        """Return the next frame, or None, possibly long before `timeout_ms` has elapsed."""


class UplinkDriver(Uplink, Protocol):
    """The class `Driver(settings, now)` of a module in `uplinks`. No call blocks or raises."""

    pending: bytes
    """Buffered output that is not yet written."""

    def poll(self) -> Sequence[bytes]:
        """Do non-blocking I/O and return the received frames. It is called every few milliseconds."""
