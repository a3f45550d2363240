"""Parse the rows of a log into numeric arrays, grouped by source."""

import math
from array import array
from dataclasses import dataclass, field
from itertools import compress
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from controller.errors import InputError
from controller.files.column_pool import BOOLEANS, NO_VALUE
from controller.files.numbers import strip_percent
from controller.files.tables import TextTable, parse_unit
from controller.files.text import format_value
from controller.files.timestamps.parser import TimestampParser
from controller.log_import.schema_detection import LogSchema
from controller.log_import.series_mapping import SeriesMapper, Target
from controller.network.schema import MAX_FLOAT32

_MAX_LISTED = 5


@dataclass(eq=False)
class SeriesGroup:
    """The series of one source in one table, with rows in file order."""

    schema: LogSchema
    targets: list[Target]
    lines: Ints
    counters: Ints | None
    seconds: Floats | None
    values: Floats
    """One column per target, with NaN for NULL."""
    units: dict[Target, str] = field(default_factory=dict)
    """The unit of each target, from its heading."""


class _InvalidCell(NamedTuple):
    line: int
    cell: str
    error: InputError


@dataclass
class _GroupBuilder:
    """Accumulates the rows of a `SeriesGroup`."""

    targets: list[Target]
    columns: list[int]
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    counters: "array[int]" = field(default_factory=lambda: array("q"))
    seconds: "array[float]" = field(default_factory=lambda: array("d"))
    values: "array[float]" = field(default_factory=lambda: array("d"))
    invalid_cells: dict[int, _InvalidCell] = field(default_factory=dict)
    """The first non-numeric cell of each column. It is an error only if the series also has numbers."""


def read_groups(schema: LogSchema, mapper: SeriesMapper, parser: TimestampParser) -> list[SeriesGroup]:
    """Read the rows of `schema.table`. With a counter, times only validate it and are dropped if invalid."""
    table, counter_column = schema.table, schema.counter
    get_key = itemgetter(*schema.keys) if schema.keys else lambda cells: None
    by_key: dict[object, _GroupBuilder] = {}
    by_targets: dict[tuple[Target | None, ...], _GroupBuilder] = {}
    timed, first_nan = bool(schema.time), 0
    for line, cells in table.iter_rows():
        if (rows := by_key.get(key := get_key(cells))) is None:
            targets = _resolve_targets(schema, mapper, line, cells)
            selected = {i: target for i, target in zip(schema.values, targets, strict=True) if target}
            builder = _GroupBuilder(list(selected.values()), list(selected))
            rows = by_key[key] = by_targets.setdefault(targets, builder)
        if not rows.columns:
            continue
        rows.lines.append(line)
        if counter_column is not None:
            rows.counters.append(_parse_counter(table, line, counter_column, cells[counter_column]))
        if timed:
            try:
                rows.seconds.append(parser.parse_seconds(schema.get_timestamp(cells), id(rows)))
            except ValueError as error:
                if counter_column is None:
                    raise table.make_error(line, str(error), schema.time[0]) from None
                timed = False
        for i in rows.columns:
            word = cells[i].lower()
            if word in NO_VALUE:
                value = math.nan
            elif word == "nan" and counter_column is None:  # An Arduino prints this for a failed sensor.
                value, first_nan = math.nan, first_nan or line
            else:
                value = BOOLEANS[word] if word in BOOLEANS else _parse_value(schema, rows, line, i, cells[i])
            rows.values.append(value)
    if first_nan:
        table.add_notice(f"'nan' is read as NULL, from line {first_nan}")
    timed = timed and not (counter_column is not None and parser.is_elapsed)
    groups = [_build_group(schema, rows, timed) for rows in by_targets.values() if rows.columns]
    if texts := [_describe_text(table, rows, i) for rows in by_targets.values() for i in rows.invalid_cells]:
        suffix = f", and {len(texts) - _MAX_LISTED:,} more" * (len(texts) > _MAX_LISTED)
        table.add_notice(f"skipped as non-numeric: {', '.join(texts[:_MAX_LISTED])}{suffix}")
    return [group for group in groups if group.targets]


def _describe_text(table: TextTable, rows: _GroupBuilder, column: int) -> str:
    """Describe a non-numeric series with its cell text and line number, so that the user can locate it."""
    (mote, sensor), invalid = rows.targets[rows.columns.index(column)], rows.invalid_cells[column]
    subject = sensor or f"the column {table.names[column]}"
    return f"{subject} for mote {format_value(mote)} ({format_value(invalid.cell)} on line {invalid.line})"


def _resolve_targets(
    schema: LogSchema, mapper: SeriesMapper, line: int, cells: list[str]
) -> tuple[Target | None, ...]:
    table, id_column = schema.table, schema.id_column
    if id_column is not None and not cells[id_column]:
        raise table.make_error(line, "the id is missing", id_column)
    unknown_count = len(mapper.unknown)
    targets = tuple(map(mapper.resolve_target, schema.get_series_keys(cells)))
    if id_column is not None and len(mapper.unknown) > unknown_count:
        name = cells[id_column]
        mapping, exclusion = format_value(f"{name}=MOTE"), format_value(f"{name}=-")
        advice = f"; map it with --series {mapping}, or exclude it with {exclusion}"
        raise table.make_error(line, mapper.ids.describe_unknown(name, advice), id_column)
    return targets


def _parse_counter(table: TextTable, line: int, column: int, cell: str) -> int:
    count = table.parse_number(line, column, cell)
    if not (count.is_integer() and abs(count) < 2**53):
        raise table.make_error(line, f"an epoch is a whole number, not {format_value(cell)}", column)
    return int(count)


def _parse_value(schema: LogSchema, rows: _GroupBuilder, line: int, column: int, cell: str) -> float:
    try:
        value = schema.table.parse_number(line, column, strip_percent(cell))
    except InputError as error:
        if not schema.is_long:
            raise
        rows.invalid_cells.setdefault(column, _InvalidCell(line, cell, error))
        return math.nan
    if abs(value) > MAX_FLOAT32:
        cause = f"{format_value(cell)} exceeds the largest value on a mote ({MAX_FLOAT32:g})"
        raise schema.table.make_error(line, cause, column)
    return value


def _build_group(schema: LogSchema, rows: _GroupBuilder, timed: bool) -> SeriesGroup:
    values = np.asarray(rows.values).reshape(-1, len(rows.columns))
    has_values = ~np.isnan(values).all(axis=0)
    for column, invalid in rows.invalid_cells.items():
        if has_values[rows.columns.index(column)]:
            raise invalid.error
    targets = rows.targets
    if schema.is_long and not has_values.all():
        targets, values = list(compress(targets, has_values)), values[:, has_values]
    counters = None if schema.counter is None else np.asarray(rows.counters)
    seconds = np.asarray(rows.seconds) if timed else None
    column_units = (parse_unit(schema.table.headings[i]) for i in rows.columns)
    units = {target: unit for target, unit in zip(rows.targets, column_units, strict=True) if unit}
    return SeriesGroup(schema, targets, np.asarray(rows.lines), counters, seconds, values, units)
