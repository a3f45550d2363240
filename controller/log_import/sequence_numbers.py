"""Map a log's sequence numbers to rounds. The counter may be shared or per mote, and may restart."""

import numpy as np

from controller.arrays import Floats, Ints
from controller.files.text import format_value
from controller.files.timestamps.parser import MIN_UNIX_TIME
from controller.log_import.schema_detection import SHARED_COUNTERS
from controller.log_import.series_reader import SeriesGroup
from controller.network.ids import format_list

RESTART_THRESHOLD = 4
"""After a reboot a counter is 0 or 1, or slightly higher if the first packets were lost."""


def find_counter_problem(groups: list[SeriesGroup]) -> str | None:
    """Return why the timestamps show the counters to be unusable, or None if they are usable."""
    timed = [(g.counters, g.seconds, g) for g in groups if g.counters is not None and g.seconds is not None]
    steps = []
    for counters, seconds, group in timed:
        order = np.lexsort((counters, seconds))
        counts, times = counters[order], seconds[order]
        increments = np.diff(counts)
        if ((increments < 0) & (counts[1:] <= np.maximum(counts[:-1] // 2, RESTART_THRESHOLD - 1))).any():
            return f"the counter of mote {format_value(group.targets[0][0])} restarts"
        if len(_find_conflicts(group, counters)):
            return f"mote {format_value(group.targets[0][0])} has different readings for one counter value"
        steps.append((np.diff(times) / np.maximum(increments, 1))[increments > 0])
    if len({group.targets[0][0] for *_, group in timed}) < 2:
        return None
    counts = np.concatenate([counters for counters, _, _ in timed])
    times = np.concatenate([seconds for _, seconds, _ in timed])
    order = np.lexsort((times, counts))
    skews = np.diff(times[order])[np.diff(counts[order]) == 0]
    step = np.median(np.concatenate(steps)) if any(map(len, steps)) else np.inf
    # Timestamps that do not advance between counts, such as dates, are too coarse to compare.
    if step and (not len(skews) or np.median(skews) > step):
        return "the motes do not share their counter"
    return None


def assign_rounds(groups: list[SeriesGroup], notices: list[str]) -> list[tuple[Ints, Floats]]:
    """Return the ascending rounds of each group, and its row of values for each round."""
    table = groups[0].schema.table
    name = table.names[groups[0].schema.counter or 0]
    subject = f"{table.source}: {name}"
    raw = [group.counters for group in groups if group.counters is not None]
    counters = [_unwrap_counter(group, item) for group, item in zip(groups, raw, strict=True)]
    if restarted := [g.targets[0][0] for g, a, b in zip(groups, raw, counters, strict=True) if a is not b]:
        effect = "without timestamps, its rows continue in the next round"
        notices.append(f"{subject} restarts for mote {format_list(restarted)}; {effect}")
    same_table = all(group.schema.table is table for group in groups)
    if same_table and name not in SHARED_COUNTERS and (aligned := _align_counters(groups, counters)):
        counters, reason = aligned
        notices.append(f"{subject} {reason}, so rounds are derived from the row order")
    first = min(item.min() for item in counters)
    results, dropped = [], []
    for group, counts in zip(groups, counters, strict=True):
        indices = _deduplicate_rows(group, counts)
        results.append((counts[indices] - first, group.values[indices]))
        dropped += np.delete(group.lines, indices).tolist()
    if dropped:
        notices.append(f"{table.source}: dropped duplicate rows ({len(dropped):,}, from line {min(dropped)})")
    steps = np.concatenate([np.diff(rounds) for rounds, _ in results])
    if len(steps) and (step := int(np.quantile(steps, 0.5, method="lower"))) > 1:
        notices.append(f"{subject} increases in steps of about {step:,}, so the rounds in between are NULL")
    return results


def _unwrap_counter(group: SeriesGroup, counters: Ints) -> Ints:
    """Make `counters` continue across restarts. Return the same array if it is at most out of order."""
    drops = np.flatnonzero(np.diff(counters) < 0) + 1
    restarts = drops[counters[drops] < RESTART_THRESHOLD]
    mostly_rising = 2 * len(drops) <= len(counters) - 1
    if group.seconds is not None or not len(restarts) or not mostly_rising:
        return counters
    has_gap = np.diff(np.sort(counters)).max() > len(counters)
    if not (has_gap or len(_find_conflicts(group, counters))):
        return counters
    shifts = np.zeros_like(counters)
    shifts[restarts] = counters[restarts - 1] + 1 - counters[restarts]
    return counters + np.cumsum(shifts)


def _align_counters(groups: list[SeriesGroup], counters: list[Ints]) -> tuple[list[Ints], str] | None:
    """Align per-mote or global counters by arrival order. Return them with the reason, or else None."""
    if len({group.targets[0][0] for group in groups}) < 2 or any((np.diff(c) < 0).any() for c in counters):
        return None
    order = np.argsort(np.concatenate([group.lines for group in groups]))
    owners = np.repeat(np.arange(len(groups)), list(map(len, counters)))[order]
    counts = np.concatenate(counters)[order]
    switches = np.diff(owners) != 0
    steps = np.concatenate([np.diff(sequence) for sequence in counters])
    if 2 * switches.sum() <= len(switches) or not len(steps):
        return None
    sweeps = np.empty(len(order), dtype=np.int64)
    sweeps[order] = _number_sweeps(owners.tolist())
    by_group = np.split(sweeps, np.cumsum(list(map(len, counters)))[:-1])
    if (np.diff(counts) > 0).all():
        return by_group, "numbers the rows of all motes together"
    if np.median(np.abs(np.diff(counts)[switches])) > np.median(steps):
        shifted = [values - values[0] + sweep[0] for values, sweep in zip(counters, by_group, strict=True)]
        return shifted, "is a per-mote counter"
    return None


def _number_sweeps(owners: list[int]) -> list[int]:
    """Return the sweep number of each row. A new sweep starts when a mote in `owners` recurs."""
    sweeps, sweep = [], 0
    seen: set[int] = set()
    for owner in owners:
        if owner in seen:
            sweep, seen = sweep + 1, set()
        seen.add(owner)
        sweeps.append(sweep)
    return sweeps


def _find_conflicts(group: SeriesGroup, counters: Ints) -> Ints:
    """Return row pairs with equal counters and different readings. Duplicates differ only in their time."""
    order = np.argsort(counters, kind="stable")
    repeats = np.flatnonzero(np.diff(counters[order]) == 0)
    pairs = np.column_stack((order[repeats], order[repeats + 1]))
    if not len(pairs):
        return pairs
    values = group.values
    measured = values[:, ~(values >= MIN_UNIX_TIME).all(axis=0)] if values.shape[1] > 1 else values
    earlier, later = measured[pairs[:, 0]], measured[pairs[:, 1]]
    return np.asarray(pairs[((later != earlier) & ~(np.isnan(later) & np.isnan(earlier))).any(axis=1)])


def _deduplicate_rows(group: SeriesGroup, counters: Ints) -> Ints:
    """Return the index of the first row for each counter value. Raise InputError on a conflict."""
    if len(conflicts := _find_conflicts(group, counters)):
        earlier, later = conflicts[conflicts[:, 1].argmin()]
        count = (counters if group.counters is None else group.counters)[later]
        cause = f"mote {format_value(group.targets[0][0])} has other readings for epoch {count}"
        raise group.schema.table.make_error(group.lines[later], f"{cause} on line {group.lines[earlier]}")
    return np.unique(counters, return_index=True)[1]
