"""MQTT 3.1.1 at QoS 0 on a non-blocking socket. The link layer acknowledges the frames.

umqtt.simple is not used: it blocks without a timeout, and does not expose the retained flag.
"""

import errno
import select
import socket

from protocol.wire import FormatError, Reader, encode_blob

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.drivers import Clock, Settings

_KEEPALIVE_S = 30
_PING_MS = 10_000
_TIMEOUT_MS = 10_000
_MAX_BACKOFF_MS = 32_000
_MAX_PENDING_BYTES = 4096
_MAX_PACKET_BYTES = 1024
_CHUNK_BYTES = 512

_CONNACK = 0x20
_PUBLISH = 0x30
_RETAINED = 1
_SUBACK = 0x90


def _encode_string(text: str) -> bytes:
    data = text.encode()
    return len(data).to_bytes(2, "big") + data


class Driver:
    """An `UplinkDriver` over MQTT 3.1.1."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self.pending = b""
        self._settings = settings["uplink"]
        self._topic = f"{self._settings['prefix']}/gateway/{settings['address']}"
        self._now = now
        self._address: Any = None
        self._socket: Any = None
        self._online = self._pinged = False
        self._received = b""
        self._skip = self._due = self._write_size = 0
        self._backoff_ms = 500
        self._fault = ""

    def send(self, frame: bytes) -> None:
        if self._online and len(self.pending) + len(frame) < _MAX_PENDING_BYTES:
            self._queue_packet(_PUBLISH, _encode_string(self._topic + "/up") + frame)

    def poll(self) -> list[bytes]:
        try:
            if self._now() >= self._due:
                self._due = self._now() + _TIMEOUT_MS
                if self._socket is None:
                    self._connect()
                elif self._pinged:
                    raise OSError("timeout waiting for the broker")
                else:
                    self._queue_packet(0xC0, b"")
                self._pinged = True
            if self._socket:
                self._poll_socket()
                return self._parse_packets()
        except (OSError, ValueError) as error:  # TLS refuses a certificate with ValueError.
            self._close(error)
        return []

    def _queue_packet(self, kind: int, body: bytes) -> None:
        self.pending += bytes([kind]) + encode_blob(body)

    def _connect(self) -> None:
        settings = self._settings
        # DNS resolution is the only blocking step, so it is repeated only at the maximum backoff.
        if self._address is None or self._backoff_ms == _MAX_BACKOFF_MS:
            self._address = socket.getaddrinfo(settings["host"], settings["port"])[0][-1]
        self._socket = socket.socket()
        self._socket.setblocking(False)
        try:
            self._socket.connect(self._address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        self._socket = self._wrap_socket(self._socket)
        self._poller = select.poll()
        self._poller.register(self._socket, select.POLLIN | select.POLLOUT)
        flags = 0x26  # A clean session and a retained will.
        body = _encode_string(self._topic.replace("/", "-"))
        body += _encode_string(self._topic + "/status") + _encode_string("offline")
        for flag, name in ((0x80, "user"), (0x40, "password")):
            if settings[name]:
                flags |= flag
                body += _encode_string(settings[name])
        self._queue_packet(0x10, _encode_string("MQTT") + bytes([4, flags, 0, _KEEPALIVE_S]) + body)

    def _wrap_socket(self, raw_socket: "Any") -> "Any":
        """Return the stream that carries MQTT."""
        return raw_socket

    def _poll_socket(self) -> None:
        for _, events in self._poller.poll(0):
            if events & select.POLLIN:
                data = self._socket.read(_CHUNK_BYTES)  # None while TLS has only a part of a record.
                if data == b"":
                    raise OSError("the broker closed the connection")
                self._received += data or b""
            elif events & (select.POLLERR | select.POLLHUP):
                raise OSError("no connection to the broker")
            elif events & select.POLLOUT and self.pending:
                # After a write that would block, TLS must be passed the same bytes again.
                self._write_size = self._write_size or min(len(self.pending), _CHUNK_BYTES)
                if written := self._socket.write(self.pending[: self._write_size]):
                    self.pending, self._write_size = self.pending[written:], 0

    def _parse_packets(self) -> list[bytes]:
        frames = []
        while self._received:
            if self._skip:
                size = min(self._skip, len(self._received))
                self._received, self._skip = self._received[size:], self._skip - size
                continue
            kind, reader = self._received[0], Reader(self._received, 1)
            try:
                size = reader.read_varint()
                if size > _MAX_PACKET_BYTES:
                    self._skip = reader.position + size
                    continue
                body = reader.read(size)
            except FormatError:
                if len(self._received) > _MAX_PACKET_BYTES + 3:
                    raise OSError("the broker sent invalid MQTT")  # noqa: B904
                break
            self._received = reader.read_remaining()
            if kind == _PUBLISH:  # Excludes retained messages, which belong to an earlier session.
                frames.append(body[2 + int.from_bytes(body[:2], "big") :])
            elif kind == _CONNACK:
                if body[1:] != b"\0":
                    raise OSError("the broker refused the login")
                self._queue_packet(0x82, b"\0\1" + _encode_string(self._topic + "/down") + b"\0")
            elif kind == _SUBACK:
                if body[2:] != b"\0":
                    raise OSError("the broker refused the subscription")
                self._queue_packet(_PUBLISH | _RETAINED, _encode_string(self._topic + "/status") + b"online")
                self._online, self._backoff_ms, self._fault = True, 500, ""
                print("motewise: MQTT is online")
            if self._online and kind & 0xF0 != _PUBLISH:
                self._pinged, self._due = False, self._now() + _PING_MS
        return frames

    def _close(self, error: Exception) -> None:
        if str(error) != self._fault:
            self._fault = str(error)
            print("motewise: MQTT fault:", " ".join(self._fault.split()))
        if self._socket:
            self._socket.close()
        self._socket, self._online, self._skip, self._write_size = None, False, 0, 0
        self.pending = self._received = b""
        self._backoff_ms = min(2 * self._backoff_ms, _MAX_BACKOFF_MS)
        self._due = self._now() + self._backoff_ms
