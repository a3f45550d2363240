"""Summarise many rounds of a query: the count, sum, minimum and maximum of each series and column."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.network.model import NodeId
from controller.store.name_history import Cell, NameHistory
from controller.store.results import StoredResult

MAX_SERIES = 4096
"""Limit per summary. A query that groups by a reading has new keys in every round."""
_CHUNK_BYTES = 50_000
"""JSON decoded at once. It grows 20-fold when decoded, and the process keeps its peak memory."""

COUNT, SUM, MIN, MAX = range(4)
_REDUCERS = (np.add, np.add, np.fmin, np.fmax)

Key = tuple[Cell, ...]


@dataclass(frozen=True)
class SeriesLayout:
    """The indexes of a query's key columns, which identify a series, and of its value columns."""

    keys: tuple[int, ...]
    values: tuple[int, ...]
    motes: tuple[int, ...] = ()
    """The indexes of the key columns that identify motes."""

    def matches_row(self, row: Sequence[object]) -> bool:
        """Return whether `row` has the expected width. The first release could store other widths."""
        return len(row) == len(self.keys) + len(self.values)

    def map_motes(self, key: Key, convert: Callable[[Cell], Cell]) -> Key:
        """Return `key` with `convert` applied to each cell that identifies a mote."""
        cells = zip(self.keys, key, strict=True)
        return tuple(convert(cell) if index in self.motes else cell for index, cell in cells)

    def get_motes(self, key: Key) -> list[Cell]:
        return [cell for index, cell in zip(self.keys, key, strict=True) if index in self.motes]


@dataclass(frozen=True, eq=False)
class Summary:
    """Statistics of each series over a set of rounds. Merging is associative and commutative."""

    keys: list[Key]
    """The key of each series. Motes are identified by address, here and in `missing`."""
    stats: NDArray[np.float64]
    """Indexed by key, value column and statistic. NULL and text are ignored."""
    first_epoch: int
    last_epoch: int
    rounds: int
    partial_rounds: int
    missing: list[NodeId]
    """The motes that are missing from any of the rounds."""
    truncated: bool

    @classmethod
    def from_results(
        cls, results: Sequence[StoredResult], layout: SeriesLayout, names: NameHistory
    ) -> "Summary":
        summaries = []
        for _, group in groupby(results, lambda result: names.get_version(result.epoch)):
            chunks = (cls._from_chunk(chunk, layout) for chunk in _split_chunks(group))
            summary = reduce(lambda left, right: cls.merge([left, right]), chunks)
            summaries.append(summary._resolve_names(layout, names))
        return cls.merge(summaries)

    @classmethod
    def _from_chunk(cls, results: Sequence[StoredResult], layout: SeriesLayout) -> "Summary":
        rows = [row for result in results for row in json.loads(result.rows) if layout.matches_row(row)]
        columns = list(zip(*rows, strict=True)) or [()] * (len(layout.keys) + len(layout.values))
        keys = list(zip(*(columns[index] for index in layout.keys), strict=True)) or [()] * len(rows)
        value_columns = [_to_floats(columns[index]) for index in layout.values]
        values = np.array(value_columns).T.reshape(len(rows), len(layout.values))
        is_finite = np.isfinite(values)
        values = np.where(is_finite, values, np.nan)
        return cls(
            keys,
            np.stack([is_finite, np.where(is_finite, values, 0.0), values, values], axis=-1),
            min(result.epoch for result in results),
            max(result.epoch for result in results),
            len(results),
            sum(result.sources < result.expected for result in results),
            [mote for text in dict.fromkeys(r.missing for r in results) if text for mote in json.loads(text)],
            any(result.truncated for result in results),
        )._merge_duplicates()

    @classmethod
    def merge(cls, summaries: Sequence["Summary"]) -> "Summary":
        if len(summaries) == 1:
            return summaries[0]
        return cls(
            [key for summary in summaries for key in summary.keys],
            np.concatenate([summary.stats for summary in summaries]),
            min(summary.first_epoch for summary in summaries),
            max(summary.last_epoch for summary in summaries),
            sum(summary.rounds for summary in summaries),
            sum(summary.partial_rounds for summary in summaries),
            [mote for summary in summaries for mote in summary.missing],
            any(summary.truncated for summary in summaries),
        )._merge_duplicates()

    def to_row(self) -> tuple[int, int, str, bytes]:
        head = [self.keys, self.rounds, self.partial_rounds, self.missing, self.truncated]
        stats = self.stats.astype("<f8").tobytes()
        return self.first_epoch, self.last_epoch, json.dumps(head, separators=(",", ":")), stats

    @classmethod
    def from_row(
        cls, first_epoch: int, last_epoch: int, head: str, stats: bytes, layout: SeriesLayout
    ) -> "Summary":
        keys, *fields = json.loads(head)
        array = np.frombuffer(stats, "<f8").reshape(len(keys), len(layout.values), len(_REDUCERS))
        return cls(list(map(tuple, keys)), array, first_epoch, last_epoch, *fields)

    def _resolve_names(self, layout: SeriesLayout, names: NameHistory) -> "Summary":
        resolve = partial(names.resolve_name, epoch=self.first_epoch)
        keys = [layout.map_motes(key, resolve) for key in self.keys] if layout.motes else self.keys
        missing = [mote for mote in map(resolve, self.missing) if mote is not None]
        return replace(self, keys=keys, missing=missing)._merge_duplicates()

    def _merge_duplicates(self) -> "Summary":
        """Return a copy in which each key and each missing mote occurs once."""
        indexes = {key: index for index, key in enumerate(dict.fromkeys(self.keys))}
        stats = self.stats
        if len(indexes) < len(self.keys):
            series = np.array(list(map(indexes.__getitem__, self.keys)))
            order = np.argsort(series, kind="stable")
            starts, by_series = np.searchsorted(series[order], np.arange(len(indexes))), stats[order]
            merged = [reducer.reduceat(by_series[..., i], starts) for i, reducer in enumerate(_REDUCERS)]
            stats = np.stack(merged, axis=-1)
        return replace(
            self,
            keys=list(indexes)[:MAX_SERIES],
            stats=stats[:MAX_SERIES],
            missing=list(dict.fromkeys(self.missing)),
            truncated=self.truncated or len(indexes) > MAX_SERIES,
        )


def _split_chunks(results: Iterable[StoredResult]) -> Iterator[list[StoredResult]]:
    chunk: list[StoredResult] = []
    size = 0
    for result in results:
        if chunk and size + len(result.rows) > _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
        chunk.append(result)
        size += len(result.rows)
    yield chunk


def _to_floats(cells: Sequence[Any]) -> NDArray[np.float64]:
    if str in set(map(type, cells)):
        cells = [None if isinstance(cell, str) else cell for cell in cells]
    return np.array(cells, dtype=float)
