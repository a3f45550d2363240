"""The bounded stack machine that maps an input row to an output row.

An opcode is one byte; those below REQUIRE have one argument byte, and CALL has two. Jumps go forward only.
Arithmetic follows SQL: NULL propagates, integer division truncates, and a non-finite result is NULL.
"""

import math
import struct

from protocol import overlay
from protocol.groups import MAX, MAX_EXACT_FLOAT, add, add_moments, combine_values, compute_exact, to_real
from protocol.operand import MAX_INTEGER, MAX_REAL
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable, Iterable, Iterator, Protocol

    from protocol.groups import Narrow
    from protocol.operand import Row

    class Environment(Protocol):
        """The host interface of operator code. `read` also accepts TIME and BATTERY."""

        @property
        def round(self) -> int: ...
        def read(self, name: str) -> float | None: ...
        def count_events(self, name: str) -> int: ...
        def run_command(self, name: str, argument: float | None) -> None: ...
        def call_operator(self, name: str, arguments: list[float | None]) -> float | None: ...


MAX_STACK = 64
MAX_PANES = 512
PANE_LENGTH = 1024  # A window's constant is this times the samples in a pane, plus the number of panes.

TIME = "@time"  # Start of the round, in seconds since 1970.
BATTERY = "@battery"  # In percent.

COLUMN = 0
CONSTANT = 1
SENSE = 2
SKIP_IF_FALSE = 3  # Both leave the truth value on the stack.
SKIP_IF_TRUE = 4
CALL = 5
COMMAND = 6
EXPAVG = 7  # Opcodes from here to REQUIRE are stateful, and their argument is a constant index.
DELTA = 8
HELD = 9
LAG = 10
WINDOW = 10  # Plus a kind of protocol/groups.py from SUM to MAX.
WINDOW_MEAN = 15
WINDOW_VARIANCE = 16
REQUIRE = 17  # Drops the row unless the top is true.
NOT_NULL = 18
AND = 19
OR = 20
COALESCE = 21
CHOOSE = 22  # Pops: otherwise, then, condition.
UNARY = 32  # The first of _UNARY.
BINARY = 48  # The first of _BINARY.
REAL_BINARY = 63  # The first five of _BINARY again, for operands that may be reals.
_LAST_OPCODE = 67


def _divide(a: "Any", b: "Any") -> "Any":
    if type(a) is float or type(b) is float:
        return a / b
    return a // b if (a < 0) == (b < 0) else -(-a // b)


def _to_float32(value: float) -> "Any":
    return struct.unpack("<f", struct.pack("<f", value + 0.0))[0]


def _round_half_away(value: float, digits: float) -> "Any":
    if digits >= 0 and not value % 1:
        return to_real(value)
    scale = math.pow(10, int(digits))
    scaled = abs(value) * scale
    integral = math.floor(scaled)
    return math.copysign((integral + int(scaled - integral >= 0.5)) / scale, value)


_UNARY: "tuple[Callable[[Any], Any], ...]" = (
    lambda a: int(not a),
    lambda a: -a,
    abs,
    lambda a: int(a > 0) - int(a < 0),
    to_real,
    lambda a: float(math.floor(a)) if type(a) is float else a,
    lambda a: float(math.ceil(a)) if type(a) is float else a,
    math.sqrt,
    math.exp,
    math.log,
    math.sin,
    math.cos,
    math.tan,
    math.atan,
    lambda a: float(int(a)) if type(a) is float else a,
    _to_float32,
)
_BINARY: "tuple[Callable[[Any, Any], Any], ...]" = (
    add,
    lambda a, b: a - b,
    lambda a, b: a * b,
    _divide,
    lambda a, b: math.fmod(a, b) if type(a) is float or type(b) is float else a - b * _divide(a, b),
    lambda a, b: int(a == b),
    lambda a, b: int(a != b),
    lambda a, b: int(a < b),
    lambda a, b: int(a <= b),
    min,
    max,
    math.pow,
    math.atan2,
    _round_half_away,
    lambda a, limit: int(a) if abs(int(a)) <= limit else None,
)


def _to_finite(value: "Any", narrow: "Narrow") -> "Any":
    if type(value) is float:
        if not -MAX_REAL <= value <= MAX_REAL:
            return None
        return (narrow(value) if narrow else value) + 0.0  # The sum turns -0.0 into 0.0.
    return None if type(value) is int and abs(value) > MAX_INTEGER else value


def _normalise_reading(value: "Any") -> "Any":
    """Round to float32 on any interpreter, so that a reading equals a constant with the same literal."""
    if value is None or not -MAX_REAL <= value <= MAX_REAL:
        return None
    if -MAX_EXACT_FLOAT <= value <= MAX_EXACT_FLOAT:
        return _to_float32(value)
    value = to_real(value)
    return _to_float32(value) if type(value) is float else value


def execute_pure(op: int, stack: "Row", narrow: "Narrow" = None) -> None:
    """Execute an `op` from NOT_NULL on. These depend only on `stack`, so constant folding uses them too."""
    b = stack.pop()
    if op >= UNARY:
        a = stack.pop() if op >= BINARY else b
        try:
            if a is None or b is None:
                b = None
            elif op >= REAL_BINARY:
                function = _BINARY[op - REAL_BINARY]
                if function is not _divide:
                    b = compute_exact(function, a, b)
                else:
                    b = a / b if max(abs(a), abs(b)) > MAX_EXACT_FLOAT else _divide(a, b)
                b = _to_finite(b, narrow)
            else:
                b = _to_finite(_BINARY[op - BINARY](a, b) if op >= BINARY else _UNARY[op - UNARY](b), narrow)
        except (ValueError, ArithmeticError):
            b = None
    elif op == NOT_NULL:
        b = 0 if b is None else 1
    else:
        a = stack.pop()
        if op == CHOOSE:
            otherwise = stack.pop()
            b = a if b else otherwise
        elif op == COALESCE:
            b = b if a is None else a
        elif a or b if op == OR else a == 0 or b == 0:
            b = int(op == OR)
        else:
            b = None if a is None or b is None else int(op == AND)
    stack.append(b)


@overlay("windows")
def _merge_panes(op: int, a: "Any", b: "Any", narrow: "Narrow") -> "Any":
    """Merge two panes of a window. A single sample is also a pane."""
    if a is None or b is None:
        return b if a is None else a
    if op <= WINDOW + MAX:
        return combine_values(op - WINDOW, a, b, narrow)
    return add_moments(a if type(a) is list else [1, a, 0, 0], b if type(b) is list else [1, b, 0, 0], narrow)


class Machine:
    """Executes the code segments of one operator, and holds the state of their stateful instructions."""

    @overlay("parser")
    def __init__(self, code: bytes, constants: "Row", names: list[str], narrow: "Narrow") -> None:
        self.code = code
        self.constants = constants
        self.names = names
        self.narrow = narrow
        self.state_offsets: list[int] = []  # Code offsets of the stateful instructions and steps.
        self.state: dict[int, Any] = {}  # Keyed by index into `state_offsets`, so it survives code changes.
        self.delta_indices: list[int] = []  # State indices of the DELTA instructions.
        self.state_size = 0  # Approximate number of values in `state`.

    @overlay("parser")
    def verify_code(self, pc: int, end: int, width: int) -> int:
        """Verify that `code[pc:end]` is safe on rows of `width` columns, and return its result width."""
        code, constants = self.code, self.constants
        depth = 0
        jump_depths: dict[int, int] = {}
        while pc < end:
            op = code[pc]
            size = 3 if op == CALL else 2 if op < REQUIRE else 1
            if pc + size > end:
                raise FormatError("instruction is truncated")
            argument = code[pc + 1] if size > 1 else 0
            pc += size
            pops, pushes, valid = 1, 1, True
            if op <= SENSE:
                pops, valid = 0, argument < (width, len(constants), len(self.names))[op]
            elif op <= SKIP_IF_TRUE:
                valid = jump_depths.setdefault(pc + argument, depth) == depth
            elif op <= COMMAND:
                valid = argument < len(self.names)
                pops, pushes = (code[pc - 1], 1) if op == CALL else (1, 0)
            elif op < REQUIRE:
                value = constants[argument] if argument < len(constants) else None
                valid = value is not None
                if op >= LAG:
                    valid = (
                        type(value) is int and value > PANE_LENGTH and 0 < value % PANE_LENGTH <= MAX_PANES
                    )
                self.delta_indices += [len(self.state_offsets)] * (op == DELTA)
                self.state_offsets.append(pc)
                self.state_size += value % PANE_LENGTH if op >= LAG and type(value) is int else 1
            elif op == REQUIRE:
                pushes = 0
            elif op <= CHOOSE:
                pops = 1 if op == NOT_NULL else 3 if op == CHOOSE else 2
            elif op < BINARY:
                valid = op >= UNARY
            else:
                pops, valid = 2, op <= _LAST_OPCODE
            depth += pushes - pops
            if not valid or not pushes <= depth <= MAX_STACK or jump_depths.pop(pc, depth) != depth:
                raise FormatError("invalid opcode, argument or stack depth")
        if jump_depths:
            raise FormatError("jump target is not an instruction boundary")
        return depth

    def map_rows(
        self, start: int, end: int, rows: "Iterable[Row]", host: "Environment", stride: int
    ) -> "Iterator[Row]":
        """Map `rows` lazily, so that a join never stores its pairs. Samples are `stride` rounds apart."""
        code, narrow = self.code, self.narrow
        readings: dict[int, float | None] = {}
        for row in rows:
            stack: Row = []
            pc = start
            while pc < end:
                op = code[pc]
                if op >= REQUIRE:
                    pc += 1
                    if op > REQUIRE:
                        execute_pure(op, stack, narrow)
                    elif not stack.pop():
                        break
                    continue
                argument = code[pc + 1]
                pc += 2
                if op == COLUMN:
                    stack.append(row[argument])
                elif op == SENSE:
                    if argument not in readings:
                        readings[argument] = _normalise_reading(host.read(self.names[argument]))
                    stack.append(readings[argument])
                elif op == CONSTANT:
                    stack.append(self.constants[argument])
                elif op <= SKIP_IF_TRUE:
                    if stack[-1] is not None and bool(stack[-1]) == (op == SKIP_IF_TRUE):
                        stack[-1] = op - SKIP_IF_FALSE
                        pc += argument
                elif op == CALL:
                    first = len(stack) - code[pc]
                    pc += 1
                    result = host.call_operator(self.names[argument], stack[first:])
                    stack[first:] = [_normalise_reading(result)]
                elif op == COMMAND:
                    host.run_command(self.names[argument], stack.pop())
                else:
                    index, number = self.state_offsets.index(pc), host.round // stride
                    value = self.execute_stateful(op, index, self.constants[argument], stack[-1], number)
                    stack[-1] = _to_finite(value, narrow)
            else:
                yield stack

    @overlay("windows")
    def _update_window(self, op: int, index: int, shape: int, value: "Any", number: int) -> "Any":
        """Panes (Li et al., 2005): samples that leave the window together share one partial state."""
        panes, number = shape % PANE_LENGTH, number // (shape // PANE_LENGTH)
        ring: Any = self.state.get(index)
        if ring is None or not 0 <= number - ring[-1] <= panes:
            ring = self.state[index] = [None] * panes + [number]  # The panes, then the number of the newest.
        for new_pane in range(ring[-1] + 1, number + 1):
            ring[new_pane % panes] = None
        ring[number % panes] = _merge_panes(op, ring[number % panes], value, self.narrow)
        ring[-1] = number
        value = ring[0]
        for pane in range(1, panes):
            value = _merge_panes(op, value, ring[pane], self.narrow)
        if type(value) is list:
            count, sample, total, squares = value
            if op == WINDOW_VARIANCE:
                return squares / (count - 1)
            value = sample + total / count if total else sample
        if value is None or op == WINDOW_VARIANCE:
            return None
        return to_real(value) if op == WINDOW_MEAN else value

    @overlay("windows")
    def execute_stateful(self, op: int, index: int, parameter: "Any", value: "Any", number: int) -> "Any":
        """Execute an `op` from EXPAVG to WINDOW_VARIANCE on `state[index]`, for sample `number`."""
        if op > LAG:
            return self._update_window(op, index, parameter, value, number)
        old: Any = self.state.get(index)
        if op == LAG:
            old = (old or [None] * (parameter % PANE_LENGTH)) + [value]
            self.state[index] = old[1:]
            return old[0]
        if op == HELD:  # Its state is the first and last sample number of the run.
            first = old[0] if old and old[1] == number - 1 else number
            self.state[index] = (first, number) if value else None
            return int(bool(value) and number - first + 1 >= parameter)
        if value is None:
            return old if op == EXPAVG else None
        if op == EXPAVG:
            value = _to_finite(float(value) if old is None else old + parameter * (value - old), self.narrow)
        elif old is not None and abs(compute_exact(add, value, -old)) <= parameter:
            return None
        self.state[index] = value
        return value
