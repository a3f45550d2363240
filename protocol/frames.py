"""The link-layer frame: one hop, by radio or between a gateway and the controller.

    version, kind | sender | receiver | session | counter | time | encrypted body | tag
          1            2         2         3         2        4                      6

Numbers are big-endian, and the time is in seconds since 1970. The header is the nonce of `protocol.cipher`;
docs/security.md shows why no nonce repeats.
"""

import struct

from protocol import overlay
from protocol.cipher import NONCE_BYTES, TAG_BYTES, Cipher
from protocol.wire import FormatError

VERSION = 2

ACK = 0
POLL = 1  # Unicast: requests the time. Broadcast: solicits beacons.
BEACON = 2
DATA = 3  # Packets, in a slot.
CONTROL = 4  # Packets, outside the slots.

BROADCAST = 0xFFFF
CONTROLLER = 0xFFFE
MAX_ADDRESS = 0xFFFD

SEED_BYTES = 7  # Number of random bytes that `FrameSecurity` needs at each boot.
OVERHEAD_BYTES = NONCE_BYTES + TAG_BYTES
ACK_BYTES = OVERHEAD_BYTES + 9  # See `protocol.link`.
DATA_OVERHEAD_BYTES = OVERHEAD_BYTES + 12
"""Overhead of a frame with one operand: link flags, packet header and a small source set."""
UPLINK_DOWN_BYTES = 180  # Largest frame whose encoding fits a board's serial input buffer.
UPLINK_UP_BYTES = 1024
MAX_OPERAND_BYTES = 4096

_HEADER = ">BHHBHHI"
_KIND_MASK = 7
_CLOCK_UNSET = 8  # Flag: the sender's clock is not set, and the time field holds random bits.
_SESSION_MASK = 0xFFFFFF


def get_payload_bytes(frame_bytes: int) -> int:
    """Return the number of operand bytes that fit in a frame of `frame_bytes`."""
    return frame_bytes - DATA_OVERHEAD_BYTES


class Frame:
    """An authenticated and decrypted frame."""

    def __init__(self, data: bytes, body: bytes) -> None:
        head, self.sender, self.receiver, high, low, self.counter, seconds = struct.unpack_from(_HEADER, data)
        self.kind: int = head & _KIND_MASK
        self.session: int = high << 16 | low
        self.time_s: int | None = None if head & _CLOCK_UNSET else seconds
        self.body = body
        self.tag = data[-TAG_BYTES:]


class FrameSecurity:
    """Seals and opens one node's frames. All its links share one instance, so no counter value repeats."""

    RETAINED = "session counter"

    @overlay("startup")
    def __init__(self, key: bytes, address: int, seed: bytes) -> None:
        self.address = address
        self.session = int.from_bytes(seed[:3], "big")
        self.counter = 0
        self._salt = int.from_bytes(seed[3:SEED_BYTES], "big")
        self._cipher = Cipher(key)

    def seal(self, kind: int, receiver: int, time_s: int | None, body: bytes) -> bytes:
        self.counter = (self.counter + 1) & 0xFFFF
        if not self.counter:
            self.session = (self.session + 1) & _SESSION_MASK
        if time_s is None:
            kind, time_s = kind | _CLOCK_UNSET, self._salt
        high, low = self.session >> 16, self.session & 0xFFFF
        head = VERSION << 4 | kind
        header = struct.pack(_HEADER, head, self.address, receiver, high, low, self.counter, time_s)
        return self._cipher.seal(header, body)

    def open(self, data: bytes) -> Frame:
        if len(data) < OVERHEAD_BYTES or data[0] >> 4 != VERSION:
            raise FormatError("frame is truncated or has an unsupported version")
        body = self._cipher.open(data)
        if body is None:
            raise FormatError("invalid tag: the key differs or the frame is corrupt")
        return Frame(data, body)
