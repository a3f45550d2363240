"""Units of time, formatting of durations, and parsing of the ages and times that users enter."""

import re
from datetime import datetime

from controller.errors import InputError
from controller.files.text import format_value

MINUTE_MS, HOUR_MS, DAY_MS = 60_000, 3_600_000, 86_400_000
UNITS_MS = {
    unit: ms
    for units, ms in (
        ("ms msec millisecond milliseconds", 1),
        ("s sec secs second seconds", 1000),
        ("m min mins minute minutes", MINUTE_MS),
        ("h hr hrs hour hours", HOUR_MS),
        ("d day days", DAY_MS),
        ("w week weeks", 7 * DAY_MS),
        ("month months", 30 * DAY_MS),
        ("y year years", 365 * DAY_MS),
    )
    for unit in units.split()
}
"""The units of the query language."""
HEADING_UNITS_S = {"millis": 1e-3, "us": 1e-6, "ns": 1e-9} | {
    unit: UNITS_MS[unit] / 1000
    for unit in ("ms", "s", "sec", "seconds", "min", "minutes", "h", "hours", "days")
}
"""The units of a log's time column. In a heading, words such as `m` and `day` have other meanings."""

_AGE_UNITS_MS = UNITS_MS | {"mo": UNITS_MS["month"]}
_AGE = re.compile(r"(?:now)?-?([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([a-z]{1,7})(?: ago)?")
_MILLISECONDS = re.compile(r"0|[0-9]{12,15}")
"""Unix time in ms, from 1973 on. Fewer digits are ambiguous: seconds, a year or a date."""
_UNESCAPED_PLUS = re.compile(r"(?<=:[0-9]{2})(\.[0-9]+)? (?=[0-9]{2}(:?[0-9]{2})?$)")
"""Matches the space that results from an unescaped `+` of a UTC offset in a URL."""


def format_duration(duration_ms: int) -> str:
    """Format `duration_ms` in the syntax of the query language."""
    for unit in ("days", "h", "min"):
        if duration_ms >= 2 * UNITS_MS[unit] and duration_ms % UNITS_MS[unit] == 0:
            return f"{duration_ms // UNITS_MS[unit]} {unit}"
    if duration_ms >= 10 * DAY_MS:
        return f"{duration_ms / DAY_MS:.0f} days"
    return f"{duration_ms / 1000:.12g}s" if duration_ms >= 1000 else f"{duration_ms}ms"


def format_time_span(duration_ms: float) -> str:
    """Format `duration_ms` for a report, rounded to one decimal of the largest unit that fits."""
    for unit in ("days", "hours", "minutes"):
        if duration_ms >= UNITS_MS[unit]:
            return f"{duration_ms / UNITS_MS[unit]:,.1f} {unit}"
    return f"{duration_ms / 1000:.1f} seconds"


def parse_timestamp_ms(text: str) -> int | None:
    """Parse Unix milliseconds or an ISO time (local if it has no zone). Return None if invalid."""
    text = text.strip()
    if _MILLISECONDS.fullmatch(text):
        return int(text)
    try:
        timestamp = datetime.fromisoformat(_UNESCAPED_PLUS.sub(r"\1+", text.upper()))
        return max(0, round(timestamp.timestamp() * 1000))
    except (ValueError, OverflowError, OSError):
        return None


def parse_time_ms(text: str, now_ms: int, name: str) -> int:
    """Parse a timestamp, `now`, or an age such as `7d`. `name` is the option named in errors."""
    normalised = text.strip().lower()
    if normalised == "now":
        return now_ms
    age = _AGE.fullmatch(normalised)
    if age and age[2] in _AGE_UNITS_MS and not re.search("[0-9 ]M$", text):  # `M` could mean months.
        return max(0, now_ms - round(float(age[1]) * _AGE_UNITS_MS[age[2]]))
    if (time_ms := parse_timestamp_ms(text)) is None:
        formats = "2026-03-01, 2026-03-01T12:00Z, an age such as 7d or 90min, or milliseconds since 1970"
        raise InputError(f"{name}: {format_value(text)} is not a time; write {formats}")
    return time_ms
