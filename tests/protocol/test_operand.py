from protocol.frames import MAX_OPERAND_BYTES
from protocol.operand import OperandMetadata, has_rows
from protocol.wire import FormatError


def test_encoding_matches_documented_format():
    metadata = OperandMetadata()
    metadata.sources = 200
    assert metadata.encode([[None, 1.0, 0], [-1, 1, 63]], 3, 9, 0) == bytes.fromhex(
        "20c8010300010000803f0203048001"
    )


def test_values_round_trip():
    row = [None, 0, -1, 62, 63, -64, 2**30, -(2**31), 2**63 - 1, 1 - 2**63, 0.5, -101325.25]
    (decoded,) = OperandMetadata().decode([OperandMetadata().encode([row], len(row), 1, 0)], len(row))
    assert decoded == row and [type(value) for value in decoded] == [type(value) for value in row]


def test_rows_beyond_capacity_are_flagged_and_counted():
    for capacity, row_count in ((2, 2), (900, 817)):
        operand, metadata = OperandMetadata().encode([[0.5]] * 1000, 1, capacity, 1), OperandMetadata()
        assert len(operand) <= MAX_OPERAND_BYTES and len(metadata.decode([operand], 1)) == row_count
        assert metadata.truncated and metadata.peak == 1001


def test_has_rows_detects_empty_operands():
    for sources in (0, 200):
        for monitored in (0, 1):
            metadata = OperandMetadata()
            metadata.sources = sources
            assert has_rows(metadata.encode([[None]], 1, 1, monitored))
            assert not has_rows(metadata.encode([], 1, 1, monitored))
    assert not has_rows(b"")


def test_malformed_operands_raise_format_error():
    for text in ("", "2001", "100101", "240101", "200102", "2001010100", "20010180", "22010180", "228080"):
        try:
            OperandMetadata().decode([bytes.fromhex(text)], 1)
        except FormatError:
            continue
        raise AssertionError(text)
