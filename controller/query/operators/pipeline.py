"""A vertex under construction: its steps, and its deferred filters and columns.

Deferring them lets an outer query's predicates and projections be pushed down to the source.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from controller.query.errors import QueryError
from controller.query.operators.stage import OperatorStep
from controller.query.semantics import expressions
from controller.query.semantics.expressions import Expr, Kind, find_ops, make_column, make_constant
from controller.query.semantics.sensor_table import Source
from controller.query.semantics.timing import SampleTiming
from controller.query.semantics.top_k import TopK
from controller.query.semantics.window_functions import compute_lookback, split_into_panes
from protocol.machine import MAX_STACK
from protocol.operators import EVENT, EVERY, MAP, MAP_GROUPS, SCAN, SKIP, SORT, STORE


def strip_lookups(expr: Expr) -> Expr:
    return strip_lookups(expr.args[0]) if expr.op == "lookup" else expr


def unwrap_table(expr: Expr) -> Expr:
    """Remove the "table" wrappers from `expr`, which must read a single table."""
    return expressions.rewrite_expr(expr, lambda node: node.args[0] if node.op == "table" else None)


def get_column_kinds(exprs: Iterable[Expr]) -> tuple[Kind, ...]:
    """Return the kind of each distinct column reference in `exprs`."""
    return tuple(expr.type.kind for expr in dict.fromkeys(exprs) if expr.op == "column")


@dataclass(frozen=True)
class Pipeline:
    """The rows of a vertex under construction.

    `filters` and `columns` read the output row of `steps`, which has `width` values.
    """

    name: str
    timing: SampleTiming
    steps: tuple[OperatorStep, ...]
    sources: tuple[Source, ...] = ()
    """The motes that each run it. Empty unless it is a leaf."""
    width: int = 0
    rows: int = 1
    """Maximum row count at one host."""
    filters: tuple[Expr, ...] = ()
    columns: tuple[Expr, ...] = ()
    combined: bool = False
    """Whether a row may derive from more than one mote."""
    gathers: bool = False
    """Whether it needs complete operands at one host, which the planner should choose."""
    pairs: int = 0
    """Number of row pairs that its join evaluates."""
    keys: tuple[Kind, ...] = ()
    """The kinds of the leading columns, which identify a group across rounds."""
    lookback: int = 0
    """Number of earlier rounds that affect its rows."""
    filters_motes: bool = False
    """Whether a condition on fixed columns could exclude a mote, even if it excludes none now."""

    @property
    def total_rows(self) -> int:
        return self.rows * max(1, len(self.sources))

    @property
    def lacks_samples(self) -> bool:
        """Whether its rows exist only once per slide, so that a window cannot read every sample."""
        timing = self.timing
        if not self.rows or timing.result_rounds == timing.sample_rounds:
            return False
        if self.sources:
            return OperatorStep(EVERY, timing.result_rounds) in self.steps
        return timing.sample_rounds % timing.stride != 0

    def can_store(self, reader_timing: SampleTiming) -> bool:
        """Return whether its rows can fill a storage point. Combined rows arrive only once per stride."""
        needs_source = self.timing.result_rounds % self.timing.stride or reader_timing.event
        return bool(self.sources) or not (self.rows and needs_source)

    def add_step(self, step: OperatorStep) -> "Pipeline":
        return replace(self, steps=(*self.steps, step))

    def with_columns(self, columns: Iterable[Expr]) -> "Pipeline":
        return replace(self, columns=tuple(columns))

    def add_filters(self, conditions: Iterable[Expr]) -> "Pipeline":
        """Add `conditions` as filters, and drop the sources whose fixed attributes cannot satisfy them."""
        filters = expressions.split_conjuncts(*conditions)
        deferred = (expr for expr in filters if not (expr.fixed and self.sources))
        pipeline = replace(self, filters=(*self.filters, *deferred))
        if not self.sources:
            return pipeline
        filters = [expr for expr in filters if "fixed" in expr.ops or expressions.is_never_true(expr)]
        sources = tuple(source for source in self.sources if source.may_satisfy(filters))
        if sources:
            return replace(pipeline, sources=sources, filters_motes=self.filters_motes or bool(filters))
        null_row = OperatorStep(MAP, 1, outputs=(make_constant(None),) * self.width)
        return replace(pipeline, sources=(), steps=(*NO_ROWS, null_row), rows=0)

    def emit_row(self) -> "Pipeline":
        """Emit steps for the deferred filters and columns. The row then holds `columns`, in order."""
        pipeline = self
        if streams := find_ops((*self.filters, *self.columns), *expressions.STREAMS):
            pipeline = self._feed_streams(streams)
        pipeline = pipeline._add_interval(pipeline.timing.result_rounds)
        if pipeline.timing.event and pipeline.sources and all(step.kind != EVENT for step in pipeline.steps):
            name, rounds = pipeline.timing.event
            pipeline = pipeline.add_step(OperatorStep(EVENT, rounds, name.encode()))
        columns = pipeline.columns
        row = tuple(make_column(i, expr.type) for i, expr in enumerate(columns) if expr.op != "command")
        identity = [("column", index) for index in range(pipeline.width)]
        if pipeline.filters or [(expr.op, expr.value) for expr in columns] != identity:
            pipeline = replace(pipeline._add_map(1, pipeline.filters, pipeline.columns), keys=())
        return replace(pipeline, width=len(row), filters=(), columns=row)

    def emit_readings(self) -> "Pipeline":
        """Like `emit_row`, but fixed columns remain plan-time constants and are not stored in the row."""
        varying = list(dict.fromkeys(expr for expr in self.columns if not (expr.fixed and self.sources)))
        pipeline = self.with_columns(varying).emit_row()
        mapping = dict(zip(varying, pipeline.columns, strict=True))
        return pipeline.with_columns(mapping.get(expr, expr) for expr in self.columns)

    def store_rows(self, name: str, size: int, reader_timing: SampleTiming) -> "Pipeline":
        pipeline = self.emit_readings()
        step = OperatorStep(STORE, size, stored_kinds=get_column_kinds(pipeline.columns))
        lookback = pipeline.lookback + size * pipeline.timing.result_rounds - 1
        pipeline = replace(pipeline.add_step(step), name=name, timing=reader_timing, lookback=lookback)
        return replace(pipeline, rows=size if self.rows else 0, keys=())

    def take_top(self, top_k: TopK) -> "Pipeline":
        """Sort the rows at each host, and keep the first `top_k.rows`."""
        pipeline = self.emit_row()
        pipeline = pipeline.add_step(OperatorStep(SORT, top_k.rows, top_k.encode_order(pipeline.width)))
        return replace(pipeline, rows=min(pipeline.rows, top_k.rows))

    def skip_rows(self, rows: int) -> "Pipeline":
        remaining = min(self.rows, max(1, self.rows - rows))
        return replace(self.add_step(OperatorStep(SKIP, rows)), rows=remaining) if rows else self

    def _add_map(self, interval: int, filters: tuple[Expr, ...], outputs: tuple[Expr, ...]) -> "Pipeline":
        stateful = find_ops(outputs, *expressions.STATEFUL)
        by_group = self.keys and not self.sources
        if not stateful or (self.rows <= 1 and not by_group):
            return self.add_step(OperatorStep(MAP, interval, filters=filters, outputs=outputs))
        if not by_group:
            assert stateful[0].span
            reason = "this function needs one row per mote or per group, and here a round may have more"
            raise QueryError(reason, stateful[0].span)
        number = interval * MAX_STACK + len(self.keys)
        return self.add_step(OperatorStep(MAP_GROUPS, number, b"", filters, outputs, stored_kinds=self.keys))

    def _add_interval(self, interval: int) -> "Pipeline":
        implied = 1 if self.sources else self.timing.stride  # Only leaves run between strides.
        return self.add_step(OperatorStep(EVERY, interval)) if interval > implied else self

    def _feed_streams(self, streams: list[Expr]) -> "Pipeline":
        """Evaluate `streams` before any filter can drop the row."""
        timing = self.timing
        if self.lacks_samples and streams[0].span:
            raise QueryError("with a slide above 1, this can only read a mote's own samples", streams[0].span)
        paned = (split_into_panes(stream, timing.result_rounds // timing.sample_rounds) for stream in streams)
        outputs = (*(make_column(index, expressions.ANY) for index in range(self.width)), *paned)
        pipeline = self._add_interval(timing.sample_rounds)._add_map(timing.sample_rounds, (), outputs)
        lookback = self.lookback + max(map(compute_lookback, streams)) * timing.sample_rounds
        mapping = {stream: make_column(i, stream.type) for i, stream in enumerate(streams, self.width)}
        filters = tuple(expressions.rewrite_all(self.filters, mapping.get))
        columns = tuple(expressions.rewrite_all(self.columns, mapping.get))
        return replace(pipeline, width=len(outputs), filters=filters, columns=columns, lookback=lookback)


NO_ROWS = (OperatorStep(SCAN, 0),)


def scan_sources(name: str, sources: Sequence[Source], timing: SampleTiming) -> Pipeline:
    rows = min(1, len(sources))
    return Pipeline(name, timing, (OperatorStep(SCAN, rows),), tuple(sources), rows=rows)
