"""Resample the timestamps of a log to the rounds of a query."""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Ints

MIN_PHASE_COHERENCE = 0.8
"""Mean resultant length of a series' phases above which it is periodic: jitter of 0.1 periods."""
MAX_PHASE_LEAD = 0.05
"""Fraction of a period by which a series may lead the log's first row and start in the same round."""
STEP_TOLERANCE = 0.02
"""Approximate relative lag of a logger that waits a full period after each sample."""


class ResampledSeries(NamedTuple):
    """One series, with its latest value in each round that has any."""

    rounds: Ints
    values: Floats
    hold: int
    """The typical number of rounds between consecutive values."""
    dropped_count: int
    """The number of values that were replaced by a later one in the same round."""


def get_median_step_s(series: list[Floats]) -> float | None:
    """Return the median interval between consecutive rows of a series; None if there is no interval."""
    steps = np.concatenate([np.diff(np.unique(seconds)) for seconds in series])
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else None


def resample_series(seconds: Floats, values: Floats, period_s: float, sampled: bool) -> ResampledSeries:
    """Resample `values` at `seconds` since the log's first row. Unless `sampled`, rows are state changes."""
    order = np.argsort(seconds, kind="stable")
    periods, values = np.round(seconds[order] / period_s, 6), values[order]
    step = (get_median_step_s([periods]) or 1) if sampled else 1
    phase = np.exp(2j * np.pi * periods).mean()
    if sampled and step > 1 / 2 and abs(phase) > MIN_PHASE_COHERENCE:
        # Put the round boundary half a period from the series' phase, so that jitter never crosses it.
        offset = (np.angle(phase) / math.tau + MAX_PHASE_LEAD) % 1 - MAX_PHASE_LEAD
        rounds = np.maximum(np.rint(periods - offset), 0).astype(np.int64)
    else:
        rounds = np.floor(periods).astype(np.int64)
    latest = np.append(np.diff(rounds) > 0, True)
    hold = max(math.ceil(step * (1 - STEP_TOLERANCE)), 1)
    return ResampledSeries(rounds[latest], values[latest], hold, int((~latest).sum()))
