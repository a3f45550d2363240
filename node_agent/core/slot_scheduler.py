"""Executes the table: in each slotframe, the operators and slots of the round's selected variants.

An operator runs at its scheduled time with the inputs that have arrived. Times are network times.
"""

from node_agent.core.rounds import find_slotframe, list_rounds
from protocol import config, frames, overlay
from protocol.clock import NEVER
from protocol.table import AWAKE, RECEIVE, RUN, SEND, UPWARD, Step

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.beacons import BeaconSender
    from node_agent.core.forwarder import Forwarder
    from node_agent.core.mac import Mac
    from node_agent.core.round_buffers import RoundBuffers
    from node_agent.core.rounds import Round
    from protocol.clock import Clock
    from protocol.packets import Packet
    from protocol.table import Table

_BEACON = 3  # A step kind that is never stored in a table.


class SlotScheduler:
    """The ordered steps of the current slotframe, and the time of the next slotframe that has any."""

    @overlay("startup")
    def __init__(
        self,
        clock: "Clock",
        mac: "Mac",
        forwarder: "Forwarder",
        buffers: "RoundBuffers",
        beacons: "BeaconSender",
    ) -> None:
        self.table: Table | None = None
        self._clock = clock
        self._mac = mac
        self._forwarder = forwarder
        self._buffers = buffers
        self._beacons = beacons
        self.slotframe = 0  # The next slotframe with steps.
        self._sampled_slotframe = -1
        self._start_ms = 0
        self._wake_ms: int | None = None
        self._steps: list[tuple[int, int, int, Step, Round | None]] = []  # Time, kind, order; latest first.
        self._closing_jobs: list[int] = []
        self._resync_ms = 0

    def is_idle(self) -> bool:
        return not self._steps

    def is_slot_next(self) -> bool:
        return bool(self._steps) and self._steps[-1][1] != RUN

    @overlay("tables")
    def start(self, table: "Table | None", from_ms: int) -> None:
        """Run `table` from the first unstarted slotframe at or after `from_ms`, so no sample repeats."""
        if from_ms <= self._start_ms <= self._clock.now:
            from_ms = self._start_ms + 1
        self._forward_unused(self._buffers.close_rounds(None))
        self.table, self._steps, self._resync_ms, self._sampled_slotframe = table, [], 0, -1
        if table:
            self._buffers.set_table(table)
            self._seek_slotframe(-(-from_ms // table.superframe.slotframe_ms))

    @overlay("clock")
    def on_resync(self) -> None:
        """Take the samples that a forward correction of the clock has skipped, but omit their slots."""
        self._resync_ms = self._clock.now

    @overlay("startup")
    def resume(self, table: "Table", slotframe: int, sampled_slotframe: int) -> None:
        """Continue `table` with `slotframe`. The readings of `sampled_slotframe` have already been taken."""
        self.table, self.slotframe, self._sampled_slotframe = table, slotframe, sampled_slotframe
        self._buffers.create_operators(table)

    @overlay("suspend")
    def is_on_schedule(self) -> bool:
        """Return whether the next slotframe starts at its nominal time."""
        return not self._get_wake_lead_ms()

    def poll(self, until_ms: int) -> int:
        """Slotframes from `until_ms` on belong to the next table."""
        table, clock = self.table, self._clock
        if table is None:
            return NEVER
        while True:
            now = clock.now
            if self._steps:
                if self._steps[-1][0] > now:
                    return self._steps[-1][0]
                if self._must_wait(*self._steps[-1][3:]):
                    return NEVER  # The MAC's timers trigger the next poll.
                self._execute_step(*self._steps.pop()[3:])
                if not self._steps:
                    self._forward_unused(self._buffers.close_rounds(self._closing_jobs))
                continue
            start_ms = self.slotframe * table.superframe.slotframe_ms
            if start_ms >= until_ms:
                return until_ms  # If it has passed, the switch has been waiting for the last step.
            if self._wake_ms is None:
                self._wake_ms = start_ms - self._get_wake_lead_ms()
            if now < self._wake_ms:
                return self._wake_ms
            current = 0 if start_ms < self._resync_ms else now // table.superframe.slotframe_ms
            if self.slotframe >= current:
                self._begin_slotframe(table, start_ms)
            self._seek_slotframe(max(self.slotframe + 1, current))

    def _seek_slotframe(self, slotframe: int) -> None:
        assert self.table
        self.slotframe, self._wake_ms = find_slotframe(self.table, slotframe), None

    def _get_wake_lead_ms(self) -> int:
        """A mote that must transmit early also samples early."""
        entries = self._mac.neighbours.entries
        return max([0] + [self._forwarder.get_tx_lead_ms(peer) for peer in entries if entries[peer].failures])

    def _begin_slotframe(self, table: "Table", start_ms: int) -> None:
        slotframe, superframe = self.slotframe, table.superframe
        self._start_ms, self._closing_jobs = start_ms, []
        self._buffers.io.clear_samples()
        due: list[tuple[Step, Round | None]] = []
        for job_round in list_rounds(table, slotframe):
            if slotframe != self._sampled_slotframe:  # Immediately, so that an early wake also samples early.
                job_round.sample(self._buffers, superframe.slotframe_ms)
            if job_round.has_slots:
                self._closing_jobs.append(job_round.job.row.tag)
            for step in job_round.steps:
                due.append((step, job_round))
                if step.kind == RECEIVE:
                    self._buffers.expect_input(job_round.job, step)
        is_uplink = superframe.next_uplink_slotframe(slotframe) == slotframe
        if is_uplink:
            due += [(step, None) for step in table.keepalives]
        steps = self._steps
        for step, round in due:
            time_ms = start_ms + step.offset_ms - self._get_step_lead_ms(step, round)
            steps.append((time_ms, step.kind, len(steps), step, round))
        upward = [entry[0] for entry in steps if entry[3].flags & UPWARD and entry[1] == SEND]
        sequence = slotframe // superframe.uplink_period + self._mac.address
        if is_uplink and upward and superframe.beacon_period and sequence % superframe.beacon_period == 0:
            time_ms = min(upward) - self._mac.get_attempt_ms()
            steps.append((time_ms, _BEACON, len(steps), Step(0, _BEACON, 0), None))
        steps.sort(key=lambda entry: entry[:3], reverse=True)
        if not steps:
            self._forward_unused(self._buffers.close_rounds(self._closing_jobs))

    def _get_step_lead_ms(self, step: Step, round: "Round | None") -> int:
        if step.kind != SEND or step.flags & AWAKE:
            return 0
        if round and round.silent:  # The receiver then listens only briefly.
            return self._mac.compute_guard_ms(step.peer)
        return self._forwarder.get_tx_lead_ms(step.peer)

    def _must_wait(self, step: Step, round: "Round | None") -> bool:
        """Return whether to keep waiting for a late sender, whose data would otherwise arrive a round later.
        That pays only if the data would then be useless, or the clocks are still poorly synchronised.
        """
        mac = self._mac
        if round is None or step.kind not in (RUN, SEND) or not mac.is_awaiting_slot():
            return False
        if step.kind == RUN and not round.job.operators[step.index].required_sources:
            return True
        return not mac.rx_on_when_idle and self._clock.skew_samples < config.SETTLED_SKEW_SAMPLES

    def _execute_step(self, step: Step, round: "Round | None") -> None:
        if step.kind != RUN and self._start_ms + step.offset_ms < self._resync_ms:
            return
        if step.kind == _BEACON:
            self._beacons.send_beacon()
        elif step.kind == RECEIVE:
            self._open_rx_slot(step, round)
        elif step.kind == SEND:
            self._open_tx_slot(step, round)
        elif round:
            job, period_ms = round.job, round.job.row.period * self._mac.superframe.slotframe_ms
            for number in round.list_tx_rounds():
                self._buffers.run_operator(job, job.operators[step.index], number, number * period_ms)

    def _open_rx_slot(self, step: Step, round: "Round | None") -> None:
        mac = self._mac
        if not mac.superframe.drift_ppm or (round and self._buffers.has_input(round.job, step, round.number)):
            return
        neighbour = mac.neighbours.get(step.peer)
        absences = neighbour.absences
        if round and round.silent:
            mac.open_window(step.peer, config.MIN_ATTEMPTS)
        elif absences < config.ABSENCE_LIMIT:
            mac.open_window(step.peer, step.attempts, mac.compute_guard_ms(step.peer), True)
        elif absences < config.ABSENT_FAILURES or absences % config.ABSENCE_LIMIT == 0:
            mac.open_window(step.peer, max(config.MIN_ATTEMPTS, step.attempts // 3), 0, True)
        else:
            neighbour.absences += 1

    def _open_tx_slot(self, step: Step, round: "Round | None") -> None:
        forwarder, upward = self._forwarder, bool(step.flags & UPWARD)
        partials: list[Packet] = []
        if round:
            for number in round.list_tx_rounds():
                partials += self._buffers.take_output(round.job, step, number)
        if step.peer == frames.CONTROLLER:
            self._forward_unused(partials)
            return
        # A sleeping receiver is sent an empty frame, unless it expects silence.
        optional = round and (round.silent or not self._mac.superframe.drift_ppm)
        if partials or not optional or forwarder.has_queued(step.peer, upward and forwarder.has_route()):
            slot_ms = 0 if step.flags & AWAKE else self._start_ms + step.offset_ms
            forwarder.start_rendezvous(step.peer, partials, step.attempts, upward, slot_ms).planned = True

    def _forward_unused(self, partials: "list[Packet]") -> None:
        if partials:
            self._forwarder.send_up(partials)
