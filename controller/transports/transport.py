"""The interface between the daemon and a gateway transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

OnOpen = Callable[[str], None]
OnFrame = Callable[[str, bytes], None]


@dataclass
class TransportState:
    """The connection status and counters of a port or a broker, for `motewise status`."""

    name: str
    connected: bool = False
    detail: str = "not yet connected"
    connects: int = 0
    dropped: int = 0
    """Outgoing messages that were dropped because the queue was full or the connection was down."""


class Transport(Protocol):
    """A transport to gateways: a serial port, a broker or the emulator.

    It carries one or more connections, each to one gateway. It reconnects by itself, and no call blocks.
    """

    @property
    def state(self) -> TransportState: ...

    def start(self, on_open: OnOpen, on_frame: OnFrame) -> None:
        """Any thread may call the callbacks, with the connection's name; `on_open` at each reconnection."""

    def send(self, connection: str, frame: bytes) -> None: ...

    def close(self) -> None: ...
