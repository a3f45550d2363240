"""Bind a SELECT, its subqueries and its storage points, for a subclass that lowers each to a pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from controller.query.analysis.binder import Binder
from controller.query.analysis.lineage import trace_lineage
from controller.query.analysis.projection import Projection
from controller.query.analysis.scope import Relation, Scope
from controller.query.errors import QueryError
from controller.query.operators.joins import JoinSide, get_table_indices
from controller.query.operators.pipeline import Pipeline, scan_sources
from controller.query.operators.stage_builder import StageBuilder
from controller.query.parsing.nodes import Name, Select, Term
from controller.query.semantics.catalog import Catalog
from controller.query.semantics.coercion import Coercer
from controller.query.semantics.expressions import Expr, find_ops, make_constant, split_conjuncts
from controller.query.semantics.functions import AGGREGATES, is_aggregate
from controller.query.semantics.timing import SampleTiming, Timing


@dataclass(frozen=True)
class BoundSelect:
    """One query block, with its clauses bound to expressions over the tables `sides`."""

    select: Select
    projection: Projection
    sides: list[JoinSide]
    columns: list[Expr]
    """The named columns, then hidden sort columns, then an action's argument."""
    conditions: list[Expr]
    keys: list[Expr]
    having: list[Expr]
    grouped: bool


def reject_ops(exprs: Sequence[Expr], ops: Sequence[str], reason: str) -> None:
    for expr in find_ops(exprs, *ops):
        assert expr.span
        raise QueryError(reason, expr.span)


def _find_equalities(term: Term) -> list[tuple[Term, ...]]:
    if term.op == "and":
        return [pair for child in term.args for pair in _find_equalities(child)]
    return [term.args, term.args[::-1]] if term.op == "=" else []


def _make_join_side(pipeline: Pipeline, on: Term | None, index: int, binder: Binder) -> JoinSide:
    if on is None:
        return JoinSide(pipeline)
    condition = binder.bind_number(on)
    if "subquery" in condition.ops or max(get_table_indices(condition), default=0) > index:
        raise QueryError("the ON of a LEFT JOIN can read only its table and those before it", on.span)
    return JoinSide(pipeline, tuple(split_conjuncts(condition)))


def _bind_clauses(select: Select, projection: Projection) -> BoundSelect:
    binder, late_binder, columns = projection.binder, projection.late_binder, list(projection.columns)
    if select.action:
        argument = select.action.argument
        columns.append(late_binder.bind_number(argument) if argument else make_constant(None))
    scope = binder.scope
    scope.state.sorts_texts |= bool(select.limit) and any(expr.type.kind == "text" for expr in columns)
    tables = enumerate(zip(scope.relations, select.tables, strict=True))
    sides = [_make_join_side(relation.pipeline, table.on, i, binder) for i, (relation, table) in tables]
    conditions = split_conjuncts(*map(binder.bind_number, select.where))
    keys = [
        columns[projection.resolve_ordinal(term)] if term.op == "literal" else binder.bind_term(term)
        for term in select.group
    ]
    having = split_conjuncts(late_binder.bind_number(select.having)) if select.having else []
    tests = [*conditions, *(item for side in sides for item in side.on or ())]
    reject_ops(tests, AGGREGATES, "WHERE tests single rows; test an aggregate in HAVING")
    reject_ops(keys, AGGREGATES, "GROUP BY cannot contain an aggregate")
    reject_ops([*tests, *keys, *having], ["delta"], "DELTA is allowed only among the columns of a SELECT")
    # Test the terms, since constant folding may have removed the aggregate of `COUNT(*) + NULL`.
    has_aggregate = any(is_aggregate(term, binder.operators) for term in select.iter_terms())
    grouped = bool(keys or having or has_aggregate)

    return BoundSelect(select, projection, sides, columns, conditions, keys, having, grouped)


@dataclass(frozen=True)
class SelectVisitor(ABC):
    """Binds the blocks of one statement, innermost first, and passes each to `lower_select`."""

    builder: StageBuilder
    catalog: Catalog
    timing: Timing
    outer_aliases: frozenset[str] = frozenset()
    _subqueries: dict[int, Pipeline] = field(default_factory=dict)

    @abstractmethod
    def lower_select(self, bound: BoundSelect, result_rounds: int = 0) -> Pipeline:
        """If `result_rounds` is set, the last vertex outputs at that interval, regardless of its operands."""

    @abstractmethod
    def send_rows(self, pipeline: Pipeline) -> Pipeline:
        """Return a pipeline that reads the rows of `pipeline` in another vertex."""

    @abstractmethod
    def store_rows(self, pipeline: Pipeline, table: Name, reader_timing: SampleTiming) -> Pipeline:
        """Return the content of the storage point `table`, which `pipeline` fills."""

    def _check_storable(self, pipeline: Pipeline, table: Name, reader_timing: SampleTiming) -> None:
        if not pipeline.can_store(reader_timing):
            name = self.catalog.get_storage_point(table).name.text
            reason = f"{name} combines motes, so it needs its reader's period and no ON EVENT"
            raise QueryError(reason, table.span)

    def bind_select(self, select: Select, timing: SampleTiming, name: str = "sensors") -> BoundSelect:
        """`name` is the id of the leaf that reads `sensors`, unless that has an alias."""
        relations: list[Relation] = []
        for index, table in enumerate(select.tables):
            relation = self._build_relation(select, index, timing, name)
            if relation.alias.lower() in (existing.alias.lower() for existing in relations):
                span = (table.alias or table.source).span
                raise QueryError(f"two tables are called {relation.alias}; give each an alias", span)
            relations.append(relation)
        nested = replace(self, outer_aliases=self.outer_aliases | {item.alias.lower() for item in relations})
        scope = Scope(relations, Coercer(self.builder.state), self.outer_aliases)
        translate = partial(nested.visit_subquery, timing=timing)
        binder = Binder(scope, self.catalog.operators, timing.period_ms, translate)
        return _bind_clauses(select, Projection(select, binder))

    def _build_relation(self, outer: Select, index: int, timing: SampleTiming, name: str) -> Relation:
        table = outer.tables[index]
        source = table.source
        alias = label.text if isinstance(label := table.alias or source, Name) else f"table{index + 1}"
        name, schema, state = alias if table.alias else name, self.builder.schema, self.builder.state
        if isinstance(source, Select):
            return replace(self.visit_nested(source, timing, name), alias=alias)
        if source.key != "sensors":
            storage = self.catalog.get_storage_point(source)
            assert storage.select
            stored_timing = self.timing.get_sample_timing(storage.select)
            stored = self.visit_nested(storage.select, stored_timing, storage.name.text)
            return replace(stored, alias=alias, pipeline=self.store_rows(stored.pipeline, source, timing))
        conditions = [table.on] if table.on else outer.where
        for left, right in (pair for term in conditions for pair in _find_equalities(term)):
            is_this_table = left.table.key == alias.lower() if left.table else len(outer.tables) == 1
            if left.is_column("nodeid") and is_this_table and right.op == "literal":
                id = schema.ids.normalise_id(right.value)
                if (point := schema.find_point(id)) is not None:
                    pipeline, column = scan_sources(name, point, timing), state.intern_constant(id)
                    return Relation(alias, pipeline.with_columns([column]), ("nodeid",))
        return Relation(alias, scan_sources(name, list(schema.rows.values()), timing), ())

    def visit_subquery(self, select: Select, timing: SampleTiming) -> Pipeline:
        """Bind and lower a subquery in an expression."""
        if id(select) not in self._subqueries:
            self._subqueries[id(select)] = self.visit_nested(select, timing, "subquery").pipeline
        return self._subqueries[id(select)]

    def visit_nested(self, select: Select, timing: SampleTiming, name: str = "sensors") -> Relation:
        """Bind and lower a subquery, or the query of a storage point."""
        times = (select.lifetime, select.duration, select.report, select.heartbeat)
        clauses = (*times, select.into, select.event, select.action.command if select.action else None)
        if span := next((clause.span for clause in clauses if clause), select.once):
            raise QueryError("this clause is allowed only in the outermost SELECT", span)
        if select.order and not select.limit:
            reason = "without LIMIT, ORDER BY belongs to the outermost SELECT"
            raise QueryError(reason, select.order[0].term.span)
        bound = self.bind_select(select, timing, name)
        pipeline, names = self.lower_select(bound), bound.projection.names
        pipeline = pipeline.with_columns(pipeline.columns[: len(names)])
        if select.limit and select.limit.rows == 1:  # A single time series, whichever mote or group is first.
            is_partial = self.builder.uses_partial_aggregation(pipeline)
            pipeline = replace(self.send_rows(pipeline) if is_partial else pipeline, keys=())
        lineage = trace_lineage(select, bound.projection.items, bound.projection.binder.scope)
        return Relation(name, pipeline, names, lineage)
