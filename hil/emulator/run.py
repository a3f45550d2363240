"""Run one query on an emulated network, from power-on to the last round or the first empty battery."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from controller.control import Answer, Event
from controller.deployment import Deployment, DeployOptions
from controller.errors import InputError
from controller.network.ids import format_list
from controller.network.model import Network, NodeId
from controller.query import Query, compile_query
from hil.emulator import faults
from hil.emulator.answer_spool import AnswerSpool
from hil.emulator.board import Board
from hil.emulator.conditions import Conditions
from hil.emulator.delivery_score import MAIN_QUERY_ID, OPEN_INTERVALS, DeliveryScore
from hil.emulator.energy_meter import EnergyMeter
from hil.emulator.fault_injector import FaultInjector
from hil.emulator.ground_truth import CompletenessScore, GroundTruth
from hil.emulator.outcome import QUERY_STOPPED, Outcome, RunEvent, merge_gaps
from hil.emulator.query_ledger import QueryLedger
from hil.emulator.query_timeline import LEAD_ROUNDS, QueryTimeline
from hil.emulator.readings import Readings
from hil.emulator.scenario import Occurrence, Scenario
from hil.emulator.testbed import START_MS, Testbed
from hil.emulator.trace_replay import TraceReplay
from hil.emulator.world import POWER_ON_WINDOW_MS

_ANSWER_TIMEOUT_INTERVALS = 500
"""The run is aborted after this many reporting intervals without an answer."""


class _Callbacks(NamedTuple):
    """The arguments of `emulate` that have these names."""

    on_plan: Callable[[Deployment], None] | None
    on_answer: Callable[[Answer], None] | None
    on_revision: Callable[[Answer], None] | None
    on_final_answer: Callable[[Answer], None] | None
    stream_final: bool
    on_run_event: Callable[[RunEvent], None] | None


def emulate(
    network: Network,
    sql: str,
    *,
    rounds: int | None,
    options: DeployOptions | None = None,
    readings: Readings | None = None,
    seed: int = 0,
    lossless: bool = False,
    discover: bool = False,
    conditions: Conditions | str | None = None,
    scenario: Scenario | None = None,
    trace: TraceReplay | None = None,
    kills: Iterable[tuple[NodeId, int]] = (),
    true_energy_j: Mapping[NodeId, float] | None = None,
    on_start: Callable[[Testbed], None] | None = None,
    on_plan: Callable[[Deployment], None] | None = None,
    on_answer: Callable[[Answer], None] | None = None,
    on_revision: Callable[[Answer], None] | None = None,
    on_final_answer: Callable[[Answer], None] | None = None,
    stream_final: bool = False,
    on_run_event: Callable[[RunEvent], None] | None = None,
) -> Outcome:
    """Run `sql` for `rounds` rounds, or until the first battery is empty if `rounds` is None.

    `kills` cut a node's power just before a round. `true_energy_j` overrides the declared battery
    capacities. `on_start` receives the testbed before it runs, and `on_plan` the first plan.

    `on_answer` and `on_revision` receive the main query's answers as the controller stores them.
    `on_final_answer` receives the newest of each round, in order: when the run ends, or with `stream_final`
    as soon as no revision is expected. An unexpected revision then repeats its round.
    """
    options, script = options or DeployOptions(), scenario or Scenario()
    if readings and readings.names is not None and options.sensors is None:
        options = replace(options, sensors=readings.names)
    if rounds is not None and rounds < 1:
        raise InputError(f"the number of rounds must be 1 or more, not {rounds}")
    if not network.motes:
        raise InputError("no mote can reach the base, so there is nothing to emulate")
    compiled = compile_query(sql, network, sensors=options.sensors)
    if not compiled.selects:
        raise InputError("there is no SELECT to run")
    # Clock steps at time 0 must be applied before the controller first reads the clock.
    initial_steps = [step for step in script.faults if isinstance(step, faults.ClockJump) and step.at_s == 0]
    testbed = Testbed(
        network,
        options,
        seed=seed,
        lossless=lossless,
        readings=readings,
        discover=discover or script.needs_discovery,
        poll_interval_ms=max(compiled.period_ms or 3_600_000, 10_000),
        start_ms=max(0, START_MS + round(sum(fault.by_s for fault in initial_steps) * 1000)),
        durable=any(isinstance(fault, faults.ControllerFault) for fault in script.faults),
        conditions=script.resolve_conditions(conditions, network.radio),
    )
    if trace:
        testbed.world.replay_trace(trace)
    for node, energy_j in (true_energy_j or {}).items():
        testbed.world.get_board(node).capacity_j = energy_j
    if scenario:
        scenario = replace(script, faults=tuple(step for step in script.faults if step not in initial_steps))
    callbacks = _Callbacks(on_plan, on_answer, on_revision, on_final_answer, stream_final, on_run_event)
    run = _Run(testbed, sql, compiled, rounds, scenario, kills, callbacks)
    if isinstance(preset := conditions or script.preset, str) and preset.lower() != run.outcome.conditions:
        run.outcome.notices.append(f"conditions are ignored: the radio {network.radio.name!r} is ideal")
    if on_start:
        on_start(testbed)
    with closing(run):
        run.run_interruptibly(run.run_loop)
        run.finalize_outcome()
    return run.outcome


class _Run:
    """Drives the testbed, injects the scenario's faults and computes the outcome."""

    def __init__(
        self,
        testbed: Testbed,
        sql: str,
        compiled: Query,
        rounds: int | None,
        scenario: Scenario | None,
        kills: Iterable[tuple[NodeId, int]],
        callbacks: _Callbacks,
    ) -> None:
        self.outcome = Outcome(compiled.columns, conditions=testbed.world.conditions.name)
        self._callbacks = callbacks
        self._main_spool, self._other_spool = AnswerSpool(), AnswerSpool()
        self._streamed_rounds = 0
        self._testbed, self._world, self._sql, self._rounds = testbed, testbed.world, sql, rounds
        self._timeout_rounds = _ANSWER_TIMEOUT_INTERVALS * max(compiled.answer_rounds, compiled.batch)
        self._scenario = scenario or Scenario()
        self._injector = FaultInjector(testbed, sql, self._scenario.faults)
        self._truth, self._timeline = GroundTruth(testbed.world, compiled), QueryTimeline(testbed)
        self._timebase = self._timeline.timebase
        self._delivery = DeliveryScore(testbed, self._truth, self._timeline)
        self._meter = EnergyMeter(testbed.world, rounds, every_round=scenario is not None)
        steps = [
            Occurrence(round - LEAD_ROUNDS, faults.PowerOff(do="off", round=round, mote=node))
            for node, round in kills
        ]
        self._steps = deque(sorted(steps + self._scenario.list_occurrences(), key=lambda step: step.round))
        self._done = False
        self._score = CompletenessScore(self._truth, self._timebase, compiled.answer_rounds)
        self._idle_since_ms = 0.0
        self._ended_ms = math.inf
        self._scored_ms = 0.0  # When an answer or a revision was last scored.
        # A controller that has lost its newest answers repeats their rounds. Any other repeat stays visible.
        self._loses_answers = any(
            isinstance(fault, faults.ControllerFault) and fault.state in ("restore", "wipe")
            for fault in self._scenario.faults
        )
        self._events: list[tuple[float, Event]] = []
        for fault in self._scenario.faults:
            if fault.at_s is not None:
                self._idle_since_ms = max(self._idle_since_ms, fault.at_s * 1000)
                start_ms = max(fault.at_s * 1000, POWER_ON_WINDOW_MS)
                testbed.world.call_at(start_ms, self._inject_fault, Occurrence(0, fault))
        testbed.on_answer, testbed.on_event = self._handle_answer, self._handle_event
        testbed.on_revision = self._handle_revision
        testbed.world.on_battery_empty = self._on_battery_empty
        testbed.world.on_recharged = self._truth.update_reachability
        testbed.world.get_epoch = self._timeline.get_nearest_round

    def close(self) -> None:
        self._main_spool.close()
        self._other_spool.close()
        testbed = self._testbed  # A caller may continue to run it.
        testbed.on_answer, testbed.on_revision = testbed.answers.append, testbed.revisions.append

    def run_interruptibly(self, action: Callable[[], None]) -> None:
        try:
            action()
        except KeyboardInterrupt:
            self._end_run("interrupted")
            self.outcome.interrupted, self.outcome.ended_early = True, "interrupted"

    def run_loop(self) -> None:
        world, timebase, meter, steps = self._world, self._timebase, self._meter, self._steps
        self._testbed.add_query(self._sql)
        while not self._done:
            until_ms = world.now + 10 * self._get_period_ms()
            if timebase:
                step_ms = timebase.to_time_ms(steps[0].round) if steps else math.inf
                meter_ms = timebase.to_time_ms(meter.next_round - LEAD_ROUNDS)
                if meter_ms <= world.now:
                    meter.record_round()
                    continue
                if step_ms <= world.now:
                    self._inject_fault(steps.popleft())
                    continue
                until_ms = min(until_ms, step_ms, meter_ms)
            world.run_until(until_ms)
            self._check_termination()
        # The last answer arrives early in its period, and the remainder counts towards its energy.
        while self.outcome.rounds_completed == self._rounds and math.isfinite(meter.next_round):
            due_ms = timebase.to_time_ms(meter.next_round - LEAD_ROUNDS)
            while steps and (step_ms := timebase.to_time_ms(steps[0].round)) < due_ms:
                self._run_until(step_ms)
                self._inject_fault(steps.popleft())
            self._run_until(due_ms)
            meter.record_round()

    def finalize_outcome(self) -> None:
        world, outcome, timebase = self._world, self.outcome, self._timebase
        if outcome.ended_early and not outcome.interrupted and timebase:
            end_round = math.ceil(timebase.to_round(world.now))
            self._score.add_unanswered(min(end_round, self._rounds or math.inf, self._timeline.stopped_from))
        outcome.frames, outcome.radio_on_share = world.medium.frame_count, self._meter.compute_duty_cycle()
        outcome.motes = self._meter.build_mote_outcomes()
        outcome.completeness = self._score.completeness if timebase else 0.0
        outcome.incomplete_rounds = self._score.incomplete_rounds
        outcome.readings_due = self._score.readings_due
        if lost := self._truth.list_unreachable():
            outcome.notices.append(f"completeness excludes unreachable mote {format_list(lost)}")
        spent_j = sum(sum(mote.energy_j.values()) for mote in outcome.motes.values())
        control_j = sum(mote.energy_j["control"] for mote in outcome.motes.values())
        outcome.control_energy_share = control_j / (spent_j or 1)
        outcome.setup_ms = min(timebase.to_time_ms(0), world.now) if timebase else world.now
        outcome.events = [self._to_run_event(time_ms, event) for time_ms, event in self._events]
        scripted = {id(fault) for fault in self._scenario.faults}
        if pending := [step.round for step in self._steps if id(step.fault) in scripted and not step.is_end]:
            outcome.notices.append(f"the run ended before the scenario's events from round {pending[0]:g} on")
        self._finalize_answers()
        outcome.unmet = self._scenario.expect.list_unmet(outcome)

    def _finalize_answers(self) -> None:
        """Collect the late answers and revisions, then set `delivered` and release the final answers."""
        outcome, testbed = self.outcome, self._testbed
        has_died = self._rounds is None and outcome.first_empty is not None
        if outcome.ended_early in (None, QUERY_STOPPED) and not has_died:
            self._world.on_battery_empty = lambda board: self._truth.update_reachability()
            self.run_interruptibly(self._wait_for_late_answers)
        end_ms = self._get_end_ms()
        self._delivery.write_outcome(outcome, end_ms, excludes_open_rounds=has_died or outcome.interrupted)
        outcome.gaps = merge_gaps(gap for gap in testbed.gaps if testbed.to_virtual_ms(gap.first_ms) < end_ms)
        for answer in self._main_spool.pop_answers(math.inf):
            (self._callbacks.on_final_answer or outcome.answers.append)(answer)
        outcome.other_answers += self._other_spool.pop_answers(math.inf)

    def _wait_for_late_answers(self) -> None:
        """Run until the rounds of the run are stored, or until none has been for `OPEN_INTERVALS`."""
        world, end_ms = self._world, self._get_end_ms()
        self._scored_ms = world.now
        while self._testbed.controller_up and (
            self._delivery.has_unanswered_rounds(end_ms) or self._has_reachable_backlog(end_ms)
        ):
            if world.now - self._scored_ms > OPEN_INTERVALS * self._delivery.get_longest_interval_ms():
                return
            self._run_until(world.now + self._get_period_ms())

    def _has_reachable_backlog(self, end_ms: float) -> bool:
        testbed, world = self._testbed, self._world
        addresses = {world.addresses.get(node) for node in self._truth.get_state(world.now).reachable}
        return any(
            address in addresses and testbed.to_virtual_ms(backlog.since_ms) < end_ms
            for address, backlog in testbed.controller.get_backlogs().items()
        )

    def _get_end_ms(self) -> float:
        """Return the virtual time before which the rounds of any query belong to the run."""
        if self._rounds and self._timebase:
            last_ms = self._timebase.to_time_ms(self._rounds - LEAD_ROUNDS)
            return last_ms if self.outcome.rounds_completed == self._rounds else min(last_ms, self._ended_ms)
        return self._ended_ms

    def _to_run_event(self, time_ms: float, event: Event) -> RunEvent:
        round = self._timebase.to_round(time_ms) if self._timebase else -math.inf
        return RunEvent(round, event.kind, event.text, event.node)

    def _run_until(self, time_ms: float) -> None:
        while self._world.now < time_ms:
            self._world.run_until(time_ms)

    def _get_period_ms(self) -> int:
        return self._timebase.period_ms if self._timebase else 60_000

    def _inject_fault(self, step: Occurrence) -> None:
        (self._injector.end_fault if step.is_end else self._injector.begin_fault)(step.fault)
        self._truth.update_reachability()
        self._delivery.record_stops()
        self._idle_since_ms = max(self._idle_since_ms, self._world.now)

    def _check_termination(self) -> None:
        """End the run if no more answers can arrive. A scenario always runs to its last round."""
        world, query = self._world, self._testbed.controller.queries.by_id.get(MAIN_QUERY_ID)
        last_round = self._rounds or (self._steps[-1].round if self._steps else 0)
        if query and query.state == "finished":
            self._end_run(None)
        elif self._scenario.faults and self._timebase and self._timebase.to_round(world.now) < last_round:
            return
        elif query and query.state == "suspended":
            self._end_run(f"the query can no longer run: {query.error}")
        elif query and query.state == "stopped" and not self._testbed.controller.is_draining(query.id):
            self._end_run(QUERY_STOPPED)
        elif world.now < self._idle_since_ms:
            return
        elif not any(board.powered for board in world.boards.values() if board.uplink):
            self._end_run("no gateway is powered")
        elif world.now - self._idle_since_ms > self._timeout_rounds * self._get_period_ms():
            self._end_run(f"no answer arrived for {self._timeout_rounds:,} rounds")

    def _handle_event(self, event: Event) -> None:
        query = self._testbed.controller.queries.by_id.get(MAIN_QUERY_ID)
        if query and query.state == "failed" and not self._timebase:
            raise InputError(query.error)
        if event.kind == "plan":
            self._delivery.record_plan()
        self._delivery.record_stops()
        if self._done:
            return
        self._events.append((self._world.now, event))
        if event.kind == "plan":
            self._handle_plan()
        elif event.kind == "died" and event.node is not None:
            self.outcome.false_deaths += self._truth.is_stably_reachable(event.node)
        if query and query.state == "suspended":
            self._world.halt()
        if self._callbacks.on_run_event and self.outcome.rounds_completed and not self._done:
            self._callbacks.on_run_event(self._to_run_event(self._world.now, event))

    def _handle_plan(self) -> None:
        controller, outcome = self._testbed.controller, self.outcome
        plan = controller.plan
        if not plan or MAIN_QUERY_ID not in plan.query_ids:
            return
        deployment = plan.deployment
        outcome.plans += 1
        if outcome.plans == 1:
            outcome.planned_rounds = deployment.plan.lifetime_rounds
            outcome.bound_rounds, outcome.period_ms = deployment.plan.bound_rounds, deployment.round_ms
            if self._callbacks.on_plan:
                self._callbacks.on_plan(deployment)
        is_endless = not deployment.jobs[0].rounds and math.isinf(deployment.plan.lifetime_rounds)
        if self._rounds is None and is_endless:
            if outcome.plans == 1:
                raise InputError("this query drains no battery, so none will die; give a number of rounds")
            self._end_run("the query no longer drains any battery")
        self._world.halt()

    def _handle_answer(self, answer: Answer) -> None:
        is_main, outcome = answer.query == MAIN_QUERY_ID, self.outcome
        if is_main and self._done:
            return
        ledger = self._delivery.get_ledger(answer)
        stopped = ledger.timeline.record_answer(answer)
        number = ledger.timeline.get_round(answer)
        if stopped:
            ledger.skip_rounds(stopped, self._get_end_ms())
        is_stored = self._store_answer(ledger, number, answer)
        if not is_main:
            return
        limit = self._rounds or math.inf
        self._idle_since_ms = max(self._idle_since_ms, self._world.now)
        self._score.add_unanswered(min(stopped.start if stopped else number, limit))
        if is_stored:
            self._score.add_round(number, answer.sources)
            if self._callbacks.on_answer:
                self._callbacks.on_answer(answer)
            if self._callbacks.stream_final:
                self._stream_answers(ledger)
        outcome.rounds_completed = int(min(max(number + 1, outcome.rounds_completed), limit))
        if outcome.rounds_completed == self._rounds:
            self._end_run(None)

    def _handle_revision(self, answer: Answer) -> None:
        ledger = self._delivery.get_ledger(answer)
        if self._store_answer(ledger, ledger.timeline.get_round(answer), answer):
            self.outcome.revisions[answer.query, answer.epoch] = answer.revision
            if answer.query == MAIN_QUERY_ID and self._callbacks.on_revision:
                self._callbacks.on_revision(answer)

    def _store_answer(self, ledger: QueryLedger, number: int, answer: Answer) -> bool:
        """Score and spool `answer`. Return False if round `number` is beyond the end of the run."""
        time_ms, callbacks = ledger.timeline.timebase.to_time_ms(number), self._callbacks
        if time_ms >= self._get_end_ms():
            return False
        ledger.add_answer(number, answer)
        self._scored_ms, replaces = self._world.now, bool(answer.revision) or self._loses_answers
        if answer.query != MAIN_QUERY_ID:
            if not callbacks.on_final_answer:
                self._other_spool.add_answer(round(time_ms), answer, replaces)
        elif callbacks.on_final_answer or not callbacks.on_answer:
            self._main_spool.add_answer(number, answer, replaces)
        return True

    def _stream_answers(self, ledger: QueryLedger) -> None:
        """Release the answers before the first round that lacks a reading which may still arrive."""
        assert self._callbacks.on_final_answer
        stop = ledger.next_round
        if ledger.query.heartbeat or self._testbed.controller.get_backlogs():
            losses = ledger.undelivered.iter_nonzero(self._streamed_rounds)
            stop = next((rounds.start for rounds, _ in losses), stop)
        self._streamed_rounds = stop
        for answer in self._main_spool.pop_answers(stop):
            self._callbacks.on_final_answer(answer)

    def _on_battery_empty(self, board: Board) -> None:
        if board is not self._world.get_board(board.node.id):
            return  # A duplicate board.
        self._truth.update_reachability()
        self._meter.depleted_ms.setdefault(board.node.id, self._world.now)
        if self.outcome.first_empty is None:
            self.outcome.first_empty = board.node.id
        if self._rounds is None:
            self._end_run(None)

    def _end_run(self, reason: str | None) -> None:
        if not self._done:
            self._done, self.outcome.ended_early, self._ended_ms = True, reason, self._world.now
            self._world.halt()
