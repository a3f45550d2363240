"""Downsample query results and battery reports over a period, for charts."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from controller.daemon.views import schemas
from controller.daemon.views.column_metadata import ResultSchema
from controller.daemon.views.mote_names import MoteNames
from controller.store.reader import StoreReader
from controller.store.rollups import SPANS_MS, Period
from controller.store.summary import COUNT, MAX, MIN, SUM, Key, Summary

_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 14_400, 21_600, 43_200)
"""Step sizes that suit a time axis. Longer steps are multiples of a day."""
_DAY_MS = 86_400_000
_MAX_DECODED_BYTES = 4_000_000
"""Limit on the raw results decoded for one chart. Above it, the step is at least a rollup span."""
MAX_VALUES = 1_000_000
"""Limit on series times points times columns in one history."""
_MEAN_DIGITS = 7
"""Significant digits of a mean. Motes compute in single precision."""


def choose_step_ms(period: Period, points: int) -> int:
    """Return the shortest step for which `period` overlaps at most `points` steps, aligned to 1970."""
    since_ms, last_ms = period.since_ms, max(period.since_ms, period.until_ms - 1)
    days = -(-(last_ms - since_ms + 1) // (max(points - 1, 1) * _DAY_MS))
    steps_ms = (*(1000 * step_s for step_s in _STEPS_S), max(days - 1, 1) * _DAY_MS)
    return next((ms for ms in steps_ms if last_ms // ms - since_ms // ms < points), days * _DAY_MS)


def build_history(
    reader: StoreReader,
    query: schemas.Query,
    schema: ResultSchema,
    names: MoteNames,
    period: Period,
    points: int,
    series: slice,
    address: int | None,
) -> schemas.History:
    """Build the history of `query`. With `address`, keep only series whose key includes that mote."""
    step_ms, steps = _read_steps(reader, query, schema, period, points)
    layout, summaries = schema.layout, list(steps.values())
    named_keys = {
        key: layout.map_motes(key, names.get_name)
        for key in {key for summary in summaries for key in summary.keys}
        if address is None or address in layout.get_motes(key)
    }
    keys = sorted(named_keys, key=lambda key: _make_sort_key(named_keys[key]))
    page = keys[series][: max(1, MAX_VALUES // max(1, len(steps) * len(schema.layout.values)))]
    stats = _stack_stats(summaries, page, len(schema.layout.values))
    with np.errstate(invalid="ignore"):
        means = stats[..., SUM] / stats[..., COUNT]
    return schemas.History(
        query=query.id,
        since_ms=period.since_ms or min(steps, default=period.until_ms),
        until_ms=period.until_ms,
        step_ms=step_ms,
        columns=list(schema.columns),
        time_ms=list(steps),
        rounds=[summary.rounds for summary in summaries],
        partial_rounds=[summary.partial_rounds for summary in summaries],
        missing=[list(map(names.get_name, summary.missing)) for summary in summaries],
        truncated=any(summary.truncated for summary in summaries),
        series_total=len(keys),
        series=[
            schemas.Series(
                key=list(named_keys[key]),
                address=key[0] if schema.mote_column is not None and isinstance(key[0], int) else None,
                values={
                    schema.columns[index].name: schemas.Curve.model_construct(
                        mean=_to_list(means[row, column], _round_mean),
                        min=_to_list(stats[row, column, :, MIN]),
                        max=_to_list(stats[row, column, :, MAX]),
                    )
                    for column, index in enumerate(schema.layout.values)
                },
            )
            for row, key in enumerate(page)
        ],
    )


def build_battery_history(
    reports: Sequence[tuple[int, float, float | None]], capacity_j: float, points: int
) -> list[schemas.BatteryPoint]:
    """Downsample `reports` to at most `points` by keeping the last report of each step."""
    if len(reports) > points:
        step_ms = choose_step_ms(Period(reports[0][0], reports[-1][0] + 1), points)
        reports = list({report[0] // step_ms: report for report in reports}.values())
    return [
        schemas.BatteryPoint(
            time_ms=time_ms, remaining_j=remaining_j, level=min(remaining_j / capacity_j, 1.0), gauge=gauge
        )
        for time_ms, remaining_j, gauge in reports
    ]


def _read_steps(
    reader: StoreReader, query: schemas.Query, schema: ResultSchema, period: Period, points: int
) -> tuple[int, dict[int, Summary]]:
    if not (extent := reader.read_extent(query.id, period)):
        return query.period_ms or 1, {}
    first, last = extent
    epochs = last.epoch - first.epoch + 1
    covered = Period(min(first.time_ms, last.time_ms), max(first.time_ms, last.time_ms) + 1)
    interval_ms = query.interval_ms or query.period_ms or 1
    rounds = epochs * (query.period_ms or 1) // interval_ms + 1
    too_large = rounds * max(len(first.rows), len(last.rows)) > _MAX_DECODED_BYTES
    if rounds <= points + 1 and not too_large:
        per_round = reader.read_summaries(query.id, schema.layout, period, 1)
        if len(per_round) <= points:
            gaps_ms = sorted(later - earlier for earlier, later in pairwise(per_round))
            return gaps_ms[(len(gaps_ms) - 1) // 2] if gaps_ms else interval_ms, per_round
    step_ms = max(choose_step_ms(covered, points), SPANS_MS[0] * too_large)
    until_ms = covered.until_ms + -covered.until_ms % step_ms
    aligned = Period(covered.since_ms - covered.since_ms % step_ms, until_ms)
    return step_ms, reader.read_summaries(query.id, schema.layout, aligned, step_ms)


def _stack_stats(summaries: Sequence[Summary], keys: Sequence[Key], columns: int) -> NDArray[np.float64]:
    """Return an array indexed by key, column, step and statistic, with NaN where there is no data."""
    rows = {key: row for row, key in enumerate(keys)}
    stats = np.full((len(keys), columns, len(summaries), MAX + 1), np.nan)
    for step, summary in enumerate(summaries):
        matches = [index for index, key in enumerate(summary.keys) if key in rows]
        stats[[rows[summary.keys[index]] for index in matches], :, step] = summary.stats[matches]
    return stats


def _round_mean(value: float) -> float:
    return value if value.is_integer() else float(f"{value:.{_MEAN_DIGITS}g}")


def _to_list(values: NDArray[np.float64], convert: Callable[[float], float] = float) -> list[float | None]:
    return [convert(value) if value == value else None for value in values.tolist()]


def _make_sort_key(key: Key) -> list[tuple[int, float | str]]:
    """Order NULL first, then numbers, then text. Ids that consist of digits sort as numbers."""
    cells = (int(v) if isinstance(v, str) and v.isdecimal() and len(v) < 20 else v for v in key)
    return [(0, 0) if cell is None else (1 + isinstance(cell, str), cell) for cell in cells]
