"""Track the liveness and the watermark of each gateway."""

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.messaging.gateway_connections import GatewayConnection
from controller.control.model import events
from controller.control.model.mote import Mote
from protocol.clock import NEVER


class GatewayMonitor:
    """The gateways' liveness and watermarks."""

    def __init__(self, context: ControlContext) -> None:
        self.timeout_ms = tuning.UNANSWERED_POLLS * context.settings.poll_interval_ms + tuning.POLL_TIMEOUT_MS
        """The silence after which a gateway is declared dead."""
        self._topology, self._connections = context.topology, context.connections
        self._clock, self._bus = context.clock, context.bus
        self._watermarks: dict[int, int] = {}
        self._started_local_ms = self._clock.local
        self._bus.subscribe(events.ClockStepped, self._on_clock_step)
        self._bus.subscribe(events.GatewayConflict, self._on_conflict)

    @property
    def any_heard(self) -> bool:
        return bool(self._watermarks)

    @property
    def watermark_ms(self) -> int:
        """Everything that reached a live gateway before this time has been delivered; 0 if unknown."""
        live = (mote.address for mote in self._topology.get_gateways() if mote.alive)
        return min((self._watermarks.get(gateway, 0) for gateway in live), default=0)

    def count_responsive(self) -> int:
        """Return the number of gateways heard within `timeout_ms`."""
        since_ms = self._clock.local - self.timeout_ms
        return sum(
            connection.gateway is not None and connection.heard_local_ms > since_ms
            for connection in self._connections.by_name.values()
        )

    def set_watermark(self, connection: GatewayConnection, watermark_ms: int) -> None:
        assert connection.gateway is not None
        self._watermarks[connection.gateway] = min(watermark_ms, self._clock.now + tuning.MAX_CLOCK_LEAD_MS)

    def request_watermark(self, watermark_ms: int) -> None:
        for connection in self._connections.by_name.values():
            if connection.gateway is not None and self._watermarks.get(connection.gateway, 0) < watermark_ms:
                connection.request_poll()

    def find_timed_out(self) -> tuple[list[Mote], int]:
        """Return the live gateways that have timed out, and the local time of the next deadline."""
        timed_out, due = [], NEVER
        if self._clock.is_waiting_for_motes:  # Until then, no gateway can send a batch.
            self._started_local_ms = self._clock.local
        for mote in self._topology.get_gateways():
            connection = self._connections.find_by_gateway(mote.address)
            heard_ms = max(connection.heard_local_ms if connection else -NEVER, self._started_local_ms)
            if mote.alive and self._clock.local >= heard_ms + self.timeout_ms:
                timed_out.append(mote)
            elif mote.alive:
                due = min(due, heard_ms + self.timeout_ms)
        return timed_out, due

    def _on_clock_step(self, _: events.ClockStepped) -> None:
        """Poll all gateways immediately, since they learn the new time from the next ACK."""
        self._watermarks = dict.fromkeys(self._watermarks, 0)
        self.request_watermark(NEVER)

    def _on_conflict(self, event: events.GatewayConflict) -> None:
        gateway = self._topology.motes.get(event.address)
        name = gateway.node.id if gateway else event.address
        text = (
            f"two gateways have the id {name}: the first, on {event.owner}, stays, and the second, on "
            f"{event.duplicate}, is ignored; flash that one with another id"
        )
        self._bus.publish(events.Notification("warning", text, name))
