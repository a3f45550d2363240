"""The queue of packets for the controller, packed into pages of bytes.

As objects, a small packet would take ten times its size, in pieces that fragment the heap.
"""

from protocol import config, overlay, packets
from protocol.wire import Reader, encode_blob, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from protocol.packets import Packet

    Entry = tuple[int, int, bytes]

_PAGE_BYTES = 175  # A larger packet has a page of its own.


def decode_entry(entry: "Entry") -> "Packet":
    packet = packets.decode(entry[2], -1)[0]
    packet.original = entry
    return packet


class UpwardQueue:
    """An entry is a local expiry time, the previous hop or -1, and a packet encoded on its own."""

    @overlay("startup")
    def __init__(self) -> None:
        self.count = self.size = 0
        """`size` counts each packet with PACKET_OVERHEAD_BYTES."""
        self.expiry_ms = 0  # Of the oldest entry.
        self._pages: list[bytes] = []

    def __iter__(self) -> "Iterator[Entry]":
        for page in self._pages:
            yield from _read_page(page)

    def append(self, packet: "Packet", expiry_ms: int, previous_hop: int) -> None:
        encoded = packet.encode(-1, None)
        record = _encode_entry((expiry_ms, previous_hop, encoded))
        if not self.count:
            self.expiry_ms = expiry_ms
        elif len(self._pages[-1]) + len(record) <= _PAGE_BYTES:
            record = self._pages.pop() + record
        self._pages.append(record)
        self.count += 1
        self.size += config.PACKET_OVERHEAD_BYTES + len(encoded)

    def remove(self, is_removed: "Callable[[Entry], bool]", limit: int = -1) -> bool:
        """Remove the oldest `limit` entries for which `is_removed`. Return whether there were any."""
        pages, count = self._pages, self.count
        for index in range(len(pages)):
            if not limit:
                break
            page = b""
            for entry in _read_page(pages[index]):
                if limit and is_removed(entry):
                    limit -= 1
                    self.count -= 1
                    self.size -= config.PACKET_OVERHEAD_BYTES + len(entry[2])
                else:
                    page += _encode_entry(entry)
            pages[index] = page
        self._pages = list(filter(None, pages))
        if self.count:
            self.expiry_ms = Reader(self._pages[0]).read_varint()
        return self.count < count


def _encode_entry(entry: "Entry") -> bytes:
    return encode_varints(entry[0], entry[1] + 1) + encode_blob(entry[2])


def _read_page(page: bytes) -> "Iterator[Entry]":
    reader = Reader(page)
    while reader.has_more():
        yield reader.read_varint(), reader.read_varint() - 1, reader.read_blob()
