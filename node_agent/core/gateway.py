"""The gateway's end of its controller connection: receives the time, and sends packets in batches."""

from protocol import config, frames, link, packets
from protocol.clock import NEVER
from protocol.link import Link, Transfer
from protocol.messages import Batch
from protocol.packets import UpPacket

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable

    from node_agent.board import Uplink
    from node_agent.core.mac import Mac
    from node_agent.core.table_store import TableStore
    from protocol.clock import Clock
    from protocol.frames import Frame, FrameSecurity
    from protocol.packets import Packet


_ENTRY_HEAP_BYTES = 32
_ENTRY_WIRE_BYTES = 9  # Its delay, sender and length.
_BATCH_HEADER_BYTES = 24


class Gateway:
    """Buffers the motes' packets until the controller has acknowledged them."""

    frame_bytes = frames.UPLINK_UP_BYTES

    def __init__(
        self,
        uplink: "Uplink",
        security: "FrameSecurity",
        clock: "Clock",
        mac: "Mac",
        tables: "TableStore",
        deliver: "Callable[[int, bytes], int]",
    ) -> None:
        """`deliver(sender, datagram)` handles a datagram from the controller, and returns the ACK status."""
        self.link = Link(security, clock, self, self)
        self._uplink, self._clock, self._mac, self._tables = uplink, clock, mac, tables
        self._deliver = deliver
        self._entries: list[tuple[int, int, bytes]] = []  # Local time, sender and datagram.
        self._size = 0
        self.is_polled = False
        """Whether the controller has polled. If the clock is still unset, it waits for a mote's time."""
        self._transfer: Transfer | None = None
        self._send_local_ms = 0  # Local time of the next retry or heartbeat.
        self._flush_local_ms = NEVER

    def enqueue_packets(self, sender: int, received: "list[Packet]") -> None:
        datagram = packets.encode(received, sender)
        self._entries.append((self._clock.local, sender, datagram))
        self._size += len(datagram) + _ENTRY_HEAP_BYTES
        # A slotframe's partial results are sent after its last slot, so the controller commits once.
        superframe, now = self._mac.superframe, self._clock.now
        defer = self._size < self.link.mtu and not any(isinstance(packet, UpPacket) for packet in received)
        wait_ms = max(0, superframe.active_ms - now % superframe.slotframe_ms) if defer else 0
        self._flush_local_ms = min(self._flush_local_ms, self._clock.local + wait_ms)
        while self._size > config.GATEWAY_BUFFER_BYTES:
            self._size -= len(self._entries.pop(0)[2]) + _ENTRY_HEAP_BYTES

    def poll(self) -> int:
        local, transfer = self._clock.local, self._transfer
        self._mac.link.set_receipt(self.link.receipt)
        if transfer and transfer.status == link.ACCEPTED:
            transfer = self._transfer = None
        elif transfer and transfer.status == link.REFUSED:  # The controller restarted mid-transfer.
            transfer = self._transfer = Transfer(transfer.kind, transfer.receiver, transfer.datagram)
        if transfer is None and local >= min(self._flush_local_ms, self._send_local_ms):
            transfer = self._transfer = self._build_batch()
            self._send_local_ms = local
        if transfer and local >= self._send_local_ms:
            self.link.send_fragment(transfer)
            timeout_count = min(transfer.attempts, config.MAX_UPLINK_TIMEOUTS)
            self._send_local_ms = local + timeout_count * config.UPLINK_TIMEOUT_MS
        return self._send_local_ms if transfer else min(self._flush_local_ms, self._send_local_ms)

    def _build_batch(self) -> Transfer:
        clock, entries = self._clock, self._entries
        if not clock.is_set:
            return Transfer(frames.POLL, frames.CONTROLLER, b"")
        selected: list[tuple[int, int, bytes]] = []
        free_bytes = self.link.mtu - _BATCH_HEADER_BYTES
        while entries and (not selected or len(entries[0][2]) + _ENTRY_WIRE_BYTES <= free_bytes):
            selected.append(entries.pop(0))
            free_bytes -= len(selected[-1][2]) + _ENTRY_WIRE_BYTES
            self._size -= len(selected[-1][2]) + _ENTRY_HEAP_BYTES
        self._flush_local_ms = clock.local if entries else NEVER
        end_ms = entries[0][0] if entries else clock.local
        batch = Batch(watermark_ms=max(0, clock.now + end_ms - clock.local))
        batch.table = self._tables.get_newest_digest()
        batch.delays_ms = [end_ms - entry[0] for entry in selected]
        batch.superframe = self._mac.superframe.encode()
        batch.senders, batch.datagrams = [entry[1] for entry in selected], [entry[2] for entry in selected]
        return Transfer(frames.CONTROL, frames.CONTROLLER, batch.encode())

    # Port and LinkListener interfaces.

    def get_airtime_ms(self, size: int) -> float:
        return 0

    def send(self, frame: bytes, receiver: int) -> None:
        self._uplink.send(frame)

    def on_datagram(self, frame: "Frame", datagram: bytes) -> int:
        if frame.sender != frames.CONTROLLER or frame.kind != frames.CONTROL:
            return link.REFUSED
        return self._deliver(frames.CONTROLLER, datagram)

    def on_stale_frame(self, frame: "Frame") -> None:
        """The controller has polled, or its clock differs, so send immediately."""
        self._send_local_ms, self.is_polled = 0, True

    def on_acknowledging(self, frame: "Frame") -> tuple[int, int]:
        return 0, 1

    def on_acknowledged(self, transfer: Transfer, turnarounds_ms: int, time_ms: int, age: int) -> None:
        clock, superframe = self._clock, self._mac.superframe
        was_set = clock.is_set
        if turnarounds_ms <= config.UPLINK_TIMEOUT_MS:
            clock.discipline(time_ms, slew=bool(superframe.drift_ppm))
        if transfer.status == link.ACCEPTED and was_set:
            self._send_local_ms = clock.local + config.HEARTBEAT_SLOTFRAMES * superframe.slotframe_ms
        else:
            rejected = transfer.status not in (None, link.ACCEPTED)
            self._send_local_ms = clock.local + (config.REJECTED_RETRY_MS if rejected else 0)
