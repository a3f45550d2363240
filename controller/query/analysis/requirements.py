"""The analysis pass: determine a SELECT's `Requirements` before any vertex is built.

It binds the terms, and tracks only where each block's rows are and in which rounds they exist.
"""

from contextlib import suppress
from dataclasses import replace

from controller.query import work_budget
from controller.query.analysis.select_visitor import BoundSelect, SelectVisitor
from controller.query.errors import QueryError
from controller.query.operators.joins import push_down_filters
from controller.query.operators.pipeline import Pipeline, unwrap_table
from controller.query.operators.stage import OperatorStep
from controller.query.operators.stage_builder import StageBuilder
from controller.query.parsing.nodes import Name, Select
from controller.query.semantics import expressions
from controller.query.semantics.catalog import Catalog
from controller.query.semantics.compilation_state import CompilationState, Requirements
from controller.query.semantics.expressions import Expr, find_ops, make_column, make_constant, rewrite_all
from controller.query.semantics.functions import AGGREGATES, get_call_name
from controller.query.semantics.sensor_table import SensorSchema, Source
from controller.query.semantics.timing import SampleTiming, Timing
from protocol.operators import EVERY


def _replace_input(node: Expr) -> Expr | None:
    return make_column(0, node.type) if node.op in ("table", "subquery", *AGGREGATES) else None


class _Analyser(SelectVisitor):
    """Its pipelines have no steps except EVERY, and their row counts are lower bounds.

    `gathers` marks the rows that left a single mote, and would stay on it with `finalize_at_source`.
    """

    def _emit_rows(self, pipeline: Pipeline, sent: bool = False) -> Pipeline:
        """Model the evaluation of the filters and columns. If `sent`, the rows then leave their sources."""
        timing, requirements = pipeline.timing, self.builder.state.requirements
        if find_ops((*pipeline.filters, *pipeline.columns), *expressions.STREAMS):
            if pipeline.lacks_samples:
                requirements.every_round = True
                # `every_round` does not affect the slide of a storage point.
                requirements.finalize_at_source |= timing.result_rounds != timing.stride
            pipeline = pipeline.add_step(OperatorStep(EVERY, timing.sample_rounds))
        pipeline = pipeline.add_step(OperatorStep(EVERY, timing.result_rounds))
        gathers = pipeline.gathers or (sent and len(pipeline.sources) == 1)
        sources = () if sent else pipeline.sources
        columns = (expr if expr.fixed and sources else make_column(0, expr.type) for expr in pipeline.columns)
        return replace(pipeline, sources=sources, gathers=gathers, filters=(), columns=tuple(columns))

    def lower_select(self, bound: BoundSelect, result_rounds: int = 0) -> Pipeline:
        # Filtering takes time for each mote, and matters only with a stride or a storage point.
        needs_sources = self.timing.stride > 1 or self.catalog.entries
        sides, _ = push_down_filters(bound.sides, bound.conditions if needs_sources else ())
        exprs = [*bound.columns, *bound.conditions, *bound.keys, *bound.having]
        exprs += (expr for side in sides for expr in side.on or ())
        joined = len(sides) > 1 or any("subquery" in expr.ops for expr in exprs)
        pipeline, limit = sides[0].pipeline, bound.select.limit
        if joined or bound.grouped:
            for index, side in enumerate(sides):
                columns = (node.args[0] for node in find_ops(exprs, "table") if node.value == index)
                sent = joined or self.builder.uses_partial_aggregation(side.pipeline)
                pipeline = self._emit_rows(side.pipeline.with_columns(columns), sent)
            has_rows = all(side.pipeline.rows for side in sides if side.on is None)
            rows = int(has_rows or (bound.grouped and not bound.keys))
            pipeline = replace(pipeline, rows=rows, gathers=pipeline.gathers and not joined)
            pipeline = pipeline.add_filters(rewrite_all(bound.having, _replace_input))
            pipeline = pipeline.with_columns(rewrite_all(bound.columns, _replace_input))
        else:
            pipeline = pipeline.with_columns(map(unwrap_table, bound.columns))
        if bound.select.distinct:
            pipeline = self._emit_rows(pipeline, self.builder.uses_partial_aggregation(pipeline))
        if find_ops(pipeline.columns, "delta"):
            pipeline = self._emit_rows(pipeline)
        if limit and not limit.rows:
            return pipeline.add_filters([make_constant(0)])
        if limit and (limit.offset or limit.rows < pipeline.total_rows):
            return self._emit_rows(pipeline, len(pipeline.sources) > 1)
        return pipeline

    def send_rows(self, pipeline: Pipeline) -> Pipeline:
        return self._emit_rows(pipeline, sent=True)

    def store_rows(self, pipeline: Pipeline, table: Name, reader_timing: SampleTiming) -> Pipeline:
        pipeline = self._emit_rows(pipeline)
        requirements = self.builder.state.requirements
        if pipeline.gathers and not pipeline.can_store(reader_timing):
            requirements.finalize_at_source = True
            pipeline = replace(pipeline, sources=(Source(table.text, {}),), gathers=False)
        elif not requirements.every_round:
            self._check_storable(pipeline, table, reader_timing)
        rows = self.catalog.get_storage_point(table).size if pipeline.rows else 0
        return replace(pipeline, timing=reader_timing, rows=rows)

    def visit_subquery(self, select: Select, timing: SampleTiming) -> Pipeline:
        return replace(self.send_rows(super().visit_subquery(select, timing)), rows=1)


def analyse_select(select: Select, schema: SensorSchema, catalog: Catalog, timing: Timing) -> Requirements:
    queries = (select, *catalog.list_dependencies(select))
    terms = [term for query in queries for term in query.iter_nested_terms()]
    work_budget.charge_steps(work_budget.TERM_STEPS * (len(terms) + len(schema.values["nodeid"])))
    has_custom_call = any(term.op == "call" and get_call_name(term) in catalog.operators for term in terms)
    requirements = Requirements(
        extra_texts=len({term.span.content for term in terms if term.op in ("literal", "column")}),
        needs_motes=has_custom_call or bool(select.action and select.action.mote),
        finalize_at_source=bool(select.action and not select.action.mote),
    )
    state = CompilationState(schema, requirements)
    analyser = _Analyser(StageBuilder(state, {}), catalog, timing)
    # Translation reports the errors, in clause order, and keeps its entire budget.
    with suppress(QueryError), work_budget.limit_steps(len(schema.ids.numbers)):
        bound = analyser.bind_select(select, timing.get_sample_timing(select))
        analyser.send_rows(analyser.lower_select(bound))
    if replace(state.text_type, limit=len(state.texts)).bytes > state.text_type.bytes:
        requirements.extra_texts += len(state.texts)  # Mote names are converted to text.
    return requirements
