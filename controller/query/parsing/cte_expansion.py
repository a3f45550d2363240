"""Expand each use of a WITH table into a subquery. Identical vertices are deduplicated later."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

from controller.query.errors import QueryError
from controller.query.parsing.nodes import MAX_BLOCKS, FromItem, Name, Select, SelectItem, Term


def expand_ctes(definitions: Sequence[tuple[Name, Select]], select: Select) -> Select:
    """Inline `definitions` into `select`. Each definition may reference earlier ones."""
    ctes: dict[str, Select] = {}
    for name, definition in definitions:
        if name.key in ctes:
            raise QueryError(f"WITH defines {name.text} twice", name.span)
        ctes[name.key] = _check_block_count(_expand_select(definition, ctes))
    return _check_block_count(_expand_select(select, ctes))


def _check_block_count(select: Select) -> Select:
    if any(islice(select.iter_blocks(), MAX_BLOCKS, None)):
        reason = f"a query may have at most {MAX_BLOCKS} SELECTs, and each use of a WITH table counts"
        raise QueryError(reason, select.span)
    return select


def _expand_select(select: Select, ctes: Mapping[str, Select]) -> Select:
    def expand_term(term: Term) -> Term:
        if not term.has_subquery:
            return term
        args, subquery = tuple(map(expand_term, term.args)), term.select and _expand_select(term.select, ctes)
        return replace(term, args=args, select=subquery, filter=term.filter and expand_term(term.filter))

    def expand_table(table: FromItem) -> FromItem:
        source, table = table.source, replace(table, on=table.on and expand_term(table.on))
        if isinstance(source, Select):
            return replace(table, source=_expand_select(source, ctes))
        if source.key in ctes and not table.implicit:
            return replace(table, source=ctes[source.key], alias=table.alias or source)
        return table

    action = select.action
    return replace(
        select,
        items=tuple(SelectItem(expand_term(item.term), item.alias, item.heading) for item in select.items),
        tables=tuple(map(expand_table, select.tables)),
        where=tuple(map(expand_term, select.where)),
        group=tuple(map(expand_term, select.group)),
        having=select.having and expand_term(select.having),
        order=tuple(replace(ordering, term=expand_term(ordering.term)) for ordering in select.order),
        action=action and replace(action, argument=action.argument and expand_term(action.argument)),
    )
