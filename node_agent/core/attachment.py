"""A mote's attachment to the network, and its recovery after losing its parents.

A MEMBER has rendezvous with its parents in the slots of its table. A TEMP_CHILD has no usable slot, and uses
a time agreed with its temporary parent. The controller learns of this from its report, and replans later.
"""

from node_agent.core.forwarder import REJECTED, SLOT_SUCCEEDED
from node_agent.core.mac import Exchange
from protocol import config, frames, overlay
from protocol.clock import NEVER
from protocol.packets import MAX_HOPS, TempChildRequest
from protocol.superframe import Superframe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable

    from node_agent.core.beacons import BeaconSender
    from node_agent.core.forwarder import Forwarder
    from node_agent.core.link_survey import LinkSurvey
    from node_agent.core.mac import Mac
    from node_agent.core.reporter import Reporter
    from node_agent.core.scanner import Scanner
    from protocol.clock import Clock
    from protocol.messages import Beacon
    from protocol.table import Table

SEARCHING = 0
TEMP_CHILD = 1
MEMBER = 2
DISABLED = 3  # Another board has the same address.

_PARENT_FOUND = 0  # A neighbour has accepted this mote as a temporary child.
_SLOT_USABLE = 1  # An upward slot of the table has succeeded, or a new table has become active.
_PARENT_LOST = 2
_ADDRESS_CONFLICT = 3
_DISABLE_EXPIRED = 4

_TRANSITIONS = {
    (SEARCHING, _PARENT_FOUND): TEMP_CHILD,
    (SEARCHING, _SLOT_USABLE): MEMBER,
    (TEMP_CHILD, _SLOT_USABLE): MEMBER,
    (TEMP_CHILD, _PARENT_LOST): SEARCHING,
    (MEMBER, _PARENT_LOST): SEARCHING,
    (SEARCHING, _ADDRESS_CONFLICT): DISABLED,
    (TEMP_CHILD, _ADDRESS_CONFLICT): DISABLED,
    (MEMBER, _ADDRESS_CONFLICT): DISABLED,
    (DISABLED, _DISABLE_EXPIRED): SEARCHING,
}


@overlay("joining")
class _TimePoll(Exchange):
    def __init__(self, peer: int, callback: "Callable[[bool], None]") -> None:
        super().__init__(frames.POLL, peer, config.TIME_POLL_ATTEMPTS)
        self.keep_awake, self._callback = True, callback

    def on_end(self, status: int | None) -> None:
        self._callback(status is not None)


class Attachment:
    """The state machine of SEARCHING, TEMP_CHILD, MEMBER and DISABLED."""

    RETAINED = "state temp_parent _parent_awake _period_ms _offset_ms _rendezvous_ms _entered_ms _surveyed"

    @overlay("startup")
    def __init__(
        self,
        clock: "Clock",
        mac: "Mac",
        forwarder: "Forwarder",
        beacons: "BeaconSender",
        scanner: "Scanner",
        survey: "LinkSurvey",
        reporter: "Reporter",
    ) -> None:
        self.state = SEARCHING
        self.temp_parent = -1
        self.table: Table | None = None
        self._clock, self._mac, self._forwarder = clock, mac, forwarder
        self._beacons, self._scanner, self._survey, self._reporter = beacons, scanner, survey, reporter
        self._parent_awake = self._surveyed = self._requesting = False
        self._offset_ms = self._entered_ms = self._report_repeats = 0
        self._period_ms = mac.superframe.slotframe_ms  # Of the temporary parent.
        self._rendezvous_ms = NEVER  # In network time.
        self._candidates: dict[int, tuple[int, int]] = {}  # ETX and depth of awake neighbours.

    def set_table(self, table: "Table") -> None:
        self.table = table

    @overlay("clock")
    def on_boot(self) -> None:
        self._scanner.start(self.table, 0 if self.table else config.SOLICIT_DELAY_MS)

    @overlay("tables")
    def on_table_switch(self, table: "Table") -> None:
        self._surveyed = False
        if table.row.is_temp_child:
            return
        if self.state == MEMBER:
            self._enter_state(MEMBER)
        self._handle_event(_SLOT_USABLE)

    @overlay("control")
    def on_address_conflict(self) -> None:
        self._handle_event(_ADDRESS_CONFLICT)

    def should_reject_child(self, child: int) -> bool:
        """Return whether to refuse the packets of `child`, which then keeps them and seeks another route.

        A child with a new route replies with a beacon, which reverses the link. So a detached subtree
        rejoins at one hop per round, without waiting for a scan.
        """
        mac, failures = self._mac, self._forwarder.consecutive_tx_failures
        detached = self.state == SEARCHING and failures >= config.PARENT_LOST_FAILURES
        if detached and (failures < config.ABSENT_FAILURES or not mac.randrange(config.REVERSAL_DIVISOR)):
            mac.listen_for(config.REVERSAL_ATTEMPTS * mac.get_attempt_ms())
        return detached or (self.state == TEMP_CHILD and child == self.temp_parent)

    @overlay("clock")
    def on_clock_step(self) -> None:
        if self.state == TEMP_CHILD:
            self._schedule_rendezvous()
        elif self.state == SEARCHING and self.table:
            self._scanner.start(self.table)

    def on_beacon(self, sender: int, beacon: "Beacon", fresh: bool) -> None:
        """A beacon that is not `fresh` may be a replay, or may show that the local clock is wrong."""
        if self._requesting or self.state == DISABLED or beacon.depth >= MAX_HOPS:
            return
        if not fresh or self.state in (SEARCHING, TEMP_CHILD):
            self._consider_sender(sender, beacon, fresh)

    @overlay("joining")
    def _consider_sender(self, sender: int, beacon: "Beacon", fresh: bool) -> None:
        clock, superframe = self._clock, Superframe.decode(beacon.superframe)
        if self.state == SEARCHING:
            self._scanner.on_beacon(superframe)
        is_new = not (self.table or self._beacons.depth)  # Otherwise `sender` may be a temporary child.
        younger = beacon.age + beacon.age // config.AGE_ERROR_DIVISOR < clock.get_age()
        # Without keep-alives, the time of a parent that has had no data to send is no younger.
        is_parent = self.table and self.table.row.parent == sender + 1 and not superframe.drift_ppm
        if not fresh:
            if younger:
                self.request_time(sender, lambda: self._attach_to_parent(sender, beacon, superframe))
        elif self.state == SEARCHING and (younger or not beacon.depth or is_new or is_parent):
            self._attach_to_parent(sender, beacon, superframe)
        elif self.state == TEMP_CHILD and beacon.awake and not self.table:
            self._stay_awake_for_table(beacon.sequence)
            self._compare_parent(sender, beacon.etx, beacon.depth)

    @overlay("control")
    def on_message_from(self, sender: int) -> None:
        """Use `sender` as a route for the reply, since it delivered a message from the controller."""
        forwarder = self._forwarder
        if not self.table and self._mac.listening and self.state != DISABLED:
            if self.state == SEARCHING:
                self.temp_parent, self._parent_awake = sender, True
                self._beacons.set_route_cost(MAX_HOPS * config.ETX_DIVISOR, MAX_HOPS // 2)
                self._handle_event(_PARENT_FOUND)
            self._stay_awake_for_table(self._parent_awake)
        if self._mac.is_awake() and (self._parent_awake or not self._mac.superframe.beacon_period):
            first = [parent for parent in forwarder.parent_set if parent[0] == sender]
            others = [parent for parent in forwarder.parent_set if parent[0] != sender]
            forwarder.set_parents(((first or [(sender, config.UNKNOWN_ETX)]) + others)[: config.MAX_PARENTS])
            self._mac.neighbours.get(sender).failures = 0
            if self.state == TEMP_CHILD and self.table and not self._mac.superframe.beacon_period:
                self.temp_parent = sender  # The previous one may now need this mote as its relay.

    @overlay("joining")
    def request_time(self, peer: int, callback: "Callable[[], None] | None" = None) -> None:
        def on_reply(acknowledged: bool) -> None:
            self._requesting = False
            if acknowledged and callback and self._clock.is_set:
                callback()

        if not self._requesting and self.state != DISABLED:
            self._requesting = True
            self._mac.start_exchange(_TimePoll(peer, on_reply))

    def poll(self) -> int:
        clock, forwarder, superframe = self._clock, self._forwarder, self._mac.superframe
        if self.state == DISABLED:
            if clock.local < self._entered_ms + config.DISABLED_MS:
                return self._entered_ms + config.DISABLED_MS
            self._handle_event(_DISABLE_EXPIRED)
        if forwarder.pop_event(REJECTED):
            self._on_rejected()
        if forwarder.pop_event(SLOT_SUCCEEDED):
            # Stay a temporary child while a parent refuses packets: the other slots may be too few. But a
            # temporary parent that keeps refusing is unusable, and may be a dependent child.
            entries, parent = self._mac.neighbours.entries, self.temp_parent
            unusable = parent in entries and entries[parent].refusals >= config.MAX_REFUSALS
            refused = any(entry.refusals for entry in entries.values())
            if not (self._is_stale() or (self.state == TEMP_CHILD and refused and not unusable)):
                self._handle_event(_SLOT_USABLE)
        elif forwarder.consecutive_tx_failures >= config.PARENT_LOST_FAILURES:
            silence_ms = clock.local - forwarder.upward_local_ms
            if 2 * silence_ms >= (2 * config.PARENT_LOST_FAILURES - 1) * superframe.get_slot_interval_ms():
                self._handle_event(_PARENT_LOST)
        elif self._is_stale():
            self._handle_event(_PARENT_LOST)
        return self._poll_as_temp_child() if self.state == TEMP_CHILD else NEVER

    @overlay("joining")
    def _poll_as_temp_child(self) -> int:
        superframe = self._mac.superframe
        if not self._surveyed and superframe.permit_join and self._needs_survey():
            self._surveyed = True
            running = superframe.beacon_period and superframe.active_ms
            self._survey.start(self._scanner.scan_slots() if running else 0)
        return self._poll_rendezvous()

    @overlay("joining")
    def _on_rejected(self) -> None:
        """Advertise another route to the rejecting parent. Without one, detach without further timeouts."""
        forwarder = self._forwarder
        has_other_route = forwarder.parent_set or forwarder.preferred_parent != forwarder.rejected_by
        if self.state == TEMP_CHILD or (self.state == MEMBER and has_other_route):
            self._beacons.send_beacon()
        elif self.state == MEMBER:
            forwarder.mark_parent_lost()
            self._handle_event(_PARENT_LOST)
            # The detachment is advertised immediately, but the search is delayed as after a silent loss.
            interval_ms = self._mac.superframe.get_slot_interval_ms()
            self._scanner.start(self.table, (config.PARENT_LOST_FAILURES - 1) * interval_ms)

    def _handle_event(self, event: int) -> None:
        state = _TRANSITIONS.get((self.state, event))
        if state is not None:
            self._enter_state(state)

    @overlay("tables")
    def _enter_state(self, state: int) -> None:
        previous, self.state, self._entered_ms = self.state, state, self._clock.local
        forwarder, beacons, table = self._forwarder, self._beacons, self.table
        beacons.set_has_route(state in (TEMP_CHILD, MEMBER))
        if previous == SEARCHING:
            self._scanner.stop()
        parents = table.get_parent_set() if table else []
        if state == TEMP_CHILD:
            parents[:0] = [(self.temp_parent, config.UNKNOWN_ETX)] * self._parent_awake
            self._schedule_rendezvous()
        else:
            self.temp_parent, self._parent_awake, self._candidates = -1, False, {}
        forwarder.set_parents([] if state == DISABLED else parents)
        if state == SEARCHING:
            self._scanner.start(table)
        else:
            forwarder.reset_tx_failures()
        if state == MEMBER and table:
            beacons.set_route_cost(table.row.etx, table.row.depth)
            if previous != MEMBER:
                self._reporter.send_report(self.temp_parent, False)
            self._surveyed = False

    def _is_stale(self) -> bool:
        """Return whether the clock's age exceeds what any route to a gateway would produce."""
        superframe, slotframes = self._mac.superframe, MAX_HOPS + config.STALE_SLOTFRAMES
        if superframe.beacon_period:
            depth = max(self.table.row.max_depth if self.table else 0, self._beacons.depth)
            slotframes = depth + config.STALE_SLOTFRAMES
        elif self._forwarder.stale_exchanges <= slotframes:
            return False  # Without keep-alives, time follows the data paths and ages between rendezvous.
        # Each hop adds a second of rounding to the age.
        max_age = slotframes * (superframe.get_uplink_ms() // 1000 + 1)
        return self._clock.get_age() > max_age and not self._forwarder.sink

    @overlay("joining")
    def _needs_survey(self) -> bool:
        """A new mote has no measured links, and one whose parents stay silent may have been moved."""
        if not self.table:
            return self._survey.load_result() is None
        neighbours = self._mac.neighbours.entries.values()
        return any(neighbour.failures >= config.BROKEN_LINK_FAILURES for neighbour in neighbours)

    @overlay("joining")
    def _attach_to_parent(self, sender: int, beacon: "Beacon", superframe: Superframe) -> None:
        """Ask the `sender` of `beacon` to be the temporary parent, while it is still listening."""
        if self.state != SEARCHING:
            return

        def on_reply(accepted: bool) -> None:
            self._requesting = False
            if accepted and self.state == SEARCHING:
                self.temp_parent, self._parent_awake = sender, bool(beacon.awake)  # Reset by a state change.
                self._beacons.set_route_cost(beacon.etx + config.UNKNOWN_ETX, beacon.depth + 1)
                self._handle_event(_PARENT_FOUND)
                self._stay_awake_for_table(beacon.awake)
            elif self.state == SEARCHING:
                self.temp_parent = -1

        self._mac.abort_strobes()
        if not self.table:
            self._mac.set_superframe(superframe)
        self.temp_parent, self._period_ms, self._requesting = sender, superframe.slotframe_ms, True
        # Before the first slot and the parent's rendezvous, so the data is forwarded in the same slotframe.
        lead_attempts = config.HOP_ATTEMPTS * beacon.depth + self._mac.randrange(config.HOP_ATTEMPTS)
        lead_ms = lead_attempts * self._mac.get_attempt_ms()
        self._offset_ms = max(superframe.start_ms - lead_ms, config.MIN_OFFSET_MS)
        self._stay_awake_for_table(beacon.awake)
        self._reporter.send_report(self.temp_parent, True)
        request = TempChildRequest(self._offset_ms)
        exchange = self._forwarder.start_rendezvous(sender, [request], superframe.attempts, True)
        exchange.kind, exchange.contention, exchange.callback = frames.CONTROL, bool(beacon.awake), on_reply
        exchange.attempts = superframe.attempts  # Even if `sender` was unreachable.

    @overlay("joining")
    def _stay_awake_for_table(self, in_formation: int) -> None:
        if in_formation and not (self.table or self._mac.superframe.active_ms):
            self._mac.keep_awake_until(self._clock.local + config.FORMATION_MS)

    @overlay("survey")
    def _compare_parent(self, sender: int, etx: int, depth: int) -> None:
        """During network formation, select the best parents according to the survey."""
        candidates, link_etx = self._candidates, self._survey.estimate_etx
        candidates[sender] = etx, depth
        ranked = sorted((candidate[0] + link_etx(peer), peer) for peer, candidate in candidates.items())
        for _, peer in ranked[config.MAX_PARENTS :]:
            del candidates[peer]
        if self._survey.is_active():
            best_etx, best = ranked[0]
            self._beacons.set_route_cost(best_etx, candidates[best][1] + 1)
            peers = [peer for _, peer in ranked if peer in candidates and candidates[peer][0] < best_etx]
            parents = [(peer, link_etx(peer)) for peer in peers]
            if self._parent_awake and self.temp_parent not in peers:
                parents.append((self.temp_parent, config.UNKNOWN_ETX))
            self._forwarder.set_parents(parents)

    @overlay("joining")
    def _schedule_rendezvous(self) -> None:
        now, period_ms = self._clock.now, self._period_ms
        self._rendezvous_ms = now + period_ms // 2 + (self._offset_ms - now - period_ms // 2) % period_ms

    @overlay("joining")
    def _poll_rendezvous(self) -> int:
        """Start the rendezvous with the temporary parent when due. Two always-listening motes need none."""
        mac, clock, forwarder = self._mac, self._clock, self._forwarder
        if not mac.superframe.beacon_period:
            if not mac.is_awake():  # The awaited table has not arrived, and no slots are known.
                self._handle_event(_PARENT_LOST)
            return NEVER
        due_ms = self._rendezvous_ms - forwarder.get_tx_lead_ms(self.temp_parent)
        if clock.now >= due_ms:
            if not (self._parent_awake and mac.is_awake() and not self.table):
                if not self.table and self._report_repeats < config.REPORT_REPEATS:
                    self._report_repeats += 1
                    self._reporter.send_report(self.temp_parent, True)
                request, attempts = TempChildRequest(self._offset_ms), mac.superframe.attempts
                forwarder.start_rendezvous(self.temp_parent, [request], attempts, True, self._rendezvous_ms)
            self._schedule_rendezvous()
            due_ms = self._rendezvous_ms
        return clock.to_local(due_ms)
