"""The receipt: the controller's end-to-end acknowledgement, which link ACKs carry from hop to hop.

    issue time (4) | filter length (1) | filter | lag | tag and lag of each job that lags more

Times are in seconds. A receipt says that the controller needs no round that began more than its job's lag
before the issue time, except from the motes in the filter. So of two receipts the greater is the newer.
"""

from protocol import overlay
from protocol.wire import FormatError, Reader

TIME_BYTES = 4
DEFAULT_TAG = -1


def get_issue_ms(receipt: bytes) -> int:
    return int.from_bytes(receipt[:TIME_BYTES], "big") * 1000


def check_receipt(receipt: bytes) -> None:
    if len(receipt) <= TIME_BYTES or len(receipt) <= TIME_BYTES + 1 + receipt[TIME_BYTES]:
        raise FormatError("receipt is truncated")


def is_excepted(receipt: bytes, address: int) -> bool:
    """The filter is a bitmap of addresses modulo its length. A false positive only delays a discard."""
    length = receipt[TIME_BYTES]
    return bool(length and receipt[TIME_BYTES + 1 + (address >> 3) % length] >> (address & 7) & 1)


@overlay("compaction")
def decode_watermarks(receipt: bytes) -> dict[int, int]:
    """Return by job tag, and for DEFAULT_TAG, the time in ms before which no round is needed."""
    reader, issue_ms = Reader(receipt, TIME_BYTES), get_issue_ms(receipt)
    reader.read_blob()
    watermarks = {DEFAULT_TAG: issue_ms - 1000 * reader.read_varint()}
    while reader.has_more():
        tag = reader.read_varint()
        watermarks[tag] = issue_ms - 1000 * reader.read_varint()
    return watermarks
