"""Encrypt-then-MAC: AES-128 in CTR mode (NIST SP 800-38A), then HMAC-SHA256 (RFC 2104) truncated to 6 bytes.

Both keys are expanded from the network key as in HKDF (RFC 5869). Only the AES block function comes from a
library: MicroPython has no HMAC and, on the ESP32, no CTR mode.
"""

import hashlib

from protocol import overlay

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable

KEY_BYTES = 32
NONCE_BYTES = 14  # A nonce and a two-byte block index form one counter block.
TAG_BYTES = 6

_AES_BYTES = 16
_SHA_BLOCK_BYTES = 64
_ECB = 1
_CHUNK_BYTES = 64  # Encryption makes six copies of its input, and a fragmented heap has few large gaps.


@overlay("startup")
def _create_block_cipher(key: bytes) -> "Callable[[bytes], bytes]":
    try:
        from cryptolib import aes
    except ImportError:
        from cryptography.hazmat.primitives import ciphers

        return ciphers.Cipher(ciphers.algorithms.AES(key), ciphers.modes.ECB()).encryptor().update
    return aes(key, _ECB).encrypt  # type: ignore[no-any-return]


def _xor_bytes(a: bytes, b: bytes) -> bytes:
    return (int.from_bytes(a, "big") ^ int.from_bytes(b, "big")).to_bytes(len(a), "big")


class Hmac:
    """HMAC-SHA256 under one key of at most 64 bytes."""

    @overlay("startup")
    def __init__(self, key: bytes) -> None:
        padded = key + bytes(_SHA_BLOCK_BYTES - len(key))
        self._inner = _xor_bytes(padded, b"\x36" * _SHA_BLOCK_BYTES)
        self._outer = _xor_bytes(padded, b"\x5c" * _SHA_BLOCK_BYTES)

    def digest(self, data: bytes) -> bytes:
        return hashlib.sha256(self._outer + hashlib.sha256(self._inner + data).digest()).digest()

    def verify_tag(self, data: bytes) -> bool:
        """Return whether `data` ends in its valid tag. The comparison does not exit at the first mismatch."""
        return _xor_bytes(self.digest(data[:-TAG_BYTES])[:TAG_BYTES], data[-TAG_BYTES:]) == bytes(TAG_BYTES)


class CounterMode:
    """AES-CTR under one key. Encryption and decryption are the same operation."""

    def __init__(self, key: bytes) -> None:
        self._encrypt = _create_block_cipher(key)

    def apply_keystream(self, nonce: bytes, data: bytes, first_block: int = 0) -> bytes:
        output, block = b"", first_block
        for start in range(0, len(data), _CHUNK_BYTES):
            chunk, counters = data[start : start + _CHUNK_BYTES], b""
            while len(counters) < len(chunk):
                counters += nonce + block.to_bytes(2, "big")
                block += 1
            output += _xor_bytes(chunk, self._encrypt(counters)[: len(chunk)])
        return output


class Cipher:
    """Seals and opens messages whose first NONCE_BYTES are plaintext and serve as the nonce."""

    @overlay("startup")
    def __init__(self, network_key: bytes) -> None:
        if len(network_key) != KEY_BYTES:
            raise ValueError("the key must have 32 bytes")
        expand = Hmac(network_key).digest
        self._stream = CounterMode(expand(b"motewise 2 encryption\1")[:_AES_BYTES])
        self._mac = Hmac(expand(b"motewise 2 authentication\1"))

    def seal(self, nonce: bytes, body: bytes) -> bytes:
        data = nonce + self._stream.apply_keystream(nonce, body)
        return data + self._mac.digest(data)[:TAG_BYTES]

    def open(self, data: bytes) -> bytes | None:
        """Return the decrypted body, or None if the tag is invalid."""
        if len(data) < NONCE_BYTES + TAG_BYTES or not self._mac.verify_tag(data):
            return None
        return self._stream.apply_keystream(data[:NONCE_BYTES], data[NONCE_BYTES:-TAG_BYTES])
