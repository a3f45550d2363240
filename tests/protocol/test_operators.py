import gc

from protocol import groups, machine
from protocol.operand import OperandMetadata
from protocol.operators import (
    EVERY,
    GROUP,
    INPUT,
    JOIN,
    MAP,
    MAP_GROUPS,
    SCAN,
    SORT,
    STORE,
    UNIQUE,
    Operator,
    merge_partials,
)
from protocol.wire import FormatError, encode_blob, encode_varints

RULE = bytes([0x22, 0, 2, groups.KEY, groups.SUM, groups.MAX])
MOMENTS = bytes(
    [0x23, 0, 9, groups.KEY, groups.MOMENTS] + [groups.AUXILIARY] * 3 + [groups.PERCENTILE, groups.AUXILIARY]
)
RANKED = bytes([0x24, 0, 2, 1, groups.ORDER_COLUMN + groups.DESCENDING + groups.NULLS_LAST, 0, 0])
SHAPES = (machine.PANE_LENGTH + 3, 1440 * machine.PANE_LENGTH + 1)
LIGHT = [machine.SENSE, 0]


class FakeMote:
    round = 0

    def read(self, name):
        return self.round + 1

    def count_events(self, name):
        return self.round

    def run_command(self, name, argument):
        pass

    def call_operator(self, name, arguments):
        return None


def encode_program(*steps):
    """The program's constants are windows of three samples and of one day; its only name is `light`."""
    head = (
        encode_varints(0x20, 50, 0)
        + encode_blob(encode_varints(*(2 * shape + 2 for shape in SHAPES)))
        + encode_varints(1)
        + encode_blob(b"light")
    )
    return head + b"".join(
        encode_varints(kind, number) + encode_blob(bytes(body)) for kind, number, body in steps
    )


def encode_scan(*instructions):
    return encode_program((SCAN, 1, []), (MAP, 1, instructions))


def encode_partial(*rows):
    metadata = OperandMetadata()
    metadata.sources = 1
    return metadata.encode(rows, len(rows[0]), 99, 0)


def is_rejected(function, *arguments):
    try:
        function(*arguments)
    except FormatError:
        return True
    return False


def test_merge_combines_groups_and_skips_nulls():
    metadata = OperandMetadata()
    merged = merge_partials(
        RULE,
        [
            encode_partial([1, 2, None], [None, 1, 1]),
            encode_partial([1, 0.5, 7]),
            encode_partial([1, None, 3]),
        ],
    )
    assert metadata.decode([merged], 3) == [[None, 1, 1], [1, 2.5, 7]]
    assert (metadata.sources, metadata.truncated) == (3, False)


def test_groups_remaining_after_truncation_are_complete():
    metadata = OperandMetadata()
    first = merge_partials(
        RULE, [encode_partial([3, 1, 1]), encode_partial([2, 1, 1]), encode_partial([1, 1, 1])]
    )
    assert metadata.decode([merge_partials(RULE, [encode_partial([3, 1, 1], [2, 1, 1]), first])], 3) == [
        [1, 1, 1],
        [2, 2, 1],
    ]
    assert metadata.truncated


def test_ranked_merge_returns_top_rows_without_truncation_flag():
    metadata = OperandMetadata()
    merged = merge_partials(
        RANKED,
        [
            encode_partial([1, 5]),
            encode_partial([2, None]),
            encode_partial([3, 7.5]),
            encode_partial([4, -1]),
        ],
    )
    assert metadata.decode([merged], 2) == [[3, 7.5], [1, 5]]
    assert (metadata.sources, metadata.truncated) == (4, False)


def test_daily_minimum_window_stores_two_numbers():
    operator, mote = Operator(encode_scan(machine.SENSE, 0, machine.WINDOW + groups.MIN, 1)), FakeMote()
    for mote.round in range(1400, 1500):
        operand = operator.run([], mote)
    assert OperandMetadata().decode([operand], 1) == [[1441]] and list(operator.state.values()) == [[1441, 1]]


def test_counter_differences_are_exact_beyond_float32():
    step = [machine.SENSE, 0, machine.SENSE, 0, machine.LAG, 0, machine.REAL_BINARY + 1]
    operator, mote, steps = Operator(encode_scan(*step)), FakeMote(), []
    for mote.round in range(2**24 - 6, 2**24 + 6):
        steps.append(OperandMetadata().decode([operator.run([], mote)], 1)[0][0])
    assert steps == [None] * 3 + [3] * 9


def test_window_expires_panes_of_skipped_rounds():
    operator, mote, sums = (
        Operator(encode_scan(machine.SENSE, 0, machine.WINDOW + groups.SUM, 0)),
        FakeMote(),
        [],
    )
    for mote.round in (0, 1, 2, 4, 5, 20, 0):
        sums.append(OperandMetadata().decode([operator.run([], mote)], 1)[0][0])
    assert sums == [1, 3, 6, 8, 11, 21, 1]


def test_unsafe_code_is_rejected():
    assert not is_rejected(Operator, encode_scan(*LIGHT))
    for invalid in (
        b"",
        b"\x10" + encode_scan(*LIGHT)[1:],
        encode_scan(*LIGHT)[:-1],
        encode_scan(),
        encode_scan(machine.SENSE),
        encode_scan(machine.SENSE, 1),
        encode_scan(machine.COLUMN, 0),
        encode_scan(machine.CONSTANT, 2),
        encode_scan(*(LIGHT + [machine.BINARY])),
        encode_scan(*(LIGHT + [31])),
        encode_scan(*(LIGHT + [machine.CALL, 0, 2])),
        encode_scan(*(LIGHT * 65)),
        encode_scan(*(LIGHT + [machine.UNARY] * 800)),
        encode_scan(*(LIGHT + [machine.SKIP_IF_TRUE, 1])),
        encode_scan(*(LIGHT + [machine.SKIP_IF_TRUE, 1] + LIGHT + [machine.OR])),
        encode_scan(*(LIGHT + [machine.SKIP_IF_TRUE, 2] + LIGHT)),
        encode_program((MAP, 1, LIGHT)),
        encode_program((SCAN, 1, []), (MAP, 1, LIGHT), (EVERY, 0, [])),
        encode_program((SCAN, 1, []), (MAP, 1, LIGHT), (STORE, 257, [])),
        encode_program((SCAN, 1, []), (MAP, 1, LIGHT), (GROUP, 0, [0, 1])),
        encode_program((INPUT, 0, RULE), (JOIN, 0, [])),
        encode_program((INPUT, 0, RULE), (INPUT, 0, RULE), (JOIN, 9, LIGHT)),
        encode_program((INPUT, 0, RULE), (SORT, 1, [3 * groups.ORDER_COLUMN])),
        encode_program((INPUT, 0, RULE), (UNIQUE, 1, [3])),
        encode_program((INPUT, 0, RULE), (INPUT, 0, RULE), (JOIN, 0, []), (INPUT, 0, RULE), (JOIN, 0, [])),
    ):
        assert is_rejected(Operator, invalid), invalid


def generate_mutations(data):
    for offset in range(len(data)):
        for byte in list(range(24)) + [33, 37, 41, 50, 51, 59, 61, 62, 66, 127, 128, 255]:
            yield data[:offset] + bytes([byte]) + data[offset + 1 :]
        yield data[:offset]


def test_corrupt_bytes_raise_only_format_error():
    valid = encode_partial([1, 2, 0.5, 0.25, 3.0, 7, 50], [None, 1, 2.0, 0, 0, None, 50])
    row = (
        [machine.COLUMN, 2, machine.SKIP_IF_TRUE, 3]
        + LIGHT
        + [machine.OR, machine.CONSTANT, 0, machine.BINARY + 3]
    )
    row += [machine.WINDOW_VARIANCE, 0, machine.COLUMN, 9, machine.EXPAVG, 0]
    program = encode_program(
        (INPUT, 0, MOMENTS),
        (INPUT, 1, MOMENTS),
        (JOIN, 0, []),
        (MAP, 1, row),
        (STORE, 3, []),
        (UNIQUE, 1, [1]),
        (GROUP, 0, [0, 1]),
        (MAP_GROUPS, machine.MAX_STACK + 1, [machine.COLUMN, 1, machine.LAG, 0]),
        (SORT, 2, [groups.DESCENDING]),
    )

    def run(program, operand):
        operator = Operator(program)
        for _ in range(2):
            operator.run([[valid, operand], [operand]], FakeMote())

    outcomes = [is_rejected(run, invalid, valid) for invalid in generate_mutations(program)]
    outcomes += [is_rejected(run, program, invalid) for invalid in generate_mutations(valid)]
    outcomes += [
        is_rejected(merge_partials, invalid, [valid, valid]) for invalid in generate_mutations(MOMENTS)
    ]
    outcomes += [
        is_rejected(merge_partials, invalid, [encode_partial([1, 2], [3, None])] * 2)
        for invalid in generate_mutations(RANKED)
    ]
    assert not is_rejected(run, program, valid) and 100 < outcomes.count(True) < len(outcomes) - 100


def test_state_does_not_grow():
    operator, mote = (
        Operator(
            encode_program(
                (SCAN, 1, []),
                (MAP, 1, LIGHT + [machine.WINDOW + groups.MIN, 0, machine.UNARY]),
                (STORE, 5, []),
            )
        ),
        FakeMote(),
    )
    used = []
    for mote.round in range(2000):
        length = len(operator.run([], mote))
        if mote.round % 1000 == 999:
            gc.collect()
            used.append(gc.mem_alloc() if hasattr(gc, "mem_alloc") else 0)
    assert length == 3 + 5 and used[1] - used[0] < 200
