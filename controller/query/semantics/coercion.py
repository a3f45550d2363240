"""Type coercion between numbers, text, times and the representations of a mote reference."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

from controller.query import work_budget
from controller.query.errors import QueryError
from controller.query.parsing.nodes import Term, Value
from controller.query.semantics import expressions
from controller.query.semantics.compilation_state import CompilationState
from controller.query.semantics.expressions import TIMESTAMP, Expr, Kind, Lookup, Type, make_constant

_ID_KINDS = ("id", "id or number")
_MOTE_KINDS = (*_ID_KINDS, "rank", "mote")
_NO_MOTE = 0.5
"""Equal to no id and no address."""


def _is_integer_literal(expr: Expr) -> bool:
    return expr.op == "constant" and re.fullmatch(r"-?[0-9]{1,18}", str(expr.value)) is not None


def _is_mote_name(expr: Expr) -> bool:
    """Return whether `expr` is a mote id converted to text."""
    if expr.op == "table":
        return _is_mote_name(expr.args[0])
    return expr.op == "lookup" and expr.type.kind == "text" and expr.args[0].type.kind == "id"


class Coercer:
    """Converts values of different types to representations that a mote can compare.

    Each `term` parameter is the source of the corresponding expression, for error messages.
    """

    def __init__(self, state: CompilationState) -> None:
        self.state, self.schema = state, state.schema

    @property
    def zone(self) -> str:
        """The site's time zone. If none is set, reading it adds a notice and gives UTC."""
        if (network := self.schema.network) and not network.time_zone:
            self.state.notices.append("times of day are in UTC, as the site has no time_zone")
        return (network and network.time_zone) or "UTC"

    def unify_kinds(
        self, exprs: Sequence[Expr], terms: Sequence[Term], *, compared: bool, ordered: bool = False
    ) -> list[Expr]:
        """Coerce `exprs` to one kind. They are comparison operands if `compared`, otherwise alternatives."""
        for expr, term in zip(exprs, terms, strict=True):
            if ordered and expr.type.kind == "mote":
                raise QueryError("a parent can only be tested for equality", term.span)
        kind = self._find_common_kind([expr for expr in exprs if expr.type.kind != "any"], compared, ordered)
        self.state.sorts_texts |= ordered and kind == "text"
        has_mote_id = any(term.is_column("nodeid") for term in terms)
        if kind in ("text", "number") and (has_mote_id or (compared and any(map(_is_mote_name, exprs)))):
            intern, ids = self.state.intern_constant, self.schema.ids
            exprs = [intern(ids.normalise_id(e.value)) if e.op == "constant" else e for e in exprs]
        for expr, term in zip(exprs, terms, strict=True):
            self._check_missing_quotes(expr, term, exprs)
        return [self.coerce_to(expr, kind, term) for expr, term in zip(exprs, terms, strict=True)]

    def _find_common_kind(self, exprs: Sequence[Expr], compared: bool, ordered: bool) -> Kind:
        kinds = [expr.type.kind for expr in sorted(exprs, key=lambda expr: expr.op == "constant")]
        non_motes = [expr for expr in exprs if expr.type.kind not in _MOTE_KINDS]
        if "mote" in kinds or len(non_motes) == len(exprs):
            return "mote" if "mote" in kinds else kinds[0] if kinds else "any"
        has_names = self.schema.ids.has_names
        if not non_motes and "id or number" not in kinds:
            return "rank" if has_names and (ordered or "id" not in kinds) else "id"
        texts = [expr for expr in non_motes if expr.type.kind == "text"]
        if not has_names and all(map(_is_integer_literal, texts)):
            texts = []
        if texts and (ordered or not compared or any(expr.op != "constant" for expr in texts)):
            return "text"
        return "id or number" if compared or all(expr.op == "constant" for expr in non_motes) else "number"

    def _check_missing_quotes(self, expr: Expr, term: Term, operands: Sequence[Expr]) -> None:
        """Reject an assumed sensor that is compared with text: it is unquoted text or a missing attribute."""
        if term.op != "column" or not term.name or not expr.is_reading or expr.type.kind == "any":
            return
        word, siblings = term.name.text, [sibling for sibling in operands if sibling is not expr]
        if self.schema.has_column(term.name.key) or self.schema.is_likely_sensor(term.name.key):
            return
        is_mote = self.schema.ids.resolve_id(word) is not None
        for sibling in siblings:
            is_text = sibling.type.kind == "text"
            if is_text and sibling.op == "constant" and not _is_integer_literal(sibling):
                raise QueryError(f"no mote has an attribute {word} to compare with text", term.span)
            if (is_text and sibling.op != "constant") or (sibling.type.kind in _MOTE_KINDS and is_mote):
                reason = f"there is no column {word}, and text needs single quotes"
                raise QueryError(reason, term.span, [f"'{word}'"])

    def coerce_to(self, expr: Expr, kind: Kind, term: Term) -> Expr:
        from_kind = expr.type.kind
        if from_kind in (kind, "any") or kind == "any" or {from_kind, kind} == {"number", "time"}:
            return expr
        if from_kind in _MOTE_KINDS or kind in _MOTE_KINDS:
            return self.recode_mote(expr, kind)
        if expr.op == "constant" and (kind == "text" or expr.value is None):
            return self.state.intern_constant(None if expr.value is None else str(expr.value))
        if _is_integer_literal(expr):
            return make_constant(int(expr.value))
        if expr.op == "constant" and kind == "time":
            return self._parse_timestamp(expr.value, term)
        actual, expected = ("a number", "text") if kind == "text" else ("text", "a number")
        raise QueryError(f"{term.span.excerpt} is {actual}, but the other operand is {expected}", term.span)

    def _parse_timestamp(self, text: str, term: Term) -> Expr:
        try:
            parsed = datetime.fromisoformat(text)
            seconds = (parsed if parsed.tzinfo else parsed.replace(tzinfo=ZoneInfo(self.zone))).timestamp()
        except (ValueError, OverflowError):
            reason = "a time is written like '2027-03-01 06:30'; for a time of day, test HOUR(time)"
            raise QueryError(reason, term.span) from None
        return Expr("constant", replace(TIMESTAMP, limit=abs(int(seconds))), value=int(seconds))

    def recode_mote(self, expr: Expr, kind: Kind) -> Expr:
        """Convert `expr` to `kind`, where its own kind or `kind` is a mote reference."""
        from_kind, ids = expr.type.kind, self.schema.ids
        if from_kind in _ID_KINDS and kind in ("number", "time"):
            return expressions.apply_op("+", expr, make_constant(0))
        if from_kind in ("number", "time", "id") and kind in _ID_KINDS:
            return replace(expr, type=replace(expr.type, kind=kind)) if expr.op == "constant" else expr
        if expr.op == "constant" and from_kind not in _MOTE_KINDS:
            return self._encode_mote_constant(expr, kind)
        work_budget.charge_steps(len(ids.numbers))
        with_bases = "mote" in (from_kind, kind)
        keys, results = ids.get_encoding(from_kind, with_bases), ids.get_encoding(kind, with_bases)
        if kind == "text":
            self.state.texts.update(map(str, results))
        limit = max((abs(value) for value in results.values() if isinstance(value, int)), default=0)
        lookup = Lookup(frozenset((keys[id], results[id]) for id in keys), -1 if kind == "mote" else None)
        type = self.state.text_type if kind == "text" else Type(kind, limit=max(1, limit))
        return self.apply_lookup(expr, lookup, type)

    def _encode_mote_constant(self, expr: Expr, kind: Kind) -> Expr:
        ids = self.schema.ids
        id = ids.resolve_id(expr.value)
        value: Value = None
        if id is not None:
            value = ids.addresses[id] if kind == "mote" else ids.numbers[id]
        elif expr.value is not None:
            value = int(expr.value) if kind in _ID_KINDS and _is_integer_literal(expr) else _NO_MOTE
        return Expr("constant", replace(make_constant(value).type, kind=kind), value=value)

    def apply_lookup(self, expr: Expr, lookup: Lookup, type: Type) -> Expr:
        if expr.op == "constant":
            return Expr("constant", type, value=lookup.map_value(expr.value))
        self.state.texts.update(key for key in lookup.table if isinstance(key, str))
        return Expr("lookup", type, (expr,), lookup)

    def to_number(self, expr: Expr, term: Term) -> Expr:
        """Coerce `expr` for use in arithmetic or as a condition."""
        if expr.type.kind in ("text", "mote"):
            problem = "is text" if expr.type.kind == "text" else "names a mote"
            raise QueryError(f"{term.span.excerpt} {problem}, and a number or condition is needed", term.span)
        return self.recode_mote(expr, "number") if expr.type.kind in _MOTE_KINDS else expr
