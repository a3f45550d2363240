"""The CA certificates from `--mqtt-ca`, with which a gateway verifies its broker."""

import base64
import codecs
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from controller.errors import InputError

MAX_CERTIFICATES = 3
"""Each certificate stays on the gateway's heap. Two allow a site to rotate its CA."""

_MAX_FILE_BYTES = 1 << 20


def make_tls_settings(ca_file: Path) -> dict[str, Any]:
    context = f"--mqtt-ca {ca_file}"
    certificates = _read_certificates(ca_file, context)
    if len(certificates) > MAX_CERTIFICATES:
        raise InputError(
            f"{context}: the file has {len(certificates)} certificates, and a gateway's limit is "
            f"{MAX_CERTIFICATES}; give only the one that signed the broker's"
        )
    now = datetime.now(UTC)
    for cert in certificates:
        if cert.not_valid_after_utc < now:
            raise InputError(f"{context}: a certificate expired on {cert.not_valid_after_utc:%Y-%m-%d}")
        if not _has_supported_key(cert):
            raise InputError(f"{context}: a board can check only RSA and ECDSA certificates")
    encoded = [base64.b64encode(cert.public_bytes(Encoding.DER)).decode() for cert in certificates]
    return {"module": "uplinks.mqtts", "authorities": encoded, "flashed": [now.year, now.month, now.day]}


def _read_certificates(file: Path, context: str) -> list[x509.Certificate]:
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"{context}: {error.strerror}") from None
    try:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # As PowerShell's `>` writes it.
            data = data.decode("utf-16").encode()
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except (ValueError, x509.InvalidVersion):
        raise InputError(f"{context}: the file has no certificate in PEM or DER") from None


def _has_supported_key(cert: x509.Certificate) -> bool:
    try:
        return isinstance(cert.public_key(), rsa.RSAPublicKey | ec.EllipticCurvePublicKey)
    except (ValueError, UnsupportedAlgorithm):
        return False
