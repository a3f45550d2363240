"""The I/O-free controller: gateway bytes and the time in; frames, answers and plan requests out."""

from collections.abc import Hashable, Iterable
from typing import Any

from controller.control import tuning
from controller.control.backfill.hole_tracker import HoleTracker
from controller.control.backfill.receipts import ReceiptIssuer
from controller.control.backfill.transfers import BackfillScheduler
from controller.control.context import ControlContext
from controller.control.effects import Effects
from controller.control.firmware_updates import FirmwareUpdates
from controller.control.gateway_monitor import GatewayMonitor
from controller.control.membership.absence_probing import AbsenceProber
from controller.control.membership.discovery_windows import DiscoveryWindows
from controller.control.membership.failure_detector import FailureDetector
from controller.control.membership.flap_damping import FlapDamper
from controller.control.membership.link_probing import LinkProber
from controller.control.membership.mote_admin import MoteAdmin
from controller.control.membership.report_handler import ReportHandler
from controller.control.messaging.gateway_connections import BatchReceived
from controller.control.model import events
from controller.control.model.committed_plan import CommittedPlan
from controller.control.model.network_time import NetworkTime
from controller.control.model.query_registry import QueryEnvironment, RunningQuery, Submission
from controller.control.model.records import (
    ArchivedRound,
    Event,
    Gap,
    JournalEntry,
    MoteBacklog,
    RoundArchive,
)
from controller.control.model.settings import Settings
from controller.control.plans.join_debounce import JoinDebouncer
from controller.control.plans.plan_request import PlanResult
from controller.control.plans.replan_policy import ReplanPolicy
from controller.control.plans.rollout import Rollout, format_plan_event
from controller.control.results.collector import ResultCollector
from controller.control.results.missing_sources import MissingSourceHandler
from controller.control.results.result_stream import ResultStream, RoundResult
from controller.control.snapshot import (
    VERSION,
    Json,
    migrate_snapshot,
    read_ended_plans,
    read_snapshot,
    write_snapshot,
)
from controller.control.uplink_handler import UplinkHandler
from controller.durations import format_duration
from controller.network.model import Network
from protocol.clock import NEVER
from protocol.config import PACKET_LIFETIME_ROUNDS


class Controller:
    """The base station's logic. After any call, call `poll`, then `drain_effects`. Times are Unix ms."""

    def __init__(
        self,
        settings: Settings,
        key: bytes,
        wall_ms: int,
        archive: RoundArchive,
        snapshot: Json | None = None,
        progress: Json | None = None,
        journal: Iterable[JournalEntry] = (),
    ) -> None:
        """`snapshot`, `progress` and `journal` are the stored state of an earlier run; see `Effects`."""
        progress = progress or {}
        self._clock = NetworkTime(progress.get("time_ms", 0), wall_ms, not progress.get("unverified_time"))
        self._undated_stops = dict.fromkeys(progress.get("undated_stops", ()), self._clock.local)
        """By query, the local time of a stop that preceded the clock's synchronisation."""
        self._context = context = ControlContext(settings, key, self._clock)
        self.settings, self.topology, self.queries = settings, context.topology, context.queries
        self._bus = bus = context.bus
        self._connections, self._effects = context.connections, Effects()
        self._monitor, self._has_lag_warning = GatewayMonitor(context), False
        self._rollout, self._link_prober = Rollout(context), LinkProber(context)
        self._discovery_windows, self._absence_prober = DiscoveryWindows(context), AbsenceProber(context)
        self.admin, self.updates = MoteAdmin(context), FirmwareUpdates(context)
        self._damper, debouncer = FlapDamper(context), JoinDebouncer(context)
        self._detector = detector = FailureDetector(context, self._damper)
        self._report_handler = reports = ReportHandler(context, detector, self._damper, debouncer)
        self._holes = holes = HoleTracker(context, archive)
        self._backfill = backfill = BackfillScheduler(context, holes)
        self._collector = ResultCollector(context.plans, MissingSourceHandler(context, detector), holes, bus)
        self._receipts = ReceiptIssuer(context, self._collector, holes)
        self._uplink_handler = UplinkHandler(context, detector, debouncer, reports, self._collector, backfill)
        # After the detector's handler, which shifts times that answers depend on, and before the policy's.
        bus.subscribe(events.ClockStepped, self._flush_rounds)
        self._replan_policy = ReplanPolicy(context, self._monitor, self._rollout, debouncer)
        bus.subscribe(BatchReceived, self._on_batch)
        bus.subscribe(events.FrameQueued, lambda event: self._effects.frames.append(event))
        bus.subscribe(ArchivedRound, lambda archived: self._effects.archived.append(archived))
        bus.subscribe(events.RoundsReleased, lambda event: self._effects.released.append(event))
        bus.subscribe(events.RoundRevised, self._emit_revision)
        bus.subscribe(Gap, lambda gap: self._effects.gaps.append(gap))
        bus.subscribe(events.Notification, self._emit_event)
        bus.subscribe(events.StateChanged, self._emit_event)
        for event_type in (
            events.StateChanged,
            events.MoteFirstHeard,
            events.MoteReparented,
            events.ClockStepped,
        ):
            bus.subscribe(event_type, self._request_save)
        if snapshot:
            self._restore_state(migrate_snapshot(snapshot), progress, journal)
        self._supervise_clock()

    @property
    def now(self) -> int:
        """Network time, which equals the wall clock except for a transient offset."""
        return self._clock.now

    @property
    def plan(self) -> CommittedPlan | None:
        """The newest plan, which runs from its `since_ms`."""
        return self._context.plan

    @property
    def activity(self) -> str:
        if self._replan_policy.planning:
            return "planning"
        if self.plan:
            return "installing" if self.now < self.plan.since_ms else "running"
        return "discovering" if self._monitor.any_heard else "waiting for a gateway"

    @property
    def rejected_count(self) -> int:
        """The number of frames from gateways that were forged, corrupt, replayed or malformed."""
        links = (connection.link for connection in self._connections.by_name.values())
        return self._uplink_handler.malformed_count + sum(link.rejected for link in links)

    @property
    def is_waiting_for_time(self) -> bool:
        """Whether a gateway answers, but must first get the time from a mote. Until then `now` is a guess."""
        return self._clock.is_waiting_for_motes

    def set_wall_clock_synchronised(self, is_synchronised: bool) -> None:
        """Record whether `wall_ms` is known to agree with a time server. By default it is not."""
        self._clock.set_wall_synchronised(is_synchronised)

    def count_responsive_gateways(self) -> int:
        return self._monitor.count_responsive()

    def get_backlogs(self) -> dict[int, MoteBacklog]:
        """Return the backlog of each mote that has one, by address."""
        return self._holes.get_backlogs()

    def build_network(self) -> Network:
        return self._context.build_network()

    def get_query_environment(self) -> QueryEnvironment:
        addresses = dict(self.topology.addresses)
        return QueryEnvironment(self.settings, self.build_network(), addresses, self.queries.definitions)

    @staticmethod
    def compile_query(text: str, environment: QueryEnvironment) -> Submission:
        """Compile `text`, or raise InputError. This can take seconds, and may run on any thread."""
        return environment.compile(text)

    def register_query(self, compiled: Submission) -> RunningQuery | None:
        """Add the query and definitions of `compiled` for the next plan. Return None if it has no SELECT."""
        if query := self.queries.register(compiled):
            self._bus.publish(events.ReplanRequired(f"query {query.id} was added"))
        self._effects.must_save = True
        return query

    def add_query(self, text: str) -> RunningQuery | None:
        return self.register_query(self.compile_query(text, self.get_query_environment()))

    def stop_query(self, query_id: int) -> None:
        if self.queries.stop_query(query_id, self.now):
            if not self._clock.synchronised:
                self._undated_stops[query_id] = self._clock.local
            self._on_query_ended(f"query {query_id} was stopped")

    def is_draining(self, query_id: int) -> bool:
        """Return whether the stopped query `query_id` still has rounds to answer."""
        return self._collector.has_open_rounds(query_id, self.queries.by_id[query_id].stopped_ms)

    def open_connection(self, name: Hashable, wall_ms: int) -> None:
        """Open the connection `name` and poll it, since a gateway may be listening now."""
        self._clock.advance_to(wall_ms)
        self._connections.open(name).request_poll()

    def receive(self, connection: Hashable, frame: bytes, wall_ms: int) -> None:
        self._clock.advance_to(wall_ms)
        self._connections.receive(connection, frame)

    def on_plan_result(self, result: PlanResult, wall_ms: int) -> None:
        self._clock.advance_to(wall_ms)
        for query in self.queries.record_errors(result.query_errors):
            self._bus.publish(events.StateChanged("query", f"query {query.id} cannot run: {query.error}"))
        self._replan_policy.on_plan_result(result)
        if result.deployment:
            self._commit_plan(result)

    def poll(self, wall_ms: int) -> int:
        """Run the work that is due. Return the delay in ms until the next call."""
        clock, interval_ms = self._clock, self.settings.poll_interval_ms
        clock.advance_to(wall_ms)
        self._date_stops()
        backfill_local_ms = self._backfill.poll()  # It reads the archive, so it precedes all writes to that.
        self._supervise_clock()
        if step_ms := clock.step_to_wall_clock():
            self._publish_clock_step(step_ms)
        timed_out, timeout_local_ms = self._monitor.find_timed_out()
        for gateway in timed_out:
            self._detector.mark_dead(gateway)
        self._link_prober.poll(clock.local)
        self._report_handler.resolve_conflicts()
        self.updates.poll()
        self._context.dispatcher.poll()
        results_due_ms = self._poll_results()
        self._discovery_windows.poll()
        self._absence_prober.poll()
        self._receipts.issue_receipt()
        request, plan_due_ms = self._replan_policy.poll()
        self._effects.plan_request = request or self._effects.plan_request
        due_local_ms = (
            min(results_due_ms, plan_due_ms, self._context.dispatcher.poll()) - clock.now + clock.local
        )
        deadlines = (connection.poll(interval_ms) for connection in self._connections.by_name.values())
        due_local_ms = min(due_local_ms, timeout_local_ms, backfill_local_ms)
        clock.due_local_ms = min(due_local_ms, clock.local + interval_ms, *deadlines)
        return max(1, clock.due_local_ms - clock.local)

    def drain_effects(self) -> Effects:
        effects, self._effects = self._effects, Effects()
        effects.journal = self._collector.drain_journal()
        return effects

    def create_snapshot(self) -> dict[str, Any]:
        """Serialise motes, links, queries, plans and windows. Store it on `must_save`, and periodically."""
        snapshot = write_snapshot(self._context, self._holes.get_plans())
        snapshot["omitted"] = self._collector.encode_omitted(self._holes.iter_streams())
        return snapshot | {"updates": self.updates.to_json()} | self._collector.to_json()

    def get_progress(self) -> dict[str, Any]:
        """Serialise which rounds are answered, and their holes.

        Journal entries before `journal_from_ms` may be deleted. Those after `time_ms` must be: they precede
        a clock step back, and a restart would replay them into other rounds with the same numbers.
        """
        rounds = self._collector.get_progress(self.now) | self._holes.to_json()
        clock = {} if self._clock.is_verified else {"unverified_time": True}
        stops = {"undated_stops": list(self._undated_stops)} if self._undated_stops else {}
        return {"version": VERSION, "time_ms": self.now, **clock, **stops, **rounds}

    def _emit_revision(self, event: events.RoundRevised) -> None:
        if self.queries.accepts_answer(*event):
            self._effects.revisions.append(event.answer)

    def _emit_event(self, notification: events.Notification) -> None:
        self._effects.events.append(Event(self.now, *notification))

    def _request_save(self, _: object) -> None:
        self._effects.must_save = True

    def _restore_state(self, snapshot: Json, progress: Json, journal: Iterable[JournalEntry]) -> None:
        plans, unchanged = read_snapshot(snapshot, self._context)
        self.updates.load_json(snapshot["updates"])
        for plan in plans:
            self._collector.add_plan(plan)
        self._collector.restore_state(progress, snapshot)
        ended = read_ended_plans(snapshot, self._context)
        self._holes.load_json(progress, self._collector.index_streams(ended, snapshot.get("omitted", {})))
        self._uplink_handler.replay_journal(journal if plans else ())
        self._replan_policy.on_resume(unchanged)
        if plans:
            self._rollout.resume_rollout(plans, self.now - progress.get("time_ms", 0))

    def _on_batch(self, event: BatchReceived) -> None:
        self._replan_policy.on_gateway_heard()
        if self._uplink_handler.on_batch(*event):
            self._damper.expire_damping()
            self._monitor.set_watermark(event.connection, event.batch.watermark_ms)

    def _on_query_ended(self, text: str) -> None:
        self._bus.publish(events.StateChanged("query", text))
        self._bus.publish(events.ReplanRequired(text))

    def _date_stops(self) -> None:
        """Correct each `stopped_ms` that was read from the clock before it had the network's time."""
        while self._undated_stops and self._clock.synchronised:
            query_id, local_ms = self._undated_stops.popitem()
            if (query := self.queries.by_id.get(query_id)) and query.stopped_ms:
                query.stopped_ms = self.now - (self._clock.local - local_ms)
                self._effects.must_save = True

    def _supervise_clock(self) -> None:
        """Give the clock the plan's timing, and warn once if the wall clock is ignored or has jumped."""
        uplink_ms = max((plan.superframe.get_uplink_ms() for plan in self._context.plans), default=0)
        self._clock.set_mote_timeout(tuning.MOTE_TIME_UPLINKS * uplink_ms)
        if (lag_ms := self._clock.ignored_lag_ms) and not self._has_lag_warning:
            self._has_lag_warning, lag = True, format_duration(round(lag_ms / 60_000) * 60_000)
            text = f"the host's clock is {lag} behind the network, and is ignored until it is set"
            self._bus.publish(events.Notification("warning", text))
        if skipped_ms := self._clock.pop_skipped_ms():
            duration = format_duration(skipped_ms // 1000 * 1000)
            text = f"the clock has jumped forward by {duration}, which counts as downtime"
            self._bus.publish(events.Notification("warning", f"{text}, since no gateway had the time"))

    def _publish_clock_step(self, step_ms: int) -> None:
        """Announce a step to the wall clock. Motes learn the new time hop by hop, in their old slots."""
        direction = "forward" if step_ms > 0 else "back"
        duration = format_duration(abs(step_ms) // 1000 * 1000)
        self._bus.publish(events.Notification("warning", f"the clock has stepped {direction} by {duration}"))
        propagation_ms = 2 * PACKET_LIFETIME_ROUNDS * self._context.superframe.get_uplink_ms()
        self._bus.publish(events.ClockStepped(step_ms, propagation_ms))

    def _flush_rounds(self, event: events.ClockStepped) -> None:
        """Answer the rounds that began before a clock step, then renumber the queries' rounds."""
        self._emit_answers(self._collector.flush_rounds(self.now, event.step_ms))
        self._holes.on_clock_step(event.step_ms)
        self.queries.on_clock_step(event.step_ms)

    def _poll_results(self) -> int:
        """Emit the complete or overdue answers, and check mote timeouts. Return the next due time."""
        collector, watermark_ms = self._collector, self._monitor.watermark_ms
        if not watermark_ms:
            return NEVER
        self._emit_answers(collector.advance_watermark(watermark_ms))
        provisional = collector.check_slots(watermark_ms)
        due_ms = self._detector.check_timeouts(watermark_ms)
        self._emit_answers(collector.advance_watermark(watermark_ms))
        self._effects.provisional += filter(self.queries.accepts_answer, provisional)
        due_ms = min(due_ms, collector.get_due_ms(watermark_ms))
        if self.now < due_ms + tuning.MAX_CLOCK_LAG_MS:
            return due_ms + tuning.MAX_CLOCK_LAG_MS
        self._monitor.request_watermark(due_ms)
        return NEVER

    def _emit_answers(self, results: Iterable[tuple[ResultStream, RoundResult]]) -> None:
        for stream, result in results:
            if self.queries.accepts_answer(result.answer):
                self._effects.answers.append(result.answer)
                if (query := self.queries.by_id[result.answer.query]).active:
                    self._update_query(query, stream, result)

    def _update_query(self, query: RunningQuery, stream: ResultStream, result: RoundResult) -> None:
        answer, operand, _ = result
        if query.update_observed(stream.plan.get_query(query.id), operand):
            if answer.truncated:
                self._bus.publish(events.ReplanRequired(f"query {query.id} has exceeded its capacity"))
            else:
                self._bus.publish(events.ReplanSuggested(f"query {query.id} has new operand sizes"))
        if stream.job.rounds and answer.epoch + stream.job.bundle.stride >= stream.job.rounds:
            query.finish()
            self._on_query_ended(f"query {query.id} has finished")

    def _commit_plan(self, result: PlanResult) -> None:
        previous = self.plan
        if (plan := self._rollout.commit_plan(result)) is None:
            self._bus.publish(events.ReplanRequired(result.reason))
            return
        motes = (mote for mote in self.topology.motes.values() if not mote.gateway)
        heard = {mote.address for mote in motes if mote.liveness.last_heard_ms}
        for query in self.queries.apply_plan(plan, heard - plan.tables.keys()):
            text = f"query {query.id} has no sources left: no mote meets its conditions"
            self._bus.publish(events.Notification("warning", text))
        self._collector.add_plan(plan)
        self._replan_policy.on_plan_committed()
        text = format_plan_event(result.reason, plan, self._rollout.push_tables(plan, previous))
        self._bus.publish(events.StateChanged("plan", text))
