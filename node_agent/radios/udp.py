"""UDP, for boards on one Wi-Fi network and for the process bench.

Every frame goes to `host`: a broadcast address, or a repeater with which an empty datagram registers.
"""

import select
import socket

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.drivers import Clock, Settings


def _resolve_address(host: str, port: int) -> "Any":
    return socket.getaddrinfo(host, port)[0][-1]


class Driver:
    """A `RadioDriver` whose frames are UDP datagrams."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self._host, self._port = settings["radio"]["host"], settings["radio"]["port"]
        self._destination = _resolve_address(self._host, self._port)
        self._socket: Any = None

    def start(self, reset: bool) -> None:
        self._socket = link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        link.setblocking(False)
        if self._host.startswith("127."):
            link.bind(_resolve_address("127.0.0.1", 0))
        else:
            if hasattr(socket, "SO_BROADCAST"):
                link.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            link.bind(_resolve_address("0.0.0.0", self._port))
        self._poller = select.poll()
        self._poller.register(link, select.POLLIN)
        self.send(b"")

    def stop(self) -> None:
        self._socket.close()

    def send(self, frame: bytes) -> None:
        try:
            self._socket.sendto(frame, self._destination)
        except OSError:
            pass  # Wi-Fi is down or its buffers are full: a lost frame, and no fault of this socket.

    def receive(self, timeout_ms: int) -> bytes | None:
        if not any(self._poller.ipoll(timeout_ms)):  # type: ignore[attr-defined]
            return None
        return self._socket.recv(256) or None
