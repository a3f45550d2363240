"""Store-and-forward queues: upward by any route, downward by source route. Times are local.

Packets are piggybacked on scheduled rendezvous. Only an always-listening neighbour is sent to at other times.
"""

from node_agent.core.mac import Exchange
from node_agent.core.upward_queue import UpwardQueue, decode_entry
from protocol import config, frames, link, overlay, packets
from protocol.clock import NEVER
from protocol.messages import REPORT_KIND
from protocol.packets import DownPacket, PartialResult, UpPacket

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable, Iterator

    from node_agent.core.mac import Mac
    from node_agent.core.upward_queue import Entry
    from protocol.clock import Clock
    from protocol.packets import Packet

    Sink = Callable[[int, list[Packet]], None]


# Events for `Forwarder.pop_event`. They occur inside the MAC's loops, and are handled at the next poll.
SLOT_SUCCEEDED = 1  # An upward exchange succeeded in a slot of the table.
REJECTED = 2  # The parent `rejected_by` refused packets in its slot for lack of a route.
LINK_BROKEN = 4  # A link's failure count requires a report.


class SlotExchange(Exchange):
    """Carries `payload`, the packets queued for its peer and, if `upward`, the upward queue."""

    def __init__(self, forwarder: "Forwarder", kind: int, peer: int, attempts: int, upward: bool) -> None:
        super().__init__(kind, peer, attempts)
        self.upward = upward
        self.payload: list[Packet] = []
        self.planned = False
        self.search_ms = 0  # The part of its strobe that the search budget pays if it fails.
        self.callback: Callable[[bool], None] | None = None
        self._forwarder = forwarder
        self._sent: list[Packet] = []

    def build_datagram(self) -> bytes:
        forwarder = self._forwarder
        mtu, sender = forwarder.mac.link.mtu, forwarder.mac.address
        data = b""
        sent: list[Packet] = []
        self.has_more = False
        for packet in forwarder.iter_packets(self.payload, self.peer, self.upward):
            encoded = packet.encode(sender, sent[-1] if sent else None)
            # Piggybacked packets fill the last frame, and never start a new one.
            limit = config.DATAGRAM_BYTES if packet in self.payload else -(-len(data) // mtu) * mtu
            if sent and len(data) + len(encoded) > limit:
                self.has_more = True
                break
            data += encoded
            sent.append(packet)
        self._sent = sent
        return data

    def on_delivered(self) -> None:
        self.payload = [packet for packet in self.payload if packet not in self._sent]
        self._forwarder.remove_delivered(self._sent)

    def on_end(self, status: int | None) -> None:
        self._forwarder.on_exchange_end(self, status)
        if self.callback:
            self.callback(status == link.ACCEPTED)


class Forwarder:
    """The upward and downward queues, and the exchanges that drain them."""

    RETAINED = "parent_set preferred_parent upward_local_ms consecutive_tx_failures _flush_local_ms"

    @overlay("startup")
    def __init__(self, mac: "Mac", clock: "Clock", sink: "Sink | None") -> None:
        """On a gateway, `sink` receives the sender's address and the packets for the controller."""
        self.mac, self.sink = mac, sink
        self.parent_set: list[tuple[int, int]] = []
        """Listening neighbours with a route to a gateway, best first, each with its link ETX."""
        self.preferred_parent = -1  # The neighbour that last accepted upward packets.
        self.upward_local_ms = 0  # Time of the last successful upward exchange.
        self.consecutive_tx_failures = 0
        self.stale_exchanges = self._confirmed_local_ms = 0
        """Consecutive upward exchanges that brought no newer time from a gateway."""
        self.rejected_by = -1
        self._events = 0
        self._clock = clock
        self._up = UpwardQueue()
        self._down: list[DownPacket] = []
        self._flush_local_ms = NEVER
        self._flushing = False

    def pop_event(self, event: int) -> bool:
        """Return whether `event` has occurred since the last call for it."""
        occurred, self._events = self._events & event, self._events & ~event
        return bool(occurred)

    def set_parents(self, parent_set: list[tuple[int, int]]) -> None:
        self.parent_set = parent_set

    def reset_tx_failures(self) -> None:
        self.consecutive_tx_failures, self.upward_local_ms = 0, self._clock.local

    @overlay("joining")
    def mark_parent_lost(self) -> None:
        self.consecutive_tx_failures = max(self.consecutive_tx_failures, config.PARENT_LOST_FAILURES)

    @overlay("suspend")
    def is_empty(self) -> bool:
        """Return whether no packet is worth an optional slot."""
        return not ((self._up.count and self.has_route()) or self._down)

    def is_drained(self) -> bool:
        """Return whether the upward queue is empty, or was at this slotframe's rendezvous.

        A temporary child's queue is seldom empty, since it takes the operands of the slots that fail.
        """
        return (
            not self._up.count
            or 2 * (self._clock.local - self.upward_local_ms) < self.mac.superframe.slotframe_ms
        )

    def has_route(self) -> bool:
        return self.consecutive_tx_failures < config.PARENT_LOST_FAILURES

    @overlay("suspend")
    def drop_partials(self, is_forced: bool = False) -> bool:
        """Drop the partial results that could not be sent, which their sources keep. Return if any was."""
        return bool(is_forced or self.consecutive_tx_failures) and self._up.remove(
            lambda entry: packets.is_partial(entry[2])
        )

    def is_full(self, down: bool) -> bool:
        """Either direction may borrow from the other, down to MIN_QUEUE_BYTES."""
        down_bytes = sum(packet.heap_bytes for packet in self._down)
        if self.sink:
            return down and down_bytes >= config.GATEWAY_DOWN_BYTES
        used_bytes = down_bytes if down else self._up.size
        is_over_total = down_bytes + self._up.size >= config.QUEUE_BYTES + config.MIN_QUEUE_BYTES
        return used_bytes >= (config.MIN_QUEUE_BYTES if is_over_total else config.QUEUE_BYTES)

    def send_up(self, batch: "list[Packet]", previous_hop: int = -1, urgent: bool = True) -> None:
        """Queue `batch`, with partial results marked late. Unless `urgent`, wait for the next slot."""
        if self.sink:
            self.sink(self.mac.address if previous_hop < 0 else previous_hop, batch)
            return
        superframe, local = self.mac.superframe, self._clock.local
        for packet in batch:
            packet.hops += previous_hop >= 0
            if isinstance(packet, PartialResult):
                packet = packet.copy_as_late()
            elif isinstance(packet, UpPacket):
                if packet.relays is not None:
                    packet.relays.append(self.mac.address)
                    self.mac.listen_for(superframe.get_reply_deadline(self._clock.now) - self._clock.now)
                self._remove_superseded(packet)
            if packet.hops < config.HOP_LIMIT:
                lifetime_ms = max(superframe.packet_lifetime_ms, 2 * superframe.get_uplink_ms())
                self._up.append(packet, local + lifetime_ms, previous_hop)
        while previous_hop < 0 and self._up.count > len(batch) and self.is_full(False):
            self._up.remove(bool, 1)
        delay_ms = 0 if urgent else superframe.get_uplink_ms() + superframe.active_ms
        self._flush_local_ms = min(self._flush_local_ms, local + delay_ms)

    def send_down(self, packet: DownPacket) -> None:
        message, target = packet.message, packet.route[-1] >> 1
        self._down = [old for old in self._down if old.message != message or old.route[-1] >> 1 != target]
        lifetime_ms = config.DOWN_LIFETIME_SLOTFRAMES * self.mac.superframe.get_uplink_ms()
        self._enqueue_down(packet, self._clock.local + lifetime_ms)

    def has_queued(self, peer: int, upward: bool) -> bool:
        return bool(upward and self._up.count) or any(hop >> 1 == peer for p in self._down for hop in p.route)

    def iter_packets(self, payload: "list[Packet]", peer: int, upward: bool) -> "Iterator[Packet]":
        """Yield `payload`, then copies of what is queued for `peer` and, if `upward`, for the controller."""
        yield from payload
        for packet in self._down:
            addresses = [hop >> 1 for hop in packet.route]
            if peer in addresses:  # Any later hop of the route is a valid shortcut.
                copy = DownPacket(packet.route[addresses.index(peer) + 1 :], packet.message)
                copy.original = packet
                yield copy
        yield from map(decode_entry, self._up if upward else ())

    def remove_delivered(self, delivered: "list[Packet]") -> None:
        originals = [packet.original for packet in delivered if packet.original]
        if originals:
            self._down = [packet for packet in self._down if packet not in originals]
            self._up.remove(lambda entry: entry in originals, len(originals))

    def get_tx_lead_ms(self, peer: int) -> int:
        """Return how long before the slot of the sleeping `peer` to start strobing."""
        failures = self.mac.neighbours.get(peer).failures
        early = config.EARLY_TX_FAILURES <= failures < config.UNREACHABLE_FAILURES
        return self.mac.compute_guard_ms(peer) if early else 0

    def start_rendezvous(
        self, peer: int, payload: "list[Packet]", attempts: int, upward: bool, slot_ms: int = 0
    ) -> SlotExchange:
        """`slot_ms` is the network time at which `peer` wakes, or 0 if it always listens."""
        mac, clock = self.mac, self._clock
        exchange = SlotExchange(self, frames.DATA, peer, attempts, upward)
        exchange.payload, exchange.slot_network_ms = payload, slot_ms
        failures = mac.neighbours.get(peer).failures
        if failures >= config.UNREACHABLE_FAILURES:
            exchange.attempts = (
                max(config.MIN_ATTEMPTS, attempts // 3) if failures < config.ABSENT_FAILURES else 1
            )
        elif slot_ms:
            guard_ms = slot_ms - clock.now + mac.compute_guard_ms(peer)
            exchange.guard_until = clock.local + guard_ms
            exchange.search_ms = max(0, guard_ms) * (failures >= config.EARLY_TX_FAILURES)
        mac.start_exchange(exchange)
        return exchange

    def send_pending(self, peer: int) -> None:
        """Send the queued packets of `peer`, whose ACK carries the PENDING flag."""
        mac = self.mac
        if not mac.has_exchange(peer):
            mac.start_exchange(SlotExchange(self, frames.CONTROL, peer, mac.superframe.attempts, False))

    def poll(self) -> int:
        mac, local = self.mac, self._clock.local
        if self._up.count and local >= self._up.expiry_ms:
            self._up.remove(lambda entry: local >= entry[0])
        if self._down:
            self._down = [packet for packet in self._down if local < packet.expires_local_ms]
            for packet in self._down:
                peer = packet.route[0] >> 1
                if packet.route[0] & 1 and not mac.has_exchange(peer):
                    self._start_contention(peer, config.DOWN_ETX, False)
        if not self._up.count:
            self._flush_local_ms = NEVER
        elif local >= self._flush_local_ms and not self._flushing:
            self._flush_local_ms = self._flush_upward(local)
        # A sleeping mote does not wake for a flush. It retries when it is awake for a slot.
        return self._flush_local_ms if mac.is_awake() and not self._flushing else NEVER

    def on_exchange_end(self, exchange: SlotExchange, status: int | None) -> None:
        neighbour = self.mac.neighbours.get(exchange.peer)
        if status is None:
            if exchange.search_ms:
                self.mac.charge_search(exchange.search_ms)
            neighbour.failures += 1
            failures = neighbour.failures  # Reported at the 8th, the 16th, the 32nd and so on.
            if exchange.planned and failures >= config.BROKEN_LINK_FAILURES and not failures & (failures - 1):
                self._events |= LINK_BROKEN
        else:
            neighbour.failures = 0
            neighbour.refusals = 0 if status == link.ACCEPTED else neighbour.refusals + 1
        if exchange.upward:
            if status == link.ACCEPTED:
                self.preferred_parent = exchange.peer
                self.reset_tx_failures()
                self._events |= SLOT_SUCCEEDED * exchange.planned
                confirmed_ms = self._clock.local - 1000 * self._clock.get_age()
                self.stale_exchanges += 1
                if confirmed_ms > self._confirmed_local_ms:
                    self.stale_exchanges, self._confirmed_local_ms = 0, confirmed_ms
            else:
                self.consecutive_tx_failures += 1
                if status == link.REFUSED and exchange.planned:
                    self.rejected_by, self._events = exchange.peer, self._events | REJECTED
        if status != link.ACCEPTED:
            for packet in self._down:  # The peer is not listening, so these wait for a rendezvous.
                if packet.route[0] >> 1 == exchange.peer and status != link.BUSY:
                    packet.route[0] &= ~1
            if status == link.BUSY and not exchange.upward and self.has_queued(exchange.peer, False):
                self._start_contention(
                    exchange.peer, config.ETX_DIVISOR, False
                ).retry_local_ms += config.RETRY_MS
        partials: list[Packet] = [packet for packet in exchange.payload if isinstance(packet, PartialResult)]
        if partials:
            self.send_up(partials)

    def save(self) -> "list[Any]":
        up = packets.encode(map(decode_entry, self._up), -1)
        expiries = [entry[0] for entry in self._up] + [packet.expires_local_ms for packet in self._down]
        return [up + packets.encode(self._down, -1), expiries]

    @overlay("startup")
    def load(self, saved: "list[Any]") -> None:
        for packet, expiry_ms in zip(packets.decode(saved[0], -1), saved[1]):
            if isinstance(packet, DownPacket):
                self._enqueue_down(packet, expiry_ms)
            else:
                self._up.append(packet, expiry_ms, -1)

    def _enqueue_down(self, packet: DownPacket, expiry_ms: int) -> None:
        packet.expires_local_ms = expiry_ms
        packet.heap_bytes = config.PACKET_OVERHEAD_BYTES + len(packet.encode(-1, None))
        self._down.append(packet)

    def _start_contention(self, peer: int, etx: int, upward: bool) -> SlotExchange:
        attempts = max(self.mac.superframe.attempts, config.ATTEMPTS_PER_ETX * etx // config.ETX_DIVISOR)
        exchange = SlotExchange(self, frames.CONTROL, peer, attempts, upward)
        exchange.contention = self.mac.is_awake() or not upward
        self.mac.start_exchange(exchange)
        return exchange

    def _flush_upward(self, local: int) -> int:
        """Send the upward queue to the best parent that is not in backoff. Return the next retry time."""
        mac, due = self.mac, NEVER
        backoff_ms = config.RETRY_MS if mac.is_awake() else mac.superframe.get_slot_interval_ms()
        previous_hop = next(iter(self._up))[1]
        parents = [parent for parent in self.parent_set if parent[0] != previous_hop]
        for peer, etx in parents or self.parent_set:
            neighbour = mac.neighbours.get(peer)
            failures = min(neighbour.failures + neighbour.refusals, config.MAX_RETRY_DOUBLINGS)
            ready_local_ms = failures and neighbour.used_ms + (backoff_ms << failures)
            if local >= ready_local_ms and not mac.has_exchange(peer):
                exchange = self._start_contention(peer, etx, True)
                self._flushing, exchange.callback = True, self._on_flush_end
                return local
            due = min(due, max(ready_local_ms, local + config.RETRY_MS))
        return due

    def _on_flush_end(self, _: bool) -> None:
        self._flushing = False

    def _remove_superseded(self, new: UpPacket) -> None:
        """A mote's report supersedes its previous report, and any message supersedes its duplicate."""

        def is_superseded(entry: "Entry") -> bool:
            old = None if packets.is_partial(entry[2]) else decode_entry(entry)
            if not (isinstance(old, UpPacket) and old.origin == new.origin):
                return False
            both_reports = old.message[0] == new.message[0] == REPORT_KIND
            return old.message == new.message or (both_reports and new.hops == old.hops == 1)

        self._up.remove(is_superseded)
