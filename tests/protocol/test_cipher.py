"""The cipher against published vectors. Boards use `cryptolib` for AES, and the controller `cryptography`."""

from binascii import unhexlify

from protocol import frames
from protocol.cipher import Cipher, CounterMode, Hmac

# NIST SP 800-38A, F.5.1 and F.5.2. The first counter block is the nonce and then feff.
AES_KEY = unhexlify("2b7e151628aed2a6abf7158809cf4f3c")
NONCE = unhexlify("f0f1f2f3f4f5f6f7f8f9fafbfcfd")
PLAINTEXT = unhexlify(
    "6bc1bee22e409f96e93d7e117393172aae2d8a571e03ac9c9eb76fac45af8e51"
    "30c81c46a35ce411e5fbc1191a0a52eff69f2445df4f9b17ad2b417be66c3710"
)
CIPHERTEXT = unhexlify(
    "874d6191b620e3261bef6864990db6ce9806f66b7970fdff8617187bb9fffdff"
    "5ae4df3edbd5d35e5b4f09020db03eab1e031dda2fbe03d1792170a0f3009cee"
)

# RFC 4231, cases 1 to 5, of which the last gives 16 bytes. The others have keys longer than a block.
HMAC_CASES = (
    (b"\x0b" * 20, b"Hi There", "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7"),
    (
        b"Jefe",
        b"what do ya want for nothing?",
        "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
    ),
    (b"\xaa" * 20, b"\xdd" * 50, "773ea91e36800e46854db8ebd09181a72959098b3ef8c122d9635514ced565fe"),
    (bytes(range(1, 26)), b"\xcd" * 50, "82558a389a443c0ea4cc819899f2083a85f0faa3e578f8077a2e3ff46729665b"),
    (b"\x0c" * 20, b"Test With Truncation", "a3b6167473100ee06e0c796c2955552b"),
)

# Sealed with OpenSSL's HKDF-Expand, AES-CTR and HMAC, under the key 00 01 .. 1f.
FRAME = unhexlify("23010203040506070001695661c069e1d38ccfb250c260c266bf25c98d4ca278ea8151a190c87fd9")


def test_counter_mode_matches_nist_vectors_at_every_length():
    stream = CounterMode(AES_KEY)
    for size in range(len(PLAINTEXT) + 1):
        assert stream.apply_keystream(NONCE, PLAINTEXT[:size], 0xFEFF) == CIPHERTEXT[:size]
        assert stream.apply_keystream(NONCE, CIPHERTEXT[:size], 0xFEFF) == PLAINTEXT[:size]


def test_counter_mode_preserves_leading_zeros():
    keystream = bytes([a ^ b for a, b in zip(PLAINTEXT, CIPHERTEXT)])
    assert CounterMode(AES_KEY).apply_keystream(NONCE, keystream, 0xFEFF) == bytes(64)


def test_hmac_matches_rfc_4231_vectors():
    for key, data, expected in HMAC_CASES:
        mac, digest = Hmac(key), unhexlify(expected)
        assert mac.digest(data)[: len(digest)] == digest
        assert mac.verify_tag(data + digest[:6]) and not mac.verify_tag(data + digest[1:7])


def test_version_2_frame_matches_openssl():
    security, body = frames.FrameSecurity(bytes(range(32)), 0x0102, b"\5\6\7salt"), b"twenty bytes of body"
    assert security.seal(frames.DATA, 0x0304, 0x695661C0, body) == FRAME
    frame = security.open(FRAME)
    assert (frame.kind, frame.sender, frame.receiver, frame.body) == (frames.DATA, 0x0102, 0x0304, body)
    assert (frame.session, frame.counter, frame.time_s) == (0x050607, 1, 0x695661C0)


def test_all_zero_body_round_trips():
    cipher = Cipher(bytes(32))
    for size in (0, 1, 16, 230):
        assert cipher.open(cipher.seal(bytes(14), bytes(size))) == bytes(size)
