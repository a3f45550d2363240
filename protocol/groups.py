"""Grouped aggregation: rows with equal keys are merged, each column according to its kind.

A real is a float32, but integral values beyond its precision stay integers, so counters remain exact.
"""

from protocol import overlay
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable, Iterable

    from protocol.operand import Row

    Narrow = Callable[[float], float] | None

KEY = 0  # Key columns come first.
SUM = 1  # Of integers.
REAL_SUM = 2
MIN = 3
MAX = 4
MEAN = 5  # Count, then AUXILIARY sum. While all values are equal: the negated count, then the value.
MOMENTS = 6  # Count, then AUXILIARY: a sample, the sum of offsets from it, and the squared deviations.
AUXILIARY = 7
PERCENTILE = 8  # Then AUXILIARY percent. It is holistic, so its results cannot be merged again.

# Each byte of a sort order is `column * ORDER_COLUMN` plus these flags.
NULLS_LAST = 1
DESCENDING = 2
ORDER_COLUMN = 4

MAX_EXACT_FLOAT = 1 << 24  # float32 represents every integer up to this.
MAX_INTEGRAL_REAL = (1 << 34) - 2  # Up to this, an integer encodes no longer than a float.


def to_real(value: "Any") -> "Any":
    return int(value) if MAX_EXACT_FLOAT < abs(value) <= MAX_INTEGRAL_REAL and not value % 1 else float(value)


def compute_exact(function: "Callable[[Any, Any], Any]", a: "Any", b: "Any") -> "Any":
    """Apply `function` to two reals, as integers if both are integral and float32 would lose digits."""
    result = function(a, b)
    size = max(abs(a), abs(b), abs(result))
    if size < MAX_EXACT_FLOAT:
        return result
    if size <= MAX_INTEGRAL_REAL and not (a % 1 or b % 1):
        return to_real(function(int(a), int(b)))
    return float(result)


def add(a: "Any", b: "Any") -> "Any":
    return a + b


def combine_values(kind: int, old: "Any", new: "Any", narrow: "Narrow") -> "Any":
    """Merge `old` and `new` by a `kind` from SUM to MAX."""
    if kind >= MIN:
        return new if (new < old if kind == MIN else new > old) else old
    new = old + new if kind == SUM else compute_exact(add, old, new)
    return narrow(new) if narrow and type(new) is float else new


@overlay("windows")
def add_moments(a: "Row", b: "Row", narrow: "Narrow") -> "Row":
    """Chan's pairwise update. Sums are relative to a sample, so a large offset costs no precision."""
    count_a, sample, total, squares = a
    count_b, shift = b[0], b[1] - sample
    delta = shift + b[2] / count_b - total / count_a
    total += b[2] + float(shift) * count_b
    squares += b[3] + delta * delta * count_b / (count_a + count_b) * count_a
    if narrow:
        total, squares = narrow(total), narrow(squares)
    return [count_a + count_b, sample, total, squares]


def _add_means(a: "Row", b: "Row", narrow: "Narrow") -> "Row":
    """The mean of equal readings must be exact, which dividing their rounded sum would not guarantee."""
    if a[0] < 0 > b[0] and a[1] == b[1]:
        return [a[0] + b[0], a[1]]
    total = combine_values(REAL_SUM, a[1] * max(1, -a[0]), b[1] * max(1, -b[0]), narrow)
    return [abs(a[0]) + abs(b[0]), total]


@overlay("windows")
def _compute_percentile(values: "Row", percent: float, narrow: "Narrow") -> "Any":
    """Interpolate linearly between the two nearest `values`."""
    if not values:
        return None
    values.sort()
    index, fraction = divmod((len(values) - 1) * percent, 100)
    value = values[int(index)]
    if not fraction or value == values[int(index) + 1]:
        return to_real(value)
    value += (values[int(index) + 1] - value) * (fraction / 100)
    return narrow(value) if narrow else value


def sort_rows(rows: "list[Row]", order: "Iterable[int]") -> None:
    def get_sort_key(row: "Row") -> "Row":
        key: Row = []
        for term in order:
            value = row[term // ORDER_COLUMN]
            key.append(int(value is None) == term & NULLS_LAST)
            key.append(-(value or 0) if term & DESCENDING else value or 0)
        return key

    if len(rows) > 1:
        rows.sort(key=get_sort_key)


def group_rows(rows: "Iterable[Row]", kinds: bytes, narrow: "Narrow") -> "list[Row]":
    """Return one row per key, sorted by key. NULLs are skipped. `rows` are modified in place."""
    width = len(kinds)
    key_count = 0
    while key_count < width and kinds[key_count] == KEY:
        key_count += 1
    holistic = [i for i in range(width) if kinds[i] == PERCENTILE] if max(kinds) == PERCENTILE else ()
    states: dict[tuple[float, ...], Row] = {}
    try:
        for row in rows:
            key = tuple(row[:key_count]) if key_count else ()
            state = states.get(key)
            if state is None:
                states[key] = row
                for index in holistic:
                    row[index] = [] if row[index] is None else [row[index]]
                continue
            for index in range(key_count, width):
                kind, old, new = kinds[index], state[index], row[index]
                if new is None or kind == AUXILIARY:
                    continue
                if kind == PERCENTILE:
                    old.append(new)
                elif kind < MEAN:
                    state[index] = new if old is None else combine_values(kind, old, new, narrow)
                elif new:
                    end, merge = (index + 2, _add_means) if kind == MEAN else (index + 4, add_moments)
                    cells = row[index:end]
                    state[index:end] = merge(state[index:end], cells, narrow) if old else cells
        merged = list(states.values())
        for index in holistic:
            for state in merged:
                state[index] = _compute_percentile(state[index], state[index + 1], narrow)
        # On truncation every mote then retains the same groups, which stay complete.
        if key_count:
            sort_rows(merged, range(0, key_count * ORDER_COLUMN, ORDER_COLUMN))
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError):
        raise FormatError("partial aggregate does not match its column kinds") from None
    return merged
