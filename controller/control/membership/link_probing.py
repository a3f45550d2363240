"""Probe weak links to gateways, since a survey may have measured them during a fade.

A link that no plan uses yields no new measurements. A gateway always listens, so polling it wakes no other
mote, and these links determine the network's lifetime. With long frames, as on LoRa, a series of polls
would collide with the slots and lose readings, so no probe is requested.
"""

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.messaging.requests import Request
from controller.control.model.events import ReplanSuggested
from controller.control.model.topology import AddressPair
from controller.network import energy
from protocol.messages import Ping


class LinkProbe(Request):
    """Asks a mote to poll a gateway."""


class LinkProber:
    """Schedules the next probe of each weak link, in local time."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._topology = context, context.topology
        self._timers: dict[AddressPair, tuple[int, int]] = {}  # Start time and delay, by link.
        self._due_ms = 0

    def poll(self, local_ms: int) -> None:
        if local_ms < self._due_ms or self._context.settings.known_network:
            return
        self._due_ms, dispatcher = local_ms + tuning.PROBE_POLL_INTERVAL_MS, self._context.dispatcher
        weak = self._find_weak_links() if energy.has_short_frames(self._topology.radio) else []
        qualities = (self._topology.get_link_quality(*link) for link in self._timers.keys() - weak)
        if any(quality >= tuning.WEAK_QUALITY for quality in qualities):
            reason = "a link to a gateway is better than its survey showed"
            self._context.bus.publish(ReplanSuggested(reason, urgent=True))
        first_timer = local_ms, tuning.FIRST_PROBE_DELAY_MS
        self._timers = {link: self._timers.get(link, first_timer) for link in weak}
        for (mote, gateway), (since_ms, delay_ms) in self._timers.items():
            live = self._topology.motes[mote].alive and self._topology.motes[gateway].alive
            if live and local_ms >= since_ms + delay_ms and not dispatcher.get_request(mote, LinkProbe):
                self._timers[mote, gateway] = local_ms, tuning.PROBE_BACKOFF_FACTOR * delay_ms
                dispatcher.send(mote, LinkProbe(Ping(probe=1 + gateway)))

    def _find_weak_links(self) -> list[AddressPair]:
        """Return the weak links from a sleeping mote to a gateway."""
        topology, pdr = self._topology, self._topology.pdr
        sleeping = (mote.address for mote in topology.motes.values() if not topology.is_rx_on_when_idle(mote))
        links = ((address, gateway.address) for address in sleeping for gateway in topology.get_gateways())
        return [(a, b) for a, b in links if 0 < pdr.get((a, b), 0) * pdr.get((b, a), 0) < tuning.WEAK_QUALITY]
