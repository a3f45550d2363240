"""Medium access: radio duty cycling, and the retransmissions of a datagram over one hop. Times are local.

A rendezvous does not pay for its full guard time. Both motes wake at the slot time, the sender strobes its
frame and the receiver listens, so the earlier one waits only until the other arrives. The guard time is
just a timeout. It tracks the pair's observed clock error, and is doubled after a miss.
"""

from protocol import config, frames, link, overlay
from protocol.clock import NEVER, UNSET_AGE
from protocol.link import Link, Transfer
from protocol.superframe import Superframe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from node_agent.board import Radio
    from node_agent.core.neighbour_table import Neighbour, NeighbourTable
    from protocol.clock import Clock
    from protocol.frames import Frame, FrameSecurity

    class MacListener(Protocol):
        """The layer above the MAC."""

        def on_datagram(self, frame: Frame, datagram: bytes) -> int: ...

        def on_stale_frame(self, frame: Frame) -> None: ...

        def prepare_ack_flags(self, peer: int) -> int:
            """Return the PENDING and REDISCOVERY flags for an ACK to `peer`."""

        def on_rediscovery(self) -> None: ...


# The purpose of radio-on time, by which an emulator accounts energy.
DATA = "data"
GUARD = "guard"
CONTROL = "control"

_MODULUS = 1_048_573  # Of Lehmer's generator: a prime for which every product stays a small integer.
_MULTIPLIER = 747


class Exchange:
    """Sends datagrams to one peer, until all are acknowledged or one frame exhausts its attempts."""

    def __init__(self, kind: int, peer: int, attempts: int) -> None:
        self.kind = kind
        self.peer = peer
        self.attempts = attempts
        self.slot_network_ms = 0
        """Network time at which a sleeping peer wakes; 0 if the peer is already listening."""
        self.guard_until = 0  # Attempts before this time do not count as failures.
        self.upward = False  # Whether the peer is nearer to a gateway.
        self.contention = False  # Whether it has no slot, and so backs off between attempts.
        self.has_more = False
        self.keep_awake = False  # Whether another exchange follows, so that the peer must keep listening.
        self.transfer: Transfer | None = None
        self.failures = self.retry_local_ms = 0
        self.awaiting_ack = False

    def build_datagram(self) -> bytes:
        """Return the next datagram, and set `has_more` if another follows."""
        return b""

    def on_delivered(self) -> None:
        pass

    def on_end(self, status: int | None) -> None:
        """`status` is the ACK status, or None if the peer did not respond."""


class _RxWindow:
    """An interval in which a peer is expected to transmit."""

    def __init__(self, deadline: int, slot_local_ms: int | None = None) -> None:
        self.deadline = deadline
        self.slot_local_ms = slot_local_ms  # The slot time; None for a window without a slot.


class Mac:
    """Runs exchanges and receive windows, and switches the radio for them."""

    RETAINED = "_repaid_local_ms _seed _awake_start_ms _awake_duration_ms"

    @overlay("startup")
    def __init__(
        self,
        radio: "Radio",
        security: "FrameSecurity",
        clock: "Clock",
        neighbours: "NeighbourTable",
        listener: "MacListener",
        must_listen: bool,
    ) -> None:
        self.link = Link(security, clock, radio, self)
        self.address = security.address
        self.neighbours = neighbours
        self.superframe = Superframe()
        self.listening = False
        self.purpose = CONTROL
        self.rx_on_when_idle = self._must_listen = must_listen
        self._repaid_local_ms = 0  # When the search budget will be full again.
        self._resync_ms = 0
        self.awake_until = 0  # End of the listening period that has been advertised to neighbours.
        self.airtime_ms = radio.get_airtime_ms(config.TYPICAL_FRAME_BYTES)
        is_lora = self.airtime_ms >= config.SHORT_AIRTIME_MS
        self.search_budget_ms = config.LORA_SEARCH_BUDGET_MS if is_lora else config.SEARCH_BUDGET_MS
        self._ack_ms = radio.get_airtime_ms(frames.ACK_BYTES)
        self._radio = radio
        self._clock = clock
        self._listener = listener
        self._exchanges: list[Exchange] = []
        self._windows: dict[int, _RxWindow] = {}
        self._busy_until = self._listen_until = self._scan_until = self._holdoff_until = 0
        self._awake_start_ms, self._awake_duration_ms = NEVER, 0
        self._seed = security.session % (_MODULUS - 1) + 1

    def set_superframe(self, superframe: Superframe, rx_on_when_idle: int = 0) -> None:
        self.superframe, self.rx_on_when_idle = superframe, self._must_listen or bool(rx_on_when_idle)

    @overlay("search")
    def get_search_debt_ms(self) -> int:
        """Return the radio-on time that is missing from a full search budget."""
        refill_s = max(0, self._repaid_local_ms - self._clock.local) // 1000
        return refill_s * self.search_budget_ms // config.BUDGET_REFILL_S

    @overlay("search")
    def charge_search(self, duration_ms: int) -> None:
        refill_ms = duration_ms * config.BUDGET_REFILL_S // (self.search_budget_ms // 1000)
        self._repaid_local_ms = max(self._repaid_local_ms, self._clock.local) + refill_ms

    def pop_resync_ms(self) -> int:
        """Return the correction of the clock at the end of an outage, once; otherwise 0."""
        resync_ms, self._resync_ms = self._resync_ms, 0
        return resync_ms

    def keep_awake_until(self, local_ms: int) -> None:
        self.awake_until = max(self.awake_until, local_ms)

    def allow_sleep(self) -> None:
        self.awake_until = 0

    @overlay("control")
    def schedule_listen(self, start_ms: int, duration_ms: int) -> None:
        """Be awake for `duration_ms` from the network time `start_ms`."""
        self._awake_start_ms, self._awake_duration_ms = start_ms, duration_ms

    def poll_listen(self) -> int:
        """Start the period of `schedule_listen` when due. Return the network time of the next call."""
        if self._clock.now >= self._awake_start_ms:
            remaining_ms = self._awake_start_ms + self._awake_duration_ms - self._clock.now
            self.awake_until, self._awake_start_ms = self._clock.local + remaining_ms, NEVER
        return self._awake_start_ms

    def randrange(self, bound: int) -> int:
        """Return a pseudo-random integer in `range(bound)`."""
        self._seed = self._seed * _MULTIPLIER % _MODULUS
        bits = self._seed >> 5  # 15 bits.
        return (bound >> 15) * bits + ((bound & 0x7FFF) * bits >> 15)

    def get_attempt_ms(self) -> int:
        """Return the airtime of a typical frame plus its ACK timeout."""
        return self._get_ack_timeout_ms(self.neighbours.average, self.airtime_ms + self._ack_ms)

    def compute_guard_ms(self, peer: int) -> int:
        """Return the bound on the current clock offset of the sleeping `peer`."""
        superframe, clock, neighbour = self.superframe, self._clock, self.neighbours.get(peer)
        ppm = max(config.GUARD_FACTOR * neighbour.error_ppm, superframe.wander_ppm)
        span_ms = self._get_drift_span_ms(neighbour)
        if clock.skew_samples < config.MIN_SKEW_SAMPLES or clock.is_coarse():
            # The errors of all the hops that our time has come by may add up.
            ppm = max(ppm, config.DRIFT_MARGIN * superframe.drift_ppm)
            span_ms = max(span_ms, 500 * clock.get_age())
        elif 1000 * clock.get_unbounded_age() > config.HOLDOVER_SLOTFRAMES * superframe.get_uplink_ms():
            # Detached parents drift apart, and a longer guard would let this clock alternate between theirs.
            ppm = min(ppm, config.GUARD_FACTOR * superframe.wander_ppm)
        elif not neighbour.error_ppm:
            ppm = max(ppm, superframe.drift_ppm)
        elif neighbour.absences:  # For a sender, `span_ms` grows with each failure.
            ppm *= 2
        max_ms = superframe.slotframe_ms // 4
        if neighbour.failures >= config.EARLY_TX_FAILURES:
            max_ms = min(max_ms, max(0, self.search_budget_ms - self.get_search_debt_ms()) // 16)
        return min(span_ms // 1000 * ppm // 1000, max_ms)

    def is_awake(self) -> bool:
        return self.rx_on_when_idle or self._clock.local < self.awake_until

    def is_idle(self) -> bool:
        return not (self._exchanges or self._windows)

    def is_awaiting_slot(self) -> bool:
        return any(window.slot_local_ms is not None for window in self._windows.values())

    def has_exchange(self, peer: int) -> bool:
        return any(exchange.peer == peer for exchange in self._exchanges)

    def start_exchange(self, exchange: Exchange) -> None:
        if exchange.contention:
            exchange.retry_local_ms = self._clock.local + self.randrange(self.get_attempt_ms())
        elif exchange.kind == frames.DATA:
            exchange.retry_local_ms = self._holdoff_until
        self._exchanges.append(exchange)

    @overlay("joining")
    def abort_strobes(self) -> None:
        """Free the radio for a neighbour that listens only briefly after its beacon."""
        for exchange in self._exchanges[:]:
            if exchange.upward and self.neighbours.get(exchange.peer).failures:
                self._busy_until = 0
                self._end_exchange(exchange, None)

    def open_window(self, peer: int, attempts: int, guard_ms: int = 0, scheduled: bool = False) -> None:
        """Listen until `peer` has sent all its frames. If `scheduled`, silence counts as an absence."""
        local = self._clock.local
        deadline = local + guard_ms + attempts * self.get_attempt_ms()
        self._windows[peer] = _RxWindow(deadline, local if scheduled else None)

    def listen_for(self, duration_ms: int) -> None:
        self._listen_until = max(self._listen_until, self._clock.local + duration_ms)

    @overlay("search")
    def scan_for(self, duration_ms: int) -> None:
        """Like `listen_for`, but a `duration_ms` of 0 ends the scan."""
        self._scan_until = duration_ms and max(self._scan_until, self._clock.local + duration_ms)

    def send_broadcast(self, kind: int, body: bytes, repeat: bool = False) -> None:
        """With `repeat`, a short frame is sent twice."""
        self._set_listening(True)
        airtime_ms = self.link.send_broadcast(kind, body)
        if repeat and 0 < airtime_ms < config.SHORT_AIRTIME_MS:
            airtime_ms += self.link.send_broadcast(kind, body)
        self._busy_until = max(self._busy_until, self._clock.local + int(airtime_ms) + 1)

    def process_completions(self) -> None:
        """End finished exchanges and expired windows. Call it before polling the upper layers."""
        local = self._clock.local
        for exchange in self._exchanges[:]:
            transfer = exchange.transfer
            if transfer and transfer.status == link.ACCEPTED:
                exchange.transfer, exchange.awaiting_ack = None, False
                exchange.on_delivered()
                if not exchange.has_more:
                    self._end_exchange(exchange, link.ACCEPTED)
            elif transfer and exchange.awaiting_ack and local >= self._busy_until:
                self._on_attempt_failed(exchange, transfer.status)
        for peer in [peer for peer, window in self._windows.items() if local >= window.deadline]:
            if self._windows.pop(peer).slot_local_ms is not None:
                self.neighbours.get(peer).absences += 1

    def poll_transmit(self) -> int:
        """Make the next attempt, if one is due. Return the time of the next call."""
        local, due = self._clock.local, NEVER
        if local >= self._busy_until:
            peers = []
            for exchange in self._exchanges:
                if exchange.peer not in peers:  # One datagram per peer, or fragments would interleave.
                    peers.append(exchange.peer)
                    if local >= exchange.retry_local_ms:
                        self._send_attempt(exchange)
                        break
                    due = min(due, exchange.retry_local_ms)
        if local < self._busy_until:
            due = self._busy_until
        for window in self._windows.values():
            due = min(due, window.deadline)
        deadline = max(self._listen_until, self._scan_until, self.awake_until)
        return min(due, deadline) if local < deadline else due

    def update_radio(self, stay_on: bool) -> None:
        """Switch the radio on exactly while it is needed. `stay_on` keeps it on through a short idle time."""
        local = self._clock.local
        deadline = max(self._busy_until, self._listen_until, self._scan_until, self.awake_until)
        busy = not self.is_idle() or local < deadline
        self._set_listening(self.rx_on_when_idle or busy or (stay_on and self.listening))
        for exchange in self._exchanges:
            strobing = exchange.slot_network_ms and exchange.transfer and exchange.transfer.attempts > 1
            self.purpose = CONTROL if exchange.kind != frames.DATA else GUARD if strobing else DATA
            return
        if self.is_awaiting_slot():
            self.purpose = GUARD
        elif local < max(self._listen_until, self._scan_until, self.awake_until):
            self.purpose = CONTROL

    # LinkListener interface.

    def on_datagram(self, frame: "Frame", datagram: bytes) -> int:
        return self._listener.on_datagram(frame, datagram)

    def on_stale_frame(self, frame: "Frame") -> None:
        self._listener.on_stale_frame(frame)

    def on_acknowledging(self, frame: "Frame") -> tuple[int, int]:
        peer, flags, local = frame.sender, frame.body[0], self._clock.local
        short = 0 < self._ack_ms < config.SHORT_AIRTIME_MS
        weak, copies = flags & link.WEAK, 1
        if short and frame.kind != frames.POLL:
            copies = config.WEAK_ACK_COPIES if weak else config.ACK_COPIES
        if frame.kind == frames.DATA or not self.rx_on_when_idle:
            self._on_peer_frame(peer, frame.kind, weak)
        if not self.rx_on_when_idle:
            self.purpose = DATA if frame.kind == frames.DATA else CONTROL
            if frame.kind == frames.POLL and not self._exchanges:
                # Let a mote that responds to the beacon finish, so its report goes up in this slotframe.
                self._holdoff_until = local + config.JOIN_HOLDOFF_ATTEMPTS * self.get_attempt_ms()
            self._busy_until = max(self._busy_until, local + int(copies * self._ack_ms) + 1)
            if flags & link.MORE_FRAMES:
                self.open_window(peer, 2 * self.superframe.attempts)
            elif weak or not short:
                self.open_window(
                    peer, config.WEAK_LINGER_ATTEMPTS if weak and not short else config.LINGER_ATTEMPTS
                )
        return self._listener.prepare_ack_flags(peer), copies

    def on_acknowledged(self, transfer: Transfer, turnarounds_ms: int, time_ms: int, age: int) -> None:
        clock, neighbour = self._clock, self.neighbours.get(transfer.receiver)
        parent = False
        max_ms = config.LATE_TIMEOUTS * self.neighbours.average.get_timeout_ms() + config.LATE_MS
        if turnarounds_ms > max_ms:
            turnarounds_ms, age = max_ms, UNSET_AGE
        neighbour.update_rtt(turnarounds_ms)
        self.neighbours.average.update_rtt(turnarounds_ms)
        for exchange in self._exchanges:
            if exchange.transfer is transfer:
                parent = exchange.upward
                if age == UNSET_AGE and neighbour.refusals >= config.MAX_REFUSALS:
                    exchange.attempts = 0  # A gateway without the time accepts no retry.
                if exchange.kind == frames.DATA and age != UNSET_AGE:
                    self._record_attempts(exchange, transfer, neighbour, time_ms - turnarounds_ms)
                if transfer.status in (None, link.ACCEPTED):
                    if exchange.awaiting_ack:
                        self._busy_until = 0
                    exchange.awaiting_ack, exchange.failures, exchange.retry_local_ms = False, 0, 0
                    exchange.guard_until = exchange.slot_network_ms = 0
        # After an outage, the offset is the drift since a gateway last confirmed the time.
        before_ms, outage_ms = clock.now, 1000 * (clock.get_unbounded_age() - age)
        is_resync = outage_ms > 5 * self.superframe.get_uplink_ms() // 2 and clock.get_age() > age
        if clock.is_set and age != UNSET_AGE and 2 * clock.get_holdover_ms() > self.superframe.slotframe_ms:
            span_ms = max(self._get_drift_span_ms(neighbour), is_resync * outage_ms)
            neighbour.update_clock_error(time_ms - before_ms, span_ms)
        clock.synchronise(time_ms, age, bool(transfer.ack_flags & link.COARSE_TIME), parent)
        if is_resync and abs(clock.now - before_ms) > config.MIN_RESYNC_MS:
            self._resync_ms += clock.now - before_ms
        if transfer.ack_flags & link.PENDING and not self.rx_on_when_idle:
            self.open_window(transfer.receiver, self.superframe.attempts)
        if transfer.ack_flags & link.REDISCOVERY:
            self._listener.on_rediscovery()

    def _get_drift_span_ms(self, neighbour: "Neighbour") -> int:
        """A child follows this clock even while it is in holdover. An unreachable parent does not."""
        limit_ms = NEVER if neighbour.failures else 2 * self.superframe.get_uplink_ms()
        return max(min(self._clock.get_holdover_ms(), limit_ms), self.superframe.slotframe_ms)

    def _get_ack_timeout_ms(self, neighbour: "Neighbour", airtime_ms: float) -> int:
        # On real hardware, add 1 for the elapsed fraction of the current millisecond.
        return int(airtime_ms) + neighbour.get_timeout_ms() + (2 if airtime_ms else 1)

    def _send_attempt(self, exchange: Exchange) -> None:
        neighbour = self.neighbours.get(exchange.peer)
        transfer = exchange.transfer
        if transfer is None:
            transfer = exchange.transfer = Transfer(exchange.kind, exchange.peer, exchange.build_datagram())
        self._exchanges.remove(exchange)  # Move it to the back, so that a long strobe starves no other peer.
        same_peer = [other for other in self._exchanges if other.peer == exchange.peer]
        others = [other for other in self._exchanges if other.peer != exchange.peer]
        self._exchanges = others + [exchange] + same_peer
        lossy = neighbour.failures or neighbour.etx >= config.WEAK_ETX
        weak = exchange.kind != frames.POLL and (lossy or exchange.failures >= config.WEAK_FAILURES)
        more_frames = exchange.has_more or exchange.keep_awake or same_peer
        transfer.flags |= (link.MORE_FRAMES if more_frames else 0) | (link.WEAK if weak else 0)
        copies = config.WEAK_COPIES if weak and 0 < self.airtime_ms < config.SHORT_AIRTIME_MS else 1
        self._set_listening(True)
        exchange.awaiting_ack, neighbour.used_ms = True, self._clock.local
        airtime_ms = self.link.send_fragment(transfer, copies)
        self._busy_until = self._clock.local + self._get_ack_timeout_ms(neighbour, airtime_ms)

    def _on_attempt_failed(self, exchange: Exchange, status: int | None) -> None:
        local = self._clock.local
        exchange.awaiting_ack = False
        exchange.failures += local >= exchange.guard_until or status is not None
        if exchange.failures >= exchange.attempts or status in (link.BUSY, link.REFUSED):
            self._end_exchange(exchange, status)
        elif exchange.contention or status is not None:
            slots = min(1 << min(exchange.failures, 8), config.MAX_BACKOFF_ATTEMPTS if self.airtime_ms else 8)
            exchange.retry_local_ms = local + self.randrange(slots * self.get_attempt_ms())
        else:
            # Jitter, so that two strobes do not collide again.
            jitter_ms = int(3 * self.airtime_ms)
            if self.airtime_ms >= config.SHORT_AIRTIME_MS and exchange.transfer:  # A dense strobe would jam.
                jitter_ms *= min(exchange.transfer.attempts, config.MAX_STROBE_BACKOFF)
            exchange.retry_local_ms = local + self.randrange(jitter_ms + 1)

    def _end_exchange(self, exchange: Exchange, status: int | None) -> None:
        self._exchanges.remove(exchange)
        exchange.on_end(status)

    def _record_attempts(
        self, exchange: Exchange, transfer: Transfer, neighbour: "Neighbour", sent_ms: int
    ) -> None:
        """Attempts made before the peer woke are excluded from the link estimate."""
        attempts = transfer.attempts
        if exchange.slot_network_ms:
            attempts = min(attempts, 1 + max(0, sent_ms - exchange.slot_network_ms) // self.get_attempt_ms())
        neighbour.update_etx(attempts, bool(transfer.flags & link.WEAK))

    def _on_peer_frame(self, peer: int, kind: int, weak: int) -> None:
        window = self._windows.get(peer)
        if kind == frames.DATA and peer in self.neighbours.entries:
            self.neighbours.get(peer).absences = 0
        if window and window.slot_local_ms is not None:
            if kind != frames.DATA:
                return
            neighbour, local = self.neighbours.get(peer), self._clock.local
            neighbour.used_ms = local
            # A WEAK frame is late because of losses, or because its sender hears no ACK and drifts away.
            if not (weak and neighbour.error_ppm):
                error_ms = max(0, local - window.slot_local_ms - self.get_attempt_ms())
                neighbour.update_clock_error(error_ms, self._get_drift_span_ms(neighbour))
        self._windows.pop(peer, None)

    def _set_listening(self, on: bool) -> None:
        if on != self.listening:
            self.listening = on
            self._radio.listen(on)
