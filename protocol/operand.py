"""The operand: the rows that one vertex passes to the next, with their completeness metadata.

    version, flags | sources | peak, if flagged | width | values, row by row

A value starts with a varint: 0 is NULL, 1 precedes a little-endian float32, and the rest are zigzag integers.
"""

import struct

from protocol.frames import MAX_OPERAND_BYTES
from protocol.wire import FormatError, Reader, append_varint

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterable

    Row = list[Any]  # Of int, float and None.

VERSION = 2
MAX_INTEGER = (1 << 63) - 1
MAX_REAL = 3.4e38
MAX_HEADER_BYTES = 8

_TRUNCATED = 1
_PEAK = 2
_MAX_COUNT = (1 << 21) - 1  # Three bytes.
_FLOAT = 1  # The tag that precedes a float32.
_NAN = b"\1\0\0\xc0\x7f"  # Tagged. An overflow must not become NULL, which the next merge would skip.


def append_values(out: bytearray, values: "Row") -> None:
    for value in values:
        if value is None:
            out.append(0)
        elif type(value) is float:
            out.extend(struct.pack("<Bf", _FLOAT, value) if -MAX_REAL <= value <= MAX_REAL else _NAN)
        elif 0 <= value < 63:
            out.append(2 * value + 2)
        elif abs(value) <= MAX_INTEGER:
            append_varint(out, 2 * value + 2 if value >= 0 else 1 - 2 * value)
        else:
            out.extend(_NAN)


def read_rows(data: bytes, offset: int, width: int, rows: "list[Row]") -> "Row":
    """Append the complete rows in `data[offset:]` to `rows`, and return the remaining values."""
    row: Row = []
    end = len(data)
    while offset < end:
        tag = data[offset]
        offset += 1
        if tag == _FLOAT:
            if offset + 4 > end:
                raise FormatError("float32 is truncated")
            row.append(struct.unpack_from("<f", data, offset)[0])
            offset += 4
        elif tag:
            if tag > 127:
                reader = Reader(data, offset - 1)
                tag, offset = reader.read_varint(), reader.position
            row.append(-(tag >> 1) if tag & 1 else (tag >> 1) - 1)
        else:
            row.append(None)
        if len(row) == width:
            rows.append(row)
            row = []
    return row


def has_rows(operand: bytes) -> bool:
    """Return False also for an empty `operand`. Raise FormatError for a truncated header."""
    if not operand:
        return False
    reader = Reader(operand, 1)
    reader.read_varint()
    if operand[0] & _PEAK:
        reader.read_varint()
    return reader.position + 1 < len(operand)


class OperandMetadata:
    """An operand's header fields, accumulated over all the operands that are decoded."""

    def __init__(self) -> None:
        self.sources = 0
        self.truncated = False
        self.peak = 0  # Maximum row count of any monitored upstream vertex, before truncation.

    def decode(self, partials: list[bytes], width: int) -> "list[Row]":
        rows: list[Row] = []
        for data in partials:
            if len(data) < 3 or data[0] >> 2 != VERSION << 2:
                raise FormatError("operand is truncated or has an unsupported version")
            sources, offset = data[1], 2
            if sources > 127 or data[0] & _PEAK:
                reader = Reader(data, 1)
                sources = reader.read_varint()
                if data[0] & _PEAK:
                    self.peak = max(self.peak, reader.read_varint())
                offset = reader.position
            self.sources += sources
            if data[0] & _TRUNCATED:
                self.truncated = True
            if offset >= len(data) or data[offset] != width or read_rows(data, offset + 1, width, rows):
                raise FormatError("operand rows do not have the expected width")
        return rows

    def encode(self, rows: "Iterable[Row]", width: int, capacity: int, monitored: int) -> bytes:
        """Encode the first `capacity` rows. The rest are still consumed, for their count and side effects.

        A `capacity` of MAX_OPERAND_BYTES or more denotes the controller, where no byte limit applies.
        """
        body = bytearray()
        count = 0
        for row in rows:
            count += 1
            if count <= capacity:
                end = len(body)
                append_values(body, row)
                if len(body) > MAX_OPERAND_BYTES - MAX_HEADER_BYTES and capacity < MAX_OPERAND_BYTES:
                    body = body[:end]
                    capacity = count - 1
        # The row count plus one, so that zero rows is also an observation.
        peak = max(self.peak, count + 1) if monitored else self.peak
        flags = (_PEAK if peak else 0) | (_TRUNCATED if self.truncated or count > capacity else 0)
        head = bytearray((VERSION << 4 | flags,))
        append_varint(head, self.sources if self.sources < _MAX_COUNT else _MAX_COUNT)
        if peak:
            append_varint(head, min(peak, _MAX_COUNT))
        head.append(width)
        return bytes(head + body)
