"""Stateful functions over a mote's samples: their types, panes and lookback."""

import math
from dataclasses import replace

from controller.query.errors import QueryError
from controller.query.parsing.nodes import Term
from controller.query.semantics import expressions
from controller.query.semantics.expressions import BOOLEAN, REAL, WINDOWS, Expr, Type, Window, apply_op
from protocol.machine import MAX_PANES, PANE_LENGTH

UNBOUNDED = 2**40
"""More samples than any query takes. A running sum is a window with one pane of this length."""
NEGLIGIBLE_WEIGHT = 0.01
"""The weight below which a sample is considered to have no effect on an EXPAVG."""


def build_temporal(name: str, parameter: float, value: Expr, call: Term) -> Expr:
    """`parameter` is a sample count, the weight of EXPAVG, or the threshold of DELTA."""

    def make_stateful(op: str, type: Type, subject: Expr = value) -> Expr:
        return Expr(op, type, (subject,), Window(int(parameter)) if op in WINDOWS else parameter, call.span)

    match name:
        case "wincnt":
            return make_stateful("winsum", BOOLEAN.widen_for_sum(int(parameter)), apply_op("known", value))
        case "winsum":
            return make_stateful(name, value.type.widen_for_sum(int(parameter)))
        case "runsum":
            type = value.type.widen_for_sum(UNBOUNDED)
            return Expr("winsum", type, (value,), Window(UNBOUNDED, UNBOUNDED), call.span)
        case "winstddev":
            return make_stateful("winvar", REAL)
        case "winmin" | "winmax" | "delta" | "lag":
            return make_stateful(name, expressions.unify_types([value.type]))
    return make_stateful(name, BOOLEAN if name == "held" else REAL)


def split_into_panes(stream: Expr, slide: int) -> Expr:
    """Divide each window into the fewest panes that give its value after every `slide` samples."""

    def split_nested(node: Expr) -> Expr | None:
        return split_into_panes(node, 1) if node.op in WINDOWS else None

    stream = replace(stream, args=tuple(expressions.rewrite_all(stream.args, split_nested)))
    if stream.op not in WINDOWS or stream.value.samples == UNBOUNDED:
        return stream
    window = Window(stream.value.samples, math.gcd(stream.value.samples, slide))
    if window.samples > MAX_PANES * window.pane:
        assert stream.span
        reason = f"a window may hold at most {MAX_PANES} slides; choose a longer slide that divides it"
        if slide == 1:
            reason = f"a window with slide 1 may hold at most {MAX_PANES} samples; give it a longer slide"
        raise QueryError(reason, stream.span)
    return replace(stream, value=window)


def compute_lookback(expr: Expr) -> int:
    """Return the number of earlier samples that affect the value of `expr`."""
    lookback = 0
    if expr.op in WINDOWS:
        lookback = expr.value.samples - 1
    elif expr.op in ("held", "lag"):
        lookback = int(expr.value) - (expr.op == "held")
    elif expr.op == "expavg" and expr.value < 1:
        lookback = int(min(UNBOUNDED, math.log(NEGLIGIBLE_WEIGHT) / math.log1p(-expr.value)))
    return lookback + max(map(compute_lookback, expr.args), default=0)


def encode_window(window: Window) -> int:
    """Pack the pane length and pane count of `window` into the stack machine's constant."""
    return window.pane * PANE_LENGTH + window.samples // window.pane
