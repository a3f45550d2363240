"""Rewrite uncorrelated subqueries in expressions as additional tables of a join."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from controller.query.operators.aggregates import AggregateOptions, build_aggregate
from controller.query.operators.joins import JoinSide, join_tables
from controller.query.operators.pipeline import Pipeline
from controller.query.operators.stage_builder import StageBuilder
from controller.query.semantics import expressions
from controller.query.semantics.expressions import Expr, apply_op, make_constant, rewrite_all, rewrite_expr


@dataclass(frozen=True)
class Subquery:
    """The `value` of a subquery expression. For "member", the expression's argument is the IN subject."""

    kind: str
    """One of "scalar", "member" (IN) and "exists"."""
    pipeline: Pipeline


class _Lifter:
    def __init__(self, builder: StageBuilder, sides: Sequence[JoinSide]) -> None:
        self.builder, self.sides = builder, list(sides)
        self._lifted: dict[Expr, Expr] = {}

    def lift_subquery(self, node: Expr) -> Expr | None:
        if node.op != "subquery":
            return None if "subquery" in node.ops else node
        if node not in self._lifted:
            self._lifted[node] = self._build_value(node)
        return self._lifted[node]

    def _add_side(self, pipeline: Pipeline, outer: bool = False) -> list[Expr]:
        """Join `pipeline`, of which at most one row matches each outer row, and return its columns."""
        self.sides.append(JoinSide(pipeline, () if outer else None, single=True))
        return [Expr("table", expr.type, (expr,), len(self.sides) - 1) for expr in pipeline.columns]

    def _add_counts(self, pipeline: Pipeline, *values: Expr) -> list[Expr]:
        calls = [Expr("count", expressions.BOOLEAN, (value,), AggregateOptions()) for value in values]
        return self._add_side(build_aggregate(self.builder, pipeline, [], calls))

    def match_member(self, member: Expr, outer: bool) -> Expr:
        """Join the distinct values of the IN subquery `member`, and return the test for a match."""
        subject, pipeline = rewrite_expr(member.args[0], self.lift_subquery), member.value.pipeline
        (value,) = self._add_side(build_aggregate(self.builder, pipeline, pipeline.columns, []), outer)
        if not outer:
            return apply_op("=", subject, value)
        self.sides[-1] = replace(self.sides[-1], on=(apply_op("=", subject, value),))
        return apply_op("known", value)

    def _build_value(self, subquery: Expr) -> Expr:
        kind, pipeline = subquery.value.kind, subquery.value.pipeline
        if kind == "scalar":
            return self._add_side(pipeline, outer=True)[0]
        if kind == "exists":
            return apply_op("<", make_constant(0), *self._add_counts(pipeline, make_constant(1)))
        matched = self.match_member(subquery, outer=True)
        rows, non_null = self._add_counts(pipeline, make_constant(1), *pipeline.columns)
        # Without a match, IN is false if the subquery is empty or neither side has a NULL; otherwise NULL.
        subject = rewrite_expr(subquery.args[0], self.lift_subquery)
        no_nulls = apply_op("and", apply_op("known", subject), apply_op("=", non_null, rows))
        certain = apply_op("or", matched, apply_op("=", rows, make_constant(0)), no_nulls)
        return apply_op("choose", make_constant(None), matched, certain)


def join_with_subqueries(
    builder: StageBuilder, sides: Sequence[JoinSide], conditions: Sequence[Expr], outputs: Sequence[Expr]
) -> Pipeline:
    """Like `join_tables`, but `conditions` and `outputs` may contain subqueries."""
    lifter = _Lifter(builder, sides)
    # As a top-level condition, IN need not distinguish false from NULL, so an inner join suffices.
    conditions = [
        lifter.match_member(expr, outer=False)
        if expr.op == "subquery" and expr.args
        else rewrite_expr(expr, lifter.lift_subquery)
        for expr in conditions
    ]
    outputs = rewrite_all(outputs, lifter.lift_subquery)
    return join_tables(builder, lifter.sides, conditions, outputs)


def project_groups(
    builder: StageBuilder, pipeline: Pipeline, having: Sequence[Expr], columns: Sequence[Expr]
) -> Pipeline:
    """Apply `having` and `columns` to a grouped `pipeline`. Subqueries are joined with the groups."""
    if all("subquery" not in expr.ops for expr in (*having, *columns)):
        return pipeline.add_filters(having).with_columns(columns)

    def wrap_in_table(node: Expr) -> Expr | None:
        if not node.ops.isdisjoint(("subquery", "delta")):
            return None
        return node if node.op == "constant" else Expr("table", node.type, (node,), 0)

    having, columns = rewrite_all(having, wrap_in_table), rewrite_all(columns, wrap_in_table)
    return join_with_subqueries(builder, [JoinSide(pipeline)], having, columns)
