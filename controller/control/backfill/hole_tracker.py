"""Track the outputs that answered rounds lack, until each is delivered or reported as a gap."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from controller.control import tuning
from controller.control.backfill.gap_reporter import GapReporter
from controller.control.backfill.job_history import JobHistory, JobIdentity, StreamsById
from controller.control.backfill.reviser import LateInputs, Reviser
from controller.control.backfill.round_record import RoundRecord
from controller.control.context import ControlContext
from controller.control.model import events
from controller.control.model.committed_plan import CommittedPlan, count_step_rounds, get_next_round
from controller.control.model.mote import Mote
from controller.control.model.records import ArchivedRound, GapCause, MoteBacklog, RoundArchive
from controller.control.results.operator_state import OperatorState
from controller.control.results.result_stream import ResultStream, RoundResult
from controller.control.results.round_evaluator import OpenRound, SeriesId
from protocol.clock import NEVER
from protocol.messages import Backlog
from protocol.series import decode_value, iter_values
from protocol.wire import FormatError


class HoleTracker:
    """The `RoundObserver` of the result streams. It archives every round that a hole may revise."""

    def __init__(self, context: ControlContext, archive: RoundArchive) -> None:
        self.histories: list[JobHistory] = []
        self._context, self._motes, self._bus = context, context.topology.motes, context.bus
        self._reviser, self._gaps = Reviser(archive, self._bus), GapReporter(context)
        self._checkpoint: str | None = None  # Of the round that is being answered.
        self._last_step = 0, 0  # The time after the last clock step, and its size, in ms.
        self._stale_until_ms: dict[int, int] = {}
        """By address, until when a mote had its table from before that step; NEVER until it reports."""
        self._restored_ms = 0  # When the controller last started from a backup.
        self._bus.subscribe(events.ReportReceived, self._on_report)
        self._bus.subscribe(events.MoteRestarted, self._on_restart)
        self._bus.subscribe(events.MoteForgotten, lambda event: self.abandon_mote(event.mote, "not_returned"))

    def on_stream_added(self, stream: ResultStream) -> None:
        """Let `stream` evaluate the rounds of its job whose plans could not be restored."""
        for history in self._iter_histories(stream):
            if not history.streams:
                history.use_stream(stream)

    def on_rounds_skipped(self, stream: ResultStream, rounds: range, state: OperatorState) -> None:
        history = self._ensure_history(stream, rounds.start)
        self._settle_presumed(history, stream, list(history.presumed))
        if stream.is_stateful:
            history.checkpoint = rounds.start
            key = history.job.get_archive_key(rounds.start)
            self._bus.publish(ArchivedRound(*key, b"", state.encode_checkpoint()))
        self._record_missing(history, stream, rounds, stream.reopen_round(rounds.start, ()))

    def on_rounds_unplanned(self, query_id: int, time_ms: int, cause: GapCause) -> None:
        self._gaps.report_unplanned(self._context.queries.by_id[query_id], time_ms, cause)

    def on_round_closing(
        self, stream: ResultStream, number: int, open_round: OpenRound, state: OperatorState
    ) -> None:
        history = self._ensure_history(stream, number)
        is_first = history.start == number
        self._record_missing(history, stream, range(number, number + history.job.stride), open_round)
        is_due = is_first or number >= history.checkpoint + tuning.CHECKPOINT_ROUNDS * history.job.stride
        self._checkpoint = None
        if stream.is_stateful and is_due:
            history.checkpoint, self._checkpoint = number, state.encode_checkpoint()

    def on_round_closed(
        self, stream: ResultStream, number: int, open_round: OpenRound, results: Sequence[RoundResult]
    ) -> None:
        history = self._ensure_history(stream, number + stream.row.stride)
        if history.is_complete:
            self._release_rounds(history, has_last=False)
        elif stream.is_stateful or history.presumed or any(number in r for r in history.holes.values()):
            body = RoundRecord.from_round(open_round, results).encode()
            self._bus.publish(ArchivedRound(*history.job.get_archive_key(number), body, self._checkpoint))

    def on_stream_removed(self, stream: ResultStream, is_continued: bool) -> None:
        for history in self._iter_histories(stream):
            if history.end < stream.cursor or (history.end == stream.cursor and not is_continued):
                self._end_history(history, stream)

    def has_unsettled_rounds(self, stream: ResultStream, rounds: range) -> bool:
        return any(
            min(history.presumed.values(), default=rounds.stop) < rounds.stop
            or any(span[-1] >= rounds.start for _, span in history.iter_holes(rounds.stop))
            for history in self._iter_histories(stream)
        )

    def on_clock_step(self, step_ms: int) -> None:
        self._last_step = self._context.now, step_ms
        self._stale_until_ms = {address: NEVER for address, mote in self._motes.items() if not mote.gateway}
        self._restored_ms = self._restored_ms and self._restored_ms + step_ms
        for history in self.histories:
            history.shift_ms += step_ms

    def follows_step(self, stream: ResultStream, number: int) -> bool:
        """Return whether round `number` may be the first of `stream` after the last clock step."""
        time_ms, step_ms = self._last_step
        step_round = get_next_round(time_ms - step_ms, stream.job.period_ms)
        step_rounds = count_step_rounds(step_ms, stream.job.period_ms)
        return bool(step_rounds) and 0 <= number - step_round - step_rounds <= stream.row.stride

    def is_round_ambiguous(self, stream: ResultStream, number: int, sources: Iterable[int]) -> bool:
        """A mote with its table from before the step may confuse two rounds that have the same number.

        After a small step, rounds of its old time are still open. After a step back, it reads a batch from
        a log that has the earlier round of that number.
        """
        (time_ms, step_ms), period_ms, plan = self._last_step, stream.job.period_ms, stream.plan
        if not (self._stale_until_ms and count_step_rounds(step_ms, period_ms)):
            return False
        span = stream.row.get_span()
        is_small = abs(step_ms) <= plan.superframe.packet_lifetime_ms + span * period_ms
        is_repeated = step_ms < 0 and span > stream.row.stride and number * period_ms < time_ms - step_ms
        return (is_small or is_repeated) and any(
            self._has_stale_table(address, plan, number * period_ms) for address in sources
        )

    def apply_backlogs(self, backlogs: Iterable[tuple[int, Backlog]]) -> None:
        """Fill the holes that the messages cover, each from its mote's address, and revise their rounds."""
        late = defaultdict[int, defaultdict[int, LateInputs]](lambda: defaultdict(LateInputs))
        for address, backlog in backlogs:
            for history in self.histories:
                if history.streams and history.job.tag == backlog.tag:
                    series, rounds = SeriesId(backlog.channel, address), late[history.job.archive_query]
                    self._fill_holes(history, series, backlog, rounds)
        for query, rounds in late.items():
            histories = [h for h in self.histories if h.streams and h.job.archive_query == query]
            self._reviser.revise_rounds(histories, rounds)

    def abandon_mote(self, mote: Mote, cause: GapCause) -> None:
        for history in self.histories:
            for series, rounds in history.iter_holes(history.end):
                if series.address == mote.address:
                    self._abandon_hole(history, series, mote, rounds, cause)

    def expire_holes(self) -> None:
        """Abandon the holes that are beyond the horizon, and release the rounds that no hole needs."""
        oldest_ms = self._context.now - self._context.superframe.packet_lifetime_ms
        if not self.histories:
            self._stale_until_ms = {key: ms for key, ms in self._stale_until_ms.items() if ms > oldest_ms}
        for history in list(self.histories):
            horizon_ms = self._context.now - history.shift_ms - tuning.BACKFILL_HORIZON_MS
            horizon_ms -= horizon_ms % tuning.HORIZON_STEP_MS
            for series, rounds in history.iter_holes(horizon_ms // history.job.period_ms):
                self._abandon_hole(history, series, self._motes.get(series.address), rounds, "not_returned")
            history.prune_unstepped()
            self._release_rounds(history, has_last=True)

    def get_backlogs(self) -> dict[int, MoteBacklog]:
        backlogs: dict[int, MoteBacklog] = {}
        for history in self.histories:
            for (_, address), rounds in history.iter_holes(history.end):
                since_ms = rounds.start * history.job.period_ms
                count, oldest_ms = backlogs.get(address, (0, since_ms))
                backlogs[address] = MoteBacklog(count + len(rounds), min(oldest_ms, since_ms))
        return backlogs

    def get_plans(self) -> dict[int, CommittedPlan]:
        """Return the plans that evaluate archived rounds, by version."""
        return {stream.plan.version: stream.plan for stream in self.iter_streams()}

    def iter_streams(self) -> Iterator[ResultStream]:
        return (stream for history in self.histories for _, stream in history.streams)

    def to_json(self) -> dict[str, Any]:
        """Omit what is empty, since this is part of every commit."""
        histories = [history.to_json() for history in self.histories]
        saved = {"histories": histories, "revision": self._reviser.last_revision}
        saved["step"] = any(self._last_step) and self._last_step
        saved["stale_until_ms"] = list(self._stale_until_ms.items())
        saved["restored_ms"] = self._restored_ms
        return {key: value for key, value in saved.items() if value}

    def load_json(self, saved: Mapping[str, Any], streams: StreamsById) -> None:
        self._reviser.restore_revision(saved.get("revision", 0))
        self._last_step = tuple(saved.get("step", (0, 0)))
        self._stale_until_ms = dict(saved.get("stale_until_ms", ()))
        self._restored_ms = self._context.now if saved.get("is_backup") else saved.get("restored_ms", 0)
        self.histories = [JobHistory.from_json(entry, streams) for entry in saved.get("histories", ())]
        for history in self.histories:
            for series, number in history.presumed.items() if history.streams else ():
                history.get_stream(history.end).restore_silence(series, number)
            history.has_live_state &= bool(history.streams)
            if history.has_live_state:
                self._reviser.rebuild_state(history)

    def _has_stale_table(self, address: int, plan: CommittedPlan, time_ms: int) -> bool:
        """Return whether mote `address` may have had its table from before the last step at `time_ms`."""
        until_ms, mote = self._stale_until_ms.get(address, 0), self._motes.get(address)
        if until_ms == NEVER:  # A mote whose table a plan does not change sends no report.
            return mote is not None and mote.table.digest != plan.digests.get(address)
        return time_ms < until_ms

    def _on_report(self, event: events.ReportReceived) -> None:
        """A report names a pending table too, and may overtake the partial results of the earlier one."""
        address, now = event.mote.address, self._context.now
        for plan in self._context.plans[::-1] if self._stale_until_ms.get(address) == NEVER else ():
            if plan.since_ms > self._last_step[0] and plan.digests.get(address) == event.report.table:
                is_late = now > plan.since_ms + plan.superframe.get_uplink_ms()
                self._stale_until_ms[address] = now if is_late else plan.since_ms
                return

    def _on_restart(self, event: events.MoteRestarted) -> None:
        """The readings that the mote lacks from now on are not attributed to a clock step."""
        for history in self.histories:
            for series in [series for series in history.ambiguous if series.address == event.mote.address]:
                del history.ambiguous[series]

    def _iter_histories(self, stream: ResultStream) -> Iterator[JobHistory]:
        job = JobIdentity.from_stream(stream)
        return (history for history in self.histories if history.job == job)

    def _end_history(self, history: JobHistory, stream: ResultStream) -> None:
        self._settle_presumed(history, stream, list(history.presumed))
        history.has_live_state, history.has_ended = False, True

    def _create_history(self, stream: ResultStream, number: int) -> JobHistory:
        """If it begins with a clock step, its holes are first requested under their earlier numbers."""
        history = JobHistory(JobIdentity.from_stream(stream), number, number)
        if self.follows_step(stream, number):
            history.step_rounds = count_step_rounds(self._last_step[1], stream.job.period_ms)
            missing = stream.classify_missing(number, stream.reopen_round(number, ()))
            history.unstepped = dict.fromkeys(sorted(missing.requestable), number)
        self.histories.append(history)
        return history

    def _ensure_history(self, stream: ResultStream, number: int) -> JobHistory:
        """Return the history that round `number` continues."""
        history = next((history for history in self._iter_histories(stream) if history.end == number), None)
        history = history or self._create_history(stream, number)
        history.use_stream(stream)
        history.has_live_state = stream.is_stateful
        return history

    def _record_missing(
        self, history: JobHistory, stream: ResultStream, rounds: range, open_round: OpenRound
    ) -> None:
        """Record that each of `rounds` lacks what `open_round` lacks."""
        missing = stream.classify_missing(rounds.start, open_round)
        self._settle_presumed(history, stream, history.presumed.keys() - missing.presumed)
        history.end = rounds.stop
        for series in missing.presumed:
            history.presumed.setdefault(series, rounds.start)
        queries, period_ms = self._context.queries.by_id, history.job.period_ms
        members = (queries[query_id] for query_id, _ in history.job.members)
        end = max(query.get_end_round(period_ms, history.shift_ms) for query in members)
        # A stopped query has rounds until the next plan, whose answers are not stored.
        rounds = rounds[: max(0, end - rounds.start + (rounds.start - end) % history.job.stride)]
        for series in missing.requestable:
            if series.address in self._motes:
                history.add_hole(series, rounds.start, rounds.stop)
        history.prune_unstepped()
        self._report_bypassed(history, missing.bypassed, rounds)

    def _settle_presumed(self, history: JobHistory, stream: ResultStream, ended: Iterable[SeriesId]) -> None:
        """Turn the presumed silences of `ended` into holes, except where they have been confirmed."""
        stride = history.job.stride
        for series in sorted(ended):
            for number in range(history.presumed.pop(series), history.end, stride):
                if series.address in self._motes and not stream.is_silence_confirmed(series, number):
                    history.add_hole(series, number, number + stride)

    def _fill_holes(
        self, history: JobHistory, series: SeriesId, backlog: Backlog, late: defaultdict[int, LateInputs]
    ) -> None:
        stride = history.job.stride
        renumbering, absent = history.job.first_round - backlog.first_round, list[range]()
        if renumbering not in (0, history.step_rounds):
            return
        try:
            for index, value in enumerate(iter_values(backlog.series)):
                number = backlog.start + renumbering + index * stride
                if number not in history.holes.get(series, ()):
                    continue
                if renumbering and not self._accept_unstepped(history, series, number, value):
                    return
                stream, (_, epoch) = history.get_stream(number), history.job.get_archive_key(number)
                if value:
                    partial = decode_value(value, backlog.tag, number, *series)
                    bypassed = stream.find_bypassed(number, partial)
                    self._report_bypassed(history, bypassed, range(number, number + stride))
                    history.remove_hole(series, number, number + stride)
                    late[epoch].partials.append(partial)
                else:
                    if stream.row.heartbeat:
                        late[epoch].lost.update(stream.get_series_sources(series))
                    start = absent.pop().start if absent and absent[-1].stop == number else number
                    absent.append(range(start, number + stride))
        except FormatError:  # Possible only if a mote has the key and runs other firmware.
            return
        for rounds in absent:
            if not self._may_be_withheld(history, series, rounds):
                self._abandon_absent(history, series, rounds, backlog.dropped_until_s * 1000)
        if history.shift_ms < 0 and backlog.last and series in history.holes:
            history.retried[series] = history.holes[series].bounds[0]

    def _may_be_withheld(self, history: JobHistory, series: SeriesId, rounds: range) -> bool:
        """Return whether to request `rounds` again, which a step back has put into the future.

        A mote omits such rounds from a request that begins in the past. So their absence is final only if
        a request begins with them.
        """
        read_ms = self._context.now - self._context.superframe.packet_lifetime_ms
        if history.shift_ms >= 0 or rounds[-1] * history.job.period_ms < read_ms:
            return False
        if history.retried.get(series) != rounds.start:
            return True
        history.retried[series] = rounds.stop
        return False

    def _abandon_absent(self, history: JobHistory, series: SeriesId, rounds: range, dropped_ms: int) -> None:
        """Report `rounds`, which the log lacks. It may have dropped rounds that began before `dropped_ms`."""
        period_ms, mote = history.job.period_ms, self._motes.get(series.address)
        stream = history.get_stream(rounds.start)
        cause: GapCause = "log_full" if rounds.start * period_ms < dropped_ms else "no_reading"
        if history.ambiguous.get(series) == rounds.start:
            history.ambiguous[series], cause = rounds.stop, "clock_step"
        elif not history.shift_ms and self.is_round_ambiguous(stream, rounds.start, [series.address]):
            cause = "clock_step"
        elif self._restored_ms:
            end = get_next_round(self._restored_ms - history.shift_ms, period_ms)
            if count := len(range(rounds.start, min(rounds.stop, end), history.job.stride)):
                self._abandon_hole(history, series, mote, rounds[: count * history.job.stride], "restore")
                rounds = rounds[count * history.job.stride :]
        if rounds:
            self._abandon_hole(history, series, mote, rounds, cause)

    def _accept_unstepped(self, history: JobHistory, series: SeriesId, number: int, value: bytes) -> bool:
        """Return whether `value`, which has a number from before a clock step, is that of round `number`.

        Once a mote has the new time, it logs other rounds under such numbers until it has a new table. After
        a step forward, absent values precede those. After a step back, they are not in the future.
        """
        if history.unstepped.get(series) != number:
            return False
        earlier_ms = (number - history.step_rounds) * history.job.period_ms
        if value and (history.step_rounds > 0 or earlier_ms > self._context.now - history.shift_ms):
            history.unstepped[series] += history.job.stride
        else:
            history.ambiguous[series] = history.unstepped.pop(series)
        return series in history.unstepped

    def _report_bypassed(self, history: JobHistory, bypassed: Iterable[SeriesId], rounds: range) -> None:
        for channel, address in sorted(bypassed):
            if mote := self._motes.get(address):
                self._gaps.report_gap(history, channel, mote, rounds, "operator")

    def _abandon_hole(
        self, history: JobHistory, series: SeriesId, mote: Mote | None, rounds: range, cause: GapCause
    ) -> None:
        stride = history.job.stride
        history.remove_hole(series, rounds.start, rounds.stop + (rounds.start - rounds.stop) % stride)
        if mote:
            self._gaps.report_gap(history, series.channel, mote, rounds, cause)

    def _release_rounds(self, history: JobHistory, has_last: bool) -> None:
        """Release the rounds before the oldest hole. Unless `has_last`, the newest round is not archived."""
        earlier = self.histories[: self.histories.index(history)]
        if any(
            other.job.archive_query == history.job.archive_query and other.is_stateful for other in earlier
        ):
            return  # A revision of the earlier history changes the state of these rounds.
        end = history.get_oldest_needed()
        if history.is_complete:
            self.histories.remove(history)
            end -= 0 if has_last else history.job.stride
        elif history.streams and history.get_stream(end).is_stateful:
            end = self._reviser.find_checkpoint(history, end)
        if history.start < end:
            query, epoch = history.job.get_archive_key(history.start)
            self._bus.publish(events.RoundsReleased(query, range(epoch, epoch + end - history.start)))
            history.release_before(end)
