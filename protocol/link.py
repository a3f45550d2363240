"""The link layer: fragmentation, acknowledgements, duplicate detection and replay protection over one hop.

    DATA, CONTROL, POLL   flags | a fragment of a datagram
    ACK                   flags | prefix of the acknowledged frame's tag (4) | ms of the time (2) | age (2)
                          | the newest `protocol.receipt`, unless more frames follow

A frame is accepted only if its timestamp is close to the local clock and it is newer than its sender's last
frame. The counter rejects replays while the sender is tracked, and the timestamp afterwards. No frame from
a second before the clock was set is accepted, and clocks are set only from ACKs of frames just sent. So no
counter is stored in flash.

Each attempt is sealed separately, so even a late ACK identifies its attempt and gives a valid RTT sample.
"""

import struct
from binascii import crc32

from protocol import config, frames, overlay
from protocol.cipher import TAG_BYTES
from protocol.clock import UNSET_AGE
from protocol.receipt import check_receipt, get_issue_ms
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from protocol.clock import Clock
    from protocol.frames import Frame, FrameSecurity

    class Port(Protocol):
        """The medium below a link."""

        frame_bytes: int

        def get_airtime_ms(self, size: int) -> float: ...

        def send(self, frame: bytes, receiver: int) -> None: ...

    class LinkListener(Protocol):
        """The layer above a link."""

        def on_datagram(self, frame: Frame, datagram: bytes) -> int:
            """Handle a fresh datagram or beacon and return the ACK status. FormatError drops the frame."""

        def on_stale_frame(self, frame: Frame) -> None:
            """Handle an authentic frame that may be a replay: a poll, or one with a clock mismatch."""

        def on_acknowledging(self, frame: Frame) -> tuple[int, int]:
            """Return the extra flags for the ACK of `frame`, and the number of ACK copies to send."""

        def on_acknowledged(self, transfer: "Transfer", turnarounds_ms: int, time_ms: int, age: int) -> None:
            """`turnarounds_ms` is the round-trip time minus airtime; `time_ms` is the peer's current time."""


# ACK statuses.
ACCEPTED = 0
BUSY = 1  # The receiver's queue is full: retry later.
CLOCK_MISMATCH = 2  # Not processed, because the two clocks disagree.
REFUSED = 3  # An earlier fragment is missing, or the sender is rejected as a child.
_STATUS_MASK = 3

# Flags of an acknowledgement.
PENDING = 4  # Packets are queued for the receiver of the ACK, which must keep listening.
REDISCOVERY = 8  # The controller requests a description from every mote.
COARSE_TIME = 16  # See `Clock.is_coarse`.

# Flags of other frames. The high four bits are the fragment number: 0, then 1 to 15 cyclically.
MORE_FRAMES = 1  # Another frame follows, so keep listening.
WEAK = 2  # The link is losing frames, so repeat the acknowledgement.
_RETRY = 4
_MORE_FRAGMENTS = 8

MAX_DATAGRAM_BYTES = frames.MAX_OPERAND_BYTES + 2048  # An operand, its sources and piggybacked packets.

_ACK = ">B4sHH"
_ECHO_BYTES = 4


class Transfer:
    """A datagram in transit to one peer. The caller schedules the attempts and decides when to abort."""

    def __init__(self, kind: int, receiver: int, datagram: bytes, flags: int = 0) -> None:
        self.kind = kind
        self.receiver = receiver
        self.datagram = datagram
        self.flags = flags
        self.offset = self.fragment = 0
        self.attempts = 0  # Attempts for the current fragment.
        self.status: int | None = None
        """ACK status; None until the last fragment is accepted or any fragment is rejected."""
        self.ack_flags = 0


class _SenderState:
    """Replay-protection state: the newest frame from one sender."""

    def __init__(self, frame: "Frame", time_s: int) -> None:
        self.session = frame.session
        self.counter = frame.counter
        self.time_s = time_s
        self.checksum = -1  # Of the last fragment, if it was accepted.


class Link:
    """A node's endpoint of all its links over one medium."""

    RETAINED = "rejected receipt _min_time_s"

    @overlay("startup")
    def __init__(
        self, security: "FrameSecurity", clock: "Clock", port: "Port", listener: "LinkListener"
    ) -> None:
        self.mtu = port.frame_bytes - frames.OVERHEAD_BYTES - 1  # Datagram bytes per frame.
        self.rejected = 0  # Count of forged, corrupt or replayed frames.
        self.receipt = b""
        self._security = security
        self._clock = clock
        self._port = port
        self._listener = listener
        self._unacked: list[tuple[bytes, Transfer, int, int, int]] = []  # Echo, offset, local time, size.
        self._senders: dict[int, _SenderState] = {}
        self._reassemblies: dict[int, tuple[int, bytes]] = {}  # By sender: last fragment number, data.
        self._min_time_s = 0
        self._step_count = clock.step_count

    def send_fragment(self, transfer: Transfer, copies: int = 1) -> float:
        """Transmit the current fragment of `transfer`. Return the airtime of all `copies` and one ACK."""
        end = transfer.offset + self.mtu
        flags = transfer.flags | transfer.fragment << 4 | (_RETRY if transfer.attempts else 0)
        if end < len(transfer.datagram):
            flags |= _MORE_FRAGMENTS | MORE_FRAMES
        body = bytes((flags,)) + transfer.datagram[transfer.offset : end]
        frame = self._seal_frame(transfer.kind, transfer.receiver, body)
        transfer.attempts += 1
        transfer.status = None
        echo = frame[-TAG_BYTES:][:_ECHO_BYTES]
        self._unacked = self._unacked[1 - config.MAX_UNACKED :]
        self._unacked.append((echo, transfer, transfer.offset, self._clock.local, len(frame)))
        for _ in range(copies):
            self._port.send(frame, transfer.receiver)
        ack_ms = self._port.get_airtime_ms(frames.ACK_BYTES + len(self.receipt))
        return copies * self._port.get_airtime_ms(len(frame)) + ack_ms

    def send_broadcast(self, kind: int, body: bytes) -> float:
        """Broadcast `body` and return the airtime in ms."""
        self._port.send(self._seal_frame(kind, frames.BROADCAST, body), frames.BROADCAST)
        return self._port.get_airtime_ms(len(body) + frames.OVERHEAD_BYTES)

    def receive(self, data: bytes) -> None:
        if len(data) >= frames.OVERHEAD_BYTES:
            receiver = data[3] << 8 | data[4]
            if receiver != self._security.address and receiver != frames.BROADCAST:
                return
        try:
            frame = self._security.open(data)
            unicast = frame.receiver != frames.BROADCAST
            if frame.kind == frames.ACK:
                self._on_ack(frame)
            elif unicast and not frame.body:
                raise FormatError("unicast frame has no flags byte")
            elif (status := self._process_frame(frame)) is not None and unicast:
                self._send_ack(frame, status)
        except FormatError:
            self.rejected += 1

    def set_receipt(self, receipt: bytes) -> None:
        self.receipt = receipt

    def check_clock_step(self) -> None:
        if self._step_count != self._clock.step_count:
            self.reset_replay_window()

    def reset_replay_window(self) -> None:
        """Reject frames sent before now: after a restart or clock step, they may be replays."""
        self._step_count = self._clock.step_count
        self._min_time_s = self._clock.now // 1000
        self._senders, self.receipt = {}, b""

    @overlay("suspend")
    def evict_senders(self) -> None:
        """Before a deep sleep, which loses the senders' counters: reject all frames as old as their last."""
        self._min_time_s = max([self._min_time_s] + [last.time_s + 1 for last in self._senders.values()])

    def _seal_frame(self, kind: int, receiver: int, body: bytes) -> bytes:
        clock = self._clock
        return self._security.seal(kind, receiver, clock.now // 1000 if clock.is_set else None, body)

    def _send_ack(self, frame: "Frame", status: int) -> None:
        flags, copies = self._listener.on_acknowledging(frame)
        flags |= COARSE_TIME if self._clock.is_coarse() else 0
        echo = frame.tag[:_ECHO_BYTES]
        body = struct.pack(_ACK, status | flags, echo, self._clock.now % 1000, self._clock.get_age())
        if not frame.body[0] & MORE_FRAMES:
            body += self.receipt
        for _ in range(copies):
            self._port.send(self._seal_frame(frames.ACK, frame.sender, body), frame.sender)

    def _on_ack(self, frame: "Frame") -> None:
        if len(frame.body) < frames.ACK_BYTES - frames.OVERHEAD_BYTES:
            raise FormatError("ACK is truncated")
        flags, echo, ms, age = struct.unpack_from(_ACK, frame.body)
        matches = [entry for entry in self._unacked if entry[0] == echo]
        if not matches:
            return
        self._unacked.remove(matches[0])
        _, transfer, offset, sent_ms, size = matches[0]
        if offset != transfer.offset or transfer.status == ACCEPTED:
            return
        transfer.ack_flags = flags
        ack_ms = self._port.get_airtime_ms(frames.OVERHEAD_BYTES + len(frame.body))
        rtt_ms = self._clock.local - sent_ms
        turnarounds_ms = max(0, int(rtt_ms - self._port.get_airtime_ms(size) - ack_ms + 0.5))
        if frame.time_s is None:
            time_ms, age = 0, UNSET_AGE
        else:
            time_ms = frame.time_s * 1000 + ms + int(ack_ms + turnarounds_ms / 2 + 0.5)
        finished = flags & _STATUS_MASK != ACCEPTED or offset + self.mtu >= len(transfer.datagram)
        if finished:
            transfer.status = flags & _STATUS_MASK
        self._listener.on_acknowledged(transfer, turnarounds_ms, time_ms, age)
        if not finished:
            transfer.offset += self.mtu
            transfer.fragment, transfer.attempts = transfer.fragment % 15 + 1, 0
        self.check_clock_step()
        receipt = frame.body[frames.ACK_BYTES - frames.OVERHEAD_BYTES :]
        # One from the future was issued before the clock stepped back, and would cover unstored rounds.
        if receipt > self.receipt and get_issue_ms(receipt) < self._clock.now + config.STEP_THRESHOLD_MS:
            check_receipt(receipt)
            self.receipt = receipt

    def _process_frame(self, frame: "Frame") -> int | None:
        """Return the ACK status for the authentic `frame`, or None if it is a replay."""
        self.check_clock_step()
        now_s, sent_s = self._clock.now // 1000, frame.time_s
        if frame.kind == frames.POLL:
            self._listener.on_stale_frame(frame)
            return ACCEPTED
        if not self._clock.is_set or sent_s is None or abs(sent_s - now_s) > config.REPLAY_WINDOW_S:
            self._listener.on_stale_frame(frame)
            return CLOCK_MISMATCH
        last = self._senders.get(frame.sender)
        if last is None or now_s - last.time_s > config.REPLAY_WINDOW_S:
            if sent_s < self._min_time_s:
                return CLOCK_MISMATCH
            if last is None and len(self._senders) >= config.MAX_SENDERS:
                self._evict_oldest_sender()
            last = None
        elif self._is_replay(frame, sent_s, last):
            self.rejected += frame.counter != last.counter  # A duplicate of the newest is not counted.
            return None
        newest = _SenderState(frame, max(sent_s, last.time_s) if last else sent_s)
        self._senders[frame.sender] = newest
        if frame.receiver == frames.BROADCAST:
            newest.checksum = last.checksum if last else -1
            return self._listener.on_datagram(frame, frame.body)
        checksum = (crc32(frame.body[1:]) & 0x3FFFFF) << 4 | frame.body[0] >> 4
        repeated = last and frame.body[0] & _RETRY and last.checksum == checksum
        status = ACCEPTED if repeated else self._add_fragment(frame)
        if status == ACCEPTED:
            newest.checksum = checksum
        return status

    def _is_replay(self, frame: "Frame", sent_s: int, last: _SenderState) -> bool:
        if (frame.session - last.session) & 0xFFFFFF == 0xFFFFFF:
            return True  # From before the counter wrapped.
        if frame.session != last.session:
            return sent_s < last.time_s
        return bool(frame.counter <= last.counter)

    def _add_fragment(self, frame: "Frame") -> int:
        flags, data = frame.body[0], frame.body[1:]
        fragment = flags >> 4
        previous, prefix = self._reassemblies.pop(frame.sender, (-1, b""))
        if fragment:
            if previous < 0 or fragment != previous % 15 + 1 or len(prefix) + len(data) > MAX_DATAGRAM_BYTES:
                return REFUSED
            data = prefix + data
        if not flags & _MORE_FRAGMENTS:
            return self._listener.on_datagram(frame, data)
        if len(self._reassemblies) >= config.MAX_REASSEMBLIES:
            times = [(self._senders[a].time_s if a in self._senders else 0, a) for a in self._reassemblies]
            del self._reassemblies[min(times)[1]]
        self._reassemblies[frame.sender] = fragment, data
        return ACCEPTED

    @overlay("survey")
    def _evict_oldest_sender(self) -> None:
        sent_s, sender = min((last.time_s, sender) for sender, last in self._senders.items())
        del self._senders[sender]
        self._min_time_s = max(self._min_time_s, sent_s + 1)
