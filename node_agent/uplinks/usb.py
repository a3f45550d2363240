"""The serial port, shared with the REPL. Ctrl-C keeps working, so the board can always be reflashed."""

import select
import sys

from protocol.serial_framing import Decoder, encode

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from node_agent.drivers import Clock, Settings

_MAX_PENDING_BYTES = 4096
_BYTES_PER_MS = 11  # 115,200 baud.
_FIFO_BYTES = 120
_READ_BYTES = 64


class Driver:
    """An `UplinkDriver` on standard input and output."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self.pending = b""
        self._now = now
        self._write_ms = 0
        self._decoder = Decoder()
        self._poller = select.poll()
        self._poller.register(sys.stdin, select.POLLIN)

    def send(self, frame: bytes) -> None:
        encoded = encode(frame)
        if len(self.pending) + len(encoded) <= _MAX_PENDING_BYTES:
            self.pending += encoded

    def poll(self) -> "Sequence[bytes]":
        if self.pending:
            # No faster than the UART drains: a blocking write would delay the radio's ACKs.
            now = self._now()
            size = min((now - self._write_ms) * _BYTES_PER_MS, _FIFO_BYTES)
            sys.stdout.buffer.write(self.pending[:size])
            self.pending, self._write_ms = self.pending[size:], now
        data = b""
        while len(data) < _READ_BYTES and any(self._poller.ipoll(0)):  # type: ignore[attr-defined]
            byte = sys.stdin.buffer.read(1)  # A larger read would block.
            if not byte:
                break
            data += byte
        return self._decoder.feed(data) if data else ()  # An empty list would be allocated every millisecond.
