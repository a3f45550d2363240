"""Stored summaries of results, which make long charts fast and index the results by time.

Rollups cover the results up to a rowid. Readers add the newer results, so each round counts once.
A revision deletes a result and adds a newer one. Since a minimum cannot be subtracted, the rollups that
counted the deleted result are marked as stale. Readers recompute them until `roll_up_batch` rebuilds them.
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby, islice, tee
from typing import NamedTuple

from controller.store.name_history import NameHistory
from controller.store.results import StoredResult
from controller.store.summary import SeriesLayout, Summary

SPANS_MS = (600_000, 7_200_000, 86_400_000)
"""Each span divides the next. A chart point merges at most 12 rollups, for steps of up to 12 days."""

IN_RANGE = "query = ? AND epoch BETWEEN ? AND ? AND time_ms >= ? AND time_ms < ?"

_BATCH_BYTES = 500_000
"""Size limit of a batch of results. It bounds memory use and how long other threads wait."""
_ROW_OVERHEAD_BYTES = 100
_STALE_BATCH_SIZE = 48
"""Stale rollups that are rebuilt in one transaction."""


class Period(NamedTuple):
    """The half-open time interval [`since_ms`, `until_ms`)."""

    since_ms: int = 0
    until_ms: int = 2**62


class _Checkpoint(NamedTuple):
    rowid: int
    keys: dict[str, list[int]]
    """The key columns of each query's rollups, by query id."""

    def matches_layout(self, query: int, layout: SeriesLayout) -> bool:
        return tuple(self.keys.get(str(query), layout.keys)) == layout.keys


class _QueryRollups:
    """Reads one query's rollups, and recomputes those that contain a time of `stale_times_ms`."""

    def __init__(
        self, database: sqlite3.Connection, query: int, layout: SeriesLayout, stale_times_ms: Iterable[int]
    ) -> None:
        self._database, self._query, self._layout = database, query, layout
        self._names, self._last_rowid = NameHistory.read(database, query), _read_checkpoint(database).rowid
        self.stale = {(span_ms, ms - ms % span_ms) for ms in stale_times_ms for span_ms in SPANS_MS}
        """The span and the start time of each stale rollup."""
        self.recomputed: dict[tuple[int, int], Summary] = {}
        """Those of `stale` that were read and still have results."""

    def iter_summaries(self, span_ms: int, period: Period) -> Iterator[tuple[int, Summary]]:
        for time_ms, summary in _read_rollups(self._database, self._query, self._layout, span_ms, period):
            if (span_ms, time_ms) not in self.stale:
                yield time_ms, summary
            elif parts := self._read_parts(span_ms, Period(time_ms, time_ms + span_ms), summary):
                self.recomputed[span_ms, time_ms] = Summary.merge(parts)
                yield time_ms, self.recomputed[span_ms, time_ms]

    def _read_parts(self, span_ms: int, period: Period, stale: Summary) -> list[Summary]:
        """Return the summaries whose merge replaces `stale`: of the next shorter span, or of results."""
        if level := SPANS_MS.index(span_ms):
            return [summary for _, summary in self.iter_summaries(SPANS_MS[level - 1], period)]
        cursor = self._database.execute(
            f"SELECT * FROM results WHERE {IN_RANGE} AND +rowid <= ?",
            (self._query, stale.first_epoch, stale.last_epoch, *period, self._last_rowid),
        )
        parts = []
        while batch := read_batch(cursor):
            parts.append(Summary.from_results(batch, self._layout, self._names))
        return parts


def read_batch(rows: Iterable[tuple[object, ...]]) -> list[StoredResult]:
    """Read results from the cursor `rows` until they exceed `_BATCH_BYTES`."""
    batch, size = [], 0
    for result in map(StoredResult._make, rows):
        batch.append(result)
        if (size := size + len(result.rows) + _ROW_OVERHEAD_BYTES) > _BATCH_BYTES:
            break
    return batch


def mark_stale(database: sqlite3.Connection, rounds: Iterable[tuple[int, int]]) -> None:
    """Call before replacing the results of `rounds`, which are pairs of query id and epoch.

    Results beyond the checkpoint are marked too, since another thread may be adding them to the rollups.
    A repeated mark gets a new rowid, so it outlasts a rebuild that is in progress.
    """
    database.executemany(
        f"REPLACE INTO stale_rollups SELECT query, time_ms - time_ms % {SPANS_MS[0]} FROM results"
        " WHERE query = ? AND epoch = ?",
        rounds,
    )


def roll_up_batch(database: sqlite3.Connection, layouts: Mapping[int, SeriesLayout]) -> bool:
    """Rebuild one batch of stale rollups, or add one of new results. Return True if more may remain."""
    checkpoint = _read_checkpoint(database)
    if not all(checkpoint.matches_layout(query, layout) for query, layout in layouts.items()):
        with database:
            database.execute("DELETE FROM rollups")
            _write_checkpoint(database, _Checkpoint(0, {}))
        return True
    return _rebuild_stale(database, layouts) or _add_new_results(database, layouts, checkpoint)


def _rebuild_stale(database: sqlite3.Connection, layouts: Mapping[int, SeriesLayout]) -> bool:
    sql = f"SELECT rowid, query, time_ms FROM stale_rollups ORDER BY query, time_ms LIMIT {_STALE_BATCH_SIZE}"
    marks = database.execute(sql).fetchall()
    if not marks or (query := marks[0][1]) not in layouts:
        return False
    times_ms = {rowid: time_ms for rowid, mark_query, time_ms in marks if mark_query == query}
    stored = _QueryRollups(database, query, layouts[query], times_ms.values())
    for span_ms, time_ms in stored.stale:
        if span_ms == SPANS_MS[-1]:  # Reading the longest span recomputes the shorter ones within it.
            list(stored.iter_summaries(span_ms, Period(time_ms, time_ms + 1)))
    rows = [(query, *key, *summary.to_row()) for key, summary in stored.recomputed.items()]
    with database:
        sql = "DELETE FROM rollups WHERE query = ? AND span_ms = ? AND time_ms = ?"
        database.executemany(sql, ((query, *key) for key in stored.stale))
        database.executemany("INSERT INTO rollups VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        database.executemany("DELETE FROM stale_rollups WHERE rowid = ?", zip(times_ms))
    return True


def _add_new_results(
    database: sqlite3.Connection, layouts: Mapping[int, SeriesLayout], checkpoint: _Checkpoint
) -> bool:
    sql = "SELECT rowid, * FROM results WHERE rowid > ? ORDER BY rowid"
    with closing(database.execute(sql, (checkpoint.rowid,))) as cursor:
        rows_with_ids, rows_for_batch = tee(cursor)  # One statement, since a revision changes the rowid.
        batch = read_batch(row[1:] for row in rows_for_batch)
        if not batch or any(result.query not in layouts for result in batch):  # A query was just added.
            return False
        last_rowid = max(row[0] for row in islice(rows_with_ids, len(batch)))
    rounds: dict[tuple[int, int], list[StoredResult]] = defaultdict(list)
    for result in batch:
        rounds[result.query, result.time_ms - result.time_ms % SPANS_MS[0]].append(result)
    partials: dict[tuple[int, int, int], list[Summary]] = defaultdict(list)
    names = {query: NameHistory.read(database, query) for query in {result.query for result in batch}}
    for (query, time_ms), results in rounds.items():
        summary = Summary.from_results(results, layouts[query], names[query])
        checkpoint.keys[str(query)] = list(layouts[query].keys)
        for span_ms in SPANS_MS:
            partials[query, span_ms, time_ms - time_ms % span_ms].append(summary)
    rows = []
    for (query, span_ms, time_ms), new in partials.items():
        stored = _read_rollups(database, query, layouts[query], span_ms, Period(time_ms, time_ms + 1))
        merged = Summary.merge([*(summary for _, summary in stored), *new])
        rows.append((query, span_ms, time_ms, *merged.to_row()))
    with database:
        database.executemany("REPLACE INTO rollups VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        _write_checkpoint(database, checkpoint._replace(rowid=last_rowid))
    return True


def delete_results(database: sqlite3.Connection, rowids: Iterable[tuple[int]]) -> None:
    """Delete the results at `rowids`. SQLite reuses the highest free rowids, so rewind the checkpoint."""
    with database:
        database.executemany("DELETE FROM results WHERE rowid = ?", rowids)
        checkpoint = _read_checkpoint(database)
        max_rowid = database.execute("SELECT MAX(rowid) FROM results").fetchone()[0] or 0
        if max_rowid < checkpoint.rowid:
            _write_checkpoint(database, checkpoint._replace(rowid=max_rowid))


def find_epochs(database: sqlite3.Connection, query: int, period: Period) -> tuple[int, int]:
    """Return an epoch range that covers `period`. After a backward clock step it includes other results."""
    span_ms = SPANS_MS[0 if period.until_ms - period.since_ms < SPANS_MS[-1] else 1]
    first, last = database.execute(
        """SELECT MIN(first_epoch), MAX(last_epoch) FROM (
               SELECT first_epoch, last_epoch FROM rollups
               WHERE query = :query AND span_ms = :span_ms
                   AND time_ms > :since_ms - :span_ms AND time_ms < :until_ms
               UNION ALL
               SELECT epoch, epoch FROM results NOT INDEXED
               WHERE rowid > :rowid AND query = :query AND time_ms >= :since_ms AND time_ms < :until_ms)""",
        {"query": query, "span_ms": span_ms, "rowid": _read_checkpoint(database).rowid, **period._asdict()},
    ).fetchone()
    return (0, -1) if first is None else (first, last)


def read_summaries(
    database: sqlite3.Connection, query: int, layout: SeriesLayout, period: Period, step_ms: int
) -> dict[int, Summary]:
    """Return a summary for each step that has results, keyed by the step's start time.

    Call it in a transaction. The bounds of `period` must be multiples of `step_ms`.
    """
    checkpoint, names = _read_checkpoint(database), NameHistory.read(database, query)
    span_ms = max((span_ms for span_ms in SPANS_MS if step_ms % span_ms == 0), default=0)
    summaries: dict[int, Summary] = {}
    if span_ms and checkpoint.matches_layout(query, layout):
        marks = database.execute("SELECT time_ms FROM stale_rollups WHERE query = ?", (query,))
        stored = _QueryRollups(database, query, layout, (ms for (ms,) in marks)).iter_summaries(
            span_ms, period
        )
        for step, group in groupby(stored, lambda entry: entry[0] // step_ms):
            summaries[step * step_ms] = Summary.merge([summary for _, summary in group])
        cursor = database.execute(
            "SELECT * FROM results NOT INDEXED"
            " WHERE rowid > ? AND query = ? AND time_ms >= ? AND time_ms < ?",
            (checkpoint.rowid, query, *period),
        )
    else:
        epochs = find_epochs(database, query, period)
        cursor = database.execute(f"SELECT * FROM results WHERE {IN_RANGE}", (query, *epochs, *period))
    while batch := read_batch(cursor):
        for step, results in groupby(batch, lambda result: result.time_ms // step_ms):
            summary = Summary.from_results(list(results), layout, names)
            previous = summaries.get(step * step_ms)
            summaries[step * step_ms] = Summary.merge([previous, summary]) if previous else summary
    return dict(sorted(summaries.items()))


def _read_rollups(
    database: sqlite3.Connection, query: int, layout: SeriesLayout, span_ms: int, period: Period
) -> Iterator[tuple[int, Summary]]:
    for time_ms, first_epoch, last_epoch, head, stats in database.execute(
        "SELECT time_ms, first_epoch, last_epoch, head, figures FROM rollups"
        " WHERE query = ? AND span_ms = ? AND time_ms >= ? AND time_ms < ? ORDER BY time_ms",
        (query, span_ms, *period),
    ):
        yield time_ms, Summary.from_row(first_epoch, last_epoch, head, stats, layout)


def _read_checkpoint(database: sqlite3.Connection) -> _Checkpoint:
    stored = database.execute("SELECT json FROM state WHERE name = 'rollups'").fetchall()
    return _Checkpoint(**json.loads(stored[0][0])) if stored else _Checkpoint(0, {})


def _write_checkpoint(database: sqlite3.Connection, checkpoint: _Checkpoint) -> None:
    database.execute("REPLACE INTO state VALUES ('rollups', ?)", (json.dumps(checkpoint._asdict()),))
