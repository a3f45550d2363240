"""Decode gateway batches. Request rediscovery when one refers to an unknown mote, job or table."""

from collections.abc import Iterable

from controller.control import tuning
from controller.control.backfill.transfers import BackfillScheduler
from controller.control.context import ControlContext
from controller.control.membership.failure_detector import FailureDetector
from controller.control.membership.report_handler import ReportHandler
from controller.control.messaging.gateway_connections import GatewayConnection
from controller.control.messaging.source_routes import SourceRoute
from controller.control.model.events import Notification, TopologyChanged
from controller.control.model.mote import Mote
from controller.control.model.records import JournalEntry
from controller.control.plans.join_debounce import JoinDebouncer
from controller.control.results.collector import ResultCollector
from controller.deployment.scheduled_plan import build_base_superframe
from controller.deployment.workload import Workload
from protocol import packets
from protocol.config import PACKET_LIFETIME_ROUNDS
from protocol.messages import Announce, Backlog, Batch, Description, Report, SurveyResult, Update
from protocol.packets import PartialResult, UpPacket
from protocol.wire import FormatError

_MESSAGE_TYPES = {kind.KIND: kind for kind in (Report, Description, SurveyResult, Update, Backlog)}


class UplinkHandler:
    """Passes partial results to the collector, and messages to the report handler."""

    def __init__(
        self,
        context: ControlContext,
        detector: FailureDetector,
        debouncer: JoinDebouncer,
        report_handler: ReportHandler,
        collector: ResultCollector,
        backfill: BackfillScheduler,
    ) -> None:
        self.malformed_count = 0
        self._context, self._topology, self._bus = context, context.topology, context.bus
        self._detector, self._debouncer = detector, debouncer
        self._report_handler, self._collector, self._backfill = report_handler, collector, backfill
        self._announced: set[int] = set()
        self._discovery_local_ms: int | None = None
        self._discovery_count = 0

    def replay_journal(self, journal: Iterable[JournalEntry]) -> None:
        for entry in journal:
            try:
                for partial in packets.decode(entry.body, entry.sender):
                    if isinstance(partial, PartialResult):
                        self._collector.add_partial(partial, entry, journaled=True)
            except FormatError:
                self.malformed_count += 1

    def on_batch(self, connection: GatewayConnection, batch: Batch) -> bool:
        """Process `batch`. Return False if its gateway is not part of the network."""
        if (gateway := self._register_gateway(connection)) is None:
            return False
        plans = self._context.plans
        # A restarted gateway may run the table of a plan that this controller does not have.
        planned = {0, *(plan.digests.get(gateway.address) for plan in plans)}
        expected = batch.table in planned or (bool(plans) and batch.table == gateway.table.digest)
        unknown = connection.restarted and not expected
        for wait_ms, sender, datagram in zip(batch.delays_ms, batch.senders, batch.datagrams, strict=True):
            time_ms = min(batch.watermark_ms - wait_ms, self._context.now)
            try:
                for packet in packets.decode(datagram, sender):
                    if isinstance(packet, PartialResult):
                        unknown |= not self._on_partial(packet, sender, time_ms)
                    elif isinstance(packet, UpPacket):
                        self._on_message(packet, time_ms)
            except FormatError:
                self.malformed_count += 1
        if unknown:
            self._request_rediscovery(connection)
        elif not batch.table:
            self._announce_network(connection, rediscover=False)
        return True

    def _register_gateway(self, connection: GatewayConnection) -> Mote | None:
        assert connection.gateway is not None
        if self._context.settings.known_network and connection.gateway not in self._topology.motes:
            if connection.restarted:
                text = f"gateway {connection.gateway} is not in the network file, and is not used"
                self._bus.publish(Notification("warning", text))
            return None
        mote = self._topology.ensure_mote(connection.gateway)
        if not mote.gateway:
            self._topology.mark_gateway(mote)
            self._bus.publish(TopologyChanged())
        if connection.restarted:
            text = f"{mote.label} answers on {connection.name}"
            self._bus.publish(Notification("gateway", text, mote.node.id))
            self._announced.discard(mote.address)
            self._context.dispatcher.retry_now()
        if connection.restarted or not mote.alive:  # What the motes sent meanwhile may have been lost.
            self._detector.start_grace_period(self._context.now)
        self._detector.update_last_heard(mote, self._context.now)
        return mote

    def _on_partial(self, partial: PartialResult, sender: int, time_ms: int) -> bool:
        """Collect `partial`. Return False if it comes from an unknown plan or mote."""
        entry = JournalEntry(time_ms, sender, partial.encode(sender, None))
        if (sample_ms := self._collector.add_partial(partial, entry)) is not None:
            known = self._detector.on_sources(partial.sources, min(sample_ms, time_ms))
            return known or bool(self._context.settings.known_network)
        # The mote may have missed the switch, or been absent during it. Its report will show that.
        plan, superframe = self._context.plan, self._context.superframe
        known = self._detector.on_sources(partial.sources, time_ms - superframe.packet_lifetime_ms)
        grace_ms = 2 * PACKET_LIFETIME_ROUNDS * superframe.get_uplink_ms()
        jobs = (job for committed in self._context.plans for job in committed.deployment.jobs)
        is_standby = any(job.is_standby and job.tag == partial.job for job in jobs)
        return known and plan is not None and (is_standby or time_ms < plan.since_ms + grace_ms)

    def _on_message(self, packet: UpPacket, time_ms: int) -> None:
        if kind := _MESSAGE_TYPES.get(packet.message[0]):
            message = kind.decode(packet.message[1:])
            if isinstance(message, Backlog):
                self._backfill.on_backlog(packet.origin, message)
            self._report_handler.on_message(packet.origin, message, time_ms)
            self._report_handler.on_relayed(packet.relays or (), time_ms)

    def _request_rediscovery(self, connection: GatewayConnection) -> None:
        local_ms, last_ms = self._context.clock.local, self._discovery_local_ms
        doublings = min(self._discovery_count, tuning.MAX_GAP_DOUBLINGS)
        gap_ms = tuning.DISCOVERY_GAP_SLOTFRAMES * connection.superframe.get_uplink_ms() * 2**doublings // 2
        if last_ms is None or local_ms >= last_ms + gap_ms:
            reset = last_ms is None or local_ms >= last_ms + tuning.BACKOFF_RESET_GAPS * gap_ms
            self._discovery_local_ms = local_ms
            self._discovery_count = 1 if reset else self._discovery_count + 1
            self._debouncer.on_discovery(self._context.now)
            for target in self._context.connections.by_name.values():
                self._announce_network(target, rediscover=True)

    def _announce_network(self, connection: GatewayConnection, rediscover: bool) -> None:
        """Send a gateway the superframe to advertise while it has no table."""
        gateway, now, options = connection.gateway, self._context.now, self._context.deploy_options
        if gateway is None:
            return
        radio_known = self._context.settings.radio_fixed or self._topology.motes[gateway].board.firmware
        if not rediscover and (gateway in self._announced or not radio_known):
            return
        idle = Workload(self._topology.build_network(now), (), (), options.idle_slotframe_ms, ())
        superframe = build_base_superframe(idle, options.permit_join).encode()
        self._announced.add(gateway)
        announcement = Announce(rediscovery=rediscover, superframe=superframe)
        self._context.dispatcher.send_once(SourceRoute.create_immediate((gateway,), now), announcement)
        if options.permit_join and not rediscover:
            self._debouncer.on_formation(now)
