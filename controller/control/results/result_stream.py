"""The rounds of one job under one plan. Each gets exactly one stored answer, in order.

A round is answered as soon as every live source has arrived, or else when the allowed lateness expires.
Meanwhile a provisional answer shows what had arrived when the round's slots ended.
"""

import copy
import json
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import replace
from itertools import chain, product, starmap
from typing import NamedTuple, Protocol

from controller.control import tuning
from controller.control.model.committed_plan import CommittedPlan, get_next_round
from controller.control.model.records import Answer, GapCause, JournalEntry
from controller.control.results.heartbeat_tracker import HeartbeatTracker, LeafSource
from controller.control.results.operator_state import OperatorState
from controller.control.results.round_evaluator import OpenRound, RoundEvaluator, SeriesId, SilenceVerdict
from controller.network import energy
from controller.network.model import NodeId
from protocol.clock import NEVER
from protocol.packets import PartialResult


class SourceTracker(Protocol):
    """The interface through which a stream reads and reports the status of motes and queries."""

    def get_death_ms(self, address: int) -> int | None: ...

    def is_query_active(self, query_id: int) -> bool: ...

    def get_query_sources(self, query_id: int) -> frozenset[int]:
        """Return the query's sources, including those that the newest plan omits."""

    def get_node_ids(self, addresses: Set[int]) -> tuple[NodeId, ...]: ...

    def on_slots_ended(self, time_ms: int, missing: set[int], expected: int) -> None:
        """Report the sources that are `missing` when the slots of the round at `time_ms` have ended."""

    def on_deltas_lost(self, addresses: Set[int], senders: Set[int]) -> None:
        """Report an answered round of DELTAs from `senders`. Those from `addresses` may have been lost."""


class RoundResult(NamedTuple):
    """An answer, with the operand of its root vertex, from which the controller observes sizes."""

    answer: Answer
    operand: bytes
    missing: Set[int]
    """The addresses of `answer.missing`."""


class MissingOutputs(NamedTuple):
    """What a round lacks."""

    requestable: set[SeriesId]
    presumed: set[SeriesId]
    """Presumed to be silent. A later heartbeat confirms or refutes that."""
    bypassed: set[SeriesId]
    """The channel of an operator that has run on a mote, with each source that it lacked."""


class RoundObserver(Protocol):
    """Learns of every round, in order. `state` is that before the round."""

    def on_stream_added(self, stream: "ResultStream") -> None: ...

    def on_rounds_skipped(self, stream: "ResultStream", rounds: range, state: OperatorState) -> None:
        """Nothing has arrived for `rounds`, and they get no answer."""

    def on_rounds_unplanned(self, query_id: int, time_ms: int, cause: GapCause) -> None:
        """The query has had no plan since `time_ms`, and the new plan lacks it."""

    def on_round_closing(
        self, stream: "ResultStream", number: int, open_round: OpenRound, state: OperatorState
    ) -> None: ...

    def on_round_closed(
        self, stream: "ResultStream", number: int, open_round: OpenRound, results: Sequence[RoundResult]
    ) -> None: ...

    def on_stream_removed(self, stream: "ResultStream", is_continued: bool) -> None: ...

    def is_round_ambiguous(self, stream: "ResultStream", number: int, sources: Iterable[int]) -> bool:
        """Return whether a clock step lets any of `sources` send another round's output as round `number`."""

    def has_unsettled_rounds(self, stream: "ResultStream", rounds: range) -> bool:
        """Return whether any of `rounds` has a hole, or a silence that is only presumed."""


class ResultStream:
    """Groups one job's partial results into rounds, and answers them."""

    def __init__(
        self,
        plan: CommittedPlan,
        index: int,
        operator_state: OperatorState,
        tracker: SourceTracker,
        observer: RoundObserver,
    ) -> None:
        deployment = plan.deployment
        self.plan, self.index = plan, index
        job = self.job = deployment.jobs[index]
        row = self.row = plan.job_rows[index]
        first_round = max(get_next_round(plan.since_ms, job.period_ms), row.first_round)
        self.cursor = self._check_cursor = self._get_next_sent_round(first_round)
        """The oldest round without an answer."""
        self.end = row.first_round + job.rounds if job.rounds else NEVER
        self.is_flushed = False
        """Whether a clock step has ended it."""
        self._adopted = range(0)
        self.open_rounds: dict[int, OpenRound] = {}
        self.job_key = (row.first_round, *(plan.query_ids[member] for member in job.members))
        """Equal under any two plans in which the job has the same rounds and leaves."""
        self.heartbeats = HeartbeatTracker(row)
        self._operator_state, self._tracker, self._observer = operator_state, tracker, observer
        self._provisional_state: OperatorState | None = None
        base = deployment.network.bases[0]
        self._evaluator = RoundEvaluator(job, row.first_round, deployment.addresses, base)
        self._sources = self._evaluator.sources[job.bundle.dag.root]
        self.omitted_sources = {
            query_id: tracker.get_query_sources(query_id) - plan.get_query_sources(query_id)
            for query_id in self.job_key[1:]
        }
        self._slots_ms = plan.superframe.active_ms
        if not plan.superframe.beacon_period:
            reroute_ms = tuning.REROUTE_ATTEMPTS * energy.get_attempt_ms(deployment.network.radio)
            self._slots_ms += min(reroute_ms, job.period_ms // 4)
        self._lateness_ms = plan.superframe.packet_lifetime_ms

    @property
    def finished(self) -> bool:
        return self.cursor >= self.end and not self._adopted

    @property
    def is_stateful(self) -> bool:
        """Whether an answer depends on earlier rounds at the controller."""
        queries = self.plan.deployment.queries
        return self._evaluator.is_stateful or any(queries[member].lookback for member in self.job.members)

    def is_equivalent(self, other: "ResultStream") -> bool:
        """Return whether `other`, the same job under another plan, gives the same answers."""
        mine, theirs = (
            (stream._evaluator.signature, stream.omitted_sources, stream.plan.deployment.addresses)
            for stream in (self, other)
        )
        return mine == theirs

    def adopt_rounds(self, time_ms: int) -> None:
        """Leave to backfill the earlier rounds from `time_ms` on, which had no plan."""
        first = max(get_next_round(time_ms, self.job.period_ms), self.row.first_round)
        self._adopted = range(self._get_next_sent_round(first), self.cursor)
        self.cursor = max(self.cursor, self._adopted.start)  # After a clock step, it may have an answer.

    def get_open_ms(self) -> int:
        """Return the start of the oldest round that is neither answered nor skipped."""
        return (self._adopted.start if self._adopted else self.cursor) * self.job.period_ms

    def end_before(self, plan: CommittedPlan) -> None:
        """End where `plan` takes over. Operands that motes still hold then travel in its slots."""
        if (end := get_next_round(plan.since_ms, self.job.period_ms)) <= self.end and not self.is_flushed:
            self.end, self._lateness_ms = end, max(self._lateness_ms, plan.superframe.packet_lifetime_ms)

    def end_at_step(self, time_ms: int) -> int:
        """End with the rounds that began before `time_ms`. Return the first round that no plan answers."""
        end = get_next_round(time_ms, self.job.period_ms)
        if self.plan.since_ms <= time_ms:
            end = max(end, self.cursor - self.row.stride + 1, *(number + 1 for number in self.open_rounds))
        adopted_end = min(self._adopted.stop, self._get_next_sent_round(end))
        self._adopted = range(self._adopted.start, adopted_end)
        self.end, self.is_flushed = min(self.end, max(self.cursor, end)), True
        return end

    def continue_from(self, previous: "ResultStream") -> None:
        """Take over the heartbeat state of `previous`, the same job's stream under an earlier plan."""
        self.heartbeats = previous.heartbeats
        if self.row.heartbeat:
            self.heartbeats.set_row(self.row, get_next_round(self.plan.since_ms, self.job.period_ms))
            added = self._evaluator.get_all_sources() - previous._evaluator.get_all_sources()
            self.heartbeats.reset_sources(added)

    def get_round_number(self, partial: PartialResult, time_ms: int) -> int:
        """Expand the 16-bit round number of `partial` to the full number nearest to `time_ms`."""
        current = time_ms // self.job.period_ms
        return current + (partial.round - current + 0x8000) % 0x10000 - 0x8000

    def add_partial(self, partial: PartialResult, entry: JournalEntry, journaled: bool) -> None:
        number = self.get_round_number(partial, entry.time_ms)
        if not self.cursor <= number < min(self.end, entry.time_ms // self.job.period_ms + 2):
            return
        foreign = partial.sources and self._sources.isdisjoint(partial.sources)
        if not journaled and self._observer.is_round_ambiguous(self, number, partial.sources):
            return  # Backfill requests it with the job's first round, which identifies the numbering.
        if number == self._get_next_sent_round(number) and not foreign:
            open_round = self._ensure_round(number)
            if open_round.add_partial(partial) and not journaled:
                open_round.unjournaled.append(entry)
            order = self.job.bundle.dag.order
            if self.row.heartbeat and partial.channel < len(order):
                sources = tuple(self._evaluator.iter_leaf_sources(order[partial.channel].id, partial.sources))
                self.heartbeats.on_partial(sources, number, partial.silent_rounds)

    def get_due_ms(self, watermark_ms: int) -> int:
        if self.finished:
            return NEVER
        number = max(self._check_cursor, self.cursor)
        overdue_ms = self._get_slots_end_ms(self.cursor) + self._lateness_ms
        check_ms = self._get_slots_end_ms(number) if number < self.end else NEVER
        return min(check_ms, overdue_ms if overdue_ms > watermark_ms else NEVER)

    def advance_watermark(self, watermark_ms: int) -> Iterator[RoundResult]:
        """Yield the answers that have become final at `watermark_ms`."""
        while True:
            self._skip_empty_rounds(watermark_ms)
            number, slots_ended = self.cursor, watermark_ms >= self._get_slots_end_ms(self.cursor)
            if self.finished or not (slots_ended or number in self.open_rounds):
                return
            open_round = self._ensure_round(number)
            overdue = watermark_ms >= self._get_slots_end_ms(number) + self._lateness_ms
            if not overdue and self._should_wait(number, open_round, slots_ended):
                return
            self._report_missing(number, open_round)
            del self.open_rounds[number]
            self.cursor = self._get_next_sent_round(number + 1)
            yield from self._close_round(number, open_round)

    def check_slots(self, watermark_ms: int) -> Iterator[Answer]:
        """Report the sources that missed their slots, and yield provisional answers of waiting rounds."""
        self._skip_empty_rounds(watermark_ms)
        if self._check_cursor <= self.cursor:
            self._check_cursor, self._provisional_state = self.cursor, None
        while (number := self._check_cursor) < self.end and watermark_ms >= self._get_slots_end_ms(number):
            open_round = self._ensure_round(number)
            self._report_missing(number, open_round)
            self._check_cursor = self._get_next_sent_round(number + 1)
            if watermark_ms < self._get_slots_end_ms(number) + self._lateness_ms:
                if self._provisional_state is None:
                    self._provisional_state = copy.deepcopy(self._operator_state)
                for result in self.build_results(number, open_round, self._provisional_state, final=False):
                    yield result.answer

    def reopen_round(self, number: int, partials: Iterable[PartialResult]) -> OpenRound:
        """Return the answered or skipped round `number`, which may have run under an equivalent plan."""
        open_round = self._create_round(number)
        for partial in partials:
            open_round.add_partial(partial)
        arrived = (name for name in open_round.local_vertices if open_round.partials[self.job.channels[name]])
        return replace(
            open_round, local_vertices=open_round.local_vertices.difference(arrived), is_reopened=True
        )

    def replace_state(self, state: OperatorState) -> None:
        """Continue from the recomputed `state`, unless a later job of the query has advanced beyond it."""
        if self._operator_state.epoch <= state.epoch:
            self._operator_state.load_json(json.loads(state.encode_checkpoint()))
            self._provisional_state = None

    def classify_missing(self, number: int, open_round: OpenRound) -> MissingOutputs:
        job, evaluator, dag = self.job, self._evaluator, self.job.bundle.dag
        outputs, absent_series = MissingOutputs(set(), set(), set()), set[SeriesId]()
        for entry in evaluator.iter_missing_inputs(open_round, dag.root):
            channel, missing, presumed = job.channels[entry.vertex], set(entry.addresses), dict[int, int]()
            if self.row.heartbeat and not open_round.is_reopened:
                absent = evaluator.iter_leaf_sources(entry.vertex, entry.addresses)
                missing, presumed = self._classify_absent(absent, number)
            if not dag.by_id[entry.vertex].operands:
                absent_series.update(SeriesId(channel, address) for address in entry.addresses)
                outputs.requestable.update(SeriesId(channel, address) for address in missing)
                outputs.presumed.update(SeriesId(channel, address) for address in presumed)
            elif not entry.awaited or (host := evaluator.get_host(entry.vertex)) is None:
                outputs.bypassed.update(SeriesId(channel, address) for address in missing)
            elif missing or presumed:
                (outputs.requestable if missing else outputs.presumed).add(SeriesId(channel, host))
        # A revision presumes no silence of a mote that the answer lacked, so all its leaves are requested.
        addresses = {series.address for series in outputs.requestable}
        outputs.requestable.update(series for series in absent_series if series.address in addresses)
        if omitted := set[int]().union(*self.omitted_sources.values()):
            omitted.difference_update(*open_round.sources.values())
            leaves = (job.channels[vertex.id] for vertex in dag.order if not vertex.operands)
            outputs.requestable.update(starmap(SeriesId, product(leaves, omitted)))
        return outputs

    def find_bypassed(self, number: int, partial: PartialResult) -> list[SeriesId]:
        """Return the sources that `partial`, an inner operator's output, lacks, unless they may be silent."""
        vertex = self.job.bundle.dag.order[partial.channel]
        if not vertex.operands or self._may_be_silent(number):
            return []
        absent = self._evaluator.sources[vertex.id].difference(partial.sources)
        return [SeriesId(partial.channel, address) for address in absent]

    def get_series_sources(self, series: SeriesId) -> Set[int]:
        """Return the motes whose readings `series` carries."""
        vertex = self.job.bundle.dag.order[series.channel]
        return self._evaluator.sources[vertex.id] if vertex.operands else {series.address}

    def is_silence_confirmed(self, series: SeriesId, number: int) -> bool:
        vertex = self.job.bundle.dag.order[series.channel]
        sources = self._evaluator.iter_leaf_sources(vertex.id, self.get_series_sources(series))
        return all(self.heartbeats.is_silence_confirmed(source, number) for source in sources)

    def restore_silence(self, series: SeriesId, number: int) -> None:
        """Resume the silence of `series`, which has been presumed since round `number`."""
        vertex = self.job.bundle.dag.order[series.channel]
        if not vertex.operands:
            self.heartbeats.restore_heard((vertex.id, series.address), number - self.row.stride)

    def list_dependent_queries(self, channel: int) -> list[int]:
        """Return the ids of the queries whose answers depend on `channel`."""
        vertex, outputs = self.job.bundle.dag.order[channel].id, self.job.bundle.outputs
        pairs = zip(self.job_key[1:], outputs, strict=True)
        return [query_id for query_id, output in pairs if self._evaluator.depends_on(output, vertex)]

    def _skip_empty_rounds(self, watermark_ms: int) -> None:
        if self._adopted and watermark_ms >= self.plan.since_ms:
            self._observer.on_rounds_skipped(self, self._adopted, self._operator_state)
            self._adopted = range(0)
        overdue = (watermark_ms - self._lateness_ms - self._slots_ms) // self.job.period_ms
        recent = min(overdue, self.end - 1) - tuning.MAX_EMPTY_ROUNDS * self.row.get_span()
        if (cursor := self._get_next_sent_round(min([recent, *self.open_rounds]))) > self.cursor:
            self._observer.on_rounds_skipped(self, range(self.cursor, cursor), self._operator_state)
            self.cursor = cursor
        if recent > self._check_cursor:
            self._check_cursor = self._get_next_sent_round(recent)

    def _should_wait(self, number: int, open_round: OpenRound, slots_ended: bool) -> bool:
        """Return whether a source is still awaited. A silent one is, until its silence is confirmed."""
        if not (slots_ended or open_round.partials):
            return True
        evaluator, silent = self._evaluator, self._may_be_silent(number)
        return any(
            not (slots_ended and self._tracker.get_death_ms(address))
            and not self.heartbeats.is_silence_confirmed((leaf, address), number)
            for output in self.job.bundle.outputs
            for entry in evaluator.iter_missing_inputs(open_round, output)
            if entry.awaited or silent
            for leaf, address in evaluator.iter_leaf_sources(entry.vertex, entry.addresses)
        )

    def _report_missing(self, number: int, open_round: OpenRound) -> None:
        if not open_round.checked:
            open_round.checked = True
            if number == self._get_slot_round(number) and not self._may_be_silent(number):
                missing = self._evaluator.get_missing(open_round, self.job.bundle.dag.root)
                self._tracker.on_slots_ended(number * self.job.period_ms, missing, len(self._sources))

    def _close_round(self, number: int, open_round: OpenRound) -> list[RoundResult]:
        self._observer.on_round_closing(self, number, open_round, self._operator_state)
        results = list(self.build_results(number, open_round, self._operator_state))
        if self.row.heartbeat:
            missing, confirmed_ms = self._find_missing(number, open_round, self.job.bundle.dag.root)
            open_round.verdict = SilenceVerdict(frozenset(missing), confirmed_ms or 0)
            for member in self.job.members if self._may_be_silent(number) else ():
                self.plan.deployment.queries[member].record_senders(self._get_senders(open_round))
        self._observer.on_round_closed(self, number, open_round, results)
        unconfirmed = self.heartbeats.close_round(number)
        if self._evaluator.delta_hosts:
            self._report_lost_deltas(number, open_round, unconfirmed)
        return results

    def _report_lost_deltas(self, number: int, open_round: OpenRound, unconfirmed: Set[int]) -> None:
        job, evaluator = self.job, self._evaluator
        missing, _ = self._find_missing(number, open_round, job.bundle.dag.root)
        partials, lost, senders = open_round.partials, set[int](), set[int]()
        for vertex, host in evaluator.delta_hosts.items():
            sources = evaluator.sources[vertex]
            senders |= sources if host is None else {host}
            if host is None:
                lost |= sources & (missing | unconfirmed)
            elif sources & unconfirmed or (sources & missing and not partials[job.channels[vertex]]):
                lost.add(host)
        self._tracker.on_deltas_lost(lost, senders)

    def _may_be_silent(self, number: int) -> bool:
        return self.row.may_be_silent(number - self.row.first_round)

    def _get_slots_end_ms(self, number: int) -> int:
        """Return the end time of the slots in which round `number` is transmitted."""
        return self._get_slot_round(number) * self.job.period_ms + self._slots_ms

    def _get_slot_round(self, number: int) -> int:
        """Return the round whose slots carry the operands of round `number`: the last of its batch."""
        row = self.row
        last = number + (row.first_round - number - 1) % row.get_span()
        return max(number, min(last, row.first_round + row.rounds - 1)) if row.rounds else last

    def _get_next_sent_round(self, number: int) -> int:
        """Return the first round from `number` on whose operands are transmitted."""
        return number + (self.row.first_round - number - 1) % self.row.stride

    def _ensure_round(self, number: int) -> OpenRound:
        if number not in self.open_rounds:
            self.open_rounds[number] = self._create_round(number)
        return self.open_rounds[number]

    def _create_round(self, number: int) -> OpenRound:
        sequence = self.row.get_sequence(number - self.row.first_round)
        return OpenRound(self.job.assignments.get_controller_vertices(sequence))

    def build_results(
        self, number: int, open_round: OpenRound, operator_state: OperatorState, final: bool = True
    ) -> Iterator[RoundResult]:
        job, plan, tracker = self.job, self.plan, self._tracker
        time_ms, epoch = number * job.period_ms, number - self.row.first_round
        operands = self._evaluator.evaluate_round(open_round, number, operator_state)
        for member, output, operand in zip(job.members, job.bundle.outputs, operands, strict=True):
            query, query_id = plan.deployment.queries[member], plan.query_ids[member]
            planned = self._evaluator.sources[output]
            missing, confirmed_ms = self._find_missing(number, open_round, output)
            rows, _, truncated = query.read(operand)
            present = self._evaluator.get_present(open_round, output)  # A relay may add unplanned sources.
            present = present.union(planned if self.row.heartbeat else ()) - missing
            if query.lookback:
                self._record_losses(operator_state, number, planned, planned if truncated else missing)
                if not open_round.is_reopened:
                    self._record_silence_gaps(operator_state, number)
                present -= operator_state.retain_missing_since(epoch - query.lookback)
            if not query.has_answer(epoch):
                continue
            omitted = self.omitted_sources[query_id].difference(*open_round.sources.values())
            dead_count = sum((tracker.get_death_ms(address) or NEVER) <= time_ms for address in missing)
            answer = Answer(
                query_id,
                number - plan.first_rounds[query_id],
                time_ms,
                rows,
                sources=len(present),
                expected=max(query.expected - dead_count, len(present)),
                truncated=truncated,
                missing=tracker.get_node_ids(missing | omitted),
                provisional=not final,
                confirmed_ms=confirmed_ms,
            )
            yield RoundResult(answer, operand, missing | omitted)

    def _record_losses(self, state: OperatorState, number: int, planned: Set[int], missing: Set[int]) -> None:
        """Record the losses of round `number` for the later answers that depend on it."""
        departed = state.last_missing.keys() - planned  # They have left the plan, but may return.
        state.record_missing(number - self.row.first_round, departed | missing)

    def _record_silence_gaps(self, state: OperatorState, number: int) -> None:
        """A restart forgets which rounds were heard, so only the observer knows whether a gap is real."""
        for gap in self.heartbeats.iter_gaps():
            if gap.rounds.start <= number and self._observer.has_unsettled_rounds(self, gap.rounds):
                state.record_missing(min(number, gap.rounds[-1]) - self.row.first_round, gap.addresses)

    def _find_missing(self, number: int, open_round: OpenRound, vertex: str) -> tuple[set[int], int | None]:
        """Return the absent motes not presumed silent, and until when the others' silence is confirmed."""
        if not self.row.heartbeat:
            return self._evaluator.get_missing(open_round, vertex), None
        if open_round.is_reopened:
            missing, verdict = self._evaluator.get_missing(open_round, vertex), open_round.verdict
            if verdict and not missing <= verdict.missing:
                return missing & verdict.missing, verdict.confirmed_ms
            return missing, number * self.job.period_ms
        inputs = self._evaluator.iter_missing_inputs(open_round, vertex)
        absent = (self._evaluator.iter_leaf_sources(entry.vertex, entry.addresses) for entry in inputs)
        missing, presumed = self._classify_absent(chain.from_iterable(absent), number)
        return missing, min(presumed.values(), default=number) * self.job.period_ms

    def _classify_absent(self, absent: Iterable[LeafSource], number: int) -> tuple[set[int], dict[int, int]]:
        """As `HeartbeatTracker.classify_absent`, but a dead mote is not presumed to be silent."""
        missing, presumed = self.heartbeats.classify_absent(absent, number)
        missing.update(address for address in presumed if self._tracker.get_death_ms(address))
        return missing, {address: heard for address, heard in presumed.items() if address not in missing}

    def _get_senders(self, open_round: OpenRound) -> set[NodeId]:
        senders, addresses = set().union(*open_round.sources.values()), self.plan.deployment.addresses
        return {node for node in self.job.sources[self.job.bundle.dag.root] if addresses[node] in senders}
