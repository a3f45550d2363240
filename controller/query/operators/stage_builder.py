"""Turn pipelines into vertices, and decide their candidate hosts and row capacities."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from controller.network.model import NodeId
from controller.planning.problem import DistributedValue
from controller.query.operators.pipeline import Pipeline
from controller.query.operators.stage import MAX_ANSWER_ROWS, OperatorStep, Stage
from controller.query.semantics.compilation_state import CompilationState
from controller.query.semantics.expressions import Expr, Type, make_column, make_constant
from controller.query.semantics.timing import SampleTiming
from controller.query.semantics.top_k import TopK
from protocol import operators
from protocol.frames import get_payload_bytes
from protocol.groups import KEY, PERCENTILE

MAX_PAIRS_EVALUATED = 10_000
MAX_PAIRS_BUFFERED = 500
"""A join above these limits needs too much time or heap for a mote, and runs at the base."""
HEADROOM = 2
"""Capacity of a monitored vertex, as a multiple of its observed row count."""
DEFAULT_FRAME_BYTES = 125
"""Frame size for checking a query without a network."""


GroupBounds = tuple[Mapping[NodeId, Hashable], int]
"""The fixed part of each source's key, and the maximum number of groups that share one."""


def bound_groups(pipeline: Pipeline, keys: Sequence[Expr]) -> GroupBounds:
    fixed = [key for key in keys if key.fixed]
    source_keys = {source.id: source.evaluate_exprs(fixed) for source in pipeline.sources}
    max_groups = 1
    for type in (key.type for key in keys if not key.fixed):
        max_groups *= pipeline.total_rows if type.real or type.limit is None else 2 * type.limit + 2
    return source_keys, max(1, min(max_groups, pipeline.total_rows))


def count_groups(source_keys: Mapping[NodeId, Hashable], rows_per_source: int, rows_per_key: int) -> int:
    return sum(min(count * rows_per_source, rows_per_key) for count in Counter(source_keys.values()).values())


def iter_numbered(name: str) -> Iterator[str]:
    """Yield `name`, `name_2`, `name_3` and so on."""
    return (f"{name}_{number}" if number > 1 else name for number in itertools.count(1))


def _buffers_rows(step: OperatorStep) -> bool:
    if step.kind == operators.GROUP:
        return step.body[0] == KEY or PERCENTILE in step.body
    return step.kind in (operators.STORE, operators.EVERY, operators.SORT, operators.UNIQUE)


class StageBuilder:
    """Builds the vertices of one query, and deduplicates identical ones."""

    def __init__(self, state: CompilationState, observed: Mapping[str, int]) -> None:
        self.state, self.schema, self.observed = state, state.schema, observed
        network = self.schema.network
        self.payload = get_payload_bytes(network.radio.frame_bytes if network else DEFAULT_FRAME_BYTES)
        self.bases = network.bases if network else ()
        self.stages: dict[Hashable, Stage] = {}

    def uses_partial_aggregation(self, pipeline: Pipeline) -> bool:
        """Return whether the sources of `pipeline` send partial results that a later vertex finalises.

        A single mote does too, unless `finalize_at_source` is set: an aggregate then has a row while that
        mote is missing or silent, and a window over it keeps its host as motes join and leave. A point of
        interest always finalises its own result.
        """
        if len(pipeline.sources) != 1:
            return bool(pipeline.sources)
        return pipeline.sources[0].id in self.schema.rows and not self.state.requirements.finalize_at_source

    def _compute_capacity(self, stage: Stage, max_rows: int, min_rows: int = 1) -> int:
        if stage.monitored and stage.id in self.observed:
            size = stage.header_bytes + max(min_rows, HEADROOM * self.observed[stage.id]) * stage.row_bytes
            packets = -(-size // self.payload)
            max_rows = min(max_rows, (packets * self.payload - stage.header_bytes) // stage.row_bytes)
        return min(max_rows, stage.max_rows)

    def _choose_hosts(self, stage: Stage, pairs: int) -> tuple[NodeId, ...] | None:
        if stage.sources:
            return None if len(stage.sources) > 1 else (stage.sources[0].id,)
        if "call" in stage.ops:  # Custom operators are not installed on the controller.
            return tuple(self.schema.rows) or None
        max_pairs = MAX_PAIRS_BUFFERED if any(map(_buffers_rows, stage.steps)) else MAX_PAIRS_EVALUATED
        at_base = pairs > max_pairs or any(operand.overflow for operand in stage.operands)

        at_base |= self.observed.get(stage.id, 0) > stage.max_rows
        at_base |= any(step.kind == operators.MAP_GROUPS for step in stage.steps)
        # At the controller, state over several motes accepts late operands and survives deaths and replans.
        if not self.state.requirements.needs_motes:
            at_base |= any(child.stateful and not child.sources for child in stage.subtree)
        return self.bases if self.schema.network and at_base else None

    def _create_stage(self, pipeline: Pipeline, types: Iterable[Type] | None = None) -> Stage:
        columns = pipeline.columns or [make_constant(0)]  # An empty row has no encoding.
        pipeline = pipeline.with_columns(columns).emit_row()
        types = (expr.type for expr in pipeline.columns) if types is None else types
        used = {stage.id for stage in self.stages.values()}
        id = next(name for name in iter_numbered(pipeline.name) if name not in used)
        stage = Stage(id, pipeline.steps, tuple(types), pipeline.sources)
        lookback = 0 if pipeline.sources else pipeline.lookback
        return replace(stage, filters_motes=pipeline.filters_motes, local_lookback=lookback)

    def _read_stage(self, stage: Stage, timing: SampleTiming) -> Pipeline:
        """Register `stage`, unless an equal one exists, and return a pipeline that reads its rows."""
        ids = tuple(source.id for source in stage.sources)
        key = (stage.steps, ids, stage.hosts, stage.kinds, stage.order, stage.order and stage.merged_rows)
        stage = self.stages.setdefault(key, stage)
        columns = tuple(make_column(index, type) for index, type in enumerate(stage.types))
        steps = (OperatorStep(operators.INPUT, operand=stage),)
        rows = min(stage.overflow, MAX_ANSWER_ROWS) or stage.merged_rows
        return Pipeline("result", timing, steps, (), len(columns), rows, (), columns, combined=True)

    def _end_distributed_stage(self, stage: Stage, pipeline: Pipeline, bounds: GroupBounds) -> Pipeline:
        keys, rows_per_key = bounds
        rows = min(pipeline.rows, rows_per_key, stage.max_rows)
        max_rows = count_groups(keys, rows, rows_per_key)
        merged = self._compute_capacity(stage, max_rows, rows)
        overflow, per_key = max_rows if max_rows > merged == stage.max_rows else 0, min(rows_per_key, merged)
        value = DistributedValue(keys, rows, per_key, stage.row_bytes, stage.header_bytes, self.payload)
        stage = replace(stage, rows=rows, merged_rows=merged, distributed=value, overflow=overflow)
        return self._read_stage(stage, pipeline.timing)

    def end_stage(self, pipeline: Pipeline, host: NodeId | None = None) -> Pipeline:
        """Finish `pipeline` as a vertex, and return a new pipeline that reads its rows."""
        stage = self._create_stage(pipeline)
        if len(pipeline.sources) > 1:
            source_keys = {source.id: source.id for source in pipeline.sources}
            return self._end_distributed_stage(stage, pipeline, (source_keys, pipeline.rows))
        stage = replace(stage, monitored=pipeline.pairs > 1 and pipeline.rows > 1)
        rows = self._compute_capacity(stage, pipeline.rows)
        stage = replace(stage, overflow=pipeline.rows if pipeline.rows > rows == stage.max_rows else 0)
        hosts = self._choose_hosts(stage, pipeline.pairs) if host is None else (host,)
        return self._read_stage(replace(stage, hosts=hosts, rows=rows, merged_rows=rows), pipeline.timing)

    def end_grouped_stage(
        self, pipeline: Pipeline, kinds: bytes, types: Sequence[Type], bounds: GroupBounds, top_k: TopK | None
    ) -> Pipeline:
        """Finish a leaf whose rows are partial aggregate states, which relays merge."""
        stage = replace(self._create_stage(pipeline, types), kinds=kinds)
        if top_k and 0 < top_k.rows <= stage.max_rows:
            return self._end_ranked_stage(stage, pipeline, top_k, kinds.count(KEY))
        return self._end_distributed_stage(replace(stage, monitored=bounds[1] > 1), pipeline, bounds)

    def apply_top_k(self, pipeline: Pipeline, top_k: TopK) -> Pipeline:
        """Keep the `top_k` rows. Each relay drops the rows that can no longer be among them."""
        if len(pipeline.sources) > 1:
            stage = self._create_stage(pipeline.take_top(top_k) if pipeline.rows > top_k.rows else pipeline)
            if top_k.rows <= stage.max_rows:
                return self._end_ranked_stage(stage, pipeline, top_k, len(stage.types))
            pipeline = self.end_stage(pipeline)
        return pipeline.take_top(top_k)

    def _end_ranked_stage(self, stage: Stage, pipeline: Pipeline, top_k: TopK, width: int) -> Pipeline:
        order, rows = top_k.encode_order(width), top_k.rows
        if pipeline.rows > rows and stage.kinds:
            stage = replace(stage, steps=(*stage.steps, OperatorStep(operators.SORT, rows, order)))
        # All sources compete for the same top rows, regardless of their keys.
        single_key = dict.fromkeys(source.id for source in pipeline.sources)
        return self._end_distributed_stage(replace(stage, order=order), pipeline, (single_key, rows))

    def build_root(self, pipeline: Pipeline) -> Stage:
        """Build the vertex at the base, which only finalises what the network has merged."""
        needs_vertex = pipeline.sources or pipeline.gathers
        if needs_vertex or (self.schema.rows and "call" in self._create_stage(pipeline).ops):
            pipeline = self.end_stage(pipeline)
        stage = self._create_stage(replace(pipeline, name="answer"))
        return replace(stage, rows=MAX_ANSWER_ROWS)
