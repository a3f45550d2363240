"""Joins (section 6.2): one free vertex each, with filters and projections pushed to the sources."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from controller.query.operators.pipeline import Pipeline, strip_lookups, unwrap_table
from controller.query.operators.stage import OperatorStep
from controller.query.operators.stage_builder import StageBuilder
from controller.query.semantics.expressions import Expr, conjoin, find_ops, make_column, rewrite_all
from protocol.operators import JOIN


@dataclass(frozen=True)
class JoinSide:
    """One table of a join."""

    pipeline: Pipeline
    on: tuple[Expr, ...] | None = None
    """The conditions of a left join, or None for an inner join."""
    single: bool = False
    """Whether at most one of its rows matches each row of the preceding tables."""


def get_table_indices(expr: Expr) -> set[int]:
    return {node.value for node in find_ops([expr], "table")}


def _bound_matches(left: Pipeline, right: Pipeline, conditions: Sequence[Expr]) -> int | None:
    """Bound the row pairs of the first two tables by the equalities on fixed attributes, if any."""
    sides: list[list[Expr]] = [[], []]
    for condition in conditions:
        if condition.op == "=" and all(unwrap_table(side).fixed for side in condition.args):
            ordered = sorted(condition.args, key=lambda side: sorted(get_table_indices(side)))
            if [get_table_indices(side) for side in ordered] == [{0}, {1}]:
                for keys, side in zip(sides, ordered, strict=True):
                    keys.append(unwrap_table(side))
    if not (sides[0] and left.sources and right.sources):
        return None
    first = Counter(source.evaluate_exprs(sides[0]) for source in left.sources)
    second = Counter(source.evaluate_exprs(sides[1]) for source in right.sources)
    return left.rows * right.rows * sum(first[key] * second[key] for key in first if None not in key)


def _push_down_lookup(node: Expr) -> Expr | None:
    """Move a lookup of a fixed column to its source, where it is a constant instead of a long program."""
    subject = strip_lookups(node)
    if node.op == "lookup" and subject.op == "table" and subject.args[0].fixed:
        return Expr("table", node.type, (unwrap_table(node),), subject.value, subject.span)
    return node if node.op == "table" or "lookup" not in node.ops else None


def _gather_rows(builder: StageBuilder, pipeline: Pipeline) -> Pipeline:
    return builder.end_stage(pipeline) if pipeline.sources or pipeline.gathers else pipeline.emit_row()


def push_down_filters(sides: list[JoinSide], conditions: Sequence[Expr]) -> tuple[list[JoinSide], list[Expr]]:
    """Return `sides` with their single-table conditions applied, and the remaining conditions."""
    filtered, pending = [], list(conditions)
    for index, side in enumerate(sides):
        # WHERE must also test the NULL rows of a left join, so only its ON is pushed down.
        candidates = conditions if side.on is None else side.on
        local = (unwrap_table(expr) for expr in candidates if get_table_indices(expr) <= {index})
        if side.on is None:
            pending = [expr for expr in pending if get_table_indices(expr) - {index}]
        on = side.on and tuple(expr for expr in side.on if get_table_indices(expr) - {index})
        filtered.append(replace(side, pipeline=side.pipeline.add_filters(local), on=on))
    return filtered, pending


def join_tables(
    builder: StageBuilder, sides: list[JoinSide], conditions: Sequence[Expr], outputs: Sequence[Expr]
) -> Pipeline:
    """Join `sides` in FROM order under `conditions`. The result's columns are `outputs`."""
    if len(sides) == 1:
        filtered = sides[0].pipeline.add_filters(map(unwrap_table, conditions))
        return filtered.with_columns(map(unwrap_table, outputs))
    sides, pending = push_down_filters(sides, conditions)
    pending, outputs = rewrite_all(pending, _push_down_lookup), rewrite_all(outputs, _push_down_lookup)
    on_clauses = [rewrite_all(side.on or (), _push_down_lookup) for side in sides]
    joined, mapping = sides[0].pipeline, None
    matches = _bound_matches(joined, sides[1].pipeline, pending if sides[1].on is None else on_clauses[1])
    for index, side in enumerate(sides[1:], 1):
        needed = find_ops((*pending, *outputs, *(item for on in on_clauses[index:] for item in on)), "table")
        old = [node for node in needed if node.value < index]
        new = [node for node in needed if node.value == index]
        inputs = (mapping[node] if mapping else node.args[0] for node in old)
        left = _gather_rows(builder, joined.with_columns(inputs))
        right = _gather_rows(builder, side.pipeline.with_columns(node.args[0] for node in new))
        mapping = {node: make_column(offset, node.type) for offset, node in enumerate(old)}
        mapping |= {node: make_column(left.width + offset, node.type) for offset, node in enumerate(new)}
        pairs = left.rows * right.rows
        rows = pairs if index > 1 or matches is None else min(pairs, matches)
        step = OperatorStep(JOIN)
        if side.on is not None:
            rows = min(rows + left.rows, left.rows * max(1, right.rows))
            test = conjoin(rewrite_all(on_clauses[index], mapping.get))
            step = OperatorStep(JOIN, right.width + 1, outputs=(test,))
        rows = min(rows, left.rows) if side.single else rows
        steps = (*left.steps, *right.steps, step)
        joined = Pipeline("join", left.timing, steps, (), left.width + right.width, rows)
        # A table without sources is always empty, so a lost round cannot affect it.
        lookbacks = [item.lookback for item in (left, right) if any(step.operand for step in item.steps)]
        joined = replace(joined, combined=True, gathers=True, pairs=pairs, lookback=max(lookbacks, default=0))
        ready = (item for item in pending if max(get_table_indices(item)) == index)
        joined = joined.add_filters(rewrite_all(ready, mapping.get))
        pending = [item for item in pending if max(get_table_indices(item)) > index]
    assert mapping is not None
    return joined.with_columns(rewrite_all(outputs, mapping.get))
