"""Classify a missed slot as a random loss, a dead mote or a broken link.

A sleeping mote is declared dead by timeout alone, since a ping costs other motes energy and adds no
information. A listening mote is pinged.
"""

from collections.abc import Iterable
from functools import partial

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.membership.flap_damping import FlapDamper
from controller.control.messaging.requests import Request
from controller.control.model import events
from controller.control.model.committed_plan import CommittedPlan
from controller.control.model.mote import LivenessState, Mote
from controller.network.radios import HardwareRadio
from protocol.clock import NEVER
from protocol.config import PACKET_LIFETIME_ROUNDS
from protocol.messages import Ping


class LivenessProbe(Request):
    """A ping whose failure counts against the mote."""


class FailureDetector:
    """Tracks suspected motes, and declares each dead when its timeout expires."""

    def __init__(self, context: ControlContext, damper: FlapDamper) -> None:
        self._context, self._topology, self._bus = context, context.topology, context.bus
        self._dispatcher, self._damper = context.dispatcher, damper
        self._suspects: dict[int, bool] = {}  # By address, whether a ping has failed.
        self._orphans: set[int] = set()  # Suspects that fell silent together with a dead parent.
        self._orphan_heard_ms = 0  # When an orphan was last heard again.
        self._grace_until_ms = self._report_check_ms = 0
        self._bus.subscribe(events.TableRejected, lambda event: self.mark_dead(event.mote))
        self._bus.subscribe(events.MoteForgotten, lambda event: self._clear_suspicion(event.mote))
        self._bus.subscribe(events.ClockStepped, self._on_clock_step)

    def on_sources(self, addresses: Iterable[int], sample_ms: int) -> bool:
        """Record that `addresses` sampled at `sample_ms`. Return False if any of them is unknown."""
        motes = [self._topology.motes.get(address) for address in addresses]
        for mote in filter(None, motes):
            mote.liveness.last_sample_ms = max(mote.liveness.last_sample_ms, sample_ms)
            if sample_ms > mote.liveness.last_heard_ms:
                self.update_last_heard(mote, sample_ms)
        return all(motes)

    def update_last_heard(self, mote: Mote, time_ms: int) -> None:
        liveness = mote.liveness
        if not liveness.last_heard_ms:
            self._bus.publish(events.MoteFirstHeard(mote))
        self._damper.on_heard(mote, time_ms)
        liveness.last_heard_ms = max(liveness.last_heard_ms, time_ms)
        if mote.suspected:
            self._clear_suspicion(mote)
        if not mote.alive and time_ms >= liveness.died_ms - self._context.superframe.get_slot_interval_ms():
            liveness.status, liveness.died_ms = LivenessState.ALIVE, 0
            self._dispatcher.retry_now(mote.address)
            if self._context.plan and mote.address in self._context.plan.absent:
                self._ping_dead_relays(mote)
            self._bus.publish(events.MoteReturned(mote))
            if not mote.flaps.damped:
                self._bus.publish(events.StateChanged("returned", f"{mote.label} is back", mote.node.id))

    def mark_dead(self, mote: Mote) -> None:
        if mote.alive:
            mote.liveness.status, mote.liveness.suspected_ms = LivenessState.DEAD, 0
            mote.liveness.died_ms = self._context.now
            self._dispatcher.cancel_requests(mote.address)
            self._bus.publish(events.MoteDied(mote))
            if not mote.flaps.damped:
                self._bus.publish(events.StateChanged("died", f"{mote.label} does not answer", mote.node.id))

    def suspect_mote(self, mote: Mote, time_ms: int, ping: bool = False) -> None:
        liveness, address = mote.liveness, mote.address
        exempt = liveness.last_heard_ms >= time_ms or self.is_in_grace_period(time_ms)
        if exempt or mote.gateway or not mote.alive:
            return
        liveness.status, liveness.suspected_ms = LivenessState.SUSPECTED, liveness.suspected_ms or time_ms
        probe_failed = self._suspects.setdefault(address, False)
        if (ping or not self._is_duty_cycled()) and not probe_failed:
            probe = LivenessProbe(Ping(), partial(self._on_probe_failed, address))
            self._dispatcher.send_unless_pending(address, probe)

    def start_grace_period(self, until_ms: int) -> None:
        """Clear all suspicions, and ignore slots that were missed before `until_ms`."""
        self._grace_until_ms, self._report_check_ms = until_ms, 0
        for mote in filter(None, map(self._topology.motes.get, list(self._suspects))):
            self._clear_suspicion(mote)
        self._suspects, self._orphans, self._orphan_heard_ms = {}, set(), 0

    def is_in_grace_period(self, time_ms: int) -> bool:
        return time_ms < self._grace_until_ms

    def check_timeouts(self, watermark_ms: int) -> int:
        """Declare the suspects dead that have timed out at `watermark_ms`. Return the next deadline."""
        plan = next((plan for plan in reversed(self._context.plans) if plan.since_ms <= watermark_ms), None)
        if plan is None:
            return NEVER
        if watermark_ms >= self._report_check_ms:
            self._check_missed_reports(watermark_ms, plan)
        motes, due = self._topology.motes, NEVER
        self._suspects = {address: failed for address, failed in self._suspects.items() if address in motes}
        interval_ms, slots_ms = plan.superframe.get_slot_interval_ms(), plan.superframe.active_ms
        for address in sorted(self._suspects, key=lambda address: self._get_depth(plan, address)):
            mote, suspected_ms = motes[address], motes[address].liveness.suspected_ms
            timeout_ms = tuning.DEATH_TIMEOUT_INTERVALS * interval_ms + slots_ms
            if not self._is_duty_cycled():
                if not self._suspects[address]:
                    continue
                hardware = isinstance(self._topology.radio, HardwareRadio)
                timeout_ms = min(timeout_ms, tuning.LISTENING_TIMEOUT_MS) if hardware else 0
            elif address not in plan.sources:
                timeout_ms += 2 * self._get_depth(plan, address) * plan.superframe.get_uplink_ms()
            elif self._may_reattach(plan, mote, watermark_ms):
                # Orphans reattach hop by hop, so each one that returns extends the others' timeout.
                lifetime_ms = PACKET_LIFETIME_ROUNDS * plan.superframe.get_uplink_ms()
                timeout_ms += max(lifetime_ms, self._orphan_heard_ms - suspected_ms)
            if watermark_ms >= suspected_ms + timeout_ms:
                self._on_timeout(mote)
            else:
                due = min(due, suspected_ms + timeout_ms)
        return due

    def _on_timeout(self, mote: Mote) -> None:
        del self._suspects[mote.address]
        if not self._topology.is_rx_on_when_idle(mote):
            retention_ms = tuning.RETAINED_INTERVALS * self._context.superframe.get_slot_interval_ms()
            mote.liveness.retained_until_ms = self._context.now + retention_ms
        self.mark_dead(mote)
        if mote.address not in self._orphans:
            self._damper.on_timeout(mote)
        self._orphans.discard(mote.address)

    def _ping_dead_relays(self, mote: Mote) -> None:
        """A listening relay that is no source sends nothing that shows its return, except by relaying."""
        motes = self._topology.motes
        for address in self._context.router.get_immediate_routes(self._context.now).get(mote.address, ())[1:]:
            if not motes[address].alive:
                self._dispatcher.send_unless_pending(address, Request(Ping()))

    def _clear_suspicion(self, mote: Mote) -> None:
        if mote.suspected:
            mote.liveness.status, mote.liveness.suspected_ms = LivenessState.ALIVE, 0
        if mote.address in self._orphans:
            self._orphans.remove(mote.address)
            self._orphan_heard_ms = max(self._orphan_heard_ms, mote.liveness.last_heard_ms)
        if self._suspects.pop(mote.address, None) is not None:
            self._dispatcher.cancel_requests(mote.address, LivenessProbe)

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        for liveness in (mote.liveness for mote in self._topology.motes.values()):
            liveness.last_heard_ms = event.shift(liveness.last_heard_ms)
            liveness.last_sample_ms = event.shift(liveness.last_sample_ms)
            liveness.died_ms = event.shift(liveness.died_ms)
            liveness.retained_until_ms = event.shift(liveness.retained_until_ms)
        self.start_grace_period(self._context.now + event.propagation_ms)

    def _is_duty_cycled(self) -> bool:
        radio = self._topology.radio
        return isinstance(radio, HardwareRadio) and radio.sleeps

    def _on_probe_failed(self, address: int) -> None:
        if address in self._suspects:
            self._suspects[address] = True

    def _get_depth(self, plan: CommittedPlan, address: int) -> int:
        """Return the number of nodes on the control route to `address`."""
        return len(plan.deployment.workload.control_tree.get_route(self._topology.motes[address].node.id))

    def _may_reattach(self, plan: CommittedPlan, mote: Mote, now: int) -> bool:
        """Return whether a parent of `mote` fell silent with it, and it may still find another route."""
        parents = filter(None, map(self._topology.motes.get, plan.parents.get(mote.address, ())))
        silent = (parent for parent in parents if parent.suspected or not parent.alive)
        rank = self._get_depth(plan, mote.address), mote.address
        upstream = [other for other in silent if (self._get_depth(plan, other.address), other.address) < rank]
        if not all(parent.alive for parent in upstream):  # It stays an orphan under a plan without it.
            self._orphans.add(mote.address)
        orphan = bool(upstream) or mote.address in self._orphans
        timeout_ms = tuning.DEATH_TIMEOUT_INTERVALS * plan.superframe.get_slot_interval_ms()
        due_ms = mote.liveness.suspected_ms + timeout_ms
        return orphan and (now < due_ms or self._topology.has_route(mote.address))

    def _check_missed_reports(self, watermark_ms: int, plan: CommittedPlan) -> None:
        """Suspect sleeping motes whose reports are overdue. One that no query samples sends nothing else."""
        deployment, superframe = plan.deployment, plan.superframe
        self._report_check_ms = watermark_ms + PACKET_LIFETIME_ROUNDS * superframe.get_uplink_ms() // 2
        for node in deployment.nodes:
            mote = self._topology.motes.get(deployment.addresses[node])
            if mote and deployment.network.is_duty_cycled(node) and not mote.suspected:
                interval_ms = deployment.compute_report_interval(node) * superframe.slotframe_ms
                since_ms = max(mote.liveness.last_heard_ms, plan.since_ms, self._grace_until_ms)
                if watermark_ms > since_ms + tuning.MISSED_REPORTS * interval_ms:
                    self.suspect_mote(mote, watermark_ms, ping=True)
