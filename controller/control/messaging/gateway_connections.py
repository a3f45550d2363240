"""The controller's end of the gateway connections, each of which is a serial port or an MQTT topic.

Times in this module are local: monotonic, and independent of the wall clock.
"""

import secrets
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from controller.control import tuning
from controller.control.model.events import EventBus, FrameQueued, GatewayConflict
from controller.control.model.network_time import NetworkTime
from protocol import frames, link
from protocol.clock import NEVER
from protocol.frames import Frame, FrameSecurity
from protocol.link import Link, Transfer
from protocol.messages import Batch
from protocol.superframe import Superframe
from protocol.wire import FormatError


class GatewayConnection:
    """The link to one gateway, with its datagram queue and its polling."""

    frame_bytes = frames.UPLINK_DOWN_BYTES

    def __init__(self, name: Hashable, group: "GatewayConnections") -> None:
        self.name, self._group, self._clock = name, group, group.clock
        self.gateway: int | None = None
        """The gateway's address, from its first fresh frame. Nothing is pushed before, so ports may swap."""
        self.heard_local_ms = self.batch_local_ms = self.handshake_due_ms = -NEVER
        self.restarted = False
        """Whether the current batch is the first since the gateway or the controller started."""
        self.superframe = Superframe()
        self.round_trip_ms = 0.0
        self.queue: deque[bytes] = deque()
        self.link = Link(group.security, group.clock, self, self)
        self._session = -1
        self._transfer: Transfer | None = None
        self._retry_local_ms = self._backoff_ms = 0
        self._polled_local_ms = -NEVER
        self._poll_requested = False

    def request_poll(self) -> None:
        self._poll_requested = True

    def is_from_gateway(self, frame: Frame) -> bool:
        """Check sender and session. A session increments when its counter wraps, and is random at boot."""
        return self.gateway == frame.sender and frame.session - self._session in (0, 1)

    def poll(self, poll_interval_ms: int) -> int:
        local_ms, transfer = self._clock.local, self._transfer
        if transfer and transfer.status is not None:
            self._transfer, self._retry_local_ms = None, local_ms
            if transfer.status == link.ACCEPTED:
                self.queue.popleft()
                self._backoff_ms = 0
            else:
                doubled_ms = max(2 * self._backoff_ms, tuning.MIN_BUSY_BACKOFF_MS)
                self._backoff_ms = min(doubled_ms, tuning.MAX_BUSY_BACKOFF_MS)
                self._retry_local_ms += self._backoff_ms
        due = NEVER
        if self.queue and self.gateway is not None and self._clock.synchronised:
            self._transfer = self._transfer or Transfer(frames.CONTROL, self.gateway, self.queue[0])
            transfer = self._transfer
            if local_ms >= self._retry_local_ms or (transfer.offset and not transfer.attempts):
                self.link.send_fragment(transfer)
                attempts = min(transfer.attempts, tuning.MAX_FRAME_ATTEMPTS)
                self._retry_local_ms = local_ms + attempts * tuning.ACK_TIMEOUT_MS
                self._poll_requested |= transfer.attempts > tuning.MAX_FRAME_ATTEMPTS
            due = self._retry_local_ms
        poll_local_ms = max(self._polled_local_ms, self.heard_local_ms) + poll_interval_ms
        if self._poll_requested or self.gateway is None or not self._clock.synchronised:
            poll_local_ms = self._polled_local_ms + tuning.ACK_TIMEOUT_MS
        if local_ms >= poll_local_ms:
            self._polled_local_ms, self._poll_requested = local_ms, False
            self.link.send_broadcast(frames.POLL, b"")
            poll_local_ms = local_ms + (tuning.ACK_TIMEOUT_MS if self.gateway is None else poll_interval_ms)
        return min(due, poll_local_ms)

    def reset(self, gateway: int | None = None) -> None:
        self.gateway, self._transfer = gateway, None
        self.queue.clear()

    # The `Port` and `LinkListener` interfaces of the link.

    def get_airtime_ms(self, size: int) -> float:
        return 0

    def send(self, frame: bytes, receiver: int) -> None:
        self._group.bus.publish(FrameQueued(self.name, frame))

    def on_datagram(self, frame: Frame, datagram: bytes) -> int:
        if frame.kind != frames.CONTROL or frame.sender > frames.MAX_ADDRESS:
            raise FormatError(f"a frame of kind {frame.kind} from {frame.sender} is not a gateway's batch")
        batch = Batch.decode(datagram)
        if not self._group.is_admitted(self, frame):
            raise FormatError(f"another board has the gateway id {frame.sender}")
        self.superframe = Superframe.decode(batch.superframe)
        self.restarted = not self.is_from_gateway(frame)
        self.heard_local_ms = self.batch_local_ms = self._clock.local
        self._session = frame.session
        self._group.accept_batch(self, frame.sender, batch)
        return link.ACCEPTED

    def on_stale_frame(self, frame: Frame) -> None:
        pass

    def on_acknowledging(self, frame: Frame) -> tuple[int, int]:
        return 0, 1

    def on_acknowledged(self, transfer: Transfer, turnarounds_ms: int, time_ms: int, age: int) -> None:
        self.heard_local_ms = self._clock.local
        self.round_trip_ms += (turnarounds_ms - self.round_trip_ms) * tuning.RTT_GAIN
        if not self._clock.synchronised:
            self._clock.on_gateway_time(time_ms, age)
            if not self._clock.is_waiting_for_motes:
                self._polled_local_ms, self._poll_requested = -NEVER, True


class BatchReceived(NamedTuple):
    """An admitted gateway has delivered `batch`."""

    connection: GatewayConnection
    batch: Batch


@dataclass
class _AddressClaim:
    """The claim of an unknown board to the address of a known gateway."""

    session: int
    polled_local_ms: int  # When the known board was last polled.
    reply_count: int = 0  # How many of those polls it has answered.


class GatewayConnections:
    """All gateway connections, and which board owns each gateway address."""

    def __init__(self, key: bytes, clock: NetworkTime, bus: EventBus) -> None:
        self.by_name: dict[Hashable, GatewayConnection] = {}
        self.security = FrameSecurity(key, frames.CONTROLLER, secrets.token_bytes(frames.SEED_BYTES))
        self._claims: dict[int, _AddressClaim] = {}
        self.clock, self.bus = clock, bus

    def open(self, name: Hashable) -> GatewayConnection:
        if name not in self.by_name:
            self.by_name[name] = GatewayConnection(name, self)
            self.by_name[name].link.reset_replay_window()
        return self.by_name[name]

    def find_by_gateway(self, gateway: int) -> GatewayConnection | None:
        return next((other for other in self.by_name.values() if other.gateway == gateway), None)

    def get_superframe(self) -> Superframe:
        """Return the superframe that the gateways run, which may be that of a lost plan."""
        known = (other.superframe for other in self.by_name.values() if other.gateway is not None)
        return next(known, None) or Superframe()

    def receive(self, name: Hashable, data: bytes) -> None:
        connection, local_ms = self.open(name), self.clock.local
        try:
            frame = None if self.clock.synchronised else self.security.open(data)
        except FormatError:
            frame = None  # The link counts it as rejected.
        if frame is None or frame.kind == frames.ACK:
            connection.link.receive(data)
        elif frame.sender <= frames.MAX_ADDRESS and local_ms >= connection.handshake_due_ms:
            # An ACK would distribute the controller's time before it is synchronised.
            connection.handshake_due_ms = local_ms + tuning.HANDSHAKE_INTERVAL_MS
            connection.link.send_fragment(Transfer(frames.POLL, frame.sender, b""))

    def is_admitted(self, connection: GatewayConnection, frame: Frame) -> bool:
        """Accept a new session of a gateway as a reboot or replacement, unless the old session replies."""
        owner, local_ms = self.find_by_gateway(frame.sender), self.clock.local
        if owner is None or owner.is_from_gateway(frame):
            return True
        claim = self._claims.get(frame.sender)
        if claim is None or claim.session != frame.session:
            claim = self._claims[frame.sender] = _AddressClaim(frame.session, local_ms)
            owner.request_poll()
        elif owner.batch_local_ms > claim.polled_local_ms:
            claim.polled_local_ms, claim.reply_count = local_ms, claim.reply_count + 1
            owner.request_poll()
            if claim.reply_count == tuning.CLAIM_REPLY_COUNT:
                self.bus.publish(GatewayConflict(frame.sender, owner.name, connection.name))
        return local_ms >= claim.polled_local_ms + tuning.CLAIM_TIMEOUT_MS

    def accept_batch(self, connection: GatewayConnection, gateway: int, batch: Batch) -> None:
        if connection.gateway != gateway:
            if other := self.find_by_gateway(gateway):
                other.reset()
            connection.reset(gateway)
        self.bus.publish(BatchReceived(connection, batch))
