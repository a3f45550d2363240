"""Delete data that has expired both by the wall clock and by the daemon's uptime since it was stored.

The wall clock can be wrong by years. So only uptime, measured on the monotonic clock, ages data: neither
a clock step nor downtime does.
"""

import sqlite3

from controller.store import rollups
from controller.store.rollups import Period

_CLOCK_STEP_MS = 10_000
"""The clock has stepped if it gains this much on the elapsed time, or goes back this far."""
_MARGIN_MS = 3_600_000
"""Margin around an uptime interval. Rounds arrive late, and a crash loses the interval's end."""
_DELETE_BATCH_SIZE = 1000
_TIME_BOUNDS = {
    "rollups": ("time_ms", "time_ms + span_ms - 1"),
    "gaps": ("first_ms", "last_ms"),
    **dict.fromkeys(("energy", "events", "plans"), ("time_ms", "time_ms")),
}
"""By table: the SQL expressions for a row's first and last millisecond."""


class UptimeLog:
    """Records in the table `uptime` the intervals in which the daemon ran without a clock step."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._next_id: int = database.execute("SELECT COALESCE(MAX(id), 0) + 1 FROM uptime").fetchone()[0]
        self._unsaved: list[tuple[int, int, int]] = []
        """The id, start and end of each unsaved interval. The last one is still open."""
        self._monotonic_ms = 0.0

    def record_time(self, clock_ms: int, monotonic_ms: float) -> bool:
        """Record a sample of both clocks. Return True if it starts a new interval."""
        elapsed_ms, self._monotonic_ms = monotonic_ms - self._monotonic_ms, monotonic_ms
        if self._unsaved:
            row_id, from_ms, to_ms = self._unsaved[-1]
            if -_CLOCK_STEP_MS < clock_ms - to_ms < elapsed_ms + _CLOCK_STEP_MS:
                self._unsaved[-1] = row_id, from_ms, max(to_ms, clock_ms)
                return False
        self._unsaved.append((self._next_id, clock_ms, clock_ms))
        self._next_id += 1
        return True

    def save(self) -> None:
        with self._database as database:
            database.executemany("REPLACE INTO uptime VALUES (?, ?, ?)", self._unsaved)
        del self._unsaved[:-1]


def find_expired_periods(database: sqlite3.Connection, now_ms: int, retention_ms: int) -> list[Period]:
    """Return the expired periods, except times that the clock showed in the last `retention_ms` of uptime."""
    remaining_ms, recent = retention_ms, []
    for from_ms, to_ms in database.execute("SELECT from_ms, to_ms FROM uptime ORDER BY id DESC").fetchall():
        if to_ms - from_ms >= remaining_ms:
            cutoff_ms = min(to_ms - remaining_ms, now_ms - retention_ms)
            break
        remaining_ms -= to_ms - from_ms
        recent.append((from_ms, to_ms))
    else:
        return []
    periods, since_ms = [], 0
    for from_ms, to_ms in sorted(interval for interval in recent if interval[0] < cutoff_ms):
        periods.append(Period(since_ms, from_ms - _MARGIN_MS))
        since_ms = max(since_ms, to_ms + _MARGIN_MS)
    return [period for period in (*periods, Period(since_ms, cutoff_ms)) if period.since_ms < period.until_ms]


def prune_batch(database: sqlite3.Connection, period: Period) -> bool:
    """Delete one batch of rows in `period`. Return True if more may remain.

    Rows are selected before the write transaction, so the event loop never waits for a scan.
    """
    for (query,) in database.execute("SELECT id FROM queries").fetchall():
        rowids = database.execute(
            f"SELECT rowid FROM results WHERE {rollups.IN_RANGE} LIMIT ?",
            (query, *rollups.find_epochs(database, query, period), *period, _DELETE_BATCH_SIZE),
        ).fetchall()
        if rowids:
            rollups.delete_results(database, rowids)
            return True
    for table, (start, end) in _TIME_BOUNDS.items():
        sql = f"SELECT rowid FROM {table} WHERE {start} >= ? AND {end} < ? LIMIT {_DELETE_BATCH_SIZE}"
        if rowids := database.execute(sql, period).fetchall():
            with database:
                database.executemany(f"DELETE FROM {table} WHERE rowid = ?", rowids)
            return True
    return False
