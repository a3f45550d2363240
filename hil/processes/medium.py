"""The process bench's radio medium: a UDP repeater on loopback with per-link loss."""

import random
import selectors
import socket
import threading
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress


class UdpMedium:
    """Forwards frames between the processes, and drops them with each link's loss probability.

    Each board sends to its own socket, so frames are never parsed. Frames do not collide.
    """

    def __init__(self, addresses: Iterable[int], seed: int = 0) -> None:
        self.sent: Counter[int] = Counter()
        self.delivered: Counter[tuple[int, int]] = Counter()
        self._loss: dict[tuple[int, int], float] = {}
        self._random = random.Random(seed)
        self._sockets: dict[int, socket.socket] = {}
        self._endpoints: dict[int, tuple[str, int]] = {}
        self._selector = selectors.DefaultSelector()
        for address in addresses:
            sock = self._sockets[address] = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            sock.bind(("127.0.0.1", 0))
            sock.setblocking(False)
            self._selector.register(sock, selectors.EVENT_READ, address)
        self._closed = False
        self._thread = threading.Thread(target=self._run_repeater, daemon=True)
        self._thread.start()

    def get_endpoint(self, address: int) -> str:
        return f"127.0.0.1:{self._sockets[address].getsockname()[1]}"

    def set_loss(self, sender: int, receiver: int, loss: float) -> None:
        """Set the loss probability from `sender` to `receiver`. The default is 1."""
        if sender == receiver or not {sender, receiver} <= self._sockets.keys() or not 0 <= loss <= 1:
            raise ValueError(f"invalid link or loss: sender={sender}, receiver={receiver}, loss={loss}")
        self._loss[sender, receiver] = loss

    def close(self) -> None:
        self._closed = True
        self._thread.join()
        self._selector.close()
        for sock in self._sockets.values():
            sock.close()

    def _run_repeater(self) -> None:
        while not self._closed:
            for key, _ in self._selector.select(0.05):
                with suppress(OSError):
                    frame, self._endpoints[key.data] = self._sockets[key.data].recvfrom(2048)
                    if frame:
                        self._broadcast_frame(key.data, frame)

    def _broadcast_frame(self, sender: int, frame: bytes) -> None:
        self.sent[sender] += 1
        for receiver, endpoint in self._endpoints.items():
            if self._random.random() >= self._loss.get((sender, receiver), 1):
                self.delivered[sender, receiver] += 1
                with suppress(OSError):
                    self._sockets[receiver].sendto(frame, endpoint)
