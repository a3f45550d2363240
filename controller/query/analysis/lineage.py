"""Derive the metadata of a SELECT's columns from its terms and its scope.

The canonical forms determine MQTT topics and Home Assistant ids, so they must never change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from controller.query.analysis.projection import Projection
from controller.query.analysis.scope import BUILT_INS, Scope
from controller.query.parsing.nodes import Name, Select, SelectItem, Term
from controller.query.semantics import functions
from controller.query.semantics.metadata import ColumnMetadata, Lineage, compute_digest
from controller.query.semantics.sensor_table import STANDARD_ATTRIBUTES


def _format_term(term: Term) -> str:
    """Return a form of `term` that is independent of case, whitespace and parentheses."""
    if term.op in ("literal", "span"):
        return repr(term.value)
    name = (f"{term.table.key}." if term.table else "") + (term.name.key if term.name else term.op)
    arguments = _format_modifiers(term) + ",".join(map(_format_term, term.args))
    return f"{name}({arguments})" if term.args or term.select else name


def _format_modifiers(term: Term) -> str:
    condition = f"filter {_format_term(term.filter)} " if term.filter else ""
    subquery = "".join(term.select.span.content.lower().split()) if term.select else ""
    return "distinct " * term.distinct + condition + subquery


def _format_selection(select: Select, scope: Scope) -> str:
    tables = [relation.lineage.selection if relation.lineage else "sensors" for relation in scope.relations]
    others = [_format_term(table.on) for table in select.tables if table.on]
    if select.limit:
        others.append(f"Limit(rows={select.limit.rows}, offset={select.limit.offset})")
        others += (f"{_format_term(key.term)} {key.descending}" for key in select.order)
    clauses = (select.where, select.group, [select.having] if select.having else [])
    formatted = (list(map(_format_term, terms)) for terms in clauses)
    return repr([tables, others, select.event and select.event.key, *formatted])


def _describe_sensors_column(term: Term, key: str, scope: Scope) -> ColumnMetadata:
    if key in ("nodeid", "parent"):
        return ColumnMetadata(key, key=key == "nodeid", mote=True, may_be_text=True)
    if type := scope.schema.types.get(key):
        return ColumnMetadata(key, attribute=True, may_be_text=type.kind == "text")
    if key not in BUILT_INS or scope.schema.has_column(key) or scope.is_forced_sensor(term):
        return ColumnMetadata(key, sensor=key)
    if key in ("name", "address"):
        return ColumnMetadata("nodeid", key=True, mote=True, built_in=True, may_be_text=True)
    is_time = key not in ("battery", "hour")
    return ColumnMetadata(key, sensor=key if key == "battery" else None, built_in=True, may_be_text=is_time)


def _describe_column(term: Term, select: Select, scope: Scope) -> ColumnMetadata:
    assert term.name
    if not (match := scope.find_origin(term)):
        return ColumnMetadata(term.name.key)
    index, column = match
    column, table = column or _describe_sensors_column(term, term.name.key, scope), select.tables[index]
    prefix = name.key if isinstance(name := table.alias or table.source, Name) else ""
    return replace(column, expression=f"{prefix}.{column.expression}") if select.tables[1:] else column


def _describe_term(
    term: Term, select: Select, scope: Scope, aliases: Mapping[str, ColumnMetadata]
) -> ColumnMetadata:
    if term.op == "column" and term.name:
        alias = None if term.table else aliases.get(term.name.key)
        if alias and not (scope.has_column(term) or scope.is_undeclared_sensor(term)):
            return alias
        return _describe_column(term, select, scope)
    args = [_describe_term(argument, select, scope, aliases) for argument in term.args]
    function = functions.get_call_name(term) if term.op == "call" else term.op
    digest = compute_digest(_format_modifiers(term) + ",".join(arg.expression for arg in args))
    results = args if function in functions.MAY_RETURN_TEXT else []
    if function in ("case", "switch"):
        results = [*args[1 + (function == "switch") :: 2], args[-1]]
    column = ColumnMetadata(
        f"{term.name.key if term.name else term.op}({digest})" if args else _format_term(term),
        is_delta=function == "delta" or any(arg.is_delta for arg in args),
        may_be_text=isinstance(term.value, str) or term.op == "scalar" or any(r.may_be_text for r in results),
    )
    if args and (function in functions.UNIT_OF_FIRST or function in functions.UNIT_OF_LAST):
        source = args[0 if function in functions.UNIT_OF_FIRST else -1]
        dispersion = source.dispersion or function in functions.DEVIATIONS
        return replace(column, sensor=source.sensor, built_in=source.built_in, dispersion=dispersion)
    return column


def trace_lineage(select: Select, items: Sequence[SelectItem], scope: Scope) -> Lineage:
    """Describe `items`, the expanded select list of `select`."""
    columns: list[ColumnMetadata] = []
    aliases: dict[str, ColumnMetadata] = {}  # Only those that shadow a built-in column are substituted.
    for item in items:
        columns.append(_describe_term(item.term, select, scope, aliases))
        if item.alias and item.alias.key in BUILT_INS and item.alias.key not in item.term.column_names:
            aliases[item.alias.key] = columns[-1]
    expressions = [column.expression for column in columns]

    def resolve_group(term: Term) -> str:
        if term.op == "literal" and isinstance(term.value, int):
            return expressions[term.value - 1]
        own = _describe_term(term, select, scope, aliases).expression
        named = (i for i, item in enumerate(items) if item.alias and term.is_column(item.alias.key))
        return own if own in expressions else next((expressions[i] for i in named), own)

    grouped, has_key = set(map(resolve_group, select.group)), any(column.key for column in columns)
    for index, column in enumerate(columns):
        # Without GROUP BY, attributes distinguish rows only if no key, such as the mote's id, does.
        is_key = column.expression in grouped if grouped else column.key if has_key else column.attribute
        columns[index] = replace(column, key=is_key and column.expression not in expressions[:index])
    keys = tuple(column.expression for column in columns if column.key)
    is_plain = [relation.is_sensors for relation in scope.relations] == [True]
    by_attributes = is_plain and set(keys) <= scope.schema.types.keys() - set(STANDARD_ATTRIBUTES)
    return Lineage(tuple(columns), _format_selection(select, scope), keys if by_attributes else ())


def trace_result_lineage(select: Select, projection: Projection) -> Lineage:
    """Describe the outermost `select`, in which a column of `*` is identified by its heading."""
    items = []
    for item, heading in zip(projection.items, projection.headings, strict=True):
        (table, _, name), span = heading.rpartition("."), item.term.span
        term = Term("column", span, name=Name(name, span), table=Name(table, span) if table else None)
        items.append(item if item in select.items else SelectItem(term, None))
    return trace_lineage(select, items, projection.binder.scope)
