"""Aggregates as partial states that any mote can merge, and the expressions that finalise them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from controller.query.operators.pipeline import Pipeline, get_column_kinds
from controller.query.operators.stage import OperatorStep
from controller.query.operators.stage_builder import StageBuilder, bound_groups, count_groups
from controller.query.semantics import expressions
from controller.query.semantics.expressions import REAL, Expr, Type, apply_op, make_column, make_constant
from controller.query.semantics.top_k import TopK
from protocol import groups
from protocol.operators import GROUP, UNIQUE

MEDIAN_PERCENT = 50.0
Exprs = Sequence[Expr]


@dataclass(frozen=True)
class AggregateOptions:
    """The `value` of an aggregate expression."""

    distinct: bool = False
    percent: float = MEDIAN_PERCENT


@dataclass
class _PartialState:
    """The columns of a partial state. Aggregates share them: VARIANCE(x) and STDDEV(x) have the same."""

    rows: int
    kinds: list[int] = field(default_factory=list)
    initials: list[Expr] = field(default_factory=list)
    """The value that one input row contributes to each column."""
    types: list[Type] = field(default_factory=list)
    indices: dict[tuple[object, ...], int] = field(default_factory=dict)

    def add_columns(self, kind: int, *columns: tuple[Expr, Type]) -> list[Expr]:
        """Add a column of `kind` and its carried columns, each given as (initial value, merged type)."""
        if (kind, *columns) not in self.indices:
            self.indices[kind, *columns] = len(self.kinds)
            self.kinds += [kind] + [groups.AUXILIARY] * (len(columns) - 1)
            self.initials += (initial for initial, _ in columns)
            self.types += (type for _, type in columns)
        start = self.indices[kind, *columns]
        return [make_column(index, type) for index, (_, type) in enumerate(columns, start)]

    def add_column(self, kind: int, value: Expr) -> Expr:
        """Add a key, minimum or maximum column."""
        return self.add_columns(kind, (value, value.type))[0]

    def add_sum(self, value: Expr) -> Expr:
        kind = groups.REAL_SUM if value.type.real else groups.SUM
        return self.add_columns(kind, (value, value.type.widen_for_sum(self.rows)))[0]

    def add_aggregate(self, call: Expr) -> Expr:
        (value,) = call.args
        match call.op:
            case "count":
                return apply_op("coalesce", self.add_sum(apply_op("known", value)), make_constant(0))
            case "sum":  # The addition makes an overflow NULL.
                return apply_op("+", self.add_sum(value), make_constant(0))
            case "avg":
                return self._add_mean(value)
            case "min" | "max":
                return self.add_column(groups.MIN if call.op == "min" else groups.MAX, value)
            case "percentile":
                percent = make_constant(call.value.percent)
                return self.add_columns(groups.PERCENTILE, (value, REAL), (percent, REAL))[0]
        count_column = apply_op("known", value), Type("number", limit=self.rows)
        moments = (apply_op("real", value), REAL), (make_constant(0), REAL), (make_constant(0), REAL)
        count, _, _, squares = self.add_columns(groups.MOMENTS, count_column, *moments)
        if not call.op.endswith("_pop"):
            count = apply_op("greatest", apply_op("-", count, make_constant(1)), make_constant(0))
        variance = apply_op("/", apply_op("real", squares), count)
        return apply_op("sqrt", variance) if call.op.startswith("stddev") else variance

    def _add_mean(self, value: Expr) -> Expr:
        if not value.type.real:
            total, count = self.add_sum(value), self.add_sum(apply_op("known", value))
            return apply_op("/", apply_op("real", total), count)
        count_column = apply_op("negate", apply_op("known", value)), Type("number", limit=self.rows)
        initial = value if value.type.limit is None else apply_op("real", value)
        count, total = self.add_columns(groups.MEAN, count_column, (initial, REAL))
        # Round to float32 as a mote would, so that comparisons with constants agree at the controller.
        mean = apply_op("single", apply_op("/", total, count))
        return apply_op("choose", mean, total, apply_op("<", count, make_constant(0)))


def _gather_values(
    builder: StageBuilder, pipeline: Pipeline, keys: Exprs, calls: Exprs
) -> tuple[Pipeline, list[Expr], list[Expr]]:
    """Collect all values at one host, since percentiles and DISTINCT have no bounded partial state."""
    if builder.uses_partial_aggregation(pipeline):
        values = dict.fromkeys((*keys, *(call.args[0] for call in calls if call.args[0].op != "constant")))
        pipeline = replace(builder.end_stage(pipeline.with_columns(values)), name="group", gathers=True)
        mapping = dict(zip(values, pipeline.columns, strict=False))
        keys = [mapping[key] for key in keys]
        calls = [replace(call, args=(expressions.rewrite_expr(call.args[0], mapping.get),)) for call in calls]
    if not any(call.value.distinct for call in calls):
        return pipeline, list(keys), list(calls)
    arguments = list(dict.fromkeys((call.args[0], call.value.distinct) for call in calls))
    pipeline = pipeline.with_columns([*keys, *(value for value, _ in arguments)]).emit_row()
    unique = bytes(index for index, (_, distinct) in enumerate(arguments, len(keys)) if distinct)
    columns = dict(zip(arguments, pipeline.columns[len(keys) :], strict=True))
    calls = [replace(call, args=(columns[call.args[0], call.value.distinct],)) for call in calls]
    pipeline = pipeline.add_step(OperatorStep(UNIQUE, len(keys), unique))
    return pipeline, list(pipeline.columns[: len(keys)]), calls


def build_aggregate(
    builder: StageBuilder, pipeline: Pipeline, keys: Exprs, calls: Exprs, top_k: TopK | None = None
) -> Pipeline:
    """Return a pipeline whose columns are `keys`, then the results of `calls`. `top_k` ranks them."""
    bounds = source_keys, rows_per_key = bound_groups(pipeline, keys)
    max_groups = min(rows_per_key, pipeline.rows)
    if source_keys:
        max_groups = count_groups(source_keys, pipeline.rows, rows_per_key)
    if any(call.op == "percentile" or call.value.distinct for call in calls):
        pipeline, keys, calls = _gather_values(builder, pipeline, keys, calls)
    state = _PartialState(pipeline.total_rows)
    columns = [*(state.add_column(groups.KEY, key) for key in keys), *map(state.add_aggregate, calls)]
    key_kinds = get_column_kinds(columns[: len(keys)])
    if not state.kinds:
        state.add_sum(make_constant(1))
    kinds = bytes(state.kinds)
    pipeline = pipeline.with_columns(state.initials).emit_row()
    is_partial = builder.uses_partial_aggregation(pipeline)
    if not is_partial or pipeline.rows > 1:
        pipeline = pipeline.add_step(OperatorStep(GROUP, int(not (keys or is_partial)), kinds))
    if not is_partial:
        rows = max_groups if keys else 1
        return replace(pipeline, rows=rows, columns=tuple(columns), combined=True, keys=key_kinds)
    top_k = top_k.push_down(columns, kinds) if top_k and top_k.rows < max_groups else None
    pipeline = builder.end_grouped_stage(pipeline, kinds, state.types, bounds, top_k)
    if not keys:  # The single row must exist even if no partial result arrives.
        pipeline = pipeline.add_step(OperatorStep(GROUP, 1, kinds))
    return replace(pipeline.with_columns(columns), keys=key_kinds)
