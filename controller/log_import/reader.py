"""Read sensor logs into `RecordedReadings`."""

import os
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import tzinfo

import numpy as np

from controller.arrays import Floats, Ints
from controller.errors import InputError
from controller.files.text import Text, format_value
from controller.files.timestamps.parser import DATE_ORDERS, TimestampParser, get_time_zone
from controller.files.workbooks import read_text_or_sheet
from controller.log_import.recorded import RecordedReadings, RecordedSeries
from controller.log_import.resampling import get_median_step_s, resample_series
from controller.log_import.schema_detection import LOG_SCHEMA, LogSchema, iter_tables
from controller.log_import.sequence_numbers import assign_rounds, find_counter_problem
from controller.log_import.series_mapping import UNNAMED, SeriesMapper, Target
from controller.log_import.series_reader import SeriesGroup, read_groups
from controller.log_import.timestamp_outliers import drop_timestamp_outliers
from controller.network.ids import format_list
from controller.network.model import Network
from controller.query import compile_query

MAX_VALUES = 50_000_000
MAX_ROUNDS = 2**53
SPARSE_COVERAGE = 0.5
"""Fraction of rounds with a value at or below which the log or the period is probably misread."""

_DST_STEP_S = (1800, 3600)
"""Range of the backward step at the end of DST: one hour minus the interval between rows."""

_UNIT_AFFIXES = re.compile(r"[°º\s]|^deg(?:rees?)?|(?<=c)elsius|(?<=f)ahrenheit|(?<=%)\s*rh")
"""The text to remove so that °C, degC and Celsius compare equal."""

File = str | os.PathLike[str]


def read_readings(
    path: File | Sequence[File],
    network: Network,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    *,
    sql: str | None = None,
    series: Sequence[str] = (),
    timezone: str | None = None,
    date_order: str | None = None,
) -> RecordedReadings:
    """Read one log, or merge several. Round 0 is the lowest epoch, or the earliest time.

    Times are resampled to the period of the query `sql`, and values without a sensor name are assigned
    to the sensor that it reads. The other arguments are options of `motewise emulate`.
    """
    if date_order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order is one of {', '.join(DATE_ORDERS)}, not {format_value(date_order)}")
    paths = [os.fspath(item) for item in ([path] if isinstance(path, str | os.PathLike) else path)]
    source = ", ".join(paths)
    requested, mapper = _get_query_sensors(sql, network), SeriesMapper(network, series)
    notices: list[str] = []
    texts = (read_text_or_sheet(item, LOG_SCHEMA, encoding) for item in paths)
    zone = get_time_zone(timezone) if timezone else None
    schemas = _iter_schemas(texts, columns, mapper, "value" in requested)
    groups = [group for schema in schemas for group in _read_table(schema, mapper, zone, date_order, notices)]
    notices += _check_mapping(source, mapper, bool(groups))
    notices += _check_units(source, groups)
    notices += _assign_sensor_name(source, groups, requested)
    names = frozenset(sensor for group in groups for _, sensor in group.targets)
    if sql and requested - names:
        _require_sensors(source, sql, network, requested, names)
    if _should_use_counter(source, groups, notices):
        by_target = _index_by_counter(groups, notices)
    else:
        period_ms = compile_query(sql, network, sensors=names).period_ms if sql else None
        by_target = _index_by_time(source, drop_timestamp_outliers(groups, notices), period_ms, notices)
    # A state that is held indefinitely extends the log by one round.
    ends = (item.rounds[-1] + (1 if item.hold == MAX_ROUNDS else item.hold) for item in by_target.values())
    rounds = max(ends, default=1)
    notices += _check_coverage(source, network, names, by_target, rounds)
    return RecordedReadings(names, rounds, tuple(dict.fromkeys(notices)), by_target)


def _get_query_sensors(sql: str | None, network: Network) -> frozenset[str]:
    try:
        return compile_query(sql, network).sensors if sql else frozenset()
    except InputError:
        return frozenset()  # Recompiling with the log's sensors gives a better error.


def _iter_schemas(
    texts: Iterator[Text], columns: Sequence[str] | None, mapper: SeriesMapper, keep_value: bool
) -> Iterator[LogSchema]:
    """Yield the schema of each table, checking `MAX_VALUES` by line count before its rows are parsed."""
    value_count = 0
    for text in texts:
        for table in iter_tables(text, columns):
            schema = LogSchema(table, mapper, keep_value)
            value_count += table.estimate_row_count() * len(schema.values)
            if value_count > MAX_VALUES:
                raise InputError(f"{text.source}: more readings than the limit of {MAX_VALUES:,}")
            yield schema


def _read_table(
    schema: LogSchema, mapper: SeriesMapper, zone: tzinfo | None, date_order: str | None, notices: list[str]
) -> list[SeriesGroup]:
    table = schema.table

    def iter_timestamps() -> Iterator[str]:
        return (schema.get_timestamp(cells) for _, cells in table.iter_rows())

    parser = TimestampParser(iter_timestamps, schema.time_unit, zone, date_order)
    groups = read_groups(schema, mapper, parser)
    notices += table.notices
    if parser.assumption and schema.counter is None:
        notices.append(f"{table.source}: {parser.assumption}")
    for group in groups if parser.is_naive else ():
        drops = -np.diff(group.seconds) if group.seconds is not None else np.zeros(0)
        if (drops > 0).sum() == 1 and len(drops) > 1 and _DST_STEP_S[0] <= drops.max() <= _DST_STEP_S[1]:
            location = f"{table.source}, line {group.lines[drops.argmax() + 1]}"
            notices.append(f"{location}: the time decreases; if daylight saving ends here, add --timezone")
            break
    return groups


def _check_mapping(source: str, mapper: SeriesMapper, has_series: bool) -> list[str]:
    mapper.check_rules_used()
    unknown = list(mapper.unknown)
    if not has_series and unknown:
        hint = mapper.format_hint(unknown[0])
        raise InputError(f"{source}: no mote is named in {format_list(unknown)}; for each, {hint}")
    if not has_series:
        raise InputError(f"{source}: no numeric series remains")
    notices = []
    if unknown:
        notices.append(f"{source}: skipped series that name no mote: {format_list(unknown)}; see --series")
    if mapper.inferred:
        name, (mote, sensor) = next(iter(mapper.inferred.items()))
        suffix = f", and {len(mapper.inferred) - 1:,} more similarly" * (len(mapper.inferred) > 1)
        target = f"{sensor or 'a sensor'} of mote {format_value(mote)}"
        notices.append(f"{source}: {format_value(name)} is read as {target}{suffix}")
    return notices


def _assign_sensor_name(source: str, groups: list[SeriesGroup], requested: frozenset[str]) -> list[str]:
    sensors = {sensor for group in groups for _, sensor in group.targets}
    if UNNAMED not in sensors:
        return []
    missing = sorted(requested - sensors)
    if missing[1:]:
        cause = f"{source} names no sensor, and the query reads {format_list(missing)}"
        raise InputError(f"{cause}; select one with --series {format_value(f'*=:{missing[0]}')}")
    name = missing[0] if missing else "value"
    for group in groups:
        group.targets = [(mote, sensor or name) for mote, sensor in group.targets]
    return [f"{source} names no sensor; its values are taken as {name}"] * (name != "value")


def _check_units(source: str, groups: list[SeriesGroup]) -> list[str]:
    by_sensor: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for group in groups:
        for (mote, sensor), unit in group.units.items():
            example = f"{format_value(unit)} for mote {format_value(mote)}"
            by_sensor[sensor].setdefault(_UNIT_AFFIXES.sub("", unit), example)
    return [
        f"{source}: the headings give {sensor or 'the readings'} in different units "
        f"({', '.join(units.values())}); nothing is converted, so a result over these motes mixes them"
        for sensor, units in by_sensor.items()
        if len(units) > 1
    ]


def _require_sensors(
    source: str, sql: str, network: Network, requested: frozenset[str], names: frozenset[str]
) -> None:
    """Raise InputError if `sql` does not compile with `names`. Some sensors exist regardless of the log."""
    try:
        compile_query(sql, network, sensors=names)
    except InputError as error:
        rule = f"{min(names - requested, default='COLUMN')}=:{min(requested - names)}"
        advice = f"--series renames one, as in --series {format_value(rule)}"
        error.args = (f"{error}\n{source} has {format_list(sorted(names))}; {advice}",)
        raise


def _should_use_counter(source: str, groups: list[SeriesGroup], notices: list[str]) -> bool:
    """Return whether to derive rounds from the counter. A shared counter is exact, so it is preferred."""
    has_counters = all(group.counters is not None for group in groups)
    if not all(group.seconds is not None for group in groups):
        if not has_counters:
            raise InputError(f"{source}: some rows have only a counter, and others only a time")
        return True
    reason = find_counter_problem(groups) if has_counters else None
    if reason:
        notices.append(f"{source}: {reason}, so rounds are derived from the timestamps")
    return has_counters and not reason


def _make_series(rounds: Ints, values: Floats, hold: int = 1) -> RecordedSeries:
    return RecordedSeries(array("q", rounds.tobytes()), array("d", values.tobytes()), hold)


def _index_by_counter(groups: list[SeriesGroup], notices: list[str]) -> dict[Target, RecordedSeries]:
    by_target: dict[Target, RecordedSeries] = {}
    for group, (rounds, values) in zip(groups, assign_rounds(groups, notices), strict=True):
        shared = array("q", rounds.tobytes())
        for target, column in zip(group.targets, values.T, strict=True):
            if target not in by_target:
                by_target[target] = RecordedSeries(shared, array("d", column.tobytes()))
                continue
            merged = np.concatenate((by_target[target].rounds, rounds))
            order = np.argsort(merged)
            if not np.diff(merged[order]).all():
                cause = f"{target[1]} of mote {format_value(target[0])} is given twice for one epoch"
                raise InputError(f"{group.schema.table.source}: {cause}")
            merged_values = np.concatenate((by_target[target].values, column))
            by_target[target] = _make_series(merged[order], merged_values[order])
    return by_target


def _index_by_time(
    source: str, groups: list[SeriesGroup], period_ms: int | None, notices: list[str]
) -> dict[Target, RecordedSeries]:
    parts: defaultdict[Target, list[tuple[Floats, Floats, bool]]] = defaultdict(list)
    timestamps = [group.seconds for group in groups if group.seconds is not None]
    for group, seconds in zip(groups, timestamps, strict=True):
        sampled = not group.schema.changes_only
        for target, values in zip(group.targets, group.values.T, strict=True):
            # An empty cell is not a sample, but `unavailable` is a state change.
            valid = ~np.isnan(values) if sampled else np.ones(len(values), dtype=bool)
            if valid.any():
                parts[target].append((seconds if valid.all() else seconds[valid], values[valid], sampled))
    start_s = min(seconds.min() for seconds in timestamps)
    span_s = max(seconds.max() for seconds in timestamps) - start_s
    period_s = period_ms / 1000 if period_ms else get_median_step_s(timestamps) or span_s + 1
    if span_s / period_s >= MAX_ROUNDS:
        raise InputError(f"{source}: the timestamps span {span_s:g} s; check that they have one unit")
    by_target, dropped, max_hold = {}, 0, 1
    for target, chunks in parts.items():
        sampled = chunks[0][2]
        seconds = np.concatenate([chunk[0] for chunk in chunks])
        values = np.concatenate([chunk[1] for chunk in chunks])
        resampled = resample_series(seconds - start_s, values, period_s, sampled)
        hold = resampled.hold if sampled else MAX_ROUNDS
        by_target[target] = _make_series(resampled.rounds, resampled.values, hold)
        dropped, max_hold = dropped + resampled.dropped_count, max(max_hold, resampled.hold)
    basis = "the query's period" if period_ms else "the log's median interval, as the query has no period"
    notices.append(f"{source}: the times span {span_s:,.0f} s, binned in rounds of {period_s:g} s ({basis})")
    if dropped:
        notices.append(f"{source}: each round takes its latest value, which discards {dropped:,} others")
    if max_hold > 1:
        notices.append(f"{source} is slower than the query, so a value is held for up to {max_hold:,} rounds")
    return by_target


def _check_coverage(
    source: str, network: Network, names: frozenset[str], by_target: dict[Target, RecordedSeries], rounds: int
) -> list[str]:
    """Return notices about motes, sensors and rounds whose readings will unexpectedly be NULL."""
    covered: defaultdict[Target, int] = defaultdict(int)
    for target, series in by_target.items():
        lengths = np.minimum(np.diff(series.rounds, append=rounds), series.hold)
        covered[target] = int(lengths[~np.isnan(series.values)].sum())
    notices = []
    logged = {mote for mote, _ in by_target}
    if missing := [mote.id for mote in network.motes if mote.id not in logged]:
        notices.append(f"{source} has no rows for mote {format_list(missing)}; the readings are NULL")
    if empty := sorted(names - {sensor for (_, sensor), count in covered.items() if count}):
        notices.append(f"{source} has no values for {format_list(empty)}")
    counts = [count for count in covered.values() if count]
    if counts and (coverage := sum(counts) / len(counts) / rounds) <= SPARSE_COVERAGE:
        notices.append(f"{source}: a sensor has a value in only {coverage:.0%} of {rounds:,} rounds")
    return notices
