"""Handle the sources that are missing from a round."""

from collections.abc import Set

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.membership.failure_detector import FailureDetector
from controller.control.messaging.requests import Request
from controller.control.model.events import Notification
from controller.network.model import NodeId
from protocol.messages import Ping


class ResendRequest(Request):
    """Asks a mote to send its next reading as a change, since the last may have been lost."""


class MissingSourceHandler:
    """The `SourceTracker` of the result streams."""

    def __init__(self, context: ControlContext, detector: FailureDetector) -> None:
        self._topology, self._queries, self._bus = context.topology, context.queries, context.bus
        self._dispatcher, self._detector = context.dispatcher, detector
        self._silent_rounds = 0
        self._pending_resends: set[int] = set()  # Addresses that still need a `ResendRequest`.

    def get_death_ms(self, address: int) -> int | None:
        if (mote := self._topology.motes.get(address)) is None:
            return 1  # It has been forgotten.
        return None if mote.alive else max(1, mote.liveness.died_ms)

    def is_query_active(self, query_id: int) -> bool:
        return any(query.id == query_id for query in self._queries.list_active())

    def get_query_sources(self, query_id: int) -> frozenset[int]:
        query = self._queries.by_id.get(query_id)
        return frozenset(query.sources if query else ())

    def get_node_ids(self, addresses: Set[int]) -> tuple[NodeId, ...]:
        motes = self._topology.motes
        return tuple(motes[address].node.id for address in sorted(addresses) if address in motes)

    def on_slots_ended(self, time_ms: int, missing: set[int], expected: int) -> None:
        motes = self._topology.motes
        for address in sorted(missing & motes.keys()):
            self._detector.suspect_mote(motes[address], time_ms)
        silent = 0 < expected <= len(missing) and not self._detector.is_in_grace_period(time_ms)
        self._silent_rounds = self._silent_rounds + 1 if silent else 0
        if self._silent_rounds == tuning.SILENT_ROUND_LIMIT:
            text = f"no mote has been heard for {self._silent_rounds} rounds"
            self._bus.publish(Notification("warning", text))

    def on_deltas_lost(self, addresses: Set[int], senders: Set[int]) -> None:
        motes = self._topology.motes
        self._pending_resends = {address for address in self._pending_resends | addresses if address in motes}
        for address in sorted(self._pending_resends & senders):
            if motes[address].alive:
                self._pending_resends.remove(address)
                self._dispatcher.send_unless_pending(address, ResendRequest(Ping(resend=True)))
