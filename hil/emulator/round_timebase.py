"""The mapping between the rounds of a run and virtual time."""

from typing import NamedTuple


class _Segment(NamedTuple):
    round: float
    time_ms: float
    period_ms: int


class RoundTimebase:
    """Converts between the rounds of a run and virtual time.

    Rounds count from the query's round 0, across period changes, controller restarts and clock steps.
    The timebase is falsy until the query has a plan.
    """

    def __init__(self) -> None:
        self._segments: list[_Segment] = []

    def __bool__(self) -> bool:
        return bool(self._segments)

    @property
    def period_ms(self) -> int:
        return self._segments[-1].period_ms

    def record_plan(self, round: int, time_ms: float, period_ms: int) -> None:
        """Record the first `round` of a plan. Ignored unless it is the first plan or changes the period."""
        if not self._segments:
            self._segments.append(_Segment(round, time_ms, period_ms))
        elif period_ms != self.period_ms:
            self._segments.append(_Segment(round, max(time_ms, self._segments[-1].time_ms), period_ms))

    def to_time_ms(self, round: float) -> float:
        for segment in reversed(self._segments):
            if segment.round <= round:
                break
        return segment.time_ms + (round - segment.round) * segment.period_ms

    def to_round(self, time_ms: float) -> float:
        for segment in reversed(self._segments):
            if segment.time_ms <= time_ms:
                break
        return segment.round + (time_ms - segment.time_ms) / segment.period_ms
