"""The select list: its columns, their names, and the hidden columns that ORDER BY needs."""

from collections import Counter
from dataclasses import replace

from controller.query.analysis.binder import Alias, Binder
from controller.query.errors import QueryError
from controller.query.operators.stage_builder import iter_numbered
from controller.query.parsing.nodes import Select, SelectItem, Term
from controller.query.semantics.expressions import Expr
from controller.query.semantics.top_k import SortKey

MAX_COLUMNS = 32
RESULT_FIELDS = ("epoch", "sources", "expected")


def _get_item_name(item: SelectItem) -> str:
    name = item.heading or item.alias or (item.term.name if item.term.op == "column" else None)
    return name.text if name else item.term.span.content


class Projection:
    """The output columns of one SELECT.

    `columns` has the select list, followed by hidden sort columns. `binder` resolves their aliases.
    """

    def __init__(self, select: Select, binder: Binder) -> None:
        self._select = select
        self.items: list[SelectItem] = []
        for item in select.items:
            if item.term.op == "star":
                self.items += (SelectItem(term, None) for term in binder.scope.expand_star(item.term))
            else:
                self.items.append(item)
        if len(self.items) > MAX_COLUMNS:
            reason = f"a SELECT may have at most {MAX_COLUMNS} columns"
            raise QueryError(reason, self.items[MAX_COLUMNS].term.span)
        self.columns: list[Expr] = []
        aliases: dict[str, Alias] = {}
        binder = replace(binder, in_select_list=True)
        for item in self.items:
            self.columns.append(binder.bind_term(item.term))
            if item.alias and item.alias.key not in aliases:
                aliases[item.alias.key] = alias = Alias(item.term, self.columns[-1])
                # Later columns see the alias, unless a sensor has the same name.
                if not binder.scope.is_undeclared_sensor(Term("column", item.alias.span, name=item.alias)):
                    binder = replace(binder, aliases={**binder.aliases, item.alias.key: alias})
        self.binder = replace(binder, aliases=aliases, in_select_list=False)
        self.late_binder = replace(self.binder, aliases_first=True)
        """The binder for clauses after GROUP BY, where an alias shadows a column."""
        self.order = tuple(
            SortKey(self._resolve_sort_column(ordering.term), ordering.descending, ordering.nulls_last)
            for ordering in select.order
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The column names that an outer query sees."""
        return tuple(map(_get_item_name, self.items))

    @property
    def headings(self) -> tuple[str, ...]:
        """The unique column names that the user sees."""
        counts = Counter(name.lower() for name in self.names)
        headings: list[str] = []
        for item, name in zip(self.items, self.names, strict=True):
            if counts[name.lower()] > 1 and item.term.op == "column" and item.term.table and not item.alias:
                name = f"{item.term.table.text}.{name}"
            used = {*RESULT_FIELDS, *(heading.lower() for heading in headings)}
            headings.append(next(choice for choice in iter_numbered(name) if choice.lower() not in used))
        return tuple(headings)

    def resolve_ordinal(self, term: Term) -> int:
        """Return the index of the column that the literal `term` in GROUP BY or ORDER BY refers to."""
        if not isinstance(term.value, int) or not 0 < term.value <= len(self.items):
            raise QueryError(f"a constant here is a column's number, from 1 to {len(self.items)}", term.span)
        return term.value - 1

    def _resolve_sort_column(self, term: Term) -> int:
        is_ordinal = term.op == "literal"
        expr = self.columns[self.resolve_ordinal(term)] if is_ordinal else self.late_binder.bind_term(term)
        if self._select.distinct and expr not in self.columns:
            raise QueryError("with DISTINCT, ORDER BY can only use what the SELECT lists", term.span)
        coercer = self.binder.coercer
        if self._select.limit and expr.type.kind in ("id", "mote") and coercer.schema.ids.has_names:
            expr = coercer.recode_mote(expr, "rank")  # Motes must sort names as the base does.
        if expr not in self.columns:
            if len(self.columns) == MAX_COLUMNS:
                reason = f"a SELECT and its ORDER BY may have {MAX_COLUMNS} columns in all"
                raise QueryError(reason, term.span)
            self.columns.append(expr)
        return self.columns.index(expr)
