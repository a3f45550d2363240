"""Assemble a stage into code for protocol/operators.py, inlining one mote's fixed attributes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from controller.query import work_budget
from controller.query.operators.stage import OperatorStep, Stage
from controller.query.parsing.nodes import Value
from controller.query.semantics import expressions
from controller.query.semantics.expressions import PURE, STATEFUL, WINDOWS, Expr, Window, find_ops
from controller.query.semantics.sensor_table import SAMPLE_COSTS, UNKNOWN_COST
from controller.query.semantics.window_functions import encode_window
from protocol import machine, operators
from protocol.groups import to_real
from protocol.operand import MAX_INTEGER, append_values
from protocol.wire import encode_blob, encode_varints

MAX_ARGUMENT = 255
"""An instruction's argument is a byte."""


class TooLargeError(Exception):
    """Raised when code exceeds a mote's limits."""


def _find_sensors(expr: Expr) -> set[str]:
    return {sensor.value for sensor in find_ops([expr], "sensor")}


class _Assembler:
    def __init__(self, texts: Mapping[str, int]) -> None:
        self.texts = texts
        self.constants: dict[bytes, int] = {}
        self.names: dict[str, int] = {}
        self.sampled: set[str] = set()
        self.placeholders: dict[Expr, int] = {}

    def _encode_op(self, op: int, argument: int) -> bytes:
        if argument > MAX_ARGUMENT:
            raise TooLargeError
        return bytes([op, argument])

    def emit_constant(self, value: Value, op: int = machine.CONSTANT) -> bytes:
        encoded = bytearray()
        value = to_real(value) if isinstance(value, float) else value
        append_values(encoded, [self.texts[value] if isinstance(value, str) else value])
        return self._encode_op(op, self.constants.setdefault(bytes(encoded), len(self.constants)))

    def _emit_named(self, op: int, name: str) -> bytes:
        return self._encode_op(op, self.names.setdefault(name, len(self.names)))

    def order_by_cost(self, conditions: Sequence[Expr]) -> list[Expr]:
        """Order `conditions` greedily by the cost of the sensors that each one newly samples."""
        sampled = set(self.sampled)
        pending = [(condition, _find_sensors(condition)) for condition in conditions]
        work_budget.charge_steps(len(pending) ** 2)
        ordered = []
        while pending:
            costs = [sum(SAMPLE_COSTS.get(n, UNKNOWN_COST) for n in names - sampled) for _, names in pending]
            condition, names = pending.pop(costs.index(min(costs)))
            ordered.append(condition)
            sampled |= names
        return ordered

    def emit_expr(self, expr: Expr) -> bytes:
        work_budget.charge_steps(work_budget.TERM_STEPS)
        code = self._emit_instructions(expr)
        if len(code) > operators.MAX_CODE_BYTES:
            raise TooLargeError
        return code

    def _emit_instructions(self, expr: Expr) -> bytes:
        op = expr.op
        if op == "constant":
            return self.emit_constant(expr.value)
        if expr.fixed and "fixed" in expr.ops:
            # Without a specific mote, use a unique placeholder constant of the maximum encoded length.
            self.placeholders.setdefault(expr, MAX_INTEGER - len(self.placeholders))
            return self.emit_constant(self.placeholders[expr])
        if op == "column":
            return self._encode_op(machine.COLUMN, expr.value)
        if op == "clock":
            return self._emit_named(machine.SENSE, machine.TIME)
        if op == "sensor":
            self.sampled.add(expr.value)
            return self._emit_named(machine.SENSE, expr.value)
        if op in ("and", "or"):
            return self._emit_logic(expr)
        if op == "lookup":
            return self._emit_lookup(expr)
        args = [self.emit_expr(argument) for argument in expr.args]
        if op == "coalesce":
            return args[0] + b"".join(argument + bytes([machine.COALESCE]) for argument in args[1:])
        if op == "call":
            last = self._emit_named(machine.CALL, expr.value) + self._encode_op(0, len(args))[1:]
        elif op == "command":
            last = self._emit_named(machine.COMMAND, expr.value)
        elif op in WINDOWS or op == "lag":
            window = expr.value if op in WINDOWS else Window(expr.value)
            last = self.emit_constant(encode_window(window), expr.opcode)
        else:
            last = self.emit_constant(expr.value, expr.opcode) if op in STATEFUL else bytes([expr.opcode])
        return b"".join(args) + last

    def _emit_logic(self, expr: Expr) -> bytes:
        first, *remaining = self.order_by_cost(expr.args)
        code = self.emit_expr(first)
        for operand in remaining:
            tail = self.emit_expr(operand) + bytes([PURE[expr.op]])
            # Short-circuit only if it saves a sample. Stateful operations must run in every round.
            if "sensor" in operand.ops and operand.ops.isdisjoint(STATEFUL) and len(tail) <= MAX_ARGUMENT:
                code += bytes([machine.SKIP_IF_TRUE if expr.op == "or" else machine.SKIP_IF_FALSE, len(tail)])
            code += tail
        return code

    def _emit_lookup(self, expr: Expr) -> bytes:
        (inner,), choose = expr.args, bytes([machine.CHOOSE])
        if inner.op == "constant":
            return self.emit_constant(expr.value.map_value(inner.value))
        if inner.op == "choose" and any(branch.fixed for branch in inner.args[:2]):  # These fold.
            branches = (self.emit_expr(replace(expr, args=(branch,))) for branch in inner.args[:2])
            return b"".join(branches) + self.emit_expr(inner.args[2]) + choose
        subject = self.emit_expr(inner)
        code = self.emit_constant(None) + self.emit_constant(expr.value.default)
        code += subject + bytes([machine.NOT_NULL]) + choose
        for key, result in sorted(expr.value.pairs, key=repr):
            test = subject + self.emit_constant(key) + bytes([PURE["="]])
            code += self.emit_constant(result) + test + choose
        return code

    def emit_step(self, step: OperatorStep, attributes: Mapping[str, Value] | None) -> bytes:
        def inline_all(exprs: Sequence[Expr]) -> list[Expr]:
            return [
                expr if attributes is None else expressions.inline_attributes(expr, attributes)
                for expr in exprs
            ]

        filters = expressions.split_conjuncts(*inline_all(step.filters))
        filters = self.order_by_cost([expr for expr in filters if not (expr.op == "constant" and expr.value)])
        tests = b"".join(self.emit_expr(expr) + bytes([machine.REQUIRE]) for expr in filters)
        return tests + b"".join(map(self.emit_expr, inline_all(step.outputs)))


def assemble_stage(
    stage: Stage, attributes: Mapping[str, Value] | None, texts: Mapping[str, int], capacity: int
) -> bytes:
    assembler = _Assembler(texts)
    steps = b""
    for step in stage.steps:
        if step.operand:
            number, body = stage.operands.index(step.operand), step.operand.merge_rule
        else:
            number, body = step.number, step.body or assembler.emit_step(step, attributes)
        steps += encode_varints(step.kind, number) + encode_blob(body)
    overlap = max(0, sum(len(operand.motes) for operand in stage.operands) - len(stage.motes))
    flags = operators.MONITORED if stage.monitored and not stage.distributed else 0
    blobs = [encode_blob(name.encode()) for name in assembler.names]
    names = encode_varints(len(blobs)) + b"".join(blobs)
    header = encode_varints(operators.VERSION << 4 | flags, capacity, overlap)
    return header + encode_blob(b"".join(assembler.constants)) + names + steps
