"""Report the readings that are permanently missing."""

from controller.control.backfill.job_history import JobHistory
from controller.control.context import ControlContext
from controller.control.model.committed_plan import get_next_round
from controller.control.model.events import Notification
from controller.control.model.mote import Mote
from controller.control.model.query_registry import RunningQuery
from controller.control.model.records import GAP_CAUSES, Gap, GapCause
from controller.durations import format_time_span


class GapReporter:
    """Publishes a `Gap` for each span, and a notification unless it continues the previous span."""

    def __init__(self, context: ControlContext) -> None:
        self._context = context
        self._next_epochs: dict[tuple[int, int, GapCause], int] = {}  # By query, address and cause.

    def report_gap(
        self, history: JobHistory, channel: int, mote: Mote, rounds: range, cause: GapCause
    ) -> None:
        """Report that the output of `channel` in `rounds` will never have the readings of `mote`."""
        job, context = history.job, self._context
        affected = (
            history.get_stream(rounds.start).list_dependent_queries(channel) if history.streams else None
        )
        for query_id, first_round in job.members:
            end = context.queries.by_id[query_id].get_end_round(job.period_ms, history.shift_ms)
            lost = range(rounds.start, min(rounds.stop, end), job.stride)
            if lost and (affected is None or query_id in affected):
                gap = _build_gap(query_id, mote, lost, first_round, job.period_ms, cause)
                self._publish_gap(gap, mote, history.shift_ms)

    def report_unplanned(self, query: RunningQuery, time_ms: int, cause: GapCause) -> None:
        """Report the rounds of `query` from `time_ms` until now, which no plan will answer."""
        context, period_ms = self._context, query.period_ms
        if not period_ms:
            return
        end = min(get_next_round(context.now, period_ms), query.get_end_round(period_ms, 0))
        lost = range(max(get_next_round(time_ms, period_ms), query.first_round), end)
        for mote in filter(None, map(context.topology.motes.get, query.sources if lost else ())):
            gap = _build_gap(query.id, mote, lost, query.first_round, period_ms, cause)
            self._publish_gap(gap, mote, 0)

    def _publish_gap(self, gap: Gap, mote: Mote, shift_ms: int) -> None:
        context, key = self._context, (gap.query, gap.address, gap.cause)
        context.bus.publish(gap)
        if not gap.first_epoch <= self._next_epochs.get(key, -1) <= gap.last_epoch + gap.stride:
            age = format_time_span(max(1000, context.now - shift_ms - gap.first_ms))
            text = (
                f"query {gap.query} has lost readings of {mote.label} from epoch {gap.first_epoch}, {age} ago"
            )
            context.bus.publish(Notification("gap", f"{text}: {GAP_CAUSES[gap.cause]}", gap.node))
        self._next_epochs[key] = gap.last_epoch + gap.stride


def _build_gap(
    query_id: int, mote: Mote, rounds: range, first_round: int, period_ms: int, cause: GapCause
) -> Gap:
    epochs = rounds[0] - first_round, rounds[-1] - first_round
    times_ms = rounds[0] * period_ms, rounds[-1] * period_ms
    return Gap(query_id, mote.node.id, mote.address, *epochs, *times_ms, cause, rounds.step)
