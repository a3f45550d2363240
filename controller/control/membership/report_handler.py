"""Apply the motes' messages: joins, descriptions, reports, restarts and address conflicts."""

from collections.abc import Iterable

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.membership.address_conflicts import AddressConflicts, BoardMessage
from controller.control.membership.failure_detector import FailureDetector
from controller.control.membership.flap_damping import FlapDamper
from controller.control.membership.link_estimator import LinkEstimator
from controller.control.messaging.requests import Request
from controller.control.model import events
from controller.control.model.mote import BoardInfo, LastReport, Mote
from controller.control.plans.join_debounce import JoinDebouncer
from controller.network.sensors import decode_devices
from protocol.config import PACKET_LIFETIME_ROUNDS
from protocol.messages import FULL_LEVEL, AddressConflict, Description, Message, Ping, Report, SurveyResult


class DescriptionRequest(Request):
    """Asks a mote for its description and links."""


class ReportHandler:
    """Handles the motes' reports, descriptions and survey results."""

    def __init__(
        self, context: ControlContext, detector: FailureDetector, damper: FlapDamper, debouncer: JoinDebouncer
    ) -> None:
        self._context, self._topology, self._bus = context, context.topology, context.bus
        self._detector, self._damper, self._debouncer = detector, damper, debouncer
        self._dispatcher, self._conflicts = context.dispatcher, AddressConflicts(context.bus)
        self._link_estimator = LinkEstimator(context, detector)
        self._unlisted: set[int] = set()  # Addresses reported as missing from the network file.
        self._bus.subscribe(events.ClockStepped, self._on_clock_step)

    def on_message(self, origin: int, message: Message, time_ms: int) -> None:
        mote, now = self._topology.motes.get(origin), self._context.now
        if not isinstance(message, BoardMessage):
            if mote:
                self._dispatcher.on_reply(origin, message)
            return
        if mote is None:
            if self._context.settings.known_network:
                if origin not in self._unlisted:
                    self._unlisted.add(origin)
                    text = f"mote {origin} is not in the network file, and is not used"
                    self._bus.publish(events.Notification("warning", text, origin))
                return
            mote = self._topology.ensure_mote(origin)
            self._bus.publish(events.Notification("joined", f"{mote.label} has joined", mote.node.id))
            self._bus.publish(events.TopologyChanged())
            self._debouncer.on_join(origin, now)
        if mote.board.install_id in (0, message.install_id):
            mote.board.install_id = message.install_id
            self._apply_message(mote, message, time_ms)
        elif not self._conflicts.is_duplicate(mote, message.install_id):
            self._conflicts.add_candidate_message(origin, message, now)
            self._dispatcher.send_unless_pending(origin, Request(Ping()))
        elif isinstance(message, Report):
            self._disable_duplicate(mote, message)

    def on_relayed(self, relays: Iterable[int], time_ms: int) -> None:
        """Record that `relays` forwarded a joining mote's message at `time_ms`, and await the reply."""
        until_ms = self._context.superframe.get_reply_deadline(time_ms)
        for mote in filter(None, map(self._topology.motes.get, relays)):
            mote.attachment.reply_wait_until_ms = until_ms

    def resolve_conflicts(self) -> None:
        plan, now = self._context.plan, self._context.now
        for address, candidate in list(self._conflicts.candidates.items()):
            mote, uplink_ms = self._topology.motes[address], self._context.superframe.get_uplink_ms()
            hops = len(plan.deployment.workload.control_tree.get_route(mote.node.id)) if plan else 0
            expired = now >= candidate.since_ms + (tuning.CONFLICT_SLOTFRAMES + 2 * hops) * uplink_ms
            # Readings with this address may be the candidate's, if it has a table.
            has_no_table = candidate.report is not None and not candidate.report.table
            heard_ms = mote.liveness.last_heard_ms if has_no_table else mote.report.received_ms
            # A parent with the candidate's own address proves that two boards are running.
            is_relayed = candidate.report is not None and candidate.report.preferred_parent - 1 == address
            if (heard_ms > candidate.since_ms or is_relayed) and not mote.gateway:
                self._reject_duplicate(mote)
            elif expired or not mote.alive or mote.gateway or (mote.suspected and candidate.report):
                self._accept_replacement(mote)

    def _apply_message(self, mote: Mote, message: BoardMessage, time_ms: int) -> None:
        if isinstance(message, Description):
            self._on_description(mote, message)
        elif isinstance(message, SurveyResult):
            self._debouncer.on_survey_result(mote.address, self._context.now)
            if not self._context.settings.known_network:
                self._link_estimator.on_survey_result(mote, message)
        elif not self._is_stale(mote.report, message):
            self._on_report(mote, message, time_ms)

    def _is_stale(self, last: LastReport, report: Report) -> bool:
        """Detect a reordered `report`. Reordering is bounded by the packet lifetime."""
        recent = self._context.now - last.received_ms < 2 * self._get_packet_lifetime_ms()
        return recent and (report.boot_count, report.serial) <= (last.boot_count, last.serial)

    def _on_description(self, mote: Mote, description: Description) -> None:
        old, node, plan = mote.board, mote.node, self._context.plan
        profile, mains = description.profile.decode(errors="replace"), bool(description.mains)
        sensors = [name.decode(errors="replace") for name in description.sensors]
        chip_id, firmware = description.board.hex(), description.firmware
        costs = decode_devices(description.sensor_costs, sensors)
        mote.board = BoardInfo(old.install_id, chip_id, firmware, profile, sensors, mains, costs)
        if (old.profile, old.mains, old.sensors, old.sensor_costs) != (profile, mains, sensors, costs):
            self._topology.refresh_node(mote)
            if node != mote.node and plan and mote.address in plan.tables:
                change = "another board type" if node.sensors == mote.node.sensors else "its sensors"
                self._bus.publish(events.ReplanRequired(f"{mote.label} has reported {change}"))

    def _on_report(self, mote: Mote, report: Report, time_ms: int) -> None:
        address, attachment, now = mote.address, mote.attachment, self._context.now
        boots = report.boot_count - mote.report.boot_count
        level = (report.level - 1) / FULL_LEVEL if report.level else None
        new_battery = mote.battery.on_report(time_ms, report.spent_mj / 1000, level, rebooted=boots != 0)
        if boots and mote.report.boot_count:
            # Unreported boots count too, unless they may be due to a battery change.
            self._on_reboot(mote, 1 if new_battery else boots, time_ms, has_gauge=level is not None)
        parent, is_temp_child = report.preferred_parent - 1, bool(report.is_temp_child)
        reparented = is_temp_child != attachment.is_temp_child
        reparented |= is_temp_child and parent != attachment.preferred_parent
        mote.report = LastReport(report.boot_count, report.serial, now, report.turnaround_ms, report.rejected)
        attachment.preferred_parent = parent if report.preferred_parent else None
        attachment.is_temp_child = is_temp_child
        attachment.awake_until_ms = report.awake_ms and time_ms + report.awake_ms
        self._detector.update_last_heard(mote, time_ms)
        if new_battery:
            text = f"the battery of mote {mote.node.id} was changed"
            self._bus.publish(events.StateChanged("battery", text, mote.node.id))
        self._bus.publish(events.BatteryMeasured(mote))
        self._link_estimator.on_report(mote, report, time_ms)
        self._dispatcher.on_reply(address, report)
        if reparented:
            self._bus.publish(events.MoteReparented(mote))
            self._dispatcher.retry_now(address)
        if not mote.board.firmware:
            self._dispatcher.send_unless_pending(address, DescriptionRequest(Ping(describe=True)))
        self._bus.publish(events.ReportReceived(mote, report))

    def _on_reboot(self, mote: Mote, boot_count: int, time_ms: int, has_gauge: bool) -> None:
        self._bus.publish(events.MoteRestarted(mote))
        if self._context.now < mote.updating_ms + self._get_packet_lifetime_ms():
            return
        mote.battery.on_power_loss(change_detectable=has_gauge or self._topology.is_rx_on_when_idle(mote))
        if not mote.flaps.damped:
            hint = f"; if its battery is new, say so with `motewise mote battery {mote.node.id}`"
            text = f"{mote.label} has restarted{hint * mote.battery.uncertain}"
            self._bus.publish(events.StateChanged("rebooted", text, mote.node.id))
        self._damper.on_reboots(mote, boot_count, time_ms)

    def _reject_duplicate(self, mote: Mote) -> None:
        duplicate = self._conflicts.reject_candidate(mote.address)
        text = (
            f"two boards have id {mote.node.id}: {mote.board.chip_id or 'the first'} stays, "
            f"and {duplicate.chip_id or 'the second'} is disabled; flash that one with another id"
        )
        self._bus.publish(events.Notification("warning", text, mote.node.id))
        if report := duplicate.report:
            self._disable_duplicate(mote, report)

    def _disable_duplicate(self, mote: Mote, report: Report) -> None:
        parent, now = report.preferred_parent - 1, self._context.now
        if parent in self._topology.motes and (route := self._context.router.find_route(parent, now)):
            awake = bool(report.awake_ms) or self._topology.is_rx_on_when_idle(mote)
            route = route.add_hop(mote.address, awake, route.arrival_ms)
            self._dispatcher.send_once(route, AddressConflict(install_id=report.install_id))

    def _accept_replacement(self, mote: Mote) -> None:
        candidate, now = self._conflicts.accept_candidate(mote.address), self._context.now
        same_chip = candidate.chip_id and candidate.chip_id == mote.board.chip_id
        change = "was reflashed" if same_chip else "was replaced by another board"
        self._bus.publish(events.StateChanged("replaced", f"{mote.label} {change}", mote.node.id))
        if not same_chip:
            mote.battery.reset(mote.node.energy_j)
        mote.board.install_id, mote.board.firmware = candidate.install_id, 0
        mote.report.boot_count = mote.report.serial = mote.report.received_ms = 0
        self._bus.publish(events.MoteRestarted(mote))
        self._bus.publish(events.MoteReplaced(mote))
        self._dispatcher.cancel_requests(mote.address)
        self._detector.update_last_heard(mote, now)
        for message in candidate.messages:
            self._apply_message(mote, message, now)

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        for mote in self._topology.motes.values():
            mote.report.received_ms = event.shift(mote.report.received_ms)
            mote.attachment.awake_until_ms = event.shift(mote.attachment.awake_until_ms)
            mote.attachment.reply_wait_until_ms = event.shift(mote.attachment.reply_wait_until_ms)

    def _get_packet_lifetime_ms(self) -> int:
        return PACKET_LIFETIME_ROUNDS * self._context.superframe.get_slot_interval_ms()
