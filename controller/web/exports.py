"""Export results and gaps as CSV and JSON Lines. The results' JSON text is rewritten without decoding it."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import islice

from controller.daemon.views.schemas import GapView
from controller.files.csv_writer import escape_cell
from controller.store.results import StoredResult

_JSON_STRING = re.compile(r'("(?:[^"\\]|\\.)*")')
_NON_FINITE = re.compile("null|NaN|-?Infinity")
_BOOLEANS = ("false", "true")
_PLACEHOLDER = "\0"
"""Marks a removed string. JSON has no control characters outside its strings."""
_GAP_COLUMNS = "query mote address first_epoch last_epoch first_time last_time cause description"
_GAPS_PER_CHUNK = 1000

Batches = Iterable[Sequence[StoredResult]]


def export_csv(columns: Sequence[str], batches: Batches, *, missing: bool = False) -> Iterator[str]:
    header = ["epoch", "time", *columns, "sources", "expected", "truncated"]
    yield _format_csv_line([*header, "missing"] if missing else header)
    for batch in batches:
        yield "".join(_format_csv_rows(result, missing) for result in batch if result.rows != "[]")


def export_json_lines(columns: Sequence[str], batches: Batches) -> Iterator[str]:
    columns_json = json.dumps(columns)
    for batch in batches:
        yield "".join(_format_json_line(columns_json, result) for result in batch)


def export_gaps_csv(gaps: Iterable[GapView]) -> Iterator[str]:
    yield _format_csv_line(_GAP_COLUMNS.split())
    yield from _join_lines(map(_format_gap_line, gaps))


def export_gaps_json_lines(gaps: Iterable[GapView]) -> Iterator[str]:
    return _join_lines(f"{json.dumps(gap.model_dump())}\n" for gap in gaps)


def _join_lines(lines: Iterator[str]) -> Iterator[str]:
    while chunk := "".join(islice(lines, _GAPS_PER_CHUNK)):
        yield chunk


def _format_gap_line(gap: GapView) -> str:
    span = gap.first_epoch, gap.last_epoch, _format_time(gap.first_ms), _format_time(gap.last_ms)
    return _format_csv_line((gap.query, gap.mote, gap.address, *span, gap.cause, gap.description))


def _format_time(time_ms: int) -> str:
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat(timespec="milliseconds")


def _format_csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(escape_cell, cells))
    return line.getvalue()


@lru_cache(8192)
def _format_text_cell(json_text: str) -> str:
    return _format_csv_line((json.loads(json_text), None)).removesuffix(",\r\n")


@lru_cache(256)
def _format_missing_cell(json_text: str | None) -> str:
    return "," + _format_text_cell(json.dumps(" ".join(map(str, json.loads(json_text or "[]")))))


def _format_csv_rows(result: StoredResult, missing: bool) -> str:
    head = f"{result.epoch},{_format_time(result.time_ms)},"
    missing_cell = _format_missing_cell(result.missing) if missing else ""
    tail = f",{result.sources},{result.expected},{result.truncated}{missing_cell}\r\n"
    parts = _JSON_STRING.split(result.rows) if '"' in result.rows else [result.rows]
    numbers = _PLACEHOLDER.join(parts[::2]).replace(" ", "")[2:-2]
    if "n" in numbers or "N" in numbers:
        numbers = _NON_FINITE.sub("", numbers)
    if len(parts) == 1:
        return head + numbers.replace("],[", tail + head) + tail
    segments = numbers.split(_PLACEHOLDER)
    parts[::2] = [part.replace("],[", tail + head) for part in segments]
    parts[1::2] = map(_format_text_cell, parts[1::2])
    return head + "".join(parts) + tail


def _format_json_line(columns: str, result: StoredResult) -> str:
    query, epoch, time_ms, sources, expected, truncated, rows, missing, _, revision = result
    return (
        f'{{"columns": {columns}, "query": {query}, "epoch": {epoch}, "time_ms": {time_ms}, "rows": {rows}, '
        f'"sources": {sources}, "expected": {expected}, "partial": {_BOOLEANS[sources < expected]}, '
        f'"truncated": {_BOOLEANS[truncated]}, "missing": {missing or "[]"}, '
        f'{json.dumps(result.get_optional_fields())[1:-1]}, "revision": {revision}}}\n'
    )
