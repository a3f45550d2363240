"""The signing key's file, and the mote's verifier against the `cryptography` library."""

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from controller.errors import InputError
from controller.updates.signing_key import (
    create_signing_key,
    encode_public_key,
    get_signing_key_path,
    read_signing_key,
)
from node_agent.update.signature import verify_signature
from testing.update_motes import get_signing_key


def test_verifier_accepts_only_matching_pkcs1_sha256_signature():
    key = get_signing_key()
    modulus = encode_public_key(key)
    for message in (b"", b"abc", bytes(117)):
        valid = key.sign(message, padding.PKCS1v15(), hashes.SHA256())
        assert verify_signature(modulus, valid, message)
        assert not verify_signature(modulus, valid, message + b"\0")
        assert not verify_signature(encode_public_key(get_signing_key("them")), valid, message)
        for invalid in (
            key.sign(message, padding.PKCS1v15(), hashes.SHA512()),
            key.sign(message, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256()),
            (int.from_bytes(valid) + int.from_bytes(modulus)).to_bytes(257),
            bytes(256),
        ):
            assert not verify_signature(modulus, invalid, message)
        assert not verify_signature(b"", valid, message)


def test_key_is_created_once_beside_network_key_with_mode_600(tmp_path):
    path = get_signing_key_path(tmp_path / "site.key")
    assert path == tmp_path / "site.signing.key"
    assert create_signing_key(path) and path.stat().st_mode & 0o777 == 0o600
    text = path.read_text()
    assert not create_signing_key(path) and path.read_text() == text
    modulus = encode_public_key(read_signing_key(path))
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert encode_public_key(read_signing_key(path)) == modulus


def _encode_pem(key, passphrase=None):
    encryption = (
        serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    )
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


@pytest.mark.parametrize(
    ("make_content", "message"),
    [
        (lambda: None, "cannot read the signing key"),
        (lambda: b"0f" * 32, "private key in PEM"),
        (lambda: _encode_pem(get_signing_key(), b"word"), "without a passphrase"),
        (lambda: _encode_pem(ec.generate_private_key(ec.SECP256R1())), "RSA with 2048 bits"),
        (lambda: _encode_pem(rsa.generate_private_key(65537, 1024)), "RSA with 2048 bits"),
    ],
)
def test_invalid_key_file_is_rejected(tmp_path, make_content, message):
    if data := make_content():
        (tmp_path / "key").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_signing_key(tmp_path / "key")
