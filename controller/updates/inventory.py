"""The firmware and settings that a mote reports as installed."""

import json
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, Self

from protocol import update
from protocol.wire import FormatError

_HASH_BYTES = sha256().digest_size


def hash_file(name: str, content: bytes) -> bytes:
    """Hash `content` with `name`, relative to the library directory, so descriptions can omit names."""
    return sha256(f"{name}\n".encode() + content).digest()


@dataclass(frozen=True)
class Inventory:
    """A mote's firmware, in enough detail to compute what an update must send."""

    mpy: int
    """The .mpy version that its MicroPython loads."""
    release: int
    serial: int
    """The serial number of the last package that the mote tried, or 0."""
    settings_hash: bytes
    extension: bytes
    """The `hash_file` digest of the user's extension, or empty."""
    fingerprints: tuple[bytes, ...]
    """A prefix of each file's `hash_file` digest, ordered by file name."""
    settings: dict[str, Any]
    """The settings, with only the `module` of `wifi` and `uplink`. An earlier release omits `profile`."""

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Decode a mote's description. Raise FormatError if `data` is malformed."""
        numbers, (settings_hash, extension, joined, text) = update.decode_description(data)
        try:
            mpy, release, serial = numbers
            settings = json.loads(text)
        except (ValueError, RecursionError):
            raise FormatError("the description lacks its three numbers or valid JSON settings") from None
        size = update.FINGERPRINT_BYTES
        hashes_valid = len(settings_hash) == _HASH_BYTES and len(extension) in (0, _HASH_BYTES)
        if not hashes_valid or len(joined) % size or not isinstance(settings, dict):
            raise FormatError("the description has a hash of the wrong size, or its settings are no object")
        fingerprints = tuple(joined[offset : offset + size] for offset in range(0, len(joined), size))
        return cls(mpy, release, serial, settings_hash, extension, fingerprints, settings)
