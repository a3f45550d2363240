"""Message and file formats of an over-the-air update. docs/updates.md lists their fields.

Requests, replies and a mote's trial record share one format, which keeps this module small on a mote: a
kind, a package tag, a list of numbers, and data.
"""

from hashlib import sha256

from protocol.wire import FormatError, Reader, encode_blob, encode_varints

_VERSION = 1
_KIND_BITS = 5
_TAG_BYTES = 4

# Requests. Their numbers are the burst number (0 requests no reply) and an offset.
DESCRIBE = 0
CHUNK = 1
CONFIRM = 2

# Replies: the mote's progress with the tagged package.
DESCRIPTION = 3
RECEIVING = 4
STAGED = 5
ON_TRIAL = 6
CONFIRMED = 7

# Replies: reasons for a rollback.
CRASHED = 8
HUNG = 9
UNCONFIRMED = 10
POWER_LOST = 11

# Replies: reasons for a refusal.
NO_KEY = 12
BAD_SIGNATURE = 13
MPY_MISMATCH = 14
DOWNGRADE = 15
SETTINGS_MISMATCH = 16
HASH_MISMATCH = 17
NO_SPACE = 18

HEADER = ">4sBIIII32s32s32s"
"""MAGIC, .mpy version, release, serial, trial seconds, package size, and the SHA-256 of the target settings,
of the package body and of the complete new image.
"""
MAGIC = b"MWU1"
SIGNATURE_BYTES = 256
BODY_OFFSET = 373  # A package consists of a signature, the signed header and the body.

MAX_PACKAGE_BYTES = 200_000
MAX_PENDING_CHUNKS = 32  # Out-of-order chunks that a mote stores. Each may occupy a flash block.
FINGERPRINT_BYTES = 4
EXTENSION = "node_agent/extension.mpy"


def encode(kind: int, tag: bytes, numbers: list[int], data: bytes = b"") -> bytes:
    return bytes([_VERSION << _KIND_BITS | kind]) + tag + encode_varints(len(numbers), *numbers) + data


def decode(message: bytes) -> tuple[int, bytes, list[int], bytes]:
    reader = Reader(message)
    version, kind = divmod(reader.read_varint(), 1 << _KIND_BITS)
    if version != _VERSION:
        raise FormatError("unsupported update message version")
    return kind, reader.read(_TAG_BYTES), reader.read_varints(), reader.read_remaining()


def compute_tag(data: bytes) -> bytes:
    """Return a short id of a package or description, so that chunks of two are never mixed."""
    return sha256(data).digest()[:_TAG_BYTES]


def encode_description(numbers: list[int], fields: list[bytes]) -> bytes:
    """`numbers` are the .mpy version, release and serial. `fields` are the settings hash, the extension
    digest, the file fingerprints and the non-secret settings.
    """
    return encode_varints(len(numbers), *numbers) + b"".join(map(encode_blob, fields))


def decode_description(data: bytes) -> tuple[list[int], list[bytes]]:
    reader = Reader(data)
    return reader.read_varints(), [reader.read_blob() for _ in range(4)]
