from protocol import series
from protocol.wire import FormatError

HEADER = b"\0\x20\1\2"


def encode_values(values):
    state = [b"", b"", 0]
    for value in values:
        series.append_value(state, value)
    return state[0]


def test_entries_have_the_documented_bytes():
    values = [HEADER + b"ab", HEADER + b"xyz", HEADER + b"xyz", HEADER + b"xyz", b"", b"\7"]
    data = b"\x18" + HEADER + b"ab" + b"\x0exyz" + b"\5" + b"\0" + b"\4\7"
    assert encode_values(values) == data
    assert list(series.iter_values(data)) == values


def test_63_repeats_take_one_byte():
    for count, size in ((1, 5), (2, 6), (64, 6), (65, 7), (127, 7), (128, 8)):
        data = encode_values([HEADER] * count)
        assert len(data) == size and list(series.iter_values(data)) == [HEADER] * count


def test_every_short_sequence_round_trips():
    values = (b"", b"\0", HEADER[:3], HEADER, HEADER + b"a", HEADER + bytes(40), b"\1" + HEADER)
    for number in range(len(values) ** 4):
        sequence = [values[number // len(values) ** digit % len(values)] for digit in range(4)]
        assert list(series.iter_values(encode_values(sequence))) == sequence


def test_truncated_value_is_rejected_after_the_complete_ones():
    decoded = []
    try:
        for value in series.iter_values(encode_values([b"one", b"other"])[:-1]):
            decoded.append(value)
    except FormatError:
        decoded.append("rejected")
    assert decoded == [b"one", "rejected"]


def test_value_decodes_to_its_sources_and_operand():
    own, merged = (series.decode_value(head + b"rows", 9, 0x12345, 3, 7) for head in (b"\0", b"\5\2\3"))
    assert (own.job, own.round, own.channel, own.origin) == (9, 0x2345, 3, 7)
    assert (own.sources, merged.sources, own.operand, merged.operand) == ([7], [2, 5], b"rows", b"rows")
