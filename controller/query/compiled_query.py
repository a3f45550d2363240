"""A compiled query, and the decoding of its answers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from controller.network.model import NodeId
from controller.query.codegen.programs import Programs
from controller.query.operators.selectivity import PPM, LeafStatistics, get_selectivity_key
from controller.query.operators.stage import Stage
from controller.query.parsing.nodes import Value
from controller.query.semantics.metadata import Lineage
from controller.query.semantics.pinned_schema import PinnedSchema
from controller.query.semantics.top_k import SortKey
from controller.query.semantics.value_decoding import ColumnDecoder
from protocol.operand import OperandMetadata

_DecodedRow = tuple[tuple[Value, ...], list[Any]]
"""The decoded values and the raw values of one row."""


@dataclass(frozen=True, eq=False)
class Query(Programs):
    """A compiled query: the motes' programs, their timing, and the decoders for its answers.

    If `selects` is False, only `text` and `definitions` are meaningful.
    """

    text: str = ""
    definitions: tuple[str, ...] = ()
    """The texts of all definitions that exist after this query's CREATE and DROP statements."""
    selects: bool = False
    explain: bool = False
    columns: tuple[str, ...] = ()
    lineage: Lineage = field(default_factory=Lineage)
    """The metadata of `columns`."""
    period_ms: int | None = None
    """The round period. None with LIFETIME, or with ONCE and no SAMPLE PERIOD."""
    lifetime_ms: int | None = None
    duration_ms: int | None = None
    once: bool = False
    answer_rounds: int = 1
    """Rounds per answer: `stride`, or a multiple of it if a window reads combined rows."""
    implied_batch: int = 1
    """The value of `batch` without REPORT EVERY. Exceeds 1 if a window's slide allows batching."""
    expected: int = 0
    """Number of sources in a complete answer."""
    lookback: int = 0
    """Number of later rounds whose answers are affected when one round lacks a source."""
    sensors: frozenset[str] = frozenset()
    built_ins: frozenset[str] = frozenset()
    """The built-in columns that it reads, which an attribute of the same name would shadow."""
    star: tuple[str, ...] = ()
    """The expansion of `*` over `sensors`, if the query uses it."""
    pinned_schema: PinnedSchema = field(default_factory=PinnedSchema)
    notices: tuple[str, ...] = ()
    bases: tuple[NodeId, ...] = ()
    order: tuple[SortKey, ...] = ()
    decoders: Mapping[int, ColumnDecoder] = field(default_factory=dict)
    """One per value in the root's rows: those of `columns`, then the hidden columns of `order`."""

    @property
    def includes_all_motes(self) -> bool:
        """Whether any mote would be a source, regardless of its attributes."""
        return any(not leaf.filters_motes for leaf in self._leaves.values())

    def has_answer(self, round: int) -> bool:
        """Return whether the job's `round` has an answer. In other rounds the root only updates windows."""
        return round % self.answer_rounds == self.answer_rounds - 1

    def read(self, operand: bytes) -> tuple[list[tuple[Value, ...]], int, bool]:
        """Decode the root's `operand` to (sorted rows, source count, truncated). Raises FormatError."""
        metadata = OperandMetadata()
        rows = [
            (tuple(map(ColumnDecoder.decode, self.decoders.values(), row)), row)
            for row in metadata.decode([operand], len(self.decoders))
        ]
        if len(rows) > 1:
            rows.sort(key=lambda pair: [_get_default_sort_key(value) for value in pair[0]])
            for key in reversed(self.order):
                rows = self._sort_rows(rows, key)
        return [decoded[: len(self.columns)] for decoded, _ in rows], metadata.sources, metadata.truncated

    def _sort_rows(self, rows: list[_DecodedRow], key: SortKey) -> list[_DecodedRow]:
        index, decoder, reverse = key.column, self.decoders[key.column], key.descending
        nulls = [pair for pair in rows if pair[0][index] is None]
        non_nulls = [pair for pair in rows if pair[0][index] is not None]
        non_nulls.sort(key=lambda row: decoder.get_sort_key(row[1][index], row[0][index]), reverse=reverse)
        return non_nulls + nulls if key.nulls_last else nulls + non_nulls

    def record_senders(self, senders: Collection[NodeId]) -> None:
        """Record the sources that sent a row in a round that allows silence. Call once per such round."""
        for name, leaf in self._leaves.items():
            self._statistics[name].add_counts(len(leaf.motes), len(leaf.motes.intersection(senders)))

    def update_observed(self, operand: bytes, observed: Mapping[str, int] | None = None) -> dict[str, int]:
        """Return `observed`, updated with sizes from the root's `operand` and with selectivities.

        Call once per answer. The result differs from `observed` only if replanning is worthwhile.
        """
        metadata = OperandMetadata()
        metadata.decode([operand], len(self.decoders))
        result = dict(observed or {})
        monitored = [name for name, program in self.programs.items() if program.stage.monitored]
        # A partial answer underestimates the sizes, unless it is partial because of truncation.
        is_reliable = metadata.sources >= self.expected or metadata.truncated
        if metadata.peak and (is_reliable or result.keys() & monitored):
            result |= {name: max(result.get(name, 0), metadata.peak - 1) for name in monitored}
        if self.heartbeat:  # Otherwise every source always sends, with or without a row.
            for name in self._leaves:
                estimate = result.get(get_selectivity_key(name), self.get_selectivity(name) * PPM) / PPM
                if ppm := self._statistics[name].revise_ppm(estimate):
                    result[get_selectivity_key(name)] = ppm
        return result

    @cached_property
    def _statistics(self) -> dict[str, LeafStatistics]:
        return {name: LeafStatistics() for name in self._leaves}

    @cached_property
    def _leaves(self) -> dict[str, Stage]:
        return {name: program.stage for name, program in self.programs.items() if program.stage.sources}


def _get_default_sort_key(value: Value) -> tuple[int, float | str]:
    return (0, 0) if value is None else (1 + isinstance(value, str), value)
