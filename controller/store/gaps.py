"""The table `gaps`, which lists the readings that are permanently missing."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from controller.control import Gap
from controller.control.model.records import GapCause
from controller.store.rollups import Period


class StoredGap(NamedTuple):
    """A row of `gaps`. Bounds are inclusive."""

    query: int
    address: int
    cause: GapCause
    first_epoch: int
    last_epoch: int
    first_ms: int
    last_ms: int


class GapFilter(NamedTuple):
    """Selects the gaps that overlap `period` and end after `after_epoch`. None matches every value."""

    query: int | None = None
    address: int | None = None
    after_epoch: int | None = None
    period: Period = Period()


def write_gaps(database: sqlite3.Connection, gaps: Iterable[Gap]) -> None:
    """Store each gap, merged with those of its query, mote and cause that it overlaps or adjoins."""
    condition = "query = ? AND address = ? AND cause = ? AND last_epoch >= ? AND first_epoch <= ?"
    for gap in gaps:
        key = gap.query, gap.address, gap.cause
        parameters = *key, gap.first_epoch - gap.stride, gap.last_epoch + gap.stride
        rows = database.execute(f"SELECT * FROM gaps WHERE {condition}", parameters)
        spans: list[Gap | StoredGap] = [gap, *map(StoredGap._make, rows)]
        first_epoch, first_ms = min((span.first_epoch, span.first_ms) for span in spans)
        last_epoch, last_ms = max((span.last_epoch, span.last_ms) for span in spans)
        database.execute(f"DELETE FROM gaps WHERE {condition}", parameters)
        merged = StoredGap(*key, first_epoch, last_epoch, first_ms, last_ms)
        database.execute("INSERT INTO gaps VALUES (?, ?, ?, ?, ?, ?, ?)", merged)


def read_gaps(database: sqlite3.Connection, selection: GapFilter, limit: int, offset: int) -> list[StoredGap]:
    """Return gaps in the order of their start times. A `limit` of -1 returns all."""
    rows = database.execute(
        """SELECT * FROM gaps
           WHERE (?1 IS NULL OR query = ?1) AND (?2 IS NULL OR address = ?2)
               AND (?3 IS NULL OR last_epoch > ?3) AND last_ms >= ?4 AND first_ms < ?5
           ORDER BY first_ms, query, address, cause LIMIT ?6 OFFSET ?7""",
        (selection.query, selection.address, selection.after_epoch, *selection.period, limit, offset),
    )
    return list(map(StoredGap._make, rows))
