"""Beacons, which advertise a route to a gateway and propagate rediscovery requests. Times are local."""

from protocol import config, frames, overlay
from protocol.clock import NEVER
from protocol.messages import Beacon
from protocol.packets import MAX_HOPS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.mac import Mac
    from protocol.clock import Clock


class BeaconSender:
    """Sends beacons: before a slot, in reply to a solicitation, or in a burst after a change."""

    RETAINED = "has_route etx depth _rediscovery_ms"

    @overlay("startup")
    def __init__(self, mac: "Mac", clock: "Clock") -> None:
        self.has_route = False
        self.etx = self.depth = 0  # Path ETX and hop count of the advertised route.
        self._mac = mac
        self._clock = clock
        self._send_local_ms = NEVER
        self._repeats = self._overheard = 0
        self._replied_local_ms = self._rediscovery_ms = -NEVER

    def set_has_route(self, has_route: bool) -> None:
        self.has_route = has_route

    def set_route_cost(self, etx: int, depth: int) -> None:
        self.etx, self.depth = etx, depth

    def send_beacon(self, sequence: int = 0, remaining: int = 0) -> None:
        """Send a beacon now, and listen for a joining mote. A detached mote advertises the depth MAX_HOPS."""
        mac, depth = self._mac, self.depth if self.has_route else MAX_HOPS
        age = self._clock.get_age()
        beacon = Beacon(etx=self.etx, depth=depth, age=age, sequence=sequence, remaining=remaining)
        beacon.awake, beacon.rediscovery = mac.is_awake(), self.is_rediscovering()
        beacon.superframe = mac.superframe.encode()
        mac.send_broadcast(frames.BEACON, beacon.encode(), not beacon.awake)
        if self.has_route:
            mac.listen_for(mac.get_attempt_ms())

    @overlay("joining")
    def on_solicited(self) -> None:
        if self._clock.local - self._replied_local_ms > config.MIN_REPLY_INTERVAL_MS:
            self._replied_local_ms = self._clock.local
            self._schedule_beacon()

    def on_beacon(self) -> None:
        self._overheard += 1

    def is_rediscovering(self) -> bool:
        duration_ms = config.REDISCOVERY_SLOTFRAMES * self._mac.superframe.get_uplink_ms()
        return self._clock.local - self._rediscovery_ms < duration_ms

    @overlay("control")
    def start_rediscovery(self, forced: bool = False) -> bool:
        """Return False if the request is an echo of one that was already handled."""
        holdoff_ms = config.ECHO_FACTOR * config.REDISCOVERY_SLOTFRAMES * self._mac.superframe.get_uplink_ms()
        if not forced and self._clock.local - self._rediscovery_ms < holdoff_ms:
            return False
        self._rediscovery_ms = self._clock.local
        self.start_burst()
        return True

    def start_burst(self) -> None:
        """Send several beacons to awake neighbours, which may share no slot with this mote."""
        if self._mac.is_awake():
            self._repeats = config.BURST_BEACONS
            self._schedule_beacon()

    def poll(self) -> int:
        if self._clock.local >= self._send_local_ms:
            self._send_local_ms = NEVER
            if self.has_route and (self._repeats or self._overheard < config.REDUNDANCY or not self.depth):
                self.send_beacon()
            self._repeats = max(0, self._repeats - 1)
            if self._repeats:
                self._schedule_beacon()
        return self._send_local_ms

    @overlay("joining")
    def _schedule_beacon(self) -> None:
        if self._send_local_ms == NEVER:
            mac, self._overheard = self._mac, 0
            jitter_ms = config.REPLY_JITTER_ATTEMPTS * mac.get_attempt_ms()
            # A gateway replies first, as the best possible parent. Few sleeping motes listen at once.
            delay_ms = mac.randrange(jitter_ms) if self.depth and mac.is_awake() else 0
            self._send_local_ms = self._clock.local + delay_ms + self._repeats * jitter_ms
