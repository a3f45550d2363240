"""Run one schedule: inject its faults, wait for recovery, stop the queries, and audit what is stored."""

import math
from collections import Counter, defaultdict, deque

import networkx as nx

from controller.deployment import DeployOptions
from controller.errors import InputError
from hil.emulator import faults, read_scenario
from hil.emulator.fault_injector import FaultInjector
from hil.emulator.testbed import START_MS, Testbed
from protocol import config, frames, packets
from protocol.messages import Batch
from testing.chaos.audit import Incidents, QueryAudit
from testing.chaos.frame_faults import FramePerturber
from testing.chaos.queries import PERIOD_MS, ROWS, SUMS, ChaosReadings
from testing.chaos.sample_log import SampleLog
from testing.chaos.schedule import Schedule
from testing.chaos.stored_query import StoredQuery

MAX_RECOVERY_ROUNDS = 150
"""The timeout of each phase after the last fault: rejoining, backfill, and the release of the archive."""
MAX_RECOVERY_INTERVALS = 40
"""The same in reporting intervals, if that is longer."""
_MAX_AUDITED_JUMP = 2000  # In ticks. Motes are asked for each skipped round, which would take too long.


class ChaosRun:
    """`counts` has the faults by kind, the readings by outcome, and the rounds that recovery took."""

    def __init__(self, seed, has_outages=True, conditions="field"):
        self.schedule = schedule = Schedule(seed, has_outages)
        self.counts, network = Counter(schedule.kinds), schedule.network
        self._scenario = read_scenario({"conditions": conditions, "events": schedule.events}, network)
        readings = ChaosReadings(seed, range(schedule.last_mote_id + 1))
        self.testbed = testbed = Testbed(
            network,
            DeployOptions(schedule.strategy, sensors=readings.names),
            seed=seed,
            readings=readings,
            discover=schedule.discover or self._scenario.needs_discovery,
            poll_interval_ms=PERIOD_MS,
            durable=any(isinstance(fault, faults.ControllerFault) for fault in self._scenario.faults),
            conditions=self._scenario.resolve_conditions(None, network.radio),
        )
        self._injector = FaultInjector(testbed, SUMS.text, self._scenario.faults)
        self.perturber = FramePerturber(testbed, schedule.rng, self.counts, self._record_acknowledged)
        self.log, self.incidents = SampleLog(testbed.world), Incidents()
        self.stored, self._backup = {}, {}  # By query id.
        self._acknowledged = defaultdict(set)  # By query and time, the sources that have reached the journal.
        self._pending_changes = deque()
        self._gap_count = self._interval_ticks = self._max_jump = 0
        self._dated_tick, self._undated_tick = 0, math.inf  # The last check of the time base; its loss.
        testbed.on_answer, testbed.on_revision = self._store_answer, self._store_revision
        testbed.on_event = self._handle_event
        testbed.world.get_epoch = lambda now: round(now / PERIOD_MS)

    def run(self):
        with self.log.record_samples():
            self.inject_faults()
            if self._max_jump > _MAX_AUDITED_JUMP:
                self.counts["schedules not audited: a lost clock step has skipped days"] = 1
                return self.counts
            self._finish_queries()
        self._store_gaps()
        for query_id, stored in self.stored.items():
            try:
                QueryAudit(stored, self.log, self.incidents, self.testbed.world, self.counts).check_store()
            except AssertionError as error:
                raise AssertionError(f"query {query_id}: {error}\n  {stored.query.text}") from error
        return self.counts

    def inject_faults(self):
        """Run until every reachable mote has rejoined after the last fault."""
        schedule, world = self.schedule, self.testbed.world
        self._wait_until(lambda: self._add_query(schedule.first_query), "the first query is refused", 0.05)
        self._wait_until(lambda: self.stored, "the first query has no plan", step_rounds=0.05)
        first_tick = self.stored[1].first_tick
        steps = [(step.round, self._apply_fault, step) for step in self._scenario.list_occurrences()]
        steps += [(round, self._pending_changes.append, query) for round, query in schedule.query_changes]
        for round, apply_step, step in sorted(steps, key=lambda entry: entry[0]):
            world.run_until((first_tick + round) * PERIOD_MS)
            apply_step(step)
            while self._pending_changes and self.testbed.controller_up:
                self._change_query(self._pending_changes.popleft())
        end_tick = first_tick + schedule.last_fault_round
        world.run_until(end_tick * PERIOD_MS)
        self.perturber.is_enabled = False
        rounds = self._wait_until(lambda: self._has_recovered(end_tick), "a reachable mote has not rejoined")
        self.counts["recovery rounds"] = rounds

    def _get_tick(self):
        return self.testbed.world.now / PERIOD_MS

    def _wait_until(self, is_done, failure, step_rounds=1):
        """Return the number of rounds that have elapsed."""
        timeout_rounds = max(MAX_RECOVERY_ROUNDS, MAX_RECOVERY_INTERVALS * self._interval_ticks)
        for count in range(int(timeout_rounds / step_rounds)):
            if is_done():
                return count * step_rounds
            self.testbed.run_for(step_rounds * PERIOD_MS)
        backlogs, events = self.testbed.controller.get_backlogs(), self.testbed.events[-3:]
        raise AssertionError(f"{failure}; backlogs: {backlogs}, last events: {events}")

    def _apply_fault(self, step):
        fault, incidents = step.fault, self.incidents
        self._store_gaps()
        match fault:
            case faults.BoardReplacement():
                incidents.replacements[fault.mote] = self._get_tick()
            case faults.DuplicateBoard():
                incidents.duplicates[fault.mote] = self._get_tick()
            case faults.ControllerFault(state="backup"):
                self._backup = {query_id: stored.copy() for query_id, stored in self.stored.items()}
            case faults.ControllerFault(state="restore"):
                self.stored, incidents.restore = self._backup, self._get_tick()
            case faults.ControllerFault(state="wipe"):
                self.stored, incidents.wipe = {}, self._get_tick()  # The injector adds SUMS.
        (self._injector.end_fault if step.is_end else self._injector.begin_fault)(fault)
        incidents.clock_offsets_ms.add(self.testbed.start_ms - START_MS)

    def _add_query(self, query):
        """Return False if it is refused, as it is until motes with its attributes have joined."""
        try:
            return bool(self.testbed.add_query(query.text))
        except InputError:
            return False

    def _change_query(self, query):
        if query:
            self.counts["queries refused"] += not self._add_query(query)
        elif len(active := self.testbed.controller.queries.list_active()) > 1:
            self._stop_query(self.schedule.rng.choice(active).id)

    def _stop_query(self, query_id):
        self.testbed.poll_controller()  # Brings its clock up to date, as the daemon does.
        self.testbed.controller.stop_query(query_id)
        if stored := self.stored.get(query_id):
            stored.stop_tick = self._get_tick()
        self.testbed.poll_controller()

    def _finish_queries(self):
        """Let every mote deliver its backlog. Then stop the queries, of which nothing may remain."""
        testbed, controller = self.testbed, self.testbed.controller

        def is_backfilled():
            self._connect_unreachable()
            return not controller.get_backlogs()

        def is_released():
            snapshot = controller.create_snapshot()
            is_archived = testbed.archive.connection.execute("SELECT * FROM rounds").fetchone()
            has_plans = snapshot["ended_plans"] or any(plan["jobs"] for plan in snapshot["plans"])
            return is_backfilled() and not (
                is_archived or has_plans or "histories" in controller.get_progress()
            )

        self.counts["backfill rounds"] = self._wait_until(is_backfilled, "a backlog remains")
        testbed.world.run_until((math.floor(self._get_tick()) + 1.5) * PERIOD_MS)
        for query in controller.queries.list_active():
            self._stop_query(query.id)
        self._wait_until(is_released, "a history, a plan or an archived round remains", step_rounds=2)

    def _find_reachable(self):
        """Return the motes reachable at the current PDRs. A fade passes 5% of exchanges for about an hour."""
        medium, now, (gateway,) = (
            self.testbed.world.medium,
            self.testbed.world.now,
            self.schedule.network.bases,
        )
        pdr = {
            (a, b): medium.fading.get_pdr(a, b, medium.pdr[a][b], now)
            for a in medium.pdr
            for b in medium.pdr[a]
        }
        graph = nx.Graph([(a, b) for a, b in pdr if pdr[a, b] * pdr.get((b, a), 0) > 0.1])
        graph.add_node(gateway)
        return {
            node for node in nx.node_connected_component(graph, gateway) if gateway < node < frames.BROADCAST
        }

    def _connect_unreachable(self):
        """Link each mote that a move or a fade has cut off to all others."""
        world, reachable = self.testbed.world, {*self._find_reachable(), *self.schedule.network.bases}
        for mote in sorted(world.addresses.keys() - reachable):
            for other in sorted(reachable):
                world.set_link(mote, other, 0.9, 0.9)

    def _has_recovered(self, end_tick):
        controller, reachable = self.testbed.controller, self._find_reachable()
        motes = controller.topology.motes
        if controller.activity != "running" or not reachable <= controller.plan.tables.keys():
            return False
        for stored in (stored for stored in self.stored.values() if stored.stop_tick is None):
            answer = stored.last_answer
            if not (answer and self.testbed.to_virtual_ms(answer.time_ms) > (end_tick + 1) * PERIOD_MS):
                return False
            if stored.query is SUMS and not stored.get_claimed(answer) >= reachable:
                return False
        lost = [
            (query_id, time_ms)
            for (query_id, time_ms), acked in self._acknowledged.items()
            if acked and (answer := self.stored[query_id].last_answer) and time_ms <= answer.time_ms
        ]
        assert not lost, f"acknowledged rounds have no answer: {lost}"
        return all(motes[mote].alive and not motes[mote].suspected for mote in reachable)

    def _handle_event(self, event):
        testbed, controller, incidents = self.testbed, self.testbed.controller, self.incidents
        testbed.events.append(event)
        if event.text.startswith("the clock has stepped"):
            incidents.clock_steps.append(self._get_tick())
            incidents.has_stepped_back |= "stepped back" in event.text
            for stored in self.stored.values():
                stored.step_epoch = min(stored.step_epoch, stored.get_epoch(self._get_tick()))
        if event.kind != "plan" or not (plan := controller.plan):
            return
        queries = (
            SUMS,
            self.schedule.first_query,
            *(query for _, query in self.schedule.query_changes if query),
        )
        for query_id in plan.query_ids:
            running = controller.queries.by_id[query_id]
            if query_id not in self.stored:
                query = next(query for query in queries if query.text == running.text)
                first_ms = testbed.to_virtual_ms(plan.first_rounds[query_id] * plan.get_period_ms(query_id))
                self.stored[query_id] = StoredQuery(
                    query, plan.get_query(query_id), round(first_ms / PERIOD_MS)
                )
            self.stored[query_id].record_plan(plan, query_id, running.sources)
        # A round waits for its readings, and only then do the mote's receipts stop and become overdue.
        interval_ticks = max(plan.max_silence_ms, plan.superframe.get_uplink_ms()) / PERIOD_MS
        max_depth = len(plan.tables) if self.schedule.network.radio.drift_ppm else packets.MAX_HOPS
        overdue_ticks = (max_depth + config.RECEIPT_SLOTFRAMES) * interval_ticks
        flush_ticks = max(overdue_ticks, config.MIN_LOG_FLUSH_MS / PERIOD_MS)
        wait_ticks = (config.PACKET_LIFETIME_ROUNDS + 1) * interval_ticks
        if plan.query_ids:
            self._interval_ticks = max(self._interval_ticks, interval_ticks)
            incidents.volatile_ticks = max(incidents.volatile_ticks, wait_ticks + flush_ticks)

    def _record_acknowledged(self, frame):
        plan = self.testbed.controller.plan
        if frame.kind != frames.CONTROL or frame.body[0] > 7 or not plan or self.schedule.may_lose_rounds:
            return  # Fragments are skipped as well.
        batch, jobs = Batch.decode(frame.body[1:]), {job.tag: job for job in plan.deployment.jobs}
        for datagram, sender in zip(batch.datagrams, batch.senders, strict=True):
            for partial in packets.decode(datagram, sender):
                job = isinstance(partial, packets.PartialResult) and jobs.get(partial.job)
                if not (job and (stored := self.stored[job.query_id]).query in (SUMS, ROWS)):
                    continue
                reference = batch.watermark_ms // job.period_ms
                time_ms = (reference - (reference - partial.round) % 0x10000) * job.period_ms
                is_open = not stored.last_answer or time_ms > stored.last_answer.time_ms
                # A shared job may have another leaf, which only its other members read.
                if time_ms >= plan.since_ms and is_open and len(job.members) == 1:
                    self._acknowledged[job.query_id, time_ms] |= plan.sources.intersection(partial.sources)

    def _check_time_base(self):
        """Epochs jump by a clock step that precedes a gateway's boot, or that a restored backup lacks."""
        testbed, (gateway,) = self.testbed, self.schedule.network.bases
        for query in testbed.controller.queries.by_id.values():
            if (stored := self.stored.get(query.id)) and stored.undated_epoch == math.inf:
                jump = (
                    stored.first_tick - testbed.to_virtual_ms(query.first_round * query.period_ms) / PERIOD_MS
                )
                if abs(jump) > 0.5:
                    is_forgotten = self.log.power_changes[gateway][1:] or self.incidents.restore > 0
                    is_excused = is_forgotten and len(self.incidents.clock_offsets_ms) > 1
                    assert is_excused, f"the epochs of query {query.id} have jumped by {jump} ticks"
                    self._max_jump = max(self._max_jump, jump)
                    # A restored backup numbers the rounds differently since the first step that it lacks.
                    lost = (tick for tick in self.incidents.clock_steps if tick < self.incidents.restore)
                    dated_tick = min(lost, default=self._dated_tick)
                    self._undated_tick = min(self._undated_tick, dated_tick + min(jump, 0))
        if self._undated_tick < math.inf:
            self.counts["schedules cut short: a clock step was lost with the gateway's time or a backup"] = 1
            for stored in self.stored.values():
                stored.undated_epoch = max(0, stored.get_epoch(self._undated_tick))
        self._dated_tick = self._get_tick()

    def _store_answer(self, answer):
        self._check_time_base()
        stored = self.stored[answer.query]
        stored.store_answer(answer)
        if acked := self._acknowledged.pop((answer.query, answer.time_ms), None):
            assert stored.get_claimed(answer) >= acked, f"not all of the acknowledged {acked} are in {answer}"
        self.counts["partial first answers"] += bool(answer.missing)

    def _store_revision(self, answer):
        self._check_time_base()
        self.stored[answer.query].store_revision(answer)
        self.counts["revisions"] += 1

    def _store_gaps(self):
        for gap in self.testbed.gaps[self._gap_count :]:
            self.stored[gap.query].store_gap(gap)
            self.counts[f"gaps of cause {gap.cause}"] += 1
        self._gap_count = len(self.testbed.gaps)
