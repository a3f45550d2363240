"""Detect the delimiter of a text and split the text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from controller.errors import InputError
from controller.files.numbers import is_number
from controller.files.text import Text

MAX_LINE_LENGTH = 20_000
MAX_LINES = 5_000_000
SPACES = " "
"""Delimiter for any run of spaces and tabs. A no-break space is a thousands separator instead."""

Row = tuple[int, list[str]]
"""A line number and the line's stripped cells, without trailing empty cells."""

_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SEP_DIRECTIVE = re.compile(r'"?sep=(.)"?\W*$', re.IGNORECASE)
_ENDS_IN_TIME = re.compile(r":[0-9]{2}(?:\.[0-9]+)? ?[A-Za-z]*(?: ?[-+][0-9:]+)?$")
_STRAY_COMMA = re.compile(r"(?<![0-9]),|,(?![0-9])|,[^ \t]*,")


def detect_separator(text: Text) -> str:
    """Return the delimiter of Excel's `sep=` line, or else the one that yields most data rows."""
    if text.separator:
        return text.separator
    sample = list(islice((line for line in _iter_lines(text) if line.strip(" \t\n,;|")), 100))
    if sample and (directive := _SEP_DIRECTIVE.match(sample[0])) and directive[1] in _SEPARATORS:
        return directive[1]

    def get_score(separator: str) -> tuple[int, int]:
        row_count = sum(_is_data_row(line, separator) for line in sample)
        return row_count, 0 if row_count or separator == SPACES else sum(separator in line for line in sample)

    best = max(_SEPARATORS, key=get_score)
    return best if any(get_score(best)) else SPACES


def split_rows(text: Text, separator: str) -> Iterator[Row]:
    """Yield each non-empty row. Comments are included, because a header is often written as one."""
    if separator == SPACES:
        for line_number, line in enumerate(_iter_lines(text), start=text.first_line):
            if cells := _split_words(line):
                yield line_number, cells
        return
    reader = csv.reader(_iter_lines(text), delimiter=separator, skipinitialspace=True)
    line_number = text.first_line
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            next_line = text.first_line + reader.line_num
            if next_line > line_number + 1 and any(_contains_rows(cell, separator) for cell in cells):
                # An unbalanced quote would otherwise merge the following rows into one cell.
                raise csv.Error
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (line_number == 1 and _SEP_DIRECTIVE.match(separator.join(raw))):
                yield line_number, cells
            line_number = next_line
    except csv.Error:
        raise InputError(f'{text.source}, line {line_number}: a quote (") is opened and not closed') from None


def _iter_lines(text: Text) -> Iterator[str]:
    content = text.content
    if content.count("\n") > MAX_LINES:
        raise InputError(f"{text.source}: more lines than the limit of {MAX_LINES:,}")
    start = 0
    while start < len(content):
        end = content.find("\n", start) + 1 or len(content)
        if end - start > MAX_LINE_LENGTH:
            location = f"{text.source}, line {text.get_line_number(start)}"
            raise InputError(f"{location}: longer than the limit of {MAX_LINE_LENGTH:,} characters")
        yield content[start:end]
        start = end


def _contains_rows(cell: str, separator: str) -> bool:
    return any(line.count(separator) >= 2 for line in cell.split("\n")[1:])


def _split_words(line: str) -> list[str]:
    if line.isascii() and '"' not in line:
        return line.split()
    return [(quoted or unquoted).strip() for quoted, unquoted in _WORD.findall(line.strip())]


def _is_data_row(line: str, separator: str) -> bool:
    """Return whether `line` has three or more cells including a number, or a time and one reading."""
    if separator == SPACES:
        cells = _split_words(line)
        if any(cell.endswith((",", ";", "|")) or cell.startswith((",", ";", "|")) for cell in cells):
            return False
    else:
        cells = list(map(str.strip, next(csv.reader([line], delimiter=separator, skipinitialspace=True))))
        if len(cells) == 2 and _ENDS_IN_TIME.search(cells[0]):
            return True
        if separator == "," and not _STRAY_COMMA.search(line) and _is_data_row(line, SPACES):
            return False  # Space-delimited, with decimal commas.
    return len(cells) >= 3 and any(map(is_number, cells))
