"""Make the neighbours of dead motes listen in discovery windows, which a mote finds despite clock drift.

`node_agent.core.scanner` derives the windows from the length of the outage. A request expires, so a lost
cancellation or a restart of the controller leaves no mote listening for good.
"""

from functools import partial
from typing import NamedTuple

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.messaging.requests import Request
from controller.control.model import events
from controller.control.model.mote import Mote
from protocol.clock import NEVER
from protocol.messages import Ping

_SHIFT_MODULUS = 1 << 34  # A multiple of the windows' interval in any outage of up to four years.


class WindowRequest(Request):
    """Starts, renews or cancels a mote's discovery windows."""


class _Assignment(NamedTuple):
    since_ms: int
    """When the absent mote was last heard."""
    renewal_ms: int


class DiscoveryWindows:
    """Assigns each dead mote to its best live neighbours."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._topology = context, context.topology
        self._assignments: dict[int, _Assignment] = {}  # By the address of the listening neighbour.
        self._steps: list[tuple[int, int]] = []  # The time and size of each clock step.
        self._due_ms = 0
        for event_type in (events.MoteDied, events.MoteReturned, events.MoteForgotten):
            context.bus.subscribe(event_type, self._request_update)
        context.bus.subscribe(events.MoteRestarted, lambda event: self._request_renewal(event.mote.address))
        context.bus.subscribe(events.ClockStepped, self._on_clock_step)

    def poll(self) -> None:
        now, motes = self._context.now, self._topology.motes
        if now < self._due_ms or not self._context.plan:
            return
        required: dict[int, int] = {}
        for mote in motes.values():
            for address in () if mote.alive else self._select_neighbours(mote):
                # The windows of the latest outage include those of all earlier ones.
                required[address] = max(required.get(address, 0), mote.liveness.last_heard_ms)
        for address in sorted(self._assignments.keys() - required):
            del self._assignments[address]
            if address in motes and motes[address].alive:
                self._context.dispatcher.send(address, WindowRequest(Ping(outage_s=1)))
        for address, since_ms in required.items():
            assignment = self._assignments.get(address)
            if not assignment or assignment.since_ms != since_ms or now >= assignment.renewal_ms:
                self._assign_neighbour(address, since_ms)
        self._due_ms = min((entry.renewal_ms for entry in self._assignments.values()), default=NEVER)

    def _select_neighbours(self, mote: Mote) -> list[int]:
        """Return the sleeping motes that must listen for `mote`. Its last parent has a proven link."""
        topology, address = self._topology, mote.address
        if topology.is_rx_on_when_idle(mote) or not mote.liveness.last_heard_ms:
            return []
        live = [
            peer for peer in map(topology.motes.get, topology.get_neighbours(address)) if peer and peer.alive
        ]
        quality = {peer.address: topology.get_link_quality(address, peer.address) for peer in live}
        if any(peer.gateway and quality[peer.address] >= tuning.WEAK_QUALITY for peer in live):
            return []
        ranked = sorted(
            (peer.address != mote.attachment.preferred_parent, -quality[peer.address], peer.address)
            for peer in live
            if quality[peer.address] and not topology.is_rx_on_when_idle(peer)
        )
        return [entry[-1] for entry in ranked[: tuning.WINDOW_NEIGHBOURS]]

    def _assign_neighbour(self, address: int, since_ms: int) -> None:
        """The request is renewed when the outage has doubled, and lasts until the renewal after that."""
        now, superframe = self._context.now, self._context.superframe
        outage_ms = max(now - since_ms, superframe.packet_lifetime_ms)
        shift_ms = sum(step_ms for time_ms, step_ms in self._steps if time_ms >= since_ms) % _SHIFT_MODULUS
        ping = Ping(outage_s=1 + outage_ms // 1000, listen_s=3 * outage_ms // 1000, shift_ms=shift_ms)
        self._context.dispatcher.send(address, WindowRequest(ping, partial(self._request_renewal, address)))
        self._assignments[address] = _Assignment(since_ms, now + outage_ms)

    def _request_update(self, _: object) -> None:
        self._due_ms = 0

    def _request_renewal(self, address: int) -> None:
        if address in self._assignments:
            self._assignments[address], self._due_ms = self._assignments[address]._replace(renewal_ms=0), 0

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        self._steps = [(event.shift(time_ms), step_ms) for time_ms, step_ms in self._steps]
        self._steps.append((self._context.now, event.step_ms))
        self._due_ms = 0
