"""RSASSA-PKCS1-v1_5 with SHA-256 (RFC 8017, section 8.2.2), for keys of 2,048 bits."""

from hashlib import sha256

_EXPONENT = 65537
_PADDING_BYTES = 202
_DIGEST_INFO = b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"


def verify_signature(modulus: bytes, signature: bytes, message: bytes) -> bool:
    """Build the expected block and compare it in full, so that no padding is parsed."""
    block = b"\1" + b"\xff" * _PADDING_BYTES + b"\0" + _DIGEST_INFO + sha256(message).digest()
    n, s, expected = (int.from_bytes(data, "big") for data in (modulus, signature, block))
    return s < n and pow(s, _EXPONENT, n) == expected
