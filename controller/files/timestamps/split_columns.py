"""Detect and join a timestamp that is split into a date column and time-of-day columns."""

import re
from collections.abc import Callable, Collection
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from controller.errors import InputError
from controller.files.column_pool import NO_VALUE, SAMPLE_ROWS, ColumnPool
from controller.files.numbers import is_number
from controller.files.tables import TextTable
from controller.files.text import format_value
from controller.files.timestamps.parser import DAY_S, MIN_UNIX_TIME, is_serial_day
from controller.files.timestamps.time_of_day import find_time_of_day

_Converter = Callable[[str], str]
"""Converts a cell to a time of day with colons."""

_UNAMBIGUOUS_DATES = ("date", "datum", "dateutc", "utcdate", "datelocal", "localdate", "fecha")
_DATES = (*_UNAMBIGUOUS_DATES, "day", "data")
_DATE_FIELDS = ("day", "month", "year", "weekday", "doy")
_HOURS = ("hour", "hours", "hr", "hh", "hourofday", "stunde", "heure", "hora", "ora")
_CLOCKS: tuple[str, ...] = ("uhrzeit", "timeofday", "clock", "hhmm", "hhmmss", "tid", "tijd", "aika")
_CLOCKS += (*_HOURS, "time", "zeit", "timeutc", "utctime", "timelocal", "localtime", "timegmt", "gmttime")
_MINUTES_AND_SECONDS = (("minute", "minutes", "min", "mm"), ("second", "seconds", "sec", "ss"))
_DATE = re.compile(
    r"\w([-/.]) ?\w+\1 ?[0-9]+|[^\W\d]{3}.*(?<![-+0-9])[0-9]{4}"
    r"|^(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])[0-3][0-9]$"
)
"""A date, with a numeric or named month. A serial day number is indistinguishable from a reading."""
_SIX_DIGITS = re.compile(r"^([0-9]{2})([0-9]{2})([0-9]{2})$")
_DOTTED_CLOCK = re.compile(r"[0-9]{1,2}([-.])[0-9]{2}\1[0-9]{2}(?:[.,][0-9]+)?")
_SERIAL_DATETIME = re.compile(r"[3-7][0-9]{4}[.,][0-9]+")
_MIDNIGHT = re.compile(
    r"(?:T|,?\s+)(?:0?0:00(?::00(?:[.,]0+)?)?|(?:12|0?0):00(?::00(?:[.,]0+)?)?\s*a\.?\s?m\.?)"
    r"\s*(?:Z|UTC|GMT)?(?:[-+][0-9]{2}(?::?[0-9]{2})?)?$",
    re.IGNORECASE,
)
"""The time of day that a workbook or a database appends to every date."""
_DOTTED = re.compile(r"([01]?[0-9]|2[0-4])[.,]([0-5][0-9])")
_DAY_FRACTION = re.compile(r"0(?:[.,][0-9]+)?")
_VALID_CLOCK = re.compile(r"(?:[01][0-9]|2[0-4])(?::[0-5][0-9]){1,2}")


class SplitTimestamp(NamedTuple):
    """A timestamp in several columns: the date, the time of day or hour, and any minutes and seconds."""

    columns: tuple[int, ...]
    convert: _Converter = str

    def join_cells(self, cells: list[str]) -> str:
        day, clock, *subunits = (cells[index] for index in self.columns)
        if clock.lower() in NO_VALUE:
            return ""
        clock = ":".join(field.zfill(2) for field in (clock, *subunits)) if subunits else self.convert(clock)
        date, date_clock = _split_date(day)
        # If the date cell has a different time of day, the result has two, and the parser rejects it.
        return day if date_clock and date_clock.startswith(clock) else f"{date} {clock}".strip()


def is_timestamp(cell: str) -> bool:
    """Return whether `cell` is a clock time or a Unix time, which a column named `epoch` may contain."""
    digits = cell.partition(".")[0]
    return ":" in cell or (digits.isascii() and digits.isdigit() and float(digits) >= MIN_UNIX_TIME)


def find_split_timestamp(pool: ColumnPool, column: int, has_counter: bool) -> SplitTimestamp | None:
    """Find the columns that complement the date or time of day in `column`; None if there are none."""
    table, names = pool.table, pool.table.names
    dates = [index for index in pool.find_columns(_DATES) if index != column and _has_dates(pool, index)]
    if not dates and pool.is_text(column) and not (_has_timestamps(pool, column) or _has_dates(pool, column)):
        dates = _find_other_dates(pool, column, has_counter)
    # Numbers may be elapsed times, but a textual time of day always needs its date.
    dates = [index for index in dates if _has_only_dates(pool, index)] or dates * pool.is_text(column)
    clocks = [i for i in pool.find_columns(_CLOCKS) if i != column and not _has_timestamps(pool, i)]
    if dates and not _has_timestamps(pool, column):
        day, clock = dates[0], column
    elif clocks and _has_only_dates(pool, column):
        day, clock = column, clocks[0]
    else:
        return None
    if not all(map(is_number, pool.get_samples(clock))):
        return SplitTimestamp((day, clock))
    if has_counter:
        return None  # The counter defines the rounds, so the numbers remain available to queries.
    is_hours = names[clock].replace("_", "") in _HOURS or pool.get_time_unit(clock) == "h"
    if not is_hours and (pool.get_time_unit(clock) or names[clock] in ("elapsed", "uptime")):
        _check_no_daily_reset(table, day, clock)
        return None
    columns = [day, clock]
    # In a table with a column `max`, `min` is a minimum.
    for aliases in _MINUTES_AND_SECONDS if is_hours and "max" not in pool.unassigned else ():
        if not (matches := pool.find_columns(aliases)):
            break
        columns.append(matches[0])
    if not columns[2:]:
        return SplitTimestamp((day, clock), _require_converter(table, day, clock, is_hours))
    table.add_notice(f"the time is joined from the columns {', '.join(names[index] for index in columns)}")
    return SplitTimestamp(tuple(columns))


def _has_dates(pool: ColumnPool, column: int) -> bool:
    """Under an unambiguous heading any cell counts as a date; the parser rejects it later if it is not."""
    cells, name = pool.get_samples(column), pool.table.names[column].replace("_", "")
    return bool(cells) and (name in _UNAMBIGUOUS_DATES or all(map(_DATE.search, cells)))


def _has_only_dates(pool: ColumnPool, column: int) -> bool:
    """Return whether `column` has dates, none of which includes a time of day."""
    return _has_dates(pool, column) and not any(
        _split_date(cell)[1] or (is_number(cell) and is_timestamp(cell)) or _SERIAL_DATETIME.fullmatch(cell)
        for cell in set(pool.get_samples(column))
    )


def _has_timestamps(pool: ColumnPool, column: int) -> bool:
    """Return whether `column` has absolute times, which need no separate date."""
    cells = pool.get_samples(column)
    return any(map(_SERIAL_DATETIME.fullmatch, cells)) or all(
        is_timestamp(cell) if is_number(cell) else _DATE.search(cell) and not _DOTTED_CLOCK.fullmatch(cell)
        for cell in cells
    )


def _find_other_dates(pool: ColumnPool, clock: int, has_counter: bool) -> list[int]:
    """Find dates under headings such as `log_date`. Reject a partial date, which would merge days."""
    table = pool.table
    dates = [index for name, index in pool.unassigned.items() if "date" in name and _has_dates(pool, index)]
    dates += [i for i in pool.find_columns(("day",)) if all(map(is_serial_day, pool.get_samples(i) or [""]))]
    for index in () if dates or has_counter else pool.find_columns(_DATE_FIELDS):
        if len({cells[index] for _, cells in table.iter_rows()}) > 1:
            cause = f"{table.names[clock]} has only times of day, and {table.names[index]} is not a full date"
            raise InputError(f"{table.source}: {cause}; give the dates in one column, like 2024-03-15")
    return dates


def _check_no_daily_reset(table: TextTable, day: int, clock: int) -> None:
    """Reject elapsed times that restart on each date, because the date column is ignored for them."""
    spans: dict[str, tuple[float, float]] = {}
    for line, cells in table.iter_rows():
        if cells[clock].lower() not in NO_VALUE:
            time = table.parse_number(line, clock, cells[clock])
            first, last = spans.get(cells[day], (time, time))
            spans[cells[day]] = min(first, time), max(last, time)
    if any(later[0] <= earlier[1] for earlier, later in pairwise(sorted(spans.values()))):
        cause = f"{table.names[clock]} restarts with each {table.names[day]}"
        raise InputError(f"{table.source}: {cause}; write the times of day like 13:01")


@lru_cache(maxsize=SAMPLE_ROWS)
def _split_date(cell: str) -> tuple[str, str]:
    """Return `cell` without a midnight suffix, and any other time of day in it. 240315 becomes 24-03-15."""
    date = _SIX_DIGITS.sub(r"\1-\2-\3", _MIDNIGHT.sub("", cell))
    clock = find_time_of_day(date)
    return date, clock[0] if clock else ""


def _require_converter(table: TextTable, day: int, clock: int, is_hours: bool) -> _Converter:
    cells = dict.fromkeys(row[clock] for _, row in table.iter_rows() if row[clock].lower() not in NO_VALUE)
    subject = f"beside {table.names[day]}, the numbers in {table.names[clock]}"
    if detected := _detect_clock_format(cells, is_hours):
        table.add_notice(f"{subject} are read as times of day ({detected[1]})")
        return detected[0]
    # Quote the first cell that is invalid by itself, or else the longest.
    longest = max(cells, key=len)
    width = 4 if not longest.isdecimal() else 0 if is_hours and len(longest) <= 2 else max(4, len(longest))
    invalid = (c for c in cells if not _detect_clock_format([c.zfill(width * c.isdecimal())], is_hours))
    raise InputError(
        f"{table.source}: {subject}, such as {format_value(next(invalid, longest))}, are invalid or "
        "ambiguous times of day; write 13:01, or name the column 'hour', or 'time (s)' for elapsed seconds"
    )


def _detect_clock_format(cells: Collection[str], is_hours: bool) -> tuple[_Converter, str] | None:
    """Return the converter and the name of the numeric time-of-day format that fits all `cells`, if any."""
    length = max(map(len, cells))
    if all(map(str.isdecimal, cells)):
        if length <= len("hh"):
            is_valid = is_hours and max(map(int, cells)) <= 24
            return (lambda cell: f"{cell:0>2}:00", "hours") if is_valid else None
        if length < len("hhmm") and not is_hours and not any(cell[0] == "0" and cell[1:] for cell in cells):
            return None  # 0, 120, 240 could also be elapsed seconds.
        name = "hhmm" if length <= len("hhmm") else "hhmmss"

        def add_colons(cell: str) -> str:
            return ":".join(re.findall("..", cell.zfill(len(name))))

        return (add_colons, name) if all(map(_VALID_CLOCK.fullmatch, map(add_colons, cells))) else None
    if all(map(_DOTTED.fullmatch, cells)):
        return lambda cell: _DOTTED.sub(r"\1:\2", cell), "hh.mm"
    # A shorter fraction, such as 0.30, could be hh.mm or hours.
    if all(map(_DAY_FRACTION.fullmatch, cells)) and length >= len("0.001") and not is_hours:
        return _convert_day_fraction, "fractions of a day"
    return None


def _convert_day_fraction(cell: str) -> str:
    minutes, seconds = divmod(round(float(cell.replace(",", ".")) * DAY_S), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
