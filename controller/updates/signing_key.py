"""The private key that signs updates. It is stored beside the network key; boards get the public key."""

import os
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from controller.errors import InputError
from controller.files.atomic import create_file
from protocol.update import SIGNATURE_BYTES

_BITS = 8 * SIGNATURE_BYTES
_EXPONENT = 65537
_MAX_FILE_BYTES = 16_384


def get_signing_key_path(network_key_file: Path) -> Path:
    """Return the signing key's path: `motewise.signing.key` for `motewise.key`."""
    return network_key_file.parent / f"{network_key_file.name.removesuffix('.key')}.signing.key"


def create_signing_key(path: Path) -> bool:
    """Write a new key unless `path` exists. Return whether a key was written."""
    if os.path.lexists(path):
        return False
    pem = rsa.generate_private_key(_EXPONENT, _BITS).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    try:
        return create_file(path, pem.decode(), 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot create the signing key: {error.strerror}") from None


def read_signing_key(path: Path) -> rsa.RSAPrivateKey:
    """Load the key at `path`. No error message includes the file's contents."""
    try:
        with path.open("rb") as file:
            key = serialization.load_pem_private_key(file.read(_MAX_FILE_BYTES), password=None)
    except OSError as error:
        raise InputError(f"{path}: cannot read the signing key: {error.strerror}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path}: a signing key is a private key in PEM, without a passphrase") from None
    if isinstance(key, rsa.RSAPrivateKey):
        exponent = key.public_key().public_numbers().e
        if (key.key_size, exponent) == (_BITS, _EXPONENT):
            return key
    raise InputError(f"{path}: a signing key is RSA with {_BITS} bits and the exponent {_EXPONENT}")


def encode_public_key(key: rsa.RSAPrivateKey) -> bytes:
    """Return the public key as a board stores it: the big-endian modulus."""
    return key.public_key().public_numbers().n.to_bytes(SIGNATURE_BYTES, "big")
