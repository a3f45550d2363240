"""Parse numbers with either decimal mark and with thousands separators."""

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property

from controller.files.text import format_value

MISSING = frozenset({"", "-", "null", "none", "na", "n/a", "#n/a"})
"""Lower-case cell values that denote a missing value."""
CellSource = Callable[[], Iterable[str]]
"""Returns a new iterator over the cells on each call."""

_NON_FINITE = ("nan", "inf", "infinity")
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\xa0\u202f\u2009'\u2019", " "))


def _compile_pattern(mark: str, group: str) -> re.Pattern[str]:
    digits = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[ {group}][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _compile_pattern(".", ","), ",": _compile_pattern(",", ".")}
_WITH_UNIT = re.compile(r"([-+\u2212]?[0-9][0-9.,]*)\s*((?:[°℃℉]|[^\W\d_])[^\s\d]{0,5}[23]?)")


def _parse_by_mark(cell: str) -> dict[str, float]:
    """Return the value of `cell` under each decimal mark for which it is a valid number."""
    text = cell.translate(_TO_ASCII)
    return {
        mark: float(text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def strip_percent(cell: str) -> str:
    return cell.removesuffix("%").rstrip()


def is_number(cell: str) -> bool:
    """Return whether `cell` is numeric. NaN and infinity are, so they raise errors instead of being text."""
    return bool(_parse_by_mark(strip_percent(cell))) or cell.lower().lstrip("+-") in _NON_FINITE


def get_unit_hint(cell: str) -> str:
    """Return an error message suffix if `cell` has a unit, as in `20.5 °C`; otherwise ""."""
    match = _WITH_UNIT.fullmatch(cell)
    return f"; if {format_value(match[2])} is a unit, move it to the heading, in brackets" if match else ""


class NumberParser:
    """Parses the numbers of one file, using its other cells to resolve ambiguous ones such as 1,234."""

    def __init__(self, source: str, cells: CellSource, notices: list[str], default: str | None = ".") -> None:
        """`default` is the decimal mark to assume if no cell is unambiguous."""
        self._source, self._cells, self._notices, self._default_mark = source, cells, notices, default
        self._notified = False

    def parse(self, cell: str) -> float:
        """Return the value of `cell`, or raise a ValueError to which the caller adds the location."""
        try:
            value = float(cell)
            plain = "_" not in cell and (cell[-4:-3] != "." or self._mark == ".")
        except ValueError:
            plain = False
        if not plain:
            value = self._parse_localised(cell)
        if not math.isfinite(value):
            raise ValueError(f"{format_value(cell)} is not a finite number; leave the cell empty for NULL")
        return value

    def _parse_localised(self, cell: str) -> float:
        by_mark = _parse_by_mark(cell)
        if not by_mark:
            cause = f"{format_value(cell)} is not a number{get_unit_hint(cell)}"
            raise ValueError(cause if cell else "the value is missing")
        if len(values := set(by_mark.values())) == 1:
            return values.pop()
        mark = self._mark
        if mark is None or (self._seen_marks == set() and "," in cell):
            low, high = sorted(values, key=abs)
            advice = "remove the thousands separator, or add a zero after the decimals"
            raise ValueError(f"{format_value(cell)} may mean {low:g} or {high:g}; {advice}")
        if mark not in cell and not self._notified:
            self._notified = True
            reason = f"since other numbers have {mark!r} as their decimal mark"
            notice = f"{format_value(cell)} is read as {by_mark[mark]:.0f}, {reason}"
            self._notices.append(f"{self._source}: {notice}")
        return by_mark[mark]

    @cached_property
    def _mark(self) -> str | None:
        return None if len(self._seen_marks) > 1 else min(self._seen_marks, default=self._default_mark)

    @cached_property
    def _seen_marks(self) -> set[str]:
        """The decimal marks of the unambiguous cells."""
        marks: set[str] = set()
        for cell in self._cells():
            if ("," in cell and "," not in marks) or ("." in cell and "." not in marks):
                by_mark = _parse_by_mark(strip_percent(cell))
                if len(by_mark) == 1:
                    marks.update(by_mark)
        return marks


def nullify_infinite(value: float | None) -> float | None:
    """Return None for a non-finite `value`, because JSON cannot represent infinity."""
    return value if value is not None and math.isfinite(value) else None
