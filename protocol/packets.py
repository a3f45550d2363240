"""The packets of a datagram. Each is a header byte, a varint length and its content.

    PARTIAL     job (2) | round (2) | channel (1) | origin (2) if RELAYED | hops (1) if LATE
                | silent rounds if SILENT | sources | operand
    UP          origin (2) | hops (1) | count and relays, if RELAYED | a message for the controller
    DOWN        count | hops | a message from the controller
    TEMP_CHILD  the slotframe offset of the sender's next rendezvous

A header of 128 or more compresses a batch of rounds: it denotes the next round's partial result, which
differs from the previous packet only in its rows. The low seven bits are the length of those rows.
"""

import struct

from protocol import sources
from protocol.frames import MAX_ADDRESS, MAX_OPERAND_BYTES
from protocol.wire import FormatError, Reader, encode_blob, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Iterable

MAX_HOPS = 32  # Maximum depth of a mote below a gateway.

_PARTIAL = 0
_UP = 1
_DOWN = 2
_TEMP_CHILD = 3
_KIND_MASK = 15
_RELAYED = 16
_LATE = 32
_SILENT = 64
_NEXT_ROUND = 128
_SHARED_BYTES = 3  # Size of an operand's header, unless its source count is very large.


class Packet:
    """Base class of everything that a datagram or a forwarding queue holds."""

    original: object = None  # The queue entry of which this is a copy.
    hops = 0

    def encode(self, sender: int, previous: "Packet | None") -> bytes:
        raise NotImplementedError


class PartialResult(Packet):
    """One operand of one round, with the set of motes whose readings contributed to it.

    If `hops` is nonzero it is late: it missed its slot, and is forwarded unmerged to the controller by any
    route. So a round's source sets are nested or disjoint, and the controller counts each reading once.

    Under a heartbeat, `silent_rounds` is the number of consecutive rounds without a row directly before this
    one, summed over the sources. The controller uses it to distinguish silence from packet loss.
    """

    must_forward = False
    """Whether an operator that could not run needs it at the controller, even if another consumed it."""

    def __init__(
        self,
        job: int,
        round: int,
        channel: int,
        origin: int,
        sources: list[int],
        operand: bytes,
        hops: int = 0,
        silent_rounds: int = 0,
    ) -> None:
        self.job = job
        self.round = round & 0xFFFF
        self.channel = channel
        self.origin = origin
        self.sources = sources
        self.operand = operand
        self.hops = hops
        self.silent_rounds = silent_rounds

    def copy_as_late(self) -> "PartialResult":
        late = PartialResult(self.job, self.round, self.channel, self.origin, self.sources, self.operand)
        late.hops, late.silent_rounds = self.hops or 1, self.silent_rounds
        return late

    def encode(self, sender: int, previous: Packet | None) -> bytes:
        rows = self.operand[_SHARED_BYTES:]
        if isinstance(previous, PartialResult) and len(rows) < _NEXT_ROUND and self._is_successor(previous):
            return bytes((_NEXT_ROUND | len(rows),)) + rows
        head, content = _PARTIAL, struct.pack(">HHB", self.job, self.round, self.channel)
        if self.origin != sender:
            head, content = head | _RELAYED, content + struct.pack(">H", self.origin)
        if self.hops:
            head, content = head | _LATE, content + bytes((self.hops,))
        if self.silent_rounds:
            head, content = head | _SILENT, content + encode_varints(self.silent_rounds)
        content += sources.encode(self.sources, self.origin) + self.operand
        return bytes((head,)) + encode_blob(content)

    def _is_successor(self, previous: "PartialResult") -> bool:
        return (
            (self.round - previous.round) & 0xFFFF == 1
            and (self.job, self.channel, self.origin) == (previous.job, previous.channel, previous.origin)
            and (self.hops, self.sources, self.silent_rounds) == (previous.hops, previous.sources, 0)
            and self.operand[:_SHARED_BYTES] == previous.operand[:_SHARED_BYTES]
        )


class UpPacket(Packet):
    """A message to the controller.

    If `relays` is a list, each relay appends itself and stays awake, so the reply returns in one slotframe.
    """

    def __init__(self, origin: int, message: bytes, hops: int = 1, relays: list[int] | None = None) -> None:
        self.relays = relays
        self.origin = origin
        self.message = message
        self.hops = hops

    def encode(self, sender: int, previous: Packet | None) -> bytes:
        head, content = _UP, struct.pack(">HB", self.origin, self.hops)
        if self.relays is not None:
            head, content = head | _RELAYED, content + encode_varints(len(self.relays), *self.relays)
        return bytes((head,)) + encode_blob(content + self.message)


class DownPacket(Packet):
    """A message from the controller, with its remaining source route.

    Each hop is `2 * address`, plus 1 if that mote is listening now; otherwise the packet waits for its slot.
    """

    # Queue metadata, which is not transmitted.
    expires_local_ms = heap_bytes = 0

    def __init__(self, route: list[int], message: bytes) -> None:
        self.route = route
        self.message = message

    def encode(self, sender: int, previous: Packet | None) -> bytes:
        return bytes((_DOWN,)) + encode_blob(encode_varints(len(self.route), *self.route) + self.message)


class TempChildRequest(Packet):
    """Asks a neighbour to listen at `offset_ms` in each slotframe, as the sender has no usable slot."""

    def __init__(self, offset_ms: int) -> None:
        self.offset_ms = offset_ms

    def encode(self, sender: int, previous: Packet | None) -> bytes:
        return bytes((_TEMP_CHILD,)) + encode_blob(encode_varints(self.offset_ms))


def encode(packets: "Iterable[Packet]", sender: int) -> bytes:
    pieces, previous = [], None
    for packet in packets:
        pieces.append(packet.encode(sender, previous))
        previous = packet
    return b"".join(pieces)


def is_partial(encoded: bytes) -> bool:
    """Return whether a packet that was encoded on its own is a partial result."""
    return encoded[0] & _KIND_MASK == _PARTIAL


def decode(datagram: bytes, sender: int) -> list[Packet]:
    """Decode `datagram`, ignoring packets of unknown kinds, which a later release may add."""
    reader = Reader(datagram)
    packets: list[Packet] = []
    while reader.has_more():
        head = reader.read(1)[0]
        if head >= _NEXT_ROUND:
            last = packets[-1] if packets else None
            if not isinstance(last, PartialResult):
                raise FormatError("a next-round packet must follow a partial result")
            operand = last.operand[:_SHARED_BYTES] + reader.read(head - _NEXT_ROUND)
            job, round, channel, origin = last.job, last.round + 1, last.channel, last.origin
            packets.append(PartialResult(job, round, channel, origin, last.sources, operand, last.hops))
            continue
        content, kind = Reader(reader.read_blob()), head & _KIND_MASK
        if kind == _PARTIAL:
            packets.append(_decode_partial(head, content, sender))
        elif kind == _UP:
            origin, hops = struct.unpack(">HB", content.read(3))
            relays = content.read_varints() if head & _RELAYED else None
            if origin > MAX_ADDRESS or not content.has_more():
                raise FormatError("upward packet has an invalid origin or no message")
            packets.append(UpPacket(origin, content.read_remaining(), hops, relays))
        elif kind == _DOWN:
            route = content.read_varints()
            if len(route) > MAX_HOPS or max(route + [0]) >> 1 > MAX_ADDRESS or not content.has_more():
                raise FormatError("downward packet has an invalid route or no message")
            packets.append(DownPacket(route, content.read_remaining()))
        elif kind == _TEMP_CHILD:
            packets.append(TempChildRequest(content.read_varint()))
    return packets


def _decode_partial(head: int, content: Reader, sender: int) -> PartialResult:
    job, round, channel = struct.unpack(">HHB", content.read(5))
    origin = struct.unpack(">H", content.read(2))[0] if head & _RELAYED else sender
    hops = content.read(1)[0] if head & _LATE else 0
    silent_rounds = content.read_varint() if head & _SILENT else 0
    addresses = sources.decode(content, origin)
    operand = content.read_remaining()
    if origin > MAX_ADDRESS or not _SHARED_BYTES <= len(operand) <= MAX_OPERAND_BYTES:
        raise FormatError("partial result has an invalid origin or operand size")
    return PartialResult(job, round, channel, origin, addresses, operand, hops, silent_rounds)
