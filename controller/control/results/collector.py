"""Route each partial result to the stream of its job and plan, and yield all answers in order."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from controller.control.model.committed_plan import CommittedPlan, count_step_rounds
from controller.control.model.events import EventBus, MoteRestarted
from controller.control.model.records import Answer, GapCause, JournalEntry
from controller.control.results.operator_state import OperatorState
from controller.control.results.result_stream import ResultStream, RoundObserver, RoundResult, SourceTracker
from protocol.clock import NEVER
from protocol.packets import PartialResult


class ResultCollector:
    """The streams of all plans that still have rounds to answer."""

    def __init__(
        self, plans: list[CommittedPlan], tracker: SourceTracker, observer: RoundObserver, bus: EventBus
    ) -> None:
        self._plans, self._tracker, self._observer = plans, tracker, observer
        self._unplanned_ms: dict[int, int] = {}
        """By query, the start of its oldest open round, while a restart or clock step leaves it no plan."""
        self._streams: dict[int, list[ResultStream]] = {}  # By plan version.
        self._operator_states = defaultdict[int, OperatorState](OperatorState)  # By a job's first query id.
        bus.subscribe(MoteRestarted, self._on_restart)

    def add_plan(self, plan: CommittedPlan) -> None:
        for stream in self._iter_streams():
            stream.end_before(plan)
        earlier = {old.job_key: old for last in self._plans[-1:] for old in self._streams[last.version]}
        self._plans.append(plan)
        self._streams[plan.version] = self._create_streams(plan)
        for stream in self._streams[plan.version]:
            if previous := earlier.get(stream.job_key):
                stream.continue_from(previous)
            if time_ms := self._unplanned_ms.get(stream.job.query_id):
                stream.adopt_rounds(time_ms)
            self._observer.on_stream_added(stream)
        cause: GapCause = "clock_step" if any(old.is_flushed for old in earlier.values()) else "no_reading"
        for query_id in sorted(self._unplanned_ms.keys() - plan.query_ids):
            self._observer.on_rounds_unplanned(query_id, self._unplanned_ms[query_id], cause)
        self._unplanned_ms = {}

    def encode_omitted(self, ended: Iterable[ResultStream]) -> dict[str, list[int]]:
        """Serialise the sources that each plan omits, including the plans of the `ended` streams."""
        return {
            f"{stream.plan.version} {query_id}": sorted(addresses)
            for stream in chain(ended, self._iter_streams())
            for query_id, addresses in stream.omitted_sources.items()
        }

    def index_streams(
        self, ended: Iterable[CommittedPlan], omitted: Mapping[str, list[int]]
    ) -> dict[tuple[int, int], ResultStream]:
        """Return the streams by plan version and job index, with new ones for the `ended` plans.

        `omitted` is the result of `encode_omitted`.
        """
        streams = list(chain(*map(self._create_streams, ended), self._iter_streams()))
        for stream in streams:
            for query_id, addresses in stream.omitted_sources.items():
                stored = omitted.get(f"{stream.plan.version} {query_id}", addresses)
                stream.omitted_sources[query_id] = frozenset(stored)
        return {(stream.plan.version, stream.index): stream for stream in streams}

    def add_partial(self, partial: PartialResult, entry: JournalEntry, journaled: bool = False) -> int | None:
        """Return the sampling time, or None for an unknown job. A partial of an answered round is dropped."""
        time_ms = None
        for stream in self._iter_streams():
            if stream.job.tag == partial.job:
                stream.add_partial(partial, entry, journaled)
                time_ms = stream.get_round_number(partial, entry.time_ms) * stream.job.period_ms
        return time_ms

    def advance_watermark(self, watermark_ms: int) -> Iterator[tuple[ResultStream, RoundResult]]:
        waiting: set[int] = set()  # Queries that still have open rounds under an earlier plan.
        for stream in self._iter_streams():
            queries = {stream.plan.query_ids[member] for member in stream.job.members}
            if waiting.isdisjoint(queries):
                yield from ((stream, result) for result in stream.advance_watermark(watermark_ms))
            if not stream.finished:
                waiting |= queries
        while (
            len(self._plans) > 1
            and watermark_ms >= self._plans[1].since_ms
            and all(stream.finished for stream in self._streams[self._plans[0].version])
        ):
            self._remove_oldest_plan()

    def check_slots(self, watermark_ms: int) -> list[Answer]:
        """Return the provisional answers that are due at `watermark_ms`."""
        return [answer for stream in self._iter_streams() for answer in stream.check_slots(watermark_ms)]

    def get_due_ms(self, watermark_ms: int) -> int:
        """Return the next watermark at which a stream can make progress."""
        deadlines = (stream.get_due_ms(watermark_ms) for stream in self._iter_streams())
        return min((due_ms for due_ms in deadlines if due_ms > watermark_ms), default=NEVER)

    def flush_rounds(self, now: int, step_ms: int) -> Iterator[tuple[ResultStream, RoundResult]]:
        """After a clock step, answer the open rounds as they are. The next plan adopts the later ones."""
        earlier_ms, self._unplanned_ms = self._unplanned_ms, {}
        for stream in self._iter_streams():
            period_ms, was_finished = stream.job.period_ms, stream.finished
            end_ms = stream.end_at_step(now - step_ms) * period_ms
            shift_ms = count_step_rounds(step_ms, period_ms) * period_ms
            for query_id in stream.job_key[1:]:
                if query_id in earlier_ms or not was_finished:
                    time_ms = earlier_ms.get(query_id, end_ms) + shift_ms
                    self._unplanned_ms[query_id] = max(time_ms, self._unplanned_ms.get(query_id, 0))
        yield from self.advance_watermark(NEVER // 2)
        self._plans[:] = [replace(plan, since_ms=now) for plan in self._plans]

    def has_open_rounds(self, query_id: int, before_ms: int) -> bool:
        """Return whether a round of `query_id` that began before `before_ms` has no answer yet."""
        return any(
            not stream.finished and stream.cursor * stream.job.period_ms < before_ms
            for stream in self._iter_streams()
            if query_id in stream.job_key[1:]
        )

    def get_watermarks(self) -> dict[int, int] | None:
        """Return by job tag the start of its oldest open round; None if some job has no stream yet."""
        streams = [stream for stream in self._iter_streams() if not stream.finished]
        watermarks = {stream.job.tag: stream.get_open_ms() for stream in reversed(streams)}
        return None if self._unplanned_ms else watermarks

    def iter_open_rounds(self) -> Iterator[tuple[ResultStream, int]]:
        """Yield each unfinished stream, with its oldest round that is neither answered nor skipped."""
        streams = (stream for stream in self._iter_streams() if not stream.finished)
        return ((stream, stream.get_open_ms() // stream.job.period_ms) for stream in streams)

    def drain_journal(self) -> list[JournalEntry]:
        entries: list[JournalEntry] = []
        for stream in self._iter_streams():
            for open_round in stream.open_rounds.values():
                entries += open_round.unjournaled
                open_round.unjournaled = []
        return entries

    def get_progress(self, now: int) -> dict[str, Any]:
        """Serialise the streams' cursors, and the time before which no journal entry is needed."""
        streams = [stream for stream in self._iter_streams() if not stream.finished]
        open_ms = self._unplanned_ms | {
            query_id: stream.get_open_ms() for stream in reversed(streams) for query_id in stream.job_key[1:]
        }
        start_ms = min([now, *((stream.cursor - 1) * stream.job.period_ms for stream in streams)])
        cursors = {str(key): [stream.cursor for stream in group] for key, group in self._streams.items()}
        progress = {"cursors": cursors, "journal_from_ms": start_ms, "open_ms": list(open_ms.items())}
        if flushed := sorted({stream.plan.version for stream in self._iter_streams() if stream.is_flushed}):
            progress["flushed"] = flushed
        return progress

    def to_json(self) -> dict[str, Any]:
        """Serialise the state that answered rounds pass on to later ones."""
        states = self._operator_states.items()
        streams = (stream for stream in self._iter_streams() if stream.row.heartbeat)
        return {
            "memories": {str(query_id): state.to_json() for query_id, state in states if state.hosts},
            "attendance": {str(stream.job_key): stream.heartbeats.to_json() for stream in streams},
        }

    def restore_state(self, progress: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
        """Restore the streams of the added plans from the results of `get_progress` and `to_json`."""
        cursors, open_ms = progress.get("cursors", {}), dict(progress.get("open_ms", ()))
        flushed = progress.get("flushed", ())
        self._unplanned_ms = open_ms if all(version in flushed for version in self._streams) else {}
        newest = max(map(int, cursors), default=0)
        for version, streams in self._streams.items():
            for stream in streams:
                if str(version) in cursors:
                    stream.cursor = cursors[str(version)][stream.index]
                elif version < newest:
                    stream.cursor = stream.end
                if version in flushed:
                    stream.end, stream.is_flushed = stream.cursor, True
                if not stream.finished and stream.job.query_id in open_ms:
                    stream.adopt_rounds(open_ms.pop(stream.job.query_id))
                if heartbeats := saved["attendance"].get(str(stream.job_key)):
                    stream.heartbeats.load_json(heartbeats, stream.cursor)
        for query_id, state in saved["memories"].items():
            self._operator_states[int(query_id)].load_json(state)

    def _on_restart(self, event: MoteRestarted) -> None:
        for state in self._operator_states.values():
            state.on_host_restart(event.mote.address)

    def _create_streams(self, plan: CommittedPlan) -> list[ResultStream]:
        return [
            ResultStream(plan, index, self._operator_states[job.query_id], self._tracker, self._observer)
            for index, job in enumerate(plan.deployment.jobs)
            if not job.is_standby
        ]

    def _iter_streams(self) -> Iterator[ResultStream]:
        return (stream for streams in self._streams.values() for stream in streams)

    def _remove_oldest_plan(self) -> None:
        for ended in self._streams.pop(self._plans.pop(0).version):
            jobs = ((stream.job.tag, stream.job_key) for stream in self._iter_streams())
            self._observer.on_stream_removed(ended, (ended.job.tag, ended.job_key) in jobs)
        planned = {stream.job.query_id for stream in self._iter_streams()}
        for query_id in self._operator_states.keys() - planned:
            if not self._tracker.is_query_active(query_id):  # Otherwise it is only paused.
                del self._operator_states[query_id]
