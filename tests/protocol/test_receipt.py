from protocol import receipt
from protocol.wire import FormatError

ISSUE_TIME = b"\x69\x55\xb9\x00"
ISSUE_MS = 1_767_225_600_000


def is_rejected(function, data):
    try:
        function(data)
    except FormatError:
        return True
    return False


def test_watermarks_lag_behind_the_issue_time():
    data = ISSUE_TIME + b"\1\xff" + b"\x3c" + b"\x81\1\xac\2"
    assert receipt.get_issue_ms(data) == ISSUE_MS
    expected = {receipt.DEFAULT_TAG: ISSUE_MS - 60_000, 129: ISSUE_MS - 300_000}
    assert receipt.decode_watermarks(data) == expected


def test_issue_time_is_unsigned_and_orders_receipts():
    assert receipt.get_issue_ms(b"\xff\xff\xff\xff\0\0") == 4_294_967_295_000
    assert b"" < ISSUE_TIME + b"\1\xff\x7f" < b"\x69\x55\xb9\x01\0\0" < b"\x80\0\0\0\0\0"


def test_filter_excepts_addresses_modulo_its_bits():
    data = ISSUE_TIME + b"\2\x02\x80" + b"\0"
    assert [address for address in range(34) if receipt.is_excepted(data, address)] == [1, 15, 17, 31, 33]
    assert not any(receipt.is_excepted(ISSUE_TIME + b"\0\xff\1", address) for address in range(16))


def test_truncated_receipt_is_rejected():
    data = ISSUE_TIME + b"\2\x02\x80" + b"\0"
    for function in (receipt.check_receipt, receipt.decode_watermarks):
        assert [size for size in range(9) if not is_rejected(function, data[:size])] == [8]
    assert is_rejected(receipt.decode_watermarks, data + b"\5")
