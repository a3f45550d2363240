"""Remove rows logged before the logger's clock was set, which would move round 0 decades earlier."""

from dataclasses import replace

import numpy as np

from controller.log_import.series_reader import SeriesGroup
from controller.network.ids import format_list

YEAR_S = 365 * 86_400
CLOCK_EPOCHS_S = (-2_208_988_800, 0, 315_532_800, 946_684_800)
"""Clock values at power-on: 1900 (NTP), 1970 (Unix), 1980 (GPS, FAT) and 2000 (MicroPython, RTCs)."""
MAX_OUTLIER_RATIO = 1 / 4
"""Size relative to the main segment above which a segment is kept, unless it is at a clock epoch."""

_ZONE_MARGIN_S = 2 * 86_400


def drop_timestamp_outliers(groups: list[SeriesGroup], notices: list[str]) -> list[SeriesGroup]:
    """Split the log at gaps of over a year, and drop the segments that an unset clock explains."""
    timestamps = [group.seconds for group in groups if group.seconds is not None]
    times = np.sort(np.concatenate(timestamps))
    offsets = np.flatnonzero(np.diff(times, prepend=-np.inf) > YEAR_S)
    starts, counts = times[offsets], np.diff(offsets, append=len(times))
    age_s = starts[:, None] - np.array(CLOCK_EPOCHS_S)
    unset = ((age_s > -_ZONE_MARGIN_S) & (age_s < YEAR_S)).any(axis=1)
    main = np.lexsort((counts, ~unset))[-1]
    outliers = (unset & ~unset[main]) | (counts <= MAX_OUTLIER_RATIO * counts[main])
    if not outliers.any():
        return groups
    result: list[SeriesGroup] = []
    lines: dict[str, list[int]] = {}
    for group, seconds in zip(groups, timestamps, strict=True):
        valid = ~outliers[np.searchsorted(starts, seconds, side="right") - 1]
        if not valid.all():
            lines.setdefault(group.schema.table.source, []).extend(group.lines[~valid].tolist())
        if valid.any():
            counters = None if group.counters is None else group.counters[valid]
            rows = replace(group, lines=group.lines[valid], values=group.values[valid])
            result.append(replace(rows, counters=counters, seconds=seconds[valid]))
    for source, numbers in lines.items():
        notices.append(
            f"{source}: skipped line{'s' * (len(numbers) > 1)} {format_list(sorted(numbers))}, dated over a "
            "year from the rest of the log, as by a clock that was not set"
        )
    return result
