"""CSV output for results and exports, escaped against spreadsheet formula injection."""

import csv
import math
import re
from collections.abc import Iterable
from typing import TextIO

# With another delimiter configured, a spreadsheet splits at a semicolon or tab, even inside quotes.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ "\xa0]*[-=+@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def escape_cell(value: object) -> str:
    """Format `value`: NULL as empty, numbers unchanged, and formula-like text with a leading apostrophe."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    text = str(int(value) if isinstance(value, bool) else value)
    if _NUMBER.fullmatch(text):
        return text
    return _FORMULA.sub(r"\1'", f"'{text}" if text.startswith(("\t", "\r", "\n")) else text)


class CsvWriter:
    """Streaming CSV writer that writes the header on construction. Open files as UTF-8, `newline=""`."""

    def __init__(self, stream: TextIO, columns: Iterable[str]) -> None:
        self._writer = csv.writer(stream)
        self.write_row(columns)

    def write_row(self, row: Iterable[object]) -> None:
        self._writer.writerow(map(escape_cell, row))
