"""Binary patches between tables: pairs of a literal blob and a range to copy from the old table."""

from protocol import overlay
from protocol.wire import FormatError, Reader, encode_blob, encode_varints

_MIN_MATCH_BYTES = 6  # A reference to a shorter match is about as long as the match.


def create_patch(old: bytes, new: bytes) -> bytes:
    """Match hashed substrings greedily, as in rsync. Only the controller calls this."""
    offsets: dict[bytes, int] = {}
    for index in range(len(old) - _MIN_MATCH_BYTES, -1, -1):
        offsets[old[index : index + _MIN_MATCH_BYTES]] = index
    patch, literal, index = b"", 0, 0
    while index < len(new):
        start = offsets.get(new[index : index + _MIN_MATCH_BYTES])
        if start is None:
            index += 1
            continue
        length, max_length = _MIN_MATCH_BYTES, min(len(new) - index, len(old) - start)
        while length < max_length and old[start + length] == new[index + length]:
            length += 1
        patch += encode_blob(new[literal:index]) + encode_varints(start, length)
        literal = index = index + length
    return patch + (encode_blob(new[literal:]) + encode_varints(0, 0) if literal < len(new) else b"")


@overlay("tables")
def apply_patch(old: bytes, patch: bytes, max_bytes: int) -> bytes:
    reader, new = Reader(patch), b""
    while reader.has_more():
        new += reader.read_blob()
        start, length = reader.read_varint(), reader.read_varint()
        if start + length > len(old) or len(new) + length > max_bytes:
            raise FormatError("patch range exceeds the old table or max_bytes")
        new += old[start : start + length]
    return new
