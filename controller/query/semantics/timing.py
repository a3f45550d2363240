"""Query timing: periods, window slides, and the stride at which operands are sent."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.durations import format_duration
from controller.query.errors import QueryError, SourceSpan
from controller.query.parsing.nodes import Duration, Select, Term
from controller.query.semantics.functions import WINDOWS, get_call_name

MAX_SAMPLES = 10_000_000
"""Maximum window length: about 100 days at one sample per second."""
MAX_IMPLIED_BATCH = 60
"""Maximum number of rounds that a slide batches without REPORT EVERY. More would save little."""
MAX_SILENCE_MS = 86_400_000
"""Upper bound of REPORT EVERY and HEARTBEAT, so that a dead mote is detected within a day."""
MAX_BATCH_RESULTS = 1440
"""One day at one result per minute. A mote buffers the entire batch until delivery."""


@dataclass(frozen=True)
class SampleTiming:
    """The timing of one statement and its subqueries, in rounds of the job."""

    period_ms: int | None
    sample_rounds: int
    result_rounds: int
    stride: int
    event: tuple[str, int] | None = None
    """The event that triggers a mote's reports, and the number of rounds for which they last."""


def to_sample_count(term: Term, period_ms: int | None, label: str, max_count: int = MAX_SAMPLES) -> int:
    count = term.value
    if term.op == "span":
        assert isinstance(count, int)
        if period_ms is None:
            raise QueryError(f"without a SAMPLE PERIOD, give the {label} as a number of samples", term.span)
        if count % period_ms:
            reason = f"the {label} must be a whole number of periods of {format_duration(period_ms)}"
            raise QueryError(reason, term.span)
        count //= period_ms
    if term.op not in ("literal", "span") or not isinstance(count, int) or not 0 < count <= max_count:
        reason = f"the {label} is a number of samples from 1 to {max_count:,}, or an equivalent duration"
        raise QueryError(reason, term.span)
    return count


def parse_window(call: Term, period_ms: int | None) -> tuple[int, int, Term]:
    """Return the window and slide in samples, and the value term, which TinyDB's syntax puts first."""
    window, slide, subject = call.args
    if window.op not in ("literal", "span") and subject.op in ("literal", "span"):
        subject, window, slide = call.args
    return to_sample_count(window, period_ms, "window"), to_sample_count(slide, period_ms, "slide"), subject


def _get_common_slide(select: Select, period_ms: int | None) -> int:
    slide = None
    for term in select.iter_nested_terms():
        if term.op == "call" and get_call_name(term) in WINDOWS and len(term.args) == 3:
            term_slide = parse_window(term, period_ms)[1]
            if slide not in (None, term_slide):
                raise QueryError(f"all windows must have one slide, and the first has {slide}", term.span)
            slide = term_slide
    return slide or 1


def format_held_hint(duration: Duration) -> str:
    time = duration.span.content
    return f"FOR {time} ends the query then; for a condition that must last, write HELD({time}, ...)"


def _get_declared_period(select: Select) -> Duration | None:
    periods = [block.period for block in select.iter_blocks() if block.period]
    for period in periods:
        if period.ms != periods[0].ms:
            raise QueryError("a subquery must have its query's period; use a storage point", period.span)
    return periods[0] if periods else None


class Timing:
    """The timing of a job, which runs at the shortest period of a query and its storage points.

    With `every_round`, operands are sent in every round, and only the root waits for the slide.
    """

    def __init__(self, select: Select, stored: Iterable[Select], every_round: bool = False) -> None:
        declared = _get_declared_period(select)
        stored_periods = [period for block in stored if (period := _get_declared_period(block))]
        if select.lifetime and (declared or stored_periods):
            reason = "LIFETIME picks the period, so neither the query nor its storage points can state one"
            raise QueryError(reason, select.lifetime.span)
        if select.once and (select.duration or select.lifetime):
            raise QueryError("ONCE cannot be combined with FOR or LIFETIME", select.once)
        self.once = select.once is not None and select.event is None
        periods = [declared, *stored_periods] if declared else [] if self.once else stored_periods
        if not (periods or select.lifetime or self.once):
            reason = "the query has no period: add SAMPLE PERIOD 30s, LIFETIME 6 months or ONCE"
            if select.for_after_condition and select.duration and not select.event:
                reason = f"{format_held_hint(select.duration)}, and add a SAMPLE PERIOD"
                raise QueryError(reason, select.duration.span)
            end = select.span.end
            reason = "ON EVENT needs a SAMPLE PERIOD, at which motes poll it" if select.event else reason
            raise QueryError(reason, SourceSpan(select.span.text, end, end))
        self.period_ms = min((period.ms for period in periods), default=None)
        for period in periods:
            if self.period_ms and period.ms % self.period_ms:
                reason = f"this period must be a multiple of the shortest one in use, {self.period_ms} ms"
                raise QueryError(reason, period.span)
        self._requested_ms = declared.ms if declared else self.period_ms
        self._every_round_select = select if every_round else None
        self.stride = 1
        timing = self.get_sample_timing(select)
        self.stride = timing.result_rounds
        self.answer_rounds = timing.sample_rounds * _get_common_slide(select, timing.period_ms)
        if self.once and select.once and self.answer_rounds > 1:
            raise QueryError("ONCE takes one sample, but the first result needs several", select.once)
        self.duration_ms = select.duration.ms if select.duration and not select.event else None
        answer_ms = (self.period_ms or 0) * self.answer_rounds
        if select.duration and select.duration.ms < answer_ms:
            reason = f"this ends before the first result, which takes {answer_ms} ms"
            raise QueryError(reason, select.duration.span)
        if every_round and self.duration_ms and answer_ms:  # The last round must have an answer.
            self.duration_ms -= self.duration_ms % answer_ms
        self.implied_batch = self._compute_implied_batch(select)
        self.batch = self._to_rounds(select, select.report, "REPORT EVERY", self.answer_rounds)
        self.batch = self.batch or self.implied_batch
        report_rounds = max(self.answer_rounds, self.batch)
        self.heartbeat = self._to_rounds(select, select.heartbeat, "HEARTBEAT", report_rounds)
        if select.report and self.batch > MAX_BATCH_RESULTS * self.stride:
            reason = f"REPORT EVERY may batch at most {MAX_BATCH_RESULTS:,} results"
            raise QueryError(reason, select.report.span)
        if select.report and self.batch > self.stride and select.action and select.action.mote:
            reason = "REPORT EVERY would delay the rows that the action AT another mote needs"
            raise QueryError(reason, select.report.span)

    def _compute_implied_batch(self, select: Select) -> int:
        if self.answer_rounds == self.stride or select.action or self.period_ms is None:
            return 1
        strides = self.answer_rounds // self.stride
        max_count = max(1, min(MAX_IMPLIED_BATCH, MAX_SILENCE_MS // (self.period_ms * self.stride)))
        return self.stride * max(count for count in range(1, max_count + 1) if strides % count == 0)

    def _to_rounds(self, select: Select, duration: Duration | None, clause: str, unit: int) -> int:
        """Convert `duration` to rounds, which must be a multiple of `unit`. Return 0 if it is None."""
        if duration is None:
            return 0
        if select.once or self.period_ms is None:
            reason = f"{clause} cannot be combined with {'ONCE' if select.once else 'LIFETIME'}"
            raise QueryError(f"{reason}; it needs a SAMPLE PERIOD", duration.span)
        if duration.ms % (unit * self.period_ms):
            label = "time between " + ("results" if unit == self.answer_rounds else "reports")
            interval = f"{'period' if unit == 1 else label}, {format_duration(unit * self.period_ms)}"
            raise QueryError(f"{clause} must be a whole multiple of the {interval}", duration.span)
        if duration.ms > MAX_SILENCE_MS:
            raise QueryError(f"{clause} may be at most 1 day", duration.span)
        if self.duration_ms and duration.ms > self.duration_ms:
            raise QueryError(f"{clause} is longer than FOR, which ends the query", duration.span)
        return duration.ms // self.period_ms

    def get_sample_timing(self, select: Select) -> SampleTiming:
        declared = _get_declared_period(select) if self.period_ms else None
        period_ms = declared.ms if declared else self._requested_ms
        sample_rounds = period_ms // self.period_ms if period_ms and self.period_ms else 1
        slide = 1 if select is self._every_round_select else _get_common_slide(select, period_ms)
        result_rounds = sample_rounds * slide
        event = None
        if select.event:
            if select.duration and not self.period_ms:
                raise QueryError("FOR after an event needs a SAMPLE PERIOD", select.duration.span)
            rounds = select.duration.ms // self.period_ms if select.duration and self.period_ms else 1
            event = select.event.key, max(rounds, result_rounds)
        return SampleTiming(period_ms, sample_rounds, result_rounds, self.stride, event)
