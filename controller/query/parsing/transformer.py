"""Transform a parse tree into statements. Public methods are named after the rules of grammar.lark."""

from dataclasses import replace
from typing import Any

from lark import Token, Transformer, v_args
from lark.tree import Meta

from controller.durations import DAY_MS, UNITS_MS
from controller.errors import suggest_names
from controller.query.errors import QueryError, SourceSpan
from controller.query.parsing import nodes
from controller.query.parsing.cte_expansion import expand_ctes
from controller.query.parsing.nodes import Duration, FromItem, Name, Ordering, Select, StoragePoint, Term
from protocol.operand import MAX_INTEGER, MAX_REAL
from protocol.operators import MAX_STORED_ROWS

MAX_NAME_CHARACTERS = 64
MAX_LIMIT = 2**31
MAX_DIGITS = 40
"""Python refuses to parse very long integers."""
MAX_DURATION_MS = 100 * 365 * DAY_MS
TYPES: dict[str, int | None] = {"real": None, "float": None, "int": 2**31, "integer": 2**31}
TYPES |= {f"int{bits}": 2 ** (bits - 1) for bits in (8, 16, 32)}
TYPES |= {f"uint{bits}": 2**bits for bits in (8, 16, 32)} | {f"uint{bits}": 2**bits for bits in (8, 16, 32)}

_TYPE_SIMILARITY = 0.5

Names = tuple[Name, ...]
Clause = tuple[str, SourceSpan, Any]


def _get_type_limit(type_name: Name) -> int | None:
    if type_name.key not in TYPES:
        similar = suggest_names(type_name.text, TYPES, _TYPE_SIMILARITY)
        raise QueryError(f"there is no type {type_name.text}", type_name.span, similar)
    return TYPES[type_name.key]


@v_args(meta=True, inline=True)
class StatementTransformer(Transformer[Token, list[nodes.Statement]]):
    """Turns Lark's parse tree into statements. `source` is the text that was parsed."""

    def __init__(self, source: str) -> None:
        super().__init__()
        self.source = source

    def _get_span(self, node: Meta | Token) -> SourceSpan:
        return SourceSpan(self.source, node.start_pos or 0, node.end_pos or 0)

    def _make_term(self, meta: Meta, op: str, *args: Term, negated: Token | None = None) -> Term:
        term = Term(op, self._get_span(meta), args)
        return Term("not", term.span, (term,)) if negated else term

    def _collect_children(self, meta: Meta, *children: Any) -> tuple[Any, ...]:
        return children

    items = group = order = names = clauses = tables = common_tables = _collect_children

    def start(self, meta: Meta, *statements: nodes.Statement | None) -> list[nodes.Statement]:
        return [statement for statement in statements if statement]

    def buffer(self, meta: Meta, name: Name, size: Term, *fields: Name) -> StoragePoint:
        if not isinstance(size.value, int) or not 0 < size.value <= MAX_STORED_ROWS:
            raise QueryError(f"SIZE is a number of rows from 1 to {MAX_STORED_ROWS}", size.span)
        return StoragePoint(self.source[meta.start_pos : meta.end_pos], name, size.value, None, fields)

    def storage(self, meta: Meta, name: Name, size: Term, select: Select) -> StoragePoint:
        return replace(self.buffer(meta, name, size), select=select)

    def operator(self, meta: Meta, name: Name, names: Names, type_name: Name | None) -> nodes.CustomOperator:
        text = self.source[meta.start_pos : meta.end_pos]
        return nodes.CustomOperator(text, name, len(names), _get_type_limit(type_name) if type_name else None)

    def drop(self, meta: Meta, name: Name | None = None) -> nodes.Drop:
        return nodes.Drop(name)

    def statement(self, meta: Meta, explain: Token | None, event: Name | None, select: Select) -> Select:
        return replace(select, explain=explain is not None, event=event)

    def _get_name(self, meta: Meta, name: Name, type_name: Name | None = None) -> Name:
        return name

    event = field = _get_name

    def select(
        self,
        meta: Meta,
        ctes: tuple[tuple[Name, Select], ...] | None,
        distinct: bool,
        items: tuple[nodes.SelectItem, ...],
        joined: tuple[FromItem | Term, ...] | None,
        where: Term | None,
        group: tuple[Term, ...] | None,
        having: Term | None,
        order: tuple[Ordering, ...] | None,
        clauses: tuple[Clause, ...],
    ) -> Select:
        span = self._get_span(meta)
        tables = tuple(node for node in joined or () if isinstance(node, FromItem))
        conditions = tuple(node for node in (*(joined or ()), where) if isinstance(node, Term))
        kwargs: dict[str, Any] = {}
        for name, clause_span, value in clauses:
            if name in kwargs:
                raise QueryError("this clause is given twice", clause_span)
            kwargs[name] = value
        tables = tables or (FromItem(Name("sensors", span), None, implicit=True),)
        if clauses and clauses[0][0] == "duration" and not order:
            kwargs["for_after_condition"] = bool(having or (where and not group))
        select = Select(span, distinct, items, tables, conditions, group or (), having, order or (), **kwargs)
        return expand_ctes(ctes, select) if ctes else select

    def common_table(
        self, meta: Meta, name: Name, columns: Names | None, select: Select
    ) -> tuple[Name, Select]:
        if columns is None:
            return name, select
        if len(columns) != len(select.items) or any(item.term.op == "star" for item in select.items):
            raise QueryError(f"{name.text} has {len(columns)} columns; its SELECT must list each", name.span)
        return name, select.with_headings(columns)

    def quantifier(self, meta: Meta, distinct: Token | None = None) -> bool:
        return distinct is not None

    def item(self, meta: Meta, term: Term, alias: Name | None) -> nodes.SelectItem:
        return nodes.SelectItem(term, alias)

    def body(self, meta: Meta, term: Term) -> Term:
        return replace(term, span=self._get_span(meta))

    def star(self, meta: Meta, table: Name | None = None) -> Term:
        return Term("star", self._get_span(meta), table=table)

    every_row = star

    def table(self, meta: Meta, source: Name | Select, alias: Name | None) -> FromItem:
        return FromItem(source, alias)

    def left_join(self, meta: Meta, table: FromItem, on: Term) -> FromItem:
        return replace(table, on=on)

    def ordering(self, meta: Meta, term: Term, direction: Token | None, nulls: Token | None) -> Ordering:
        descending = direction is not None and direction.type == "DESC"
        return Ordering(term, descending, descending if nulls is None else nulls.type == "LAST")

    def limit(self, meta: Meta, *numbers: Term | None) -> Clause:
        counts = []
        for number in numbers:
            if number and not isinstance(number.value, int):
                raise QueryError("LIMIT and OFFSET are whole numbers of rows", number.span)
            counts.append(min(int(number.value or 0), MAX_LIMIT) if number else 0)
        return "limit", self._get_span(meta), nodes.Limit(*counts)

    def __default__(self, rule: str, children: list[Any], meta: Meta) -> Clause:
        """Transform a clause with one operand: period, report, heartbeat, lifetime, duration or into."""
        return str(rule), self._get_span(meta), children[0]

    def once(self, meta: Meta) -> Clause:
        return "once", self._get_span(meta), self._get_span(meta)

    def action(self, meta: Meta, command: Name, argument: Term | None, mote: Term | None) -> Clause:
        return "action", self._get_span(meta), nodes.Action(command, argument, mote)

    def span(self, meta: Meta, number: Token, unit: Token | None) -> Duration:
        if unit and unit.lower() not in UNITS_MS:
            suggestions = suggest_names(unit, [*UNITS_MS, "FOR", "ONCE", "HEARTBEAT", "REPORT"])[:1]
            reason = f"{unit} is not a unit of time, such as ms, s, min, h or days"
            raise QueryError(reason, self._get_span(unit), suggestions)
        ms = float(number) * UNITS_MS[unit.lower() if unit else "ms"]
        if not 1 <= ms <= MAX_DURATION_MS:
            raise QueryError("a time must be from 1 ms to 100 years", self._get_span(meta))
        return Duration(round(ms), self._get_span(meta))

    def timed(self, meta: Meta, number: Token, unit: Token) -> Term:
        return Term("span", self._get_span(meta), value=self.span(meta, number, unit).ms)

    def any_of(self, meta: Meta, *terms: Term) -> Term:
        return self._make_term(meta, "or", *terms)

    def all_of(self, meta: Meta, *terms: Term) -> Term:
        return self._make_term(meta, "and", *terms)

    def negated(self, meta: Meta, term: Term) -> Term:
        return self._make_term(meta, "not", term)

    def binary(self, meta: Meta, left: Term, symbol: Token, right: Term) -> Term:
        return self._make_term(meta, {"==": "=", "!=": "<>"}.get(symbol, str(symbol)), left, right)

    def is_null(self, meta: Meta, term: Term, negated: Token | None) -> Term:
        known = self._make_term(meta, "known", term)
        return known if negated else self._make_term(meta, "not", known)

    def between(self, meta: Meta, term: Term, negated: Token | None, low: Term, high: Term) -> Term:
        return self._make_term(meta, "between", term, low, high, negated=negated)

    def among(self, meta: Meta, term: Term, negated: Token | None, *choices: Term) -> Term:
        return self._make_term(meta, "in", term, *choices, negated=negated)

    def among_rows(self, meta: Meta, term: Term, negated: Token | None, select: Select) -> Term:
        member = Term("member", self._get_span(meta), (term,), select=select)
        return self._make_term(meta, "not", member) if negated else member

    def scalar(self, meta: Meta, select: Select) -> Term:
        return Term("scalar", self._get_span(meta), select=select)

    def exists(self, meta: Meta, select: Select) -> Term:
        return Term("exists", self._get_span(meta), select=select)

    def like(self, meta: Meta, term: Term, negated: Token | None, pattern: Term, escape: Term | None) -> Term:
        if escape and len(str(escape.value)) != 1:
            raise QueryError("ESCAPE takes one character", escape.span)
        like = Term("like", self._get_span(meta), (term, pattern), escape.value if escape else None)
        return self._make_term(meta, "not", like) if negated else like

    def signed(self, meta: Meta, sign: Token, term: Term) -> Term:
        return self._make_term(meta, "negate", term) if sign == "-" else term

    def word(self, meta: Meta, word: Token) -> Term:
        return Term("literal", self._get_span(meta), value={"TRUE": 1, "FALSE": 0}.get(word.type))

    def call(self, meta: Meta, token: Token, distinct: bool, *args: Any) -> Term:
        name = Name(str(token), self._get_span(token))
        return Term("call", self._get_span(meta), args[:-1], name=name, distinct=distinct, filter=args[-1])

    def case(self, meta: Meta, subject: Term | None, *args: Any) -> Term:
        default = args[-1] or Term("literal", self._get_span(meta))
        if subject:
            return self._make_term(meta, "switch", subject, *args[:-1], default)
        return self._make_term(meta, "case", *args[:-1], default)

    def cast(self, meta: Meta, term: Term, type_name: Name) -> Term:
        if (limit := _get_type_limit(type_name)) is None:
            return self._make_term(meta, "real", term)
        return self._make_term(meta, "integer", term, Term("literal", type_name.span, value=limit))

    def column(self, meta: Meta, table: Name | None, name: Name) -> Term:
        return Term("column", self._get_span(meta), name=name, table=table)

    def name(self, meta: Meta, token: Token) -> Name:
        quoted, span = token.type == "QUOTED", self._get_span(meta)
        if len(token) > MAX_NAME_CHARACTERS:
            raise QueryError(f"a name may have at most {MAX_NAME_CHARACTERS} characters", span)
        if not token.isprintable():
            raise QueryError("a name cannot have control characters", span)
        return Name(token[1:-1] if quoted else str(token), span, quoted)

    def number(self, meta: Meta, token: Token) -> Term:
        if float(token) > MAX_REAL:
            raise QueryError(f"a number may be at most {MAX_REAL:g}", self._get_span(meta))
        is_integer = token.isdigit() and len(token) < MAX_DIGITS and int(token) <= MAX_INTEGER
        return Term("literal", self._get_span(meta), value=int(token) if is_integer else float(token))

    def text(self, meta: Meta, token: Token) -> Term:
        return Term("literal", self._get_span(meta), value=token[1:-1].replace("''", "'"))
