"""Route pending requests to motes, time them out, retry them by other routes, and abandon them."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from controller.control import tuning
from controller.control.messaging.gateway_connections import GatewayConnections
from controller.control.messaging.requests import Request, RequestProgress
from controller.control.messaging.source_routes import SourceRoute, SourceRouter
from controller.control.model.network_time import NetworkTime
from controller.control.model.topology import Topology
from controller.network import energy
from protocol import frames, packets
from protocol.clock import NEVER
from protocol.messages import Message
from protocol.packets import DownPacket

_OVERHEAD_BYTES = frames.OVERHEAD_BYTES + 1 + 4  # Headers of the frame, fragment and downlink packet.
_HOP_BYTES = 3


def _get_backoff(attempts: int) -> float:
    return tuning.BACKOFF_FACTOR ** min(attempts, tuning.MAX_BACKOFF_EXPONENT)


def _encode_datagram(route: SourceRoute, messages: list[bytes]) -> bytes:
    hops = route.encode_hops()
    return packets.encode([DownPacket(hops, message) for message in messages], frames.CONTROLLER)


@dataclass
class _PendingRequest:
    request: Request
    attempts: int = 0
    route: SourceRoute | None = None  # None while the request is queued.
    size: int = 0
    sent_local_ms: int = 0
    due_ms: int = 0  # When to send the request or, once it is sent, when it times out.


class RequestDispatcher:
    """Sends requests to motes. Each mote has at most one pending request of each type."""

    def __init__(
        self, topology: Topology, connections: GatewayConnections, router: SourceRouter, clock: NetworkTime
    ) -> None:
        self._topology, self._connections, self._router, self._clock = topology, connections, router, clock
        self._pending: dict[tuple[int, type[Request]], _PendingRequest] = {}
        self._due_ms = NEVER

    def get_request(self, address: int, request_type: type[Request]) -> Request | None:
        pending = self._pending.get((address, request_type))
        return pending.request if pending else None

    def send(self, address: int, request: Request) -> None:
        self._pending.pop((address, type(request)), None)
        self._pending[address, type(request)] = _PendingRequest(request)
        self._due_ms = 0

    def send_unless_pending(self, address: int, request: Request) -> None:
        if (address, type(request)) not in self._pending:
            self.send(address, request)

    def send_once(self, route: SourceRoute, message: Message) -> None:
        """Send `message` by `route` without waiting for a reply."""
        if connection := self._connections.find_by_gateway(route.nodes[0]):
            connection.queue.append(_encode_datagram(route, [message.pack()]))

    def cancel_requests(self, address: int, request_type: type[Request] | None = None) -> None:
        for key in [key for key in self._pending if key[0] == address and request_type in (None, key[1])]:
            del self._pending[key]
        self._due_ms = 0

    def retry_now(self, address: int | None = None) -> None:
        """Resend the requests to `address`, or to all motes, without waiting for their timeouts."""
        for key, pending in self._pending.items():
            if address in (None, key[0]):
                pending.route, pending.due_ms, pending.attempts = None, 0, 0
        self._due_ms = 0

    def on_reply(self, address: int, message: Message) -> None:
        for key in [key for key in self._pending if key[0] == address]:
            pending = self._pending.get(key)
            if pending is None or not (pending.sent_local_ms or pending.request.fast_retry):
                continue
            progress = pending.request.on_reply(message)
            if progress is not RequestProgress.IGNORED and self._pending.get(key) is pending:
                del self._pending[key]
                if progress is RequestProgress.CONTINUE:
                    self._pending = {key: _PendingRequest(pending.request), **self._pending}
                self._due_ms = 0

    def poll(self) -> int:
        now = self._clock.now
        if now < self._due_ms:
            return self._due_ms
        if not self._pending:
            self._router.reset_failures()
        for key, pending in list(self._pending.items()):
            if pending.route and now >= pending.due_ms:
                self._on_timeout(key, pending)
        sent = [(entry.route, entry.size) for entry in self._pending.values() if entry.route]
        in_flight = Counter[int | None](route.nodes[0] for route, _ in sent if route.immediate)
        queued_bytes: Counter[int] = Counter()
        for sent_route, size in sent:
            queued_bytes[sent_route.nodes[0]] += size * (sent_route.departure_ms > now)
        gateways = {connection.gateway for connection in self._connections.by_name.values()}
        gateways.discard(None)
        immediate: dict[int, tuple[int, ...]] = {}
        for (address, _), pending in list(self._pending.items()):
            if pending.route or now < pending.due_ms:
                continue
            if gateways and all(in_flight[gateway] >= tuning.MAX_CONCURRENT for gateway in gateways):
                break
            immediate = immediate or self._router.get_immediate_routes(now)
            if address in immediate and in_flight[immediate[address][0]] >= tuning.MAX_CONCURRENT:
                continue
            use_reported = pending.attempts >= tuning.FAST_RETRIES and pending.attempts % 2 == 1
            route = self._router.find_route(address, now, use_reported)
            if route and not route.immediate and pending.attempts > tuning.FAST_RETRIES:
                route = self._router.find_detour(route, now, pending.attempts - tuning.FAST_RETRIES - 1)
            if route is None or route.nodes[0] not in gateways:
                self._on_no_route(address, pending)
            elif route.immediate and in_flight[route.nodes[0]] < tuning.MAX_CONCURRENT:
                in_flight[route.nodes[0]] += 1
                self._send_burst(pending, route)
            elif not route.immediate and queued_bytes[route.nodes[0]] < tuning.GATEWAY_QUEUE_BYTES:
                self._send_burst(pending, route)
                queued_bytes[route.nodes[0]] += pending.size
            elif not route.immediate:
                departures = (entry.route.departure_ms for entry in self._pending.values() if entry.route)
                departure_ms = min((time_ms for time_ms in departures if time_ms > now), default=now)
                pending.due_ms = departure_ms + tuning.REQUEST_TIMEOUT_MS
        deadlines = (entry.due_ms for entry in self._pending.values())
        self._due_ms = min((due_ms for due_ms in deadlines if due_ms > now), default=NEVER)
        return self._due_ms

    def estimate_exchange_ms(self, route: SourceRoute, message_count: int) -> int:
        """Return how long `message_count` messages and their reply may take on an immediate `route`."""
        get_quality = self._topology.get_link_quality
        etx = sum(1 / max(get_quality(a, b), tuning.MIN_QUALITY) for a, b in pairwise(route.nodes))
        attempt_ms = energy.get_attempt_ms(self._topology.radio, self._topology.radio.frame_bytes)
        return int(tuning.CONTENTION * etx * (message_count + 1) * attempt_ms)

    def _send_burst(self, pending: _PendingRequest, route: SourceRoute) -> None:
        request, connection = pending.request, self._connections.find_by_gateway(route.nodes[0])
        assert connection
        header_bytes = _OVERHEAD_BYTES + _HOP_BYTES * max(0, len(route.nodes) - 2)
        burst = tuning.BURST if route.immediate else tuning.SCHEDULED_BURST
        messages = request.build_messages(self._topology.radio.frame_bytes - header_bytes, burst)
        connection.queue.append(_encode_datagram(route, messages))
        pending.route, pending.size = route, len(connection.queue[-1])
        pending.sent_local_ms = self._clock.local
        superframe = self._connections.get_superframe()
        if route.immediate:
            timeout_ms = tuning.REQUEST_TIMEOUT_MS + self.estimate_exchange_ms(route, len(messages))
            pending.due_ms = self._clock.now + int(timeout_ms * _get_backoff(pending.attempts))
        elif request.fast_retry and pending.attempts < tuning.FAST_RETRIES:
            # If it has arrived by then, the reply is in transit. If not, a retry may take another route.
            pending.due_ms = route.departure_ms + superframe.get_uplink_ms() // 2 + superframe.active_ms // 2
        else:
            backoff = _get_backoff(pending.attempts - tuning.FAST_RETRIES * request.fast_retry)
            reply_ms = superframe.active_ms + int(superframe.get_uplink_ms() * backoff)
            pending.due_ms = route.arrival_ms + reply_ms

    def _on_timeout(self, key: tuple[int, type[Request]], pending: _PendingRequest) -> None:
        route = pending.route
        assert route
        connection = self._connections.find_by_gateway(route.nodes[0])
        stalled = connection and (connection.queue or connection.heard_local_ms < pending.sent_local_ms)
        if stalled and self._topology.motes[route.nodes[0]].alive:  # The mote is not at fault.
            pending.due_ms = self._clock.now + tuning.RETRY_DELAY_MS
            return
        self._router.record_failure(route)
        pending.route, pending.due_ms = None, 0
        self._count_attempt(key, pending)

    def _on_no_route(self, address: int, pending: _PendingRequest) -> None:
        pending.due_ms = self._clock.now + int(tuning.RETRY_DELAY_MS * _get_backoff(pending.attempts))
        self._count_attempt((address, type(pending.request)), pending)

    def _count_attempt(self, key: tuple[int, type[Request]], pending: _PendingRequest) -> None:
        pending.attempts += 1
        if 0 < pending.request.max_attempts <= pending.attempts:
            del self._pending[key]
            pending.request.on_abandoned()
