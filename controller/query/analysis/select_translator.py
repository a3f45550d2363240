"""Translate each bound SELECT into a pipeline, clause by clause."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from controller.query.analysis.select_visitor import BoundSelect, SelectVisitor, reject_ops
from controller.query.operators.aggregates import build_aggregate
from controller.query.operators.pipeline import Pipeline, get_column_kinds, strip_lookups, unwrap_table
from controller.query.operators.subqueries import join_with_subqueries, project_groups
from controller.query.parsing.nodes import Name
from controller.query.semantics import expressions
from controller.query.semantics.expressions import STATEFUL, Expr, apply_op, find_ops, make_constant
from controller.query.semantics.functions import AGGREGATES
from controller.query.semantics.timing import SampleTiming
from controller.query.semantics.top_k import TopK

LONG_LOOKUP = 16
"""A lookup with more pairs takes more bytes as code than its result takes as a column."""


def _find_dependent_keys(keys: list[Expr], exprs: list[Expr], sorted_by: list[Expr]) -> list[Expr]:
    """Return lookups of fixed `keys`. As extra keys they change no group, and run at the sources."""
    result, grouped_by = [], set(keys)
    for expr in find_ops(exprs, "lookup", *AGGREGATES):
        if expr.op == "lookup" and strip_lookups(expr) in grouped_by and unwrap_table(expr).fixed:
            is_long = len(expr.value.pairs) > LONG_LOOKUP or expr.args[0].op == "lookup"
            result += [expr] * (is_long or expr in sorted_by)
    return result


def _has_group_state(exprs: Sequence[Expr], group_exprs: Collection[Expr]) -> bool:
    """Return whether `exprs` have a stateful operation outside `group_exprs`, the keys and aggregates."""
    return not set(find_ops(exprs, *STATEFUL)) <= set(find_ops(group_exprs, *STATEFUL))


def _filter_unchanged(pipeline: Pipeline) -> Pipeline:
    """If the columns contain DELTAs, keep only the rows in which at least one reports a change."""
    deltas = find_ops(pipeline.columns, "delta")
    if not deltas:
        return pipeline
    changed = apply_op("or", *(apply_op("known", delta) for delta in deltas), make_constant(0))
    pipeline = pipeline.with_columns((*pipeline.columns, changed)).emit_readings()
    return pipeline.add_filters(pipeline.columns[-1:]).with_columns(pipeline.columns[:-1])


class Translator(SelectVisitor):
    """Translates one statement, and the storage points that it reads, into pipelines."""

    def lower_select(self, bound: BoundSelect, result_rounds: int = 0) -> Pipeline:
        if bound.grouped:
            pipeline = self._translate_grouping(bound)
        else:
            pipeline = join_with_subqueries(self.builder, bound.sides, bound.conditions, bound.columns)
        if result_rounds:
            pipeline = replace(pipeline, timing=replace(pipeline.timing, result_rounds=result_rounds))
        pipeline, limit, order = _filter_unchanged(pipeline), bound.select.limit, bound.projection.order
        if bound.select.distinct:
            top_k = TopK(order, limit.end) if limit else None
            pipeline = build_aggregate(self.builder, pipeline, pipeline.columns, [], top_k)
        if not limit:
            return pipeline
        if not limit.rows:
            return pipeline.add_filters([make_constant(0)])
        if limit.rows >= pipeline.total_rows and not limit.offset:
            return replace(pipeline, combined=pipeline.combined or len(pipeline.sources) != 1)
        return self.builder.apply_top_k(pipeline, TopK(order, limit.end)).skip_rows(limit.offset)

    def _translate_grouping(self, bound: BoundSelect) -> Pipeline:
        select, order, columns, having = bound.select, bound.projection.order, bound.columns, bound.having
        results, sorted_by = [*columns, *having], [columns[key.column] for key in order]
        keys = list(dict.fromkeys((*bound.keys, *_find_dependent_keys(bound.keys, results, sorted_by))))
        calls = find_ops(results, *AGGREGATES)
        indices = {expr: index for index, expr in enumerate((*keys, *calls))}
        top_k = None
        drops_groups = having or select.distinct or _has_group_state(columns, indices)
        if select.limit and not drops_groups and all(expr in indices for expr in sorted_by):
            sort_keys = (replace(key, column=indices[columns[key.column]]) for key in order)
            top_k = TopK(tuple(sort_keys), select.limit.end)
        inputs = [*keys, *(call.args[0] for call in calls)]
        pipeline = join_with_subqueries(self.builder, bound.sides, bound.conditions, inputs)
        values = pipeline.columns[len(keys) :]
        inner = [replace(call, args=(value,)) for call, value in zip(calls, values, strict=True)]
        pipeline = build_aggregate(self.builder, pipeline, pipeline.columns[: len(keys)], inner, top_k)
        if pipeline.gathers and _has_group_state(results, indices):  # Only the state must be at the base.
            pipeline = self.builder.end_stage(pipeline)
        pipeline = replace(pipeline, keys=get_column_kinds(pipeline.columns[: len(set(bound.keys))]))
        mapping = dict(zip(indices, pipeline.columns, strict=True))
        columns, having = (expressions.rewrite_all(exprs, mapping.get) for exprs in (columns, having))
        reject_ops([*columns, *having], ["table"], "this must be in GROUP BY or inside an aggregate")
        return project_groups(self.builder, pipeline, having, columns)

    def send_rows(self, pipeline: Pipeline) -> Pipeline:
        return self.builder.end_stage(pipeline)

    def store_rows(self, pipeline: Pipeline, table: Name, reader_timing: SampleTiming) -> Pipeline:
        storage = self.catalog.get_storage_point(table)
        self._check_storable(pipeline, table, reader_timing)
        pipeline = self.send_rows(pipeline) if pipeline.gathers else pipeline
        return pipeline.store_rows(storage.name.text, storage.size, reader_timing)
