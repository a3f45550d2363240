"""A solar panel's output: half a sine wave from 6:00 to 18:00, and nothing at night. Time 0 is midnight."""

import math

DAY_MS = 86_400_000
_SUNRISE_MS = DAY_MS // 4
_DAYLIGHT_MS = DAY_MS // 2
_STEP_MS = 60_000


def compute_harvest_j(harvest_w: float, start_ms: float, end_ms: float) -> float:
    """Return the energy from `start_ms` to `end_ms` of a panel whose mean over a day is `harvest_w`."""
    return harvest_w * DAY_MS / 1000 * (_count_daily_yields(end_ms) - _count_daily_yields(start_ms))


def _count_daily_yields(time_ms: float) -> float:
    """Return the energy up to `time_ms`, in units of one day's."""
    days, time_of_day_ms = divmod(time_ms, DAY_MS)
    daylight_fraction = min(max((time_of_day_ms - _SUNRISE_MS) / _DAYLIGHT_MS, 0.0), 1.0)
    return days + (1 - math.cos(math.pi * daylight_fraction)) / 2


def estimate_life_days(capacity_j: float, drain_w: float, harvest_w: float) -> float:
    """Return when a battery that is full at time 0 is first empty under the constant load `drain_w`."""
    charge_j = lowest_j = capacity_j
    for time_ms in range(0, 2 * DAY_MS, _STEP_MS):
        net_j = compute_harvest_j(harvest_w, time_ms, time_ms + _STEP_MS) - drain_w * _STEP_MS / 1000
        if charge_j + net_j <= 0:
            return (time_ms - _STEP_MS * charge_j / net_j) / DAY_MS
        charge_j = min(charge_j + net_j, capacity_j)
        lowest_j = min(lowest_j, charge_j)
    # From the second day on, the lowest charge of each day falls by the daily deficit.
    deficit_j = (drain_w - harvest_w) * DAY_MS / 1000
    return 2 + lowest_j / deficit_j if deficit_j > 0 else math.inf
