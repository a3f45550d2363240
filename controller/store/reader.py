"""Read the database from any thread, concurrently with the event loop's writes."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from controller.control import Answer, Event
from controller.network.model import NodeId
from controller.store import gaps, rollups
from controller.store.results import StoredResult
from controller.store.rollups import Period
from controller.store.summary import SeriesLayout, Summary

ALL_TIME = Period()


class StoreReader:
    """Reads the database. No transaction outlives a call, since that would grow the write-ahead log."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read_results(
        self, query: int, after: int | None, limit: int, period: Period = ALL_TIME
    ) -> list[Answer]:
        """Return results in order: the first after epoch `after` or in `period`, or else the newest."""
        newest = after is None and not period.since_ms
        with self._open_transaction() as database:
            rows = database.execute(
                f"SELECT * FROM results WHERE {rollups.IN_RANGE} ORDER BY epoch {'DESC' * newest} LIMIT ?",
                (query, *_find_epochs(database, query, after, period), *period, limit),
            ).fetchall()
        return [StoredResult(*row).to_answer() for row in (reversed(rows) if newest else rows)]

    def read_last_unrevised(self, query: int) -> Answer | None:
        sql = "SELECT * FROM results WHERE query = ? AND revision = 0 ORDER BY epoch DESC LIMIT 1"
        with self._open_transaction() as database:
            row = database.execute(sql, (query,)).fetchone()
        return StoredResult(*row).to_answer() if row else None

    def read_revisions(self, query: int, after: int | None, limit: int) -> list[Answer]:
        """Return revised results by ascending revision: the first above `after`, or else the newest."""
        newest = after is None
        with self._open_transaction() as database:
            rows = database.execute(
                "SELECT * FROM results WHERE query = ? AND revision > ? AND revision > 0"
                f" ORDER BY revision {'DESC' * newest} LIMIT ?",
                (query, after or 0, limit),
            ).fetchall()
        return [StoredResult(*row).to_answer() for row in (reversed(rows) if newest else rows)]

    def read_last_revisions(self) -> dict[int, int]:
        """Return the highest stored revision of each query that has one, by query id."""
        subquery = "SELECT MAX(revision) FROM results WHERE query = queries.id AND revision > 0"
        with self._open_transaction() as database:
            rows = database.execute(f"SELECT id, ({subquery}) FROM queries ORDER BY id")
            return {query: revision for query, revision in rows if revision}

    def read_gaps(self, selection: gaps.GapFilter, limit: int, offset: int) -> list[gaps.StoredGap]:
        with self._open_transaction() as database:
            return gaps.read_gaps(database, selection, limit, offset)

    def iter_batches(
        self, query: int, after: int | None = None, period: Period = ALL_TIME
    ) -> Iterator[list[StoredResult]]:
        """Yield, in order, the results that were stored when the first batch was requested."""
        with self._open_transaction() as database:
            first, last = _find_epochs(database, query, after, period)
        while True:
            with self._open_transaction() as database:
                sql = f"SELECT * FROM results WHERE {rollups.IN_RANGE} ORDER BY epoch"
                batch = rollups.read_batch(database.execute(sql, (query, first, last, *period)))
            if not batch:
                return
            first = batch[-1].epoch + 1
            yield batch

    def read_extent(self, query: int, period: Period) -> tuple[StoredResult, StoredResult] | None:
        """Return the first and the last result in `period`, or None if there is none."""
        sql = f"SELECT * FROM results WHERE {rollups.IN_RANGE} ORDER BY epoch {{}} LIMIT 1"
        with self._open_transaction() as database:
            values = (query, *_find_epochs(database, query, None, period), *period)
            first, last = (
                database.execute(sql.format(order), values).fetchone() for order in ("ASC", "DESC")
            )
        return (StoredResult(*first), StoredResult(*last)) if first else None

    def read_summaries(
        self, query: int, layout: SeriesLayout, period: Period, step_ms: int
    ) -> dict[int, Summary]:
        with self._open_transaction() as database:
            return rollups.read_summaries(database, query, layout, period, step_ms)

    def read_battery_reports(self, address: int, period: Period) -> list[tuple[int, float, float | None]]:
        """Return (time_ms, remaining_j, gauge level) for each report of the mote at `address`."""
        with self._open_transaction() as database:
            return database.execute(
                "SELECT time_ms, remaining_j, level FROM energy"
                " WHERE address = ? AND time_ms >= ? AND time_ms < ? ORDER BY time_ms",
                (address, *period),
            ).fetchall()

    def read_mote_names(self) -> dict[int, NodeId]:
        """Return the last name of each address, including those of forgotten motes."""
        with self._open_transaction() as database:
            return dict(database.execute("SELECT address, id FROM motes"))

    def read_events(self, limit: int, period: Period = ALL_TIME, address: int | None = None) -> list[Event]:
        """Return the newest `limit` events, oldest first."""
        with self._open_transaction() as database:
            rows = database.execute(
                "SELECT time_ms, kind, text, node FROM events WHERE time_ms >= ?1 AND time_ms < ?2"
                " AND (?3 IS NULL OR address = ?3) ORDER BY id DESC LIMIT ?4",
                (*period, address, limit),
            ).fetchall()
        return [Event(*row) for row in reversed(rows)]

    @contextmanager
    def _open_transaction(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self._path)) as database:
            database.execute("BEGIN")
            yield database


def _find_epochs(
    database: sqlite3.Connection, query: int, after: int | None, period: Period
) -> tuple[int, int]:
    if period == ALL_TIME:
        newest = database.execute("SELECT MAX(epoch) FROM results WHERE query = ?", (query,)).fetchone()[0]
        first, last = 0, -1 if newest is None else newest
    else:
        first, last = rollups.find_epochs(database, query, period)
    return first if after is None else max(first, after + 1), last
