"""Encoding of source sets: as deltas between ascending addresses, or as a bitmap if that is shorter.

A set starts with a varint. 0 denotes the packet's origin alone. An odd value is 2n + 1, and n deltas follow.
An even value is 2n, and the lowest address follows, then n bytes of bitmap relative to it.
"""

from protocol.frames import MAX_ADDRESS
from protocol.wire import FormatError, Reader, encode_varints


def encode(addresses: list[int], origin: int) -> bytes:
    """`addresses` must be in ascending order."""
    if addresses == [origin]:
        return b"\0"
    deltas = encode_varints(2 * len(addresses) + 1, *[b - a for a, b in zip([0] + addresses, addresses)])
    size = (addresses[-1] - addresses[0]) // 8 + 1 if addresses else len(deltas)
    if size >= len(deltas):
        return deltas
    bitmap = bytearray(size)
    for address in addresses:
        bit = address - addresses[0]
        bitmap[bit >> 3] |= 1 << (bit & 7)
    packed = encode_varints(2 * size, addresses[0]) + bytes(bitmap)
    return packed if len(packed) < len(deltas) else deltas


def decode(reader: Reader, origin: int) -> list[int]:
    head = reader.read_varint()
    if not head:
        return [origin]
    addresses: list[int] = []
    if head & 1:
        for _ in range(head >> 1):
            delta = reader.read_varint()
            if addresses and not delta:
                raise FormatError("duplicate source address")
            addresses.append(delta + (addresses[-1] if addresses else 0))
    else:
        lowest, bitmap = reader.read_varint(), reader.read(head >> 1)
        addresses = [lowest + bit for bit in range(8 * len(bitmap)) if bitmap[bit >> 3] >> (bit & 7) & 1]
    if addresses and addresses[-1] > MAX_ADDRESS:
        raise FormatError("source address exceeds MAX_ADDRESS")
    return addresses
