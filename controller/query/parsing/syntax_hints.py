"""Hints for common syntax errors that come from natural language or other query languages."""

import re

from controller.durations import UNITS_MS
from controller.query.errors import QueryError, SourceSpan

_SEARCH_RADIUS = 80
"""Characters on either side of the error position that are searched for a pattern."""
_UNIT = rf"(?:{'|'.join(UNITS_MS)})\b"
_UNIT_HINT = "a reading is a plain number; leave the unit out"
_HISTORY_HINT = "a query reads only the current round; for the last hour's mean, write WINAVG(1 h, 1 h, x)"

# Group 1 is the span to report. The parse error lies within the match.
_HINTS = [
    (re.compile(pattern, re.IGNORECASE), reason)
    for pattern, reason in (
        (r"\d\s*(%)\s*(?:(?:SAMPLE|EPOCH|REPORT|HEARTBEAT|LIFETIME|LIMIT)\s+\w|[a-z),;]|$)", _UNIT_HINT),
        (r"\d\s*(°[CF]?)", _UNIT_HINT),
        (r"[<>=]\s*-?(\d+,\d+)", "a number has a decimal point, not a comma"),
        (r"[<>]=?\s*[\w.]+\s*([<>]=?)", "comparisons cannot be chained; use BETWEEN or AND"),
        (r"(&&)", "write AND"),
        (r"(\|\|)", "write OR; text cannot be concatenated"),
        (r"\b(IS\s+(?:NOT\s+)?(?:TRUE|FALSE))\b", "IS tests for NULL only; write the condition by itself"),
        (r"\b(EXTRACT)\s*\(\s*\w+\s+FROM\b", "EXTRACT is not supported; write HOUR(time) and the like"),
        (r"[-+]\s*(INTERVAL)\s+['\d]", _HISTORY_HINT),
        (rf"(?:\(\)|\btime|_TIMESTAMP)\s*-\s*(\d+\s*{_UNIT})", _HISTORY_HINT),
        (rf"(\d+\s*{_UNIT}\s*\d+\s*{_UNIT})", "a time has one unit, as in 90 min"),
        (r"\bREPORT\s+EVERY\s+([a-z]+)", "a time starts with a number, as in 1 hour"),
        (r"\bHEARTBEAT\s+(EVERY)\b", "HEARTBEAT takes its time without EVERY"),
        (r"\b((?:SAMPLE\s+)?EVERY)\s+\d", "write SAMPLE PERIOD, or REPORT EVERY to deliver in batches"),
        (r"\bON\s+EVENT\s+(\w+)\s+(?:SELECT|WITH)\b", "a colon must follow the event's name"),
    )
]


def find_syntax_hint(text: str, position: int) -> QueryError | None:
    """Return an error with a hint if a known pattern explains the parse error at `position`."""
    for pattern, reason in _HINTS:
        for match in pattern.finditer(text, max(0, position - _SEARCH_RADIUS), position + _SEARCH_RADIUS):
            if match.start(1) <= position < match.end() or position == match.end() == len(text.rstrip()):
                return QueryError(reason, SourceSpan(text, *match.span(1)))
    return None
