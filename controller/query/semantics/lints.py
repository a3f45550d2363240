"""Notices for valid SQL that is probably not what its author intended."""

from collections.abc import Iterator

from controller.query.parsing.nodes import Select, Term
from controller.query.semantics.functions import get_call_name
from controller.query.semantics.timing import format_held_hint

_EQUALITIES = ("=", "==", "<>", "!=")


def lint_select(select: Select) -> Iterator[str]:
    if select.for_after_condition and select.duration and not select.event:
        yield format_held_hint(select.duration)
    for term in select.iter_nested_terms():
        if reason := _lint_term(term):
            yield f"{term.span.excerpt}: {reason}"


def _get_numeric_literal(term: Term) -> float | None:
    if term.op == "literal" and isinstance(term.value, int | float) and not term.span.content.isalpha():
        return term.value
    if term.op == "negate" and (number := _get_numeric_literal(term.args[0])) is not None:
        return -number
    return None


def _is_hour(term: Term) -> bool:
    return term.is_column("hour") or (term.op == "call" and get_call_name(term) == "hour")


def _lint_term(term: Term) -> str | None:
    numbers = [_get_numeric_literal(arg) for arg in term.args]
    if term.op in _EQUALITIES and any(arg.op == "literal" and arg.value is None for arg in term.args):
        return "a comparison with NULL is never true; write IS NULL or IS NOT NULL"
    if term.op == "or" and any(numbers):
        return "a number by itself is always true; to test for one of several, write IN (1, 2)"
    if term.op == "between":
        _, low, high = numbers
        if low is not None and high is not None and low > high:
            night_hint = "for the night, write NOT BETWEEN 6 AND 21"
            advice = night_hint if _is_hour(term.args[0]) else "write the lower one first"
            return f"the first bound exceeds the second, so nothing matches; {advice}"
    if term.op == "call" and get_call_name(term) == "percentile" and numbers and 0 < (numbers[-1] or 0) < 1:
        return "the second argument is in percent, so the median is 50"
    return None
