"""A gateway on a serial port. Opening the port may reset the board, and unplugging it is not an error."""

import threading
from collections import deque
from contextlib import suppress

import serial

from controller.transports.transport import OnFrame, OnOpen, TransportState
from protocol.serial_framing import Decoder, encode

_BAUD = 115_200
_MAX_QUEUED = 64
_BACKOFF_S = (0.2, 10.0)


class SerialTransport:
    """Carries frames to and from one gateway on a serial port, and reopens the port when it is lost."""

    def __init__(self, port: str) -> None:
        self.state = TransportState(port)
        self._outgoing: deque[bytes] = deque()
        self._port: serial.Serial | None = None
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, on_open: OnOpen, on_frame: OnFrame) -> None:
        self._thread = threading.Thread(target=self._run_io_loop, args=(on_open, on_frame), daemon=True)
        self._thread.start()

    def send(self, connection: str, frame: bytes) -> None:
        if self._port is None or len(self._outgoing) >= _MAX_QUEUED:
            self.state.dropped += 1
        else:
            self._outgoing.append(encode(frame))
            self._cancel_read()

    def close(self) -> None:
        self._closing.set()
        self._cancel_read()
        if self._thread:
            self._thread.join(5)

    def _cancel_read(self) -> None:
        with suppress(OSError, TypeError):  # The port may be closing at this moment.
            if port := self._port:
                port.cancel_read()

    def _run_io_loop(self, on_open: OnOpen, on_frame: OnFrame) -> None:
        state, backoff_s = self.state, _BACKOFF_S[0]
        while not self._closing.is_set():
            try:
                # The path is resolved each time, so a by-id link finds a board that has moved.
                with serial.Serial(state.name, _BAUD, timeout=0.5, write_timeout=2, exclusive=True) as port:
                    self._port, state.connected, state.detail = port, True, "open"
                    state.connects += 1
                    on_open(state.name)
                    decoder = Decoder()
                    while not self._closing.is_set():
                        while self._outgoing:
                            port.write(self._outgoing.popleft())
                        for frame in decoder.feed(port.read(port.in_waiting or 1)):
                            backoff_s = _BACKOFF_S[0]
                            on_frame(state.name, frame)
            except Exception as error:  # pyserial also lets termios errors through. None may end this thread.
                state.detail = str(error)
            self._port, state.connected = None, False
            self._outgoing.clear()
            self._closing.wait(backoff_s)
            backoff_s = min(2 * backoff_s, _BACKOFF_S[1])
