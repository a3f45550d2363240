"""ESP-NOW. Every frame is broadcast, since its header contains the receiver.

The chip would retry an unacknowledged unicast for 26 ms, which exceeds the agent's ACK timeout.
"""

from time import sleep_ms  # type: ignore[attr-defined]

import espnow
import machine
import network

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.drivers import Clock, Settings

_BROADCAST_MAC = b"\xff\xff\xff\xff\xff\xff"
_BUFFER_BYTES = 3000  # Eleven full frames, each with 14 bytes of ESP-NOW overhead.
_MAX_QUEUED = 8  # Two bursts. On a full queue, `send` would block for two seconds.
_DRAIN_MS = 40  # _MAX_QUEUED full frames take 20 ms on an idle channel.
_MAX_SENDERS = 400  # Twice the densest site, and about 30 KB of heap.
_MAX_FAILED_STARTS = 5
_MIN_UPTIME_MS = 300_000  # Before a reset, so that a permanent fault does not wear out the flash by booting.

# Indices into `stats()`.
_SENT = 0
_COMPLETED = 1
_RECEIVED = 3


class Driver:
    """A `RadioDriver` on the Wi-Fi station interface."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self._settings = settings["radio"]
        self._standalone = "wifi" not in settings  # Otherwise the access point sets the channel.
        self._station = network.WLAN(network.STA_IF)
        self._link = espnow.ESPNow()
        self._now = now
        self._read_count = self._failed_starts = 0
        # Each start allocates the receive buffer in one piece, which a fragmented heap could not provide.
        self._reserve: bytearray | None = bytearray(_BUFFER_BYTES)

    def start(self, reset: bool) -> None:
        station, link = self._station, self._link
        if self._failed_starts >= _MAX_FAILED_STARTS and self._now() >= _MIN_UPTIME_MS:
            machine.reset()  # After a MemoryError in `active(True)`, ESP-NOW can neither start nor stop.
        self._failed_starts += 1
        if reset:
            self.stop()  # A soft reset leaves Wi-Fi as it was.
            link.config(rxbuf=_BUFFER_BYTES)
        station.active(True)
        station.config(pm=station.PM_NONE)
        if self._standalone:
            station.config(channel=self._settings["channel"])
        if self._settings["power_dbm"] is not None:
            station.config(txpower=self._settings["power_dbm"])
        self._read_count = link.stats()[_RECEIVED]
        self._reserve = None
        link.active(True)
        link.add_peer(_BROADCAST_MAC)
        self._failed_starts = 0

    def stop(self) -> None:
        for _ in range(_DRAIN_MS):
            if not self._count_queued():
                break
            sleep_ms(1)
        try:
            self._link.active(False)
        finally:
            if self._standalone:
                self._station.active(False)
        self._reserve = self._reserve or bytearray(_BUFFER_BYTES)

    def send(self, frame: bytes) -> None:
        if self._count_queued() >= _MAX_QUEUED:
            raise OSError("the ESP-NOW transmit queue is full")
        self._link.send(_BROADCAST_MAC, frame, False)

    def receive(self, timeout_ms: int) -> bytes | None:
        link = self._link
        # The other core writes a frame in three steps, and counts it when complete. `any` is true from the
        # first step on, but unlike `stats` it allocates nothing.
        if not link.any() or link.stats()[_RECEIVED] == self._read_count:
            sleep_ms(min(timeout_ms, 1))  # The driver's own wait may last a 10 ms scheduler tick.
            return None
        self._read_count += 1
        frame = bytes(link.irecv(0)[1])
        if len(link.peers_table) > _MAX_SENDERS:
            machine.reset()  # The table grows with every sender, and Python cannot prune or free it.
        return frame

    def _count_queued(self) -> int:
        stats: tuple[int, ...] = self._link.stats()
        return max(0, stats[_SENT] - stats[_COMPLETED])
