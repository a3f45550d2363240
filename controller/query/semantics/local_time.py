"""Date and time fields in the site's time zone, as integer arithmetic on Unix seconds.

DST transitions occur on a fixed weekday in a fixed week of the year. Four years have 1,461 days
(until 2100), so week `w` starts `28 * w % 1461` quarter days into its year, which determines DST.
The code is thus independent of the compilation date, and a transition needs no new table.
"""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

from controller.query.semantics.expressions import Expr, apply_op, make_constant

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86_400
WEEK_S = 7 * DAY_S
YEAR_QUARTERS = 1461
WEEK_QUARTERS = 28
"""YEAR_QUARTERS and WEEK_QUARTERS are in quarter days."""

_THURSDAY = 3
"""The weekday of 1 January 1970, where Monday is 0."""
_DAYS_SINCE_MARCH_1968 = 671
"""Days from 1 March 1968 to 1 January 1970. A year that starts in March ends with its leap day."""
_FIVE_MONTHS_DAYS = 153
"""Starting in March, month lengths repeat every five months."""

TIME_FIELDS = ("minute", "hour", "weekday", "dayofweek", "day", "month")


class IrregularZoneError(Exception):
    """Raised when a zone's DST transitions follow no yearly rule."""


@dataclass(frozen=True)
class _Transition:
    second_of_week: int
    earliest_quarter: int

    def compute_phase(self, time: Expr) -> Expr:
        """Return the quarter days from `earliest_quarter` to the last `second_of_week` up to `time`."""
        week = _chain_ops(time, ("+", WEEK_S - self.second_of_week), ("/", WEEK_S))
        shift = -(self.earliest_quarter + WEEK_QUARTERS) % YEAR_QUARTERS
        return _chain_ops(week, ("*", WEEK_QUARTERS), ("+", shift), ("%", YEAR_QUARTERS))


def _chain_ops(expr: Expr, *operations: tuple[str, int]) -> Expr:
    for op, number in operations:
        expr = apply_op(op, expr, make_constant(number))
    return expr


def _infer_transition(times: list[int]) -> _Transition:
    """Derive the rule of one DST transition from `times`, its occurrences over 28 years."""
    quarters = {time // WEEK_S * WEEK_QUARTERS % YEAR_QUARTERS for time in times}
    starts = [quarter for quarter in quarters if (quarter - 1) % YEAR_QUARTERS not in quarters]
    if len(quarters) != WEEK_QUARTERS or len(starts) != 1 or len({time % WEEK_S for time in times}) != 1:
        raise IrregularZoneError
    return _Transition(times[0] % WEEK_S, starts[0])


@cache
def _get_zone_rule(name: str) -> tuple[list[int], list[_Transition]]:
    """Return the zone's UTC offsets in ascending order, and its transitions to and from DST, if any."""
    zone = ZoneInfo(name)

    def get_offset_s(time: int) -> int:
        offset = datetime.fromtimestamp(time, zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def find_transition(week: int) -> int:
        old = get_offset_s(week)
        return week + bisect_left(range(WEEK_S), True, key=lambda second: get_offset_s(week + second) != old)

    start = int(datetime(datetime.now(UTC).year + 1, 1, 1, tzinfo=UTC).timestamp())
    weeks = range(start, start + YEAR_QUARTERS * WEEK_S, WEEK_S)  # The calendar repeats in 28 years.
    offsets = sorted(set(map(get_offset_s, weeks)))
    times = [find_transition(week) for week in weeks if get_offset_s(week) != get_offset_s(week + WEEK_S)]
    if len(offsets) > 2:
        raise IrregularZoneError
    groups = ([time for time in times if get_offset_s(time) == offset] for offset in reversed(offsets))
    return offsets, list(map(_infer_transition, groups)) if times else []


def _to_local_time(time: Expr, zone: str) -> Expr:
    offsets, transitions = _get_zone_rule(zone)
    if not transitions:
        return _chain_ops(time, ("+", offsets[0])) if offsets[0] else time
    spring, autumn = transitions
    # Two overlapping intervals, so that each DST boundary uses its own second of the week.
    length = (autumn.earliest_quarter - spring.earliest_quarter) % YEAR_QUARTERS * 3 // 4
    after_start = apply_op("<", spring.compute_phase(time), make_constant(length))
    before_end = apply_op("<", make_constant(YEAR_QUARTERS - length), autumn.compute_phase(time))
    is_dst = apply_op("or", after_start, before_end)
    return apply_op("+", time, apply_op("choose", *map(make_constant, offsets), is_dst))


def extract_time_field(field: str, time: Expr, zone: str) -> Expr:
    """Extract `field` (see TIME_FIELDS) from the integer `time`. Raises IrregularZoneError."""
    local = _to_local_time(time, zone)
    days = _chain_ops(local, ("/", DAY_S))
    match field:
        case "minute":
            return _chain_ops(local, ("%", HOUR_S), ("/", MINUTE_S))
        case "hour":
            return _chain_ops(local, ("/", HOUR_S), ("%", 24))
        case "weekday":
            return _chain_ops(days, ("+", _THURSDAY), ("%", 7))
        case "dayofweek":
            return _chain_ops(days, ("+", _THURSDAY + 1), ("%", 7), ("+", 1))
    quarters = _chain_ops(days, ("*", 4), ("+", 4 * _DAYS_SINCE_MARCH_1968 + 3))
    since_march = _chain_ops(quarters, ("%", YEAR_QUARTERS), ("/", 4))
    fifths = _chain_ops(since_march, ("*", 5), ("+", 2))
    if field == "day":
        return _chain_ops(fifths, ("%", _FIVE_MONTHS_DAYS), ("/", 5), ("+", 1))
    return _chain_ops(fifths, ("/", _FIVE_MONTHS_DAYS), ("+", 2), ("%", 12), ("+", 1))
