"""The network key file: 64 hexadecimal digits, readable only by its owner."""

import re
import secrets
from pathlib import Path

from controller.errors import InputError
from controller.files.atomic import create_file
from protocol.cipher import KEY_BYTES

DEFAULT_KEY_FILE = Path("motewise.key")


def read_key(path: Path) -> bytes:
    """Return the key stored in `path`. Error messages never include the file's contents."""
    try:
        with path.open("rb") as file:
            text = file.read(1024)
    except OSError as error:
        raise InputError(f"{path}: cannot read the network key: {error.strerror}") from None
    digits = text.removeprefix(b"\xef\xbb\xbf").strip()
    if not re.fullmatch(rb"[0-9a-fA-F]{%d}" % (2 * KEY_BYTES), digits):
        raise InputError(f"{path}: a key file holds {2 * KEY_BYTES} hexadecimal digits and nothing else")
    return bytes.fromhex(digits.decode())


def create_key(path: Path) -> bool:
    """Write a new random key unless `path` exists. Return True if the file was created."""
    try:
        return create_file(path, secrets.token_hex(KEY_BYTES) + "\n", 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot create the network key: {error.strerror}") from None
