"""Typed expressions, with constant folding that uses the motes' arithmetic."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, cast

from controller.query import work_budget
from controller.query.errors import SourceSpan
from controller.query.parsing.nodes import Value
from protocol import groups, machine
from protocol.operand import MAX_INTEGER
from protocol.wire import encode_varints

_UNARY_OPS = "not negate abs sign real floor ceil sqrt exp ln sin cos tan atan trunc single"
_BINARY_OPS = "+ - * / % = <> < <= least greatest power atan2 round integer"
_ARITHMETIC = ("+", "-", "*", "/", "%")
PURE = {"known": machine.NOT_NULL, "and": machine.AND, "or": machine.OR}
PURE |= {"coalesce": machine.COALESCE, "choose": machine.CHOOSE}
PURE |= {name: machine.UNARY + index for index, name in enumerate(_UNARY_OPS.split())}
PURE |= {name: machine.BINARY + index for index, name in enumerate(_BINARY_OPS.split())}
WINDOWS = {"winsum": machine.WINDOW + groups.SUM, "winavg": machine.WINDOW_MEAN}
WINDOWS |= {"winmin": machine.WINDOW + groups.MIN, "winmax": machine.WINDOW + groups.MAX}
WINDOWS |= {"winvar": machine.WINDOW_VARIANCE}
STREAMS = WINDOWS | {"expavg": machine.EXPAVG, "held": machine.HELD, "lag": machine.LAG}
"""Operations that must receive every sample, even if its row is filtered out."""
STATEFUL = STREAMS | {"delta": machine.DELTA}
BOOLEAN_OPS = {"known", "and", "or", "not", "=", "<>", "<", "<="}
FLOAT_BYTES = 5

Kind = Literal["number", "time", "text", "id", "id or number", "rank", "mote", "any"]


@dataclass(frozen=True)
class Type:
    """The type of an expression.

    Every value is encoded as a number: a time as Unix seconds, and text as a string table index.
    A mote reference is an "id" (its number), a "rank" (index in the sorted ids) or a "mote" (address).
    `COALESCE(nodeid, 0)` is an "id or number": it is printed as an id, but has no rank.
    """

    kind: Kind
    real: bool = False
    """Whether the value may be a float."""
    limit: int | None = None
    """Maximum magnitude as an integer, or None if the value is never an integer."""

    @property
    def bytes(self) -> int:
        integer_bytes = 1 if self.limit is None else len(encode_varints(2 * self.limit + 2))
        return max(integer_bytes, FLOAT_BYTES if self.real else 1)

    def widen_for_sum(self, count: int) -> "Type":
        """Return the type of a sum of `count` values of this type."""
        limit = None if self.limit is None else min(self.limit * count, MAX_INTEGER)
        return Type("number", self.real, limit)


ANY = Type("any")
REAL = Type("number", real=True)
BOOLEAN = Type("number", limit=1)
TIMESTAMP = Type("time", limit=2**33)


def unify_types(types: Iterable[Type]) -> Type:
    known = sorted((type for type in types if type.kind != "any"), key=lambda type: type.kind == "id")
    limits = [type.limit for type in known if type.limit is not None]
    return Type(known[0].kind, any(type.real for type in known), max(limits, default=None)) if known else ANY


@dataclass(frozen=True)
class Lookup:
    """A finite mapping, used for IN, LIKE and mote reference conversions. NULL maps to NULL."""

    pairs: frozenset[tuple[Value, Value]]
    default: int | None

    @cached_property
    def table(self) -> dict[Value, Value]:
        return dict(self.pairs)

    def map_value(self, value: Value) -> Value:
        return None if value is None else self.table.get(value, self.default)


@dataclass(frozen=True)
class Window:
    """The `value` of a window expression. One partial state is stored per `pane` samples."""

    samples: int
    pane: int = 1


@dataclass(frozen=True)
class Expr:
    """A typed expression: an operation and its arguments.

    `op` is a key of PURE or STATEFUL, an aggregate, or one of these:

    constant  `value` itself
    fixed     the mote attribute named `value`, known at plan time
    sensor    a reading of the sensor named `value`
    column    the column of the current row at index `value`
    table     `args[0]`, evaluated in the FROM table at index `value`
    clock     the time of the round, which every host knows
    lookup, call, command, subquery
    """

    op: str
    type: Type
    args: tuple["Expr", ...] = ()
    value: Any = None
    span: SourceSpan | None = field(default=None, compare=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args, self.value))

    @cached_property
    def depth(self) -> int:
        return 1 + max((argument.depth for argument in self.args), default=0)

    @cached_property
    def ops(self) -> frozenset[str]:
        return frozenset({self.op}).union(*(argument.ops for argument in self.args))

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.args)

    @property
    def is_reading(self) -> bool:
        return (self.args[0] if self.op == "table" else self).op == "sensor"

    @property
    def opcode(self) -> int:
        """The machine opcode. Defined only for pure and stateful operations."""
        if self.type.real and self.op in _ARITHMETIC:
            return machine.REAL_BINARY + _ARITHMETIC.index(self.op)
        if self.type.real and self.op == "winsum":
            return machine.WINDOW + groups.REAL_SUM
        return PURE[self.op] if self.op in PURE else STATEFUL[self.op]

    @cached_property
    def fixed(self) -> bool:
        """Whether each mote's value is known at plan time."""
        return all(op in PURE or op in ("constant", "fixed", "lookup") for op in self.ops)


def make_constant(value: Value, text_type: Type = ANY) -> Expr:
    if isinstance(value, int):
        return Expr("constant", Type("number", limit=abs(value)), value=value)
    type = REAL if isinstance(value, float) else ANY if value is None else text_type
    return Expr("constant", type, value=value)


NOW = Expr("integer", TIMESTAMP, (Expr("clock", REAL), make_constant(TIMESTAMP.limit)))


def make_column(index: int, type: Type) -> Expr:
    return Expr("column", type, value=index)


def find_ops(exprs: Iterable[Expr], *ops: str) -> list[Expr]:
    """Return the distinct outermost subexpressions of `exprs` whose op is in `ops`."""

    matches: dict[Expr, None] = {}
    stack = list(exprs)[::-1]
    while stack:
        work_budget.charge_steps(1)
        if (expr := stack.pop()).op in ops:
            matches[expr] = None
        elif not expr.ops.isdisjoint(ops):
            stack += reversed(expr.args)
    return list(matches)


def rewrite_expr(expr: Expr, replacer: Callable[[Expr], Expr | None]) -> Expr:
    """Replace the outermost subexpressions for which `replacer` is not None, and fold constants."""
    work_budget.charge_steps(work_budget.TERM_STEPS)
    if (replacement := replacer(expr)) is not None:
        return replacement
    args = tuple(rewrite_expr(argument, replacer) for argument in expr.args)
    if all(new is old for new, old in zip(args, expr.args, strict=True)):
        return expr
    return _fold_constants(replace(expr, args=args))


def rewrite_all(exprs: Iterable[Expr], replacer: Callable[[Expr], Expr | None]) -> list[Expr]:
    return [rewrite_expr(expr, replacer) for expr in exprs]


def evaluate_fixed(expr: Expr, attributes: Mapping[str, Value]) -> Value:
    """Evaluate the fixed expression `expr` for a mote with `attributes`."""
    work_budget.charge_steps(expr.size)
    return cast("Value", _evaluate_expr(expr, attributes))


def _evaluate_expr(expr: Expr, attributes: Mapping[str, Value]) -> Any:
    if not expr.args:
        return attributes.get(expr.value) if expr.op == "fixed" else expr.value
    stack = [_evaluate_expr(argument, attributes) for argument in expr.args]
    if expr.op == "lookup":
        return expr.value.map_value(stack[0])
    machine.execute_pure(expr.opcode, stack)
    while len(stack) > 1:  # AND, OR and COALESCE are associative.
        machine.execute_pure(expr.opcode, stack)
    return stack[0]


def inline_attributes(expr: Expr, attributes: Mapping[str, Value]) -> Expr:
    def inline_fixed(node: Expr) -> Expr | None:
        if "fixed" not in node.ops:
            return node
        return Expr("constant", node.type, value=evaluate_fixed(node, attributes)) if node.fixed else None

    return rewrite_expr(expr, inline_fixed)


def is_never_true(expr: Expr) -> bool:
    if expr.op in ("and", "or"):
        return (any if expr.op == "and" else all)(map(is_never_true, expr.args))
    return expr.op == "constant" and not expr.value


def split_conjuncts(*exprs: Expr) -> list[Expr]:
    return [part for expr in exprs for part in (split_conjuncts(*expr.args) if expr.op == "and" else [expr])]


def conjoin(conditions: Iterable[Expr]) -> Expr:
    return apply_op("and", *conditions, make_constant(1))


def apply_op(op: str, *args: Expr) -> Expr:
    """Build and fold the pure operation `op`. AND, OR and COALESCE take any number of arguments."""
    return _fold_constants(Expr(op, _infer_type(op, args), args))


def _infer_type(op: str, args: tuple[Expr, ...]) -> Type:
    types = [argument.type for argument in args]
    if op in BOOLEAN_OPS or op == "sign":
        return BOOLEAN
    if op == "integer":
        limit = args[1].value if types[0].real else min(args[1].value, types[0].limit or 0)
        return Type("number", limit=limit)
    if op in ("choose", "coalesce", "least", "greatest", "negate", "abs", "floor", "ceil", "trunc"):
        return unify_types(types[:2] if op == "choose" else types)
    if op not in _ARITHMETIC:
        return REAL
    a, b = types[0].limit, types[1].limit
    limit = None
    if a is not None and b is not None:
        limit = min({"*": a * b, "/": a, "%": min(a, b)}.get(op, a + b), MAX_INTEGER)
    is_time = [type.kind == "time" for type in types]
    shifted = (op == "+" and is_time.count(True) == 1) or (op == "-" and is_time == [True, False])
    return Type("time" if shifted else "number", types[0].real or types[1].real, limit)


def _fold_constants(expr: Expr) -> Expr:
    op, args = expr.op, expr.args
    values = [argument.value for argument in args if argument.op == "constant"]
    if not values or not (op in PURE or op == "lookup"):
        return expr

    def make_result(value: Value) -> Expr:
        return Expr("constant", expr.type, value=value)

    def retype_constant(operand: Expr) -> Expr:
        return make_result(operand.value) if operand.op == "constant" else operand

    if op == "lookup":
        return make_result(expr.value.map_value(values[0]))
    if op in ("and", "or"):
        if any(value is not None and bool(value) == (op == "or") for value in values):
            return make_result(int(op == "or"))
        remaining = tuple(arg for arg in args if arg.op != "constant" or arg.value is None)
        if all(argument.op == "constant" for argument in remaining):
            return make_result(None if remaining else int(op == "and"))
        if len(remaining) > 1:
            return replace(expr, args=remaining)
        (operand,) = remaining
        return operand if operand.op in BOOLEAN_OPS else apply_op("<>", operand, make_constant(0))
    if op == "choose":
        return retype_constant(args[bool(args[2].value)]) if args[2].op == "constant" else expr
    if op == "coalesce":
        remaining = tuple(arg for arg in args if arg.op != "constant" or arg.value is not None)
        if len(remaining) > 1 and remaining[0].op != "constant":
            return replace(expr, args=remaining)
        return retype_constant(remaining[0]) if remaining else make_result(None)
    if len(values) == len(args):
        machine.execute_pure(expr.opcode, values)
        return make_result(values[0])
    return make_result(None) if None in values else expr
