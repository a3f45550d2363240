"""Names and arities of the built-in functions."""

from collections.abc import Mapping

from controller.errors import suggest_names
from controller.query.errors import QueryError
from controller.query.parsing.nodes import CustomOperator, Term
from controller.query.semantics.local_time import TIME_FIELDS

MAX_ARGUMENTS = 16

_DISPERSION = ("variance", "stddev", "var_pop", "stddev_pop")
AGGREGATES = ("count", "sum", "avg", "min", "max", "median", "percentile", *_DISPERSION)
WINDOWS = ("wincnt", "winsum", "winavg", "winmin", "winmax", "winvar", "winstddev")
TEMPORAL = (*WINDOWS, "expavg", "delta", "held", "lag", "runsum")

_SELECTORS = {"min", "max", "least", "greatest", "coalesce", "nullif", "lag"}
UNIT_OF_FIRST = {"round", "abs", "floor", "ceil", "trunc", "avg", "median", "percentile", *_SELECTORS}
"""The functions whose result has the unit of their first argument."""
DEVIATIONS = {"stddev", "stddev_pop", "winstddev"}
UNIT_OF_LAST = {"delta", "expavg", "winavg", "winmin", "winmax", *DEVIATIONS}
MAY_RETURN_TEXT = {*_SELECTORS, "delta"}

_UNARY = ("abs", "sign", "floor", "ceil", "trunc", "sqrt", "exp", "ln", "log10", "sin", "cos", "tan", "atan")
_ARITIES = {
    **dict.fromkeys((*_UNARY, *AGGREGATES, *TIME_FIELDS, "runsum"), (1, 1)),
    **dict.fromkeys(("power", "atan2", "%", "nullif", "expavg", "percentile", "held"), (2, 2)),
    **dict.fromkeys(("coalesce", "least", "greatest"), (2, MAX_ARGUMENTS)),
    **dict.fromkeys(("min", "max"), (1, MAX_ARGUMENTS)),
    **dict.fromkeys(("round", "delta"), (1, 2)),
    **dict.fromkeys(WINDOWS, (3, 3)),
    **dict.fromkeys(("pi", "now"), (0, 0)),
    "lag": (1, 2),
}
_SYNONYMS = {
    "cnt": "count",
    "average": "avg",
    "stdev": "stddev",
    "stddev_samp": "stddev",
    "var_samp": "variance",
    "ifnull": "coalesce",
    "pow": "power",
    "ceiling": "ceil",
    "log": "log10",
    "mod": "%",
    "wincount": "wincnt",
    "winvariance": "winvar",
}
_SUGGESTIONS = {"mean": "AVG", "std": "STDDEV", "total": "SUM", "quantile": "PERCENTILE", "cumsum": "RUNSUM"}
"""Function names from other tools, and the equivalents to suggest."""
_NAMES = {*_ARITIES, *_SYNONYMS} - {"%"}

RESERVED = _NAMES - {*TIME_FIELDS, "percentile", "held", "lag", "runsum", "trunc", "now"}
"""A custom operator may have any other name, and then shadows the built-in. This set must never grow."""


def get_call_name(call: Term) -> str:
    assert call.name
    return _SYNONYMS.get(call.name.key, call.name.key)


def is_aggregate(term: Term, operators: Mapping[str, CustomOperator]) -> bool:
    if term.op != "call" or get_call_name(term) not in AGGREGATES or get_call_name(term) in operators:
        return False
    return len(term.args) == _ARITIES[get_call_name(term)][0]  # MIN of several is LEAST.


def check_call(call: Term, operators: Mapping[str, CustomOperator]) -> None:
    """Raise QueryError unless the function of `call` exists and accepts its arguments and modifiers."""
    assert call.name
    name, spelling = get_call_name(call), call.name.text
    custom = operators.get(name)
    if not custom and name not in _ARITIES:
        known = [*(builtin.upper() for builtin in _NAMES), *operators]
        similar = (_SUGGESTIONS[name],) if name in _SUGGESTIONS else suggest_names(name, known)[:1]
        reason = f"there is no function {spelling}" + ("" if similar else "; CREATE OPERATOR declares one")
        raise QueryError(reason, call.name.span, similar)
    min_args, max_args = (custom.arity, custom.arity) if custom else _ARITIES[name]
    if not min_args <= len(call.args) <= max_args:
        count = f"{min_args} to {max_args}" if min_args < max_args else str(min_args)
        expected = f"{count} argument" + "s" * (count != "1")
        if name in WINDOWS:
            expected += " (the window, the slide and the value)"
        raise QueryError(f"{spelling} takes {expected}, not {len(call.args)}", call.span)
    if (call.distinct or call.filter) and not is_aggregate(call, operators):
        raise QueryError(f"only an aggregate takes {'DISTINCT' if call.distinct else 'FILTER'}", call.span)
