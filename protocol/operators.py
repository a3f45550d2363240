"""Operators (section 3.3): the program of one vertex, and the merge rule of a distributed vertex.

    code: version, flags | capacity | overlap | constants | names | steps
    rule: version, flags | capacity | order, if flagged | the kind of each column

Steps operate on a stack of at most two tables. docs/operators.md specifies the format.
"""

from protocol import overlay
from protocol.groups import ORDER_COLUMN, PERCENTILE, group_rows, sort_rows
from protocol.machine import MAX_STACK, Machine
from protocol.operand import OperandMetadata, read_rows
from protocol.wire import FormatError, Reader

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterable, Iterator

    from protocol.groups import Narrow
    from protocol.machine import Environment
    from protocol.operand import Row

VERSION = 2
MAX_CODE_BYTES = 768
MAX_STEPS = 32
MAX_STORED_ROWS = 256

MONITORED = 1  # The vertex reports its row count, for replanning.
GROUPED = 2
RANKED = 4  # Only the first rows in the rule's order are needed, so dropping the rest is no truncation.

# A step is its kind, a number and a blob.
INPUT = 0  # Push operand `number`, merged by the rule in the blob.
SCAN = 1  # Push a table of no columns: with 1 it has this mote's row, with 0 no row.
MAP = 2  # Run the blob's instructions on each row. Samples are `number` rounds apart.
GROUP = 3  # Group by the kinds in the blob. With 1, an empty table gives a row of NULLs.
JOIN = 4  # Replace two tables by their cross product. Above 0 it is a left join: see `_join_rows`.
STORE = 5  # Append the rows to the stored ones, and continue with the newest `number`.
EVERY = 6  # Drop the rows, except in the last of every `number` rounds.
EVENT = 7  # Drop the rows, except for `number` rounds after the event that the blob names.
SORT = 8  # Continue with the first `number` rows, by the sort order in the blob.
SKIP = 9  # Drop the first `number` rows.
UNIQUE = 10  # Among rows equal in the first `number` columns, set duplicates in the blob's columns to NULL.
MAP_GROUPS = 11  # MAP with state per key. `number` is MAP's times MAX_STACK, plus the key count.

_STATEFUL_STEPS = (STORE, EVENT, MAP_GROUPS)
_RULE_HEADER_BYTES = 3
_MAX_GROUPS = 4096  # Beyond this count, MAP_GROUPS evicts absent groups.


def _parse_rule(rule: bytes) -> tuple[int, bytes, bytes]:
    """Return the row capacity, the sort order and the column kinds."""
    order, kinds = b"", rule[_RULE_HEADER_BYTES:]
    if kinds and rule[0] & RANKED:
        reader = Reader(kinds)
        order, kinds = reader.read_blob(), reader.read_remaining()
    if not 0 < len(kinds) <= MAX_STACK or rule[0] >> 3 != VERSION << 1 or max(kinds) > PERCENTILE:
        raise FormatError("merge rule has an unsupported version or invalid column kinds")
    if order and max(order) // ORDER_COLUMN >= len(kinds):
        raise FormatError("sort column is out of range")
    return rule[1] << 8 | rule[2], order, kinds


def _merge_rows(
    rule: bytes, partials: list[bytes], metadata: OperandMetadata, narrow: "Narrow"
) -> "tuple[list[Row], int, int]":
    """Return the merged rows of `partials`, their width, and the capacity of `rule`."""
    capacity, order, kinds = _parse_rule(rule)
    rows = metadata.decode(partials, len(kinds))
    if rule[0] & GROUPED:
        rows = group_rows(rows, kinds, narrow)
    if order:
        sort_rows(rows, order)
        rows = rows[:capacity]
    return rows, len(kinds), capacity


def merge_partials(rule: bytes, partials: list[bytes], narrow: "Narrow" = None) -> bytes:
    """Merge the `partials` of one distributed vertex. `narrow` rounds float results as a board does."""
    metadata = OperandMetadata()
    rows, width, capacity = _merge_rows(rule, partials, metadata, narrow)
    return metadata.encode(rows, width, capacity, rule[0] & MONITORED)


def _decode_name(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeError:
        raise FormatError("name is not valid UTF-8") from None


@overlay("windows")
def _null_duplicates(rows: "Iterable[Row]", key_count: int, columns: bytes) -> "Iterator[Row]":
    seen = set()
    for row in rows:
        for index in columns:
            key = tuple(row[:key_count] + [index, row[index]])
            if key in seen:
                row[index] = None
            seen.add(key)
        yield row


class Operator:
    """One vertex on one node, with the vertex's state: windows, averages and stored rows."""

    @overlay("parser")
    def __init__(self, code: bytes, narrow: "Narrow" = None) -> None:
        if not 0 < len(code) <= MAX_CODE_BYTES or code[0] >> 1 != VERSION << 3:
            raise FormatError("operator code has an unsupported version or size")
        reader = Reader(code, 1)
        self._capacity = reader.read_varint()
        self._overlap = reader.read_varint()  # Sources shared by several operands count once.
        constants = read_rows(reader.read_blob(), 0, 0, [])
        names = [_decode_name(reader.read_blob()) for _ in range(reader.read_count())]
        self._machine = Machine(code, constants, names, narrow)
        self.state = self._machine.state
        """None, numbers, and lists or tuples of these; valid for any code with the same state layout."""
        self._steps: list[tuple[int, int, int, int]] = []
        widths: list[int] = []
        while reader.has_more():
            kind, number, body = reader.read_varint(), reader.read_varint(), reader.read_blob()
            step = (kind, number, reader.position - len(body), reader.position)
            self._steps.append(step)
            if kind in _STATEFUL_STEPS:
                self._machine.state_offsets.append(step[2])
            if not self._verify_step(step, body, widths) or len(widths) > 2 or len(self._steps) > MAX_STEPS:
                raise FormatError("invalid step, or too many steps or tables")
        if len(widths) != 1 or not 0 < widths[0] <= MAX_STACK:
            raise FormatError("operator must leave one table of 1 to MAX_STACK columns")
        self._width = widths[0]

    @overlay("parser")
    def _verify_step(self, step: tuple[int, int, int, int], body: bytes, widths: list[int]) -> bool:
        """Return whether `step` is valid on tables of these `widths`, and update `widths`."""
        kind, number, start, end = step
        if kind <= SCAN:
            widths.append(0 if kind == SCAN else len(_parse_rule(body)[2]))
            return kind == INPUT or number < 2
        if kind == JOIN and len(widths) == 2:
            if number and (
                number != widths[1] + 1 or self._machine.verify_code(start, end, sum(widths)) != 1
            ):
                return False
            widths[:] = [sum(widths)]
            return sum(1 for step in self._steps if step[0] == JOIN) == 1
        if not widths:
            return False
        width = widths[-1]
        if kind == GROUP:
            return 0 < len(body) == width and max(body) <= PERCENTILE
        if kind in (SORT, UNIQUE):
            return bool(body) and max(body) // (ORDER_COLUMN if kind == SORT else 1) < width
        if kind in (MAP, MAP_GROUPS):
            widths[-1] = self._machine.verify_code(start, end, width)
            return number >= (1 if kind == MAP else MAX_STACK)
        if kind == EVENT:
            _decode_name(body)
        return number > 0 and (kind in (EVERY, EVENT, SKIP) or (kind == STORE and number <= MAX_STORED_ROWS))

    @overlay("control")
    def reset_deltas(self) -> None:
        """Make the next reading count as a change, since the last change may have been lost."""
        deltas, offsets = self._machine.delta_indices, self._machine.state_offsets
        for index in deltas:
            self.state.pop(index, None)
        for kind, _, start, _ in self._steps:
            if kind == MAP_GROUPS:
                for _, entries in self.state.get(offsets.index(start), ()):
                    entries[:] = [entry for entry in entries if entry[0] not in deltas]

    def set_state(self, state: "dict[int, Any]") -> None:
        self.state = self._machine.state = state

    def get_state_layout(self) -> "list[tuple[Any, ...]]":
        """Describe each entry of `state`: a step and its number, or an instruction and its constant."""
        code, constants = self._machine.code, self._machine.constants
        steps = {start: ("step", kind, number) for kind, number, start, _ in self._steps}
        offsets = self._machine.state_offsets
        return [steps.get(pc) or (code[pc - 2], constants[code[pc - 1]]) for pc in offsets]

    def estimate_state_size(self) -> int:
        """Return the approximate number of values in `state`."""
        stored_rows = sum(step[1] for step in self._steps if step[0] == STORE)
        return self._machine.state_size + stored_rows * self._width

    def run(self, inputs: list[list[bytes]], host: "Environment") -> bytes:
        """Run one round on the partial results of each operand. Raise FormatError for malformed `inputs`."""
        machine = self._machine
        metadata = OperandMetadata()
        sources: dict[int, int] = {}
        left: Iterable[Row] = ()
        rows: Iterable[Row] = ()
        for kind, number, start, end in self._steps:
            if kind == MAP:
                rows = machine.map_rows(start, end, rows, host, number)
            elif kind == SCAN:
                left, rows = rows, [[]] if number else []
                if number:
                    sources[-1] = 1
            elif kind == INPUT:
                metadata.sources = 0
                partials = inputs[number] if number < len(inputs) else []
                left, rows = rows, self._read_input(machine.code[start:end], partials, metadata)
                sources[number] = metadata.sources
            elif kind == JOIN:
                rows = self._join_rows(number, start, end, left, list(rows), host)
            elif kind == GROUP:
                kinds = machine.code[start:end]
                rows = group_rows(rows, kinds, machine.narrow) or ([[None] * len(kinds)] if number else [])
            elif kind == UNIQUE:
                rows = _null_duplicates(rows, number, machine.code[start:end])
            else:
                rows = self._run_table_step(kind, number, start, end, list(rows), host)
        metadata.sources = max(0, sum(sources.values()) - self._overlap)
        return metadata.encode(rows, self._width, self._capacity, machine.code[0] & MONITORED)

    def _read_input(self, rule: bytes, partials: list[bytes], metadata: OperandMetadata) -> "list[Row]":
        rows, _, capacity = _merge_rows(rule, partials, metadata, self._machine.narrow)
        if rule[0] & GROUPED:
            if rule[0] & MONITORED:
                metadata.peak = max(metadata.peak, len(rows) + 1)
            # The last hop has more capacity, but groups truncated upstream lack some of their sources.
            if metadata.truncated:
                return rows[:capacity]
        return rows

    @overlay("windows")
    def _join_rows(
        self, outer: int, start: int, end: int, left: "Iterable[Row]", right: "list[Row]", host: "Environment"
    ) -> "Iterator[Row]":
        """A nonzero `outer` is a left join on `code[start:end]`; unmatched rows get `outer - 1` NULLs."""
        for left_row in left:
            unmatched = outer
            for right_row in right:
                pair = left_row + right_row
                if not outer or list(self._machine.map_rows(start, end, [pair], host, 1)) == [[1]]:
                    unmatched = 0
                    yield pair
            if unmatched:
                yield left_row + [None] * (outer - 1)

    @overlay("windows")
    def _map_groups(
        self, number: int, start: int, end: int, rows: "list[Row]", host: "Environment"
    ) -> "list[Row]":
        machine, index = self._machine, self._machine.state_offsets.index(start)
        groups = {tuple(key): entries for key, entries in self.state.get(index, ())}
        retained = {} if len(groups) > _MAX_GROUPS else groups
        results: list[Row] = []
        for row in rows:
            key = tuple(row[: number % MAX_STACK])
            machine.state = dict(groups.get(key, ()))
            results.extend(machine.map_rows(start, end, [row], host, number // MAX_STACK))
            retained[key] = list(machine.state.items())
        machine.state = self.state
        self.state[index] = list(retained.items())
        return results

    @overlay("windows")
    def _run_table_step(
        self, kind: int, number: int, start: int, end: int, rows: "list[Row]", host: "Environment"
    ) -> "list[Row]":
        if kind == MAP_GROUPS:
            return self._map_groups(number, start, end, rows, host)
        if kind == SORT:
            sort_rows(rows, self._machine.code[start:end])
            return rows[:number]
        if kind == SKIP:
            return rows[number:]
        if kind == EVERY:
            return rows if host.round % number == number - 1 else []
        state, index = self.state, self._machine.state_offsets.index(start)
        if kind == STORE:
            stored: list[Any] = (state.get(index, []) + rows)[-number:]
            state[index] = stored
            return [row[:] for row in stored]  # Grouping changes rows in place.
        count = host.count_events(_decode_name(self._machine.code[start:end]))
        last_count, fired_round = state.get(index, (count, None))
        if count != last_count:
            fired_round = host.round
        state[index] = (count, fired_round)
        return rows if fired_round is not None and 0 <= host.round - fired_round < number else []
