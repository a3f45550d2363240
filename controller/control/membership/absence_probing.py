"""Ping the always-listening motes that are dead, or that only a neighbour's survey mentions.

Such a mote has no keep-alives. If its table yields no readings, it does not notice an outage, and after one
it sends nothing until its next periodic report.
"""

from typing import NamedTuple

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.messaging.source_routes import SourceRoute
from controller.control.model import events
from controller.network.radios import HardwareRadio
from protocol.messages import Ping
from protocol.packets import MAX_HOPS


class _ProbeState(NamedTuple):
    since_local_ms: int
    due_local_ms: int
    attempt_count: int = 0


class AbsenceProber:
    """Pings each absent mote through its best neighbours in turn, at intervals that grow with its absence."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._topology = context, context.topology
        self._states: dict[int, _ProbeState] = {}  # By the absent mote's address.
        self._excluded: set[int] = set()  # Forgotten motes, and those that have rejected their table.
        self._checked_local_ms = context.clock.local
        for event_type in (events.TableRejected, events.MoteForgotten):
            context.bus.subscribe(event_type, lambda event: self._excluded.add(event.mote.address))
        for return_type in (events.MoteReturned, events.MoteFirstHeard):
            context.bus.subscribe(return_type, lambda event: self._excluded.discard(event.mote.address))

    def poll(self) -> None:
        local_ms, uplink_ms = self._context.clock.local, self._context.superframe.get_uplink_ms()
        min_interval_ms = tuning.ABSENCE_PROBE_SLOTFRAMES * uplink_ms
        if not self._context.plan or local_ms < self._checked_local_ms + uplink_ms:
            return
        self._checked_local_ms, initial = local_ms, _ProbeState(local_ms, local_ms + min_interval_ms)
        self._states = {address: self._states.get(address, initial) for address in self._find_absent()}
        for address, state in self._states.items():
            if local_ms >= state.due_local_ms:
                self._send_probe(address, state.attempt_count)
                backoff_ms = (local_ms - state.since_local_ms) // tuning.ABSENCE_PROBE_DIVISOR
                due_ms = local_ms + max(min_interval_ms, backoff_ms)
                self._states[address] = _ProbeState(state.since_local_ms, due_ms, state.attempt_count + 1)

    def _find_absent(self) -> list[int]:
        topology, radio = self._topology, self._topology.radio
        dead = (mote for mote in topology.motes.values() if not (mote.alive or mote.gateway))
        addresses = {mote.address for mote in dead if topology.is_rx_on_when_idle(mote)}
        if not (self._context.settings.known_network or (isinstance(radio, HardwareRadio) and radio.sleeps)):
            addresses.update(sender for sender, _ in topology.pdr if sender not in topology.motes)
        return sorted(addresses - self._excluded)

    def _send_probe(self, address: int, attempt_count: int) -> None:
        context, motes = self._context, self._topology.motes
        links = sorted((-pdr, b) for (a, b), pdr in self._topology.pdr.items() if a == address and pdr)
        paths = context.router.get_immediate_routes(context.now)
        neighbours = [
            neighbour
            for _, neighbour in links
            if 0 < len(paths.get(neighbour, ())) <= MAX_HOPS and all(motes[a].alive for a in paths[neighbour])
        ][: tuning.MAX_DETOURS]
        if neighbours:
            nodes = (*paths[neighbours[attempt_count % len(neighbours)]], address)
            route = SourceRoute.create_immediate(nodes, context.now)
            context.dispatcher.send_once(route, Ping(describe=address not in motes))
