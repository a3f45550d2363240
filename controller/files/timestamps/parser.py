"""Parse a column of timestamps, using all of its cells to resolve date order, unit and DST."""

import math
import re
from array import array
from collections.abc import Hashable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

from dateutil.parser import ParserError, parse

from controller.durations import HEADING_UNITS_S
from controller.errors import InputError
from controller.files.numbers import CellSource
from controller.files.text import format_value
from controller.files.timestamps.time_of_day import extract_meridiem, find_time_of_day, strip_filler_words

MIN_UNIX_TIME = 10**9
"""Unix time in seconds has been above this since 2001."""
DAY_S = 86_400
DATE_ORDERS = ("dmy", "mdy", "ymd")

_SERIAL_DAYS = range(36_526, 73_051)
"""The years 2000 to 2099 as a spreadsheet's serial day numbers."""
_SERIAL_1970 = 25_569
_MAX_CELL_LENGTH = 80
_MAX_REORDER_S = 6 * 3600
"""Without dates, a time that decreases by more than this is on the next day."""
_DEFAULT_DATE = date(2000, 1, 1)
_OFFSETS_H: dict[str, float] = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1}
"""UTC offsets by abbreviation. dateutil knows only UTC and the abbreviations of the local zone."""
_OFFSETS_H |= {"MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9}
_OFFSETS_H |= {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_OFFSETS_H |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
_OFFSETS_H |= {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}

_YEAR_FIRST = re.compile(r"(\d{4})\D(\d\d?)\D(\d\d?)\D(\d\d?)[-._h](\d\d)(?:[-._m](\d\d))?", re.ASCII)
_COMPACT = re.compile(r"(20[0-9]{2})([01][0-9])([0-3][0-9])(?:([0-2][0-9])([0-5][0-9])([0-5][0-9])?)?")
_NUMERIC_DATE = re.compile(r"(?<![0-9])([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})(?![0-9])")
_GROUPED = re.compile(r"[0-9]{1,3}([,.\s])[0-9]{3}(?:\1[0-9]{3})+")
_ZONE = re.compile(r"(?:([A-Za-z]{1,5})\b)?\s*(?:([-+])([0-9]{1,2})(?::?([0-9]{2}))?(?:\s+[A-Z]{3,5}\b)?)?")
_IANA_ZONE = re.compile(r"\[?([A-Za-z]+(?:/[\w+-]+)+)\]?")
_LONG_ZONE_NAME = re.compile(r"(?:[A-Z][a-z]*\.? )+Time")

_Zone = tzinfo | str | None
"""A time zone, the name of an unresolved one, or None if the cell has none."""


def is_serial_day(text: str) -> bool:
    return text.isdecimal() and len(text) <= _MAX_CELL_LENGTH and int(text) in _SERIAL_DAYS


def get_time_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise InputError(f"unknown time zone {format_value(name)}; use a name like Europe/Berlin") from None


class TimestampParser:
    """Parses one column. Only intervals matter, so an ambiguity that shifts all rows equally is ignored."""

    def __init__(
        self, cells: CellSource, unit: str = "", zone: tzinfo | None = None, date_order: str | None = None
    ) -> None:
        self.assumption = ""
        """The assumption made about the unit, as text for a notice."""
        self.is_elapsed = False
        """Whether the cells are elapsed times from an arbitrary origin rather than calendar timestamps."""
        self.is_naive = False
        self._cells, self._unit, self._zone, self._date_order = cells, unit, zone, date_order
        self._context_cache: dict[tuple[str, str], tuple[date | None, _Zone, bool | None]] = {}
        self._first_format: tuple[str, str] | None = None
        self._start_s: float | None = None
        self._latest_s: dict[Hashable, float] = {}

    def parse_seconds(self, cell: str, series: Hashable = None) -> float:
        """Return `cell` in seconds, or raise ValueError. Row order in `series` resolves midnight and DST."""
        if not cell:
            raise ValueError("the time is missing")
        try:
            parsed, has_date, zone = self._parse_cell(cell)
        except (OverflowError, ParserError):
            raise ValueError(f"{format_value(cell)} is not a time like 2024-01-31 16:32:22") from None
        if isinstance(parsed, float):
            self._check_format("as a number", cell)
            return parsed
        form = "with a zone"
        if not isinstance(zone, tzinfo):
            self.is_naive = self._zone is None
            form = form if self._zone else f"in the zone {zone}" if zone else "without a zone"
            zone = self._zone or UTC
        self._check_format(form if has_date else "without a date", cell)
        seconds = parsed.replace(tzinfo=zone).timestamp()
        self._start_s = seconds if self._start_s is None else self._start_s
        latest_s = self._latest_s.get(series, self._start_s)
        if not has_date:
            seconds += DAY_S * math.ceil((latest_s - _MAX_REORDER_S - seconds) / DAY_S)
        elif seconds <= latest_s and series in self._latest_s:
            # The hour before the end of DST occurs twice; `fold=1` selects the second occurrence.
            repeated_s = parsed.replace(tzinfo=zone, fold=1).timestamp()
            if repeated_s > seconds and (seconds < latest_s or self._is_hourly):
                seconds = repeated_s
        self._latest_s[series] = seconds
        return seconds

    def _check_format(self, form: str, cell: str) -> None:
        first_form, first_cell = self._first_format = self._first_format or (form, cell)
        if form != first_form:
            cause = f"{format_value(cell)} is written {form}, and {format_value(first_cell)} {first_form}"
            is_zone = "zone" in form and "zone" in first_form
            raise ValueError(f"{cause}; {'name the zone with --timezone' if is_zone else 'use one format'}")

    def _parse_cell(self, cell: str) -> tuple[datetime | float, bool, _Zone]:
        """Return the local time (or seconds, for a number), whether `cell` has a date, and its zone."""
        if len(cell) > _MAX_CELL_LENGTH:
            raise ParserError(cell)
        if (number := _parse_number(cell)) is not None:
            fields = None if self._unit else _COMPACT.fullmatch(cell)
            if fields and self._is_compact:
                return _build_datetime(fields), True, None
            return self._to_seconds(number), True, None
        if ":" in cell or "T" in cell or len(cell) == len("2024-01-31"):
            try:
                return (parsed := datetime.fromisoformat(cell)), True, parsed.tzinfo
            except ValueError:
                pass
        if fields := _YEAR_FIRST.fullmatch(cell):
            return _build_datetime(fields), True, None
        clock = find_time_of_day(cell)
        context = (cell[: clock.start()], cell[clock.end() :]) if clock else (cell, "")
        if context not in self._context_cache:
            is_pm, before, after = extract_meridiem(*context) if clock else (None, *context)
            day, zone = self._parse_date_and_zone(before, after)
            self._context_cache[context] = day, self._resolve_zone(zone, day or _DEFAULT_DATE), is_pm
        day, zone, is_pm = self._context_cache[context]
        midnight = datetime.combine(day or _DEFAULT_DATE, time.min)
        if clock:
            return midnight + _parse_time_of_day(clock, is_pm), day is not None, zone
        if isinstance(zone, str) or day is None:  # Without a time of day, an unknown word is not a zone.
            raise ParserError(cell)
        return midnight, True, zone

    def _resolve_zone(self, zone: _Zone, day: date) -> _Zone:
        """Resolve an abbreviation, preferring the user's zone: CST is used in both China and Chicago."""
        if not isinstance(zone, str):
            return zone
        for sample in (day, date(day.year, 1, 1), date(day.year, 7, 1)):
            if (local := datetime.combine(sample, time.min, self._zone)).tzname() == zone:
                return timezone(local.utcoffset() or timedelta())
        return timezone(timedelta(hours=_OFFSETS_H[zone])) if zone in _OFFSETS_H else zone

    def _to_seconds(self, number: float) -> float:
        unit_s = HEADING_UNITS_S.get(self._unit, 1.0)
        # An uptime in microseconds also exceeds 10⁹, but not after conversion to seconds.
        if number >= MIN_UNIX_TIME and self._range[0] * unit_s >= MIN_UNIX_TIME:
            while number >= 100 * MIN_UNIX_TIME:  # From nano-, micro- or milliseconds.
                number /= 1000
            return number
        if not self._unit:
            low, high, has_fractions = self._range
            if has_fractions and _SERIAL_DAYS.start <= low <= high < _SERIAL_DAYS.stop:
                self.assumption = "the times are taken as a spreadsheet's serial day numbers"
                return (number - _SERIAL_1970) * DAY_S
            self.assumption = "the times are taken as seconds; a heading like 'time (ms)' sets another unit"
        self.is_elapsed = True
        return number * unit_s

    def _parse_date_and_zone(self, before: str, after: str) -> tuple[date | None, _Zone]:
        """Parse the text `before` and `after` a time of day."""
        zone, suffix = _extract_zone(after.strip())
        text = f"{before.rstrip('T:_-@, ')} {suffix if strip_filler_words(suffix) else ''}".strip(" ,[]")
        if not strip_filler_words(text):
            return None, zone
        if is_serial_day(text):
            return date(1970, 1, 1) + timedelta(int(text) - _SERIAL_1970), zone
        if fields := _NUMERIC_DATE.search(text):
            order = self._date_order = self._date_order or self._detect_date_order()
            if (day := _build_date(fields, order)) is None:
                raise ValueError(f"{format_value(fields[0])} is not a date in the order {order}")
            remainder = strip_filler_words(f"{text[: fields.start()]} {text[fields.end() :]}")
            if zone is None:
                zone, remainder = _extract_zone(remainder)
            if strip_filler_words(remainder):
                raise ParserError(text)
            return day, zone
        # dateutil fills in missing fields, so two different defaults reveal a missing month or day.
        first, second = (parse(text, default=datetime(2000, n, n), ignoretz=True) for n in (1, 3))
        if first != second or first.time() != time.min:
            raise ParserError(text)
        return first.date(), zone

    def _detect_date_order(self) -> str:
        matches = filter(None, map(_NUMERIC_DATE.search, self._cells()))
        dates = list({match[0]: match for match in matches}.values())
        counts = {order: sum(bool(_build_date(match, order)) for match in dates) for order in DATE_ORDERS}
        orders, separator = [order for order in DATE_ORDERS if counts[order] == len(dates)], dates[0][2]
        if separator != "-" and orders != ["ymd"]:
            orders = [order for order in orders if order != "ymd"]
        if not orders:
            return max(counts, key=counts.__getitem__)
        if len(orders) == 1 or len(dates) == 1 or separator == ".":  # Dotted dates are never month-first.
            return orders[0]
        cause = f"the order of day and month is ambiguous in dates such as {format_value(dates[0][0])}"
        raise ValueError(f"{cause}; add --date-order {' or '.join(orders)}")

    @cached_property
    def _range(self) -> tuple[float, float, bool]:
        """The lowest and highest number in the column, and whether any has a fractional part."""
        numbers = array("d", (number for number in map(_parse_number, self._cells()) if number is not None))
        return min(numbers), max(numbers), not all(map(float.is_integer, numbers))

    @cached_property
    def _is_compact(self) -> bool:
        return all(map(_COMPACT.fullmatch, self._cells()))

    @cached_property
    def _is_hourly(self) -> bool:
        """Whether all times are whole hours. Only then does a repeated time indicate the end of DST."""
        return all(clock[2] in ("00", None) for clock in map(find_time_of_day, self._cells()) if clock)


def _parse_number(cell: str) -> float | None:
    try:
        number = float(re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell.replace(",", "."))
    except ValueError:
        return None
    return number if abs(number) < 1e20 and "_" not in cell else None


def _build_datetime(fields: re.Match[str]) -> datetime:
    year, month, day, hour, minute, second = map(int, fields.groups("0"))
    with suppress(ValueError):
        return datetime(year, month, day, hour, minute, second)
    raise ParserError(fields[0])


def _build_date(fields: re.Match[str], order: str) -> date | None:
    values = dict(zip(order, map(int, fields.group(1, 3, 4)), strict=True))
    with suppress(ValueError):
        return date(values["y"] + 2000 * (values["y"] < 100), values["m"], values["d"])
    return None


def _parse_time_of_day(clock: re.Match[str], is_pm: bool | None) -> timedelta:
    hour, minute = int(clock[1]), int(clock[2] or 0)
    second = float((clock[3] or "0").replace(",", ".").replace(":", "."))
    if hour > (24 if is_pm is None else 23 if is_pm else 12) or minute > 59 or second >= 61:
        raise ParserError(clock[0])
    return timedelta(hours=hour if is_pm is None else hour % 12 + 12 * is_pm, minutes=minute, seconds=second)


def _extract_zone(text: str) -> tuple[_Zone, str]:
    """Return the zone at the start of `text`, and the remaining text. dateutil inverts the sign of GMT+1."""
    text = re.sub(r"\(.*\)$", "", text)
    if _LONG_ZONE_NAME.fullmatch(text):
        return text, ""
    if iana := _IANA_ZONE.search(text):
        text = text.replace(iana[0], "").strip()
    match = _ZONE.match(text)
    assert match  # Every group is optional.
    (name, sign, hours, minutes), remainder = match.groups(""), text[match.end() :]
    if sign:
        if int(hours) > 23 or int(minutes or 0) > 59:
            raise ParserError(text)
        return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes or 0))), remainder
    if iana:
        return get_time_zone(iana[1]), remainder
    is_zone = name.upper() in _OFFSETS_H or (name.isupper() and strip_filler_words(name))
    return (name.upper(), remainder) if is_zone else (None, text)
