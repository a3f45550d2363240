"""Build and sign the package that updates one mote from its current image to another."""

import json
import math
import struct
import zlib
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import SHA256

from controller.errors import InputError
from controller.updates.inventory import Inventory, hash_file
from protocol import update
from protocol.update import MAX_PACKAGE_BYTES

MIN_TRIAL_S = 1
MAX_TRIAL_S = 4 * 86_400
"""A mote that stays awake times its trial with `ticks_ms`, whose differences are valid for six days."""

_WINDOW_BITS = 10  # The window is on the mote's heap. One of 4 KiB would save only 7% of the bytes.
_MAX_SERIAL = 2**32 - 1
_FLOAT32_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Image:
    """The firmware and settings that a mote is to run."""

    release: int
    mpy: int
    files: dict[str, bytes]
    """File contents by name, relative to the library directory."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The top-level settings to replace. None removes one."""
    keeps_extension: bool = False
    """Whether the mote's current extension is retained, unless `files` has one."""


@dataclass(frozen=True)
class Package:
    """The signed bytes that are transmitted, and what they change."""

    data: bytes
    sent_files: tuple[str, ...]
    changed_settings: tuple[str, ...]


def build_package(inventory: Inventory, image: Image, key: RSAPrivateKey, trial_s: int) -> Package | None:
    """Return None if the mote has `image`. It rolls back unless confirmed within `trial_s` of switching."""
    _validate_update(inventory, image, trial_s)
    digests = {name: hash_file(name, content) for name, content in image.files.items()}
    if image.keeps_extension and inventory.extension:
        digests.setdefault(update.EXTENSION, inventory.extension)
    indices = {fingerprint: index for index, fingerprint in enumerate(inventory.fingerprints)}
    matches = {name: indices.get(digests[name][: update.FINGERPRINT_BYTES]) for name in sorted(digests)}
    reused = [index for index in matches.values() if index is not None]
    sent = {name: image.files[name] for name in sorted(image.files) if matches[name] is None}
    requested = image.settings.items()
    changes = {key: value for key, value in requested if not _is_equal(value, inventory.settings.get(key))}
    if not sent and not changes and len(reused) == len(inventory.fingerprints):
        return None

    files = b"".join(_encode_json_line(name, len(data)) + data for name, data in sent.items())
    body = zlib.compress(_encode_json_line(reused, changes) + files, level=9, wbits=_WINDOW_BITS)
    size = update.BODY_OFFSET + len(body)
    if (largest := max([size, *map(len, image.files.values())])) > MAX_PACKAGE_BYTES:
        raise InputError(f"a package or file may have {MAX_PACKAGE_BYTES:,} bytes at most, not {largest:,}")
    image_hash = sha256(b"".join(digests[name] for name in sorted(digests))).digest()
    numbers = image.mpy, image.release, inventory.serial + 1, trial_s, size
    header = struct.pack(
        update.HEADER, update.MAGIC, *numbers, inventory.settings_hash, sha256(body).digest(), image_hash
    )
    return Package(key.sign(header, PKCS1v15(), SHA256()) + header + body, tuple(sent), tuple(changes))


def _encode_json_line(*values: object) -> bytes:
    return json.dumps(values, ensure_ascii=False, separators=(",", ":")).encode() + b"\n"


def _validate_update(inventory: Inventory, image: Image, trial_s: int) -> None:
    """Raise InputError for an invalid update. The mote checks versions too, but only after a burst."""
    if not MIN_TRIAL_S <= trial_s <= MAX_TRIAL_S:
        raise InputError(f"a trial lasts from {MIN_TRIAL_S} to {MAX_TRIAL_S:,} seconds, not {trial_s:,}")
    if image.mpy != inventory.mpy:
        raise InputError(f"it loads .mpy version {inventory.mpy}, but the image has version {image.mpy}")
    if image.release < inventory.release:
        raise InputError(f"it runs release {inventory.release}, which is newer than release {image.release}")
    if inventory.serial >= _MAX_SERIAL:
        raise InputError(f"its update serial is {inventory.serial}, the maximum; flash it over USB")


def _is_equal(expected: object, reported: object) -> bool:
    """Compare settings. A board stores floats in single precision, and reports about seven digits."""
    if isinstance(expected, dict) and isinstance(reported, dict):
        same_keys = expected.keys() == reported.keys()
        return same_keys and all(_is_equal(value, reported[key]) for key, value in expected.items())
    if isinstance(expected, list | tuple) and isinstance(reported, list):
        return len(expected) == len(reported) and all(map(_is_equal, expected, reported))
    if isinstance(expected, float) and isinstance(reported, int | float):
        return math.isclose(expected, reported, rel_tol=_FLOAT32_TOLERANCE)
    return expected == reported
