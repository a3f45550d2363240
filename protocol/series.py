"""A series: one operator's outputs in consecutive rounds, as the reading log and `Backlog` hold them.

A value is an encoded source set and an operand, or empty for a round without a reading. Each entry starts
with a varint. 2n + 1 repeats the previous value n times. 4n precedes a value of n bytes, and 4n + 2 precedes
the n bytes that follow the previous value's header.
"""

from protocol import overlay, sources
from protocol.packets import PartialResult
from protocol.wire import Reader, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterator

_HEADER_BYTES = 4  # A set of one source, and an operand's header.
_MAX_REPEATS = 63  # So that their entry is one byte.


def append_value(series: "list[Any]", value: bytes) -> None:
    """`series` starts with its data, its last value, and the repeat count of its last entry."""
    data, last, repeats = series[:3]
    if value == last:
        repeats = repeats % _MAX_REPEATS + 1
        data = (data[:-1] if repeats > 1 else data) + bytes((2 * repeats + 1,))
    else:
        shared = _HEADER_BYTES if value[:_HEADER_BYTES] == last[:_HEADER_BYTES] else 0
        entry = encode_varints(4 * (len(value) - shared) + shared // 2) + value[shared:]
        data, repeats = data + entry, 0
    series[:3] = [data, value, repeats]


@overlay("log")
def iter_values(data: bytes) -> "Iterator[bytes]":
    reader, value = Reader(data), b""
    while reader.has_more():
        head = reader.read_varint()
        if not head & 1:
            value = value[: _HEADER_BYTES if head & 2 else 0] + reader.read(head >> 2)
        for _ in range(head >> 1 & _MAX_REPEATS if head & 1 else 1):
            yield value


@overlay("log")
def decode_value(value: bytes, job: int, round: int, channel: int, origin: int) -> PartialResult:
    reader = Reader(value)
    addresses = sources.decode(reader, origin)
    return PartialResult(job, round, channel, origin, addresses, reader.read_remaining())
