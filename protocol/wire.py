"""Bounds-checked encoding and decoding. MicroPython's `struct` truncates silently, so it is avoided."""


class FormatError(ValueError):
    """Received or stored bytes violate their format. It indicates bad input, never a local bug."""


def append_varint(out: bytearray, value: int) -> None:
    """Append the unsigned `value` to `out`, seven bits per byte, least significant first."""
    if value < 0:
        raise ValueError("negative varint")
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)


def encode_varints(*values: int) -> bytes:
    out = bytearray()
    for value in values:
        append_varint(out, value)
    return bytes(out)


def encode_blob(data: bytes) -> bytes:
    """Return `data` with a varint length prefix."""
    return encode_varints(len(data)) + data


class Reader:
    """A cursor over bytes that raises FormatError instead of reading past their end."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data = data
        self.position = position

    def has_more(self) -> bool:
        return self.position < len(self.data)

    def read_varint(self) -> int:
        data, position = self.data, self.position
        value = shift = 0
        while position < len(data) and shift < 70:
            byte = data[position]
            position += 1
            if byte < 128:
                self.position = position
                return value | byte << shift
            value |= (byte & 127) << shift
            shift += 7
        raise FormatError("varint is truncated or exceeds 10 bytes")

    def read_varints(self) -> list[int]:
        """Read a count, then that many varints."""
        return [self.read_varint() for _ in range(self.read_count())]

    def read_count(self) -> int:
        """Read the length of a list whose items take at least one byte each."""
        count = self.read_varint()
        if count > len(self.data) - self.position:
            raise FormatError("item count exceeds the remaining bytes")
        return count

    def read(self, size: int) -> bytes:
        end = self.position + size
        if end > len(self.data):
            raise FormatError("data is truncated")
        chunk = self.data[self.position : end]
        self.position = end
        return chunk

    def read_blob(self) -> bytes:
        return self.read(self.read_varint())

    def read_remaining(self) -> bytes:
        return self.read(len(self.data) - self.position)
