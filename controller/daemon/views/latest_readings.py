"""The latest value of each series. Provisional answers count, so a missing mote delays no series.

A revision is never the latest value.
"""

import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from controller.control import Answer
from controller.control.model.mote import Mote
from controller.daemon.views import schemas
from controller.daemon.views.column_metadata import ResultSchema
from controller.network.model import NodeId
from controller.store.name_history import NameHistory
from controller.store.summary import MAX_SERIES, Key

_MAX_AGE_INTERVALS = 3
"""The number of its query's intervals for which a reading counts as current."""
_MIN_EXPIRY_MS = 5000


Row = tuple[schemas.Value, ...]
MoteLookup = Callable[[NodeId], Mote | None]
"""Finds a mote by its current name, as listed in `Answer.missing`."""


class Reading(NamedTuple):
    """The latest row of a series."""

    epoch: int
    time_ms: int
    row: Row
    complete: bool
    """True if no mote that contributes to the row is missing."""
    single_row: bool
    """True if the series has ever been the only row of a complete answer."""


@dataclass
class _QueryReadings:
    answer: Answer
    readings: dict[Key, Reading] = field(default_factory=dict)
    """Ordered from least to most recently updated."""
    deltas: dict[Key, dict[int, tuple[int, schemas.Value]]] = field(default_factory=dict)
    """By key of `readings` and index of a DELTA column: the epoch and the value of its last change."""

    def record_deltas(self, key: Key, epoch: int, row: Row, schema: ResultSchema) -> None:
        for index, value in enumerate(row):
            if schema.is_delta[index] and value is not None:
                changes = self.deltas.setdefault(key, {})
                if index not in changes or epoch >= changes[index][0]:
                    changes[index] = epoch, value

    def apply_deltas(self, key: Key, row: Row) -> Row:
        """Return `row` with each DELTA column set to the value of its last change."""
        if not (changes := self.deltas.get(key)):
            return row
        return tuple(changes[index][1] if index in changes else value for index, value in enumerate(row))

    def remove_series(self, key: Key) -> None:
        del self.readings[key]
        self.deltas.pop(key, None)


def get_expiry_ms(query: schemas.Query) -> int | None:
    """Return the age at which a reading of `query` becomes stale, or None if it has not run."""
    return query.silence_ms and max(_MAX_AGE_INTERVALS * query.silence_ms, _MIN_EXPIRY_MS)


class LatestReadings:
    """The newest row of each series of each query. Thread-safe. Keys identify motes by address."""

    def __init__(self) -> None:
        self._queries: dict[int, _QueryReadings] = {}
        self._lock = threading.Lock()

    def add(self, answer: Answer, schema: ResultSchema, names: NameHistory, find_mote: MoteLookup) -> None:
        """Update the series from `answer`. A late answer never overwrites a newer reading."""
        with self._lock:
            latest = self._queries.setdefault(answer.query, _QueryReadings(answer))
            if answer.epoch >= latest.answer.epoch:
                latest.answer = answer
            readings, incomplete = latest.readings, _find_incomplete(answer, schema, find_mote)
            single_row = len(answer.rows) == 1 and answer.sources >= answer.expected
            rows, unchanged = _get_keyed_rows(answer, schema, names), {}
            if any(schema.is_delta) and incomplete is not None:
                for key, reading in readings.items():
                    if key not in rows and _stringify_key(key) not in incomplete:
                        unchanged[key] = reading.row
            for key, row in {**unchanged, **rows}.items():
                if row and key in rows and any(schema.is_delta):
                    latest.record_deltas(key, answer.epoch, row, schema)
                if row and (key not in readings or answer.epoch >= readings[key].epoch):
                    previous = readings.pop(key, None)
                    complete = schema.mote_column is not None or (
                        incomplete is not None and _stringify_key(key) not in incomplete
                    )
                    was_single = single_row or bool(previous and previous.single_row)
                    current = latest.apply_deltas(key, row)
                    readings[key] = Reading(answer.epoch, answer.time_ms, current, complete, was_single)
            while len(readings) > MAX_SERIES:
                latest.remove_series(next(iter(readings)))

    def add_revision(self, answer: Answer, schema: ResultSchema, names: NameHistory) -> None:
        """Record the late changes of DELTA columns. They show once a fresh answer reports no later one."""
        with self._lock:
            if any(schema.is_delta) and (latest := self._queries.get(answer.query)):
                for key, row in _get_keyed_rows(answer, schema, names).items():
                    if row and key in latest.readings:
                        latest.record_deltas(key, answer.epoch, row, schema)

    def get_answer(self, query_id: int) -> Answer | None:
        with self._lock:
            return self._queries[query_id].answer if query_id in self._queries else None

    def get_readings(self, query_id: int) -> dict[Key, Reading]:
        with self._lock:
            latest = self._queries.get(query_id)
            return dict(latest.readings) if latest else {}

    def retain_motes(self, query_id: int, schema: ResultSchema, addresses: Collection[int]) -> None:
        """Drop the series of all motes that are not in `addresses`."""
        layout = schema.layout
        with self._lock:
            readings = self._queries[query_id].readings if layout.motes and query_id in self._queries else {}
            for key in list(readings):
                if any(mote is not None and mote not in addresses for mote in layout.get_motes(key)):
                    self._queries[query_id].remove_series(key)

    def remove_query(self, query_id: int) -> None:
        with self._lock:
            self._queries.pop(query_id, None)


def _stringify_key(key: Key) -> tuple[str, ...]:
    """Convert `key` to text, since an attribute is text on all motes if it is text on any."""
    return tuple(map(str, key))


def _find_incomplete(
    answer: Answer, schema: ResultSchema, find_mote: MoteLookup
) -> set[tuple[str, ...]] | None:
    """Return the keys of the series that lack a mote, or None if they cannot be determined."""
    is_partial = answer.sources < answer.expected
    if is_partial and not answer.missing:
        return None
    if schema.mote_column is not None:
        return {_stringify_key((mote.address,)) for mote in map(find_mote, answer.missing) if mote}
    if not is_partial:
        return set()
    keys = []
    for mote in map(find_mote, answer.missing):
        if not (schema.key_attributes and mote):
            return None
        keys.append(tuple(map(mote.node.attributes.get, schema.key_attributes)))
    rounded = any(isinstance(cell, float) for key in keys for cell in key)  # Motes round to float32.
    return None if rounded else set(map(_stringify_key, keys))


def _get_keyed_rows(answer: Answer, schema: ResultSchema, names: NameHistory) -> dict[Key, Row | None]:
    """Return the row of each series in `answer`, or None if its key has several rows."""
    rows: dict[Key, Row | None] = {}
    resolve = partial(names.resolve_name, epoch=answer.epoch)
    for row in filter(schema.layout.matches_row, answer.rows):
        key = schema.layout.map_motes(tuple(row[index] for index in schema.layout.keys), resolve)
        rows[key] = None if key in rows else row
    return rows
