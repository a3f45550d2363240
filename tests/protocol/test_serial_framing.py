from protocol.frames import UPLINK_DOWN_BYTES, UPLINK_UP_BYTES
from protocol.serial_framing import Decoder, encode

FRAMES = [b"", b"\x03", bytes(range(256)), b"{}\r\n\x04" * 9, bytes(UPLINK_UP_BYTES)]
BOOT_NOISE = b"\xff\x00ets Jul 29 2019\r\nrst:0x1 (POWERON_RESET) }{'a': 1}\r\n{"


def test_encoding_matches_documented_format():
    # 0xCBF43926 is the published CRC-32 of these nine digits.
    assert encode(b"123456789") == b"{1MTIzNDU2Nzg5y/Q5Jg==}"


def test_byte_0x03_in_a_frame_never_acts_as_ctrl_c():
    encoded = encode(bytes(range(256)))
    assert all(32 < byte < 127 for byte in encoded)
    assert Decoder().feed(encoded) == [bytes(range(256))]


def test_frames_are_decoded_for_any_chunk_size():
    stream = b"".join(BOOT_NOISE + encode(frame) for frame in FRAMES)
    for size in (1, 2, 7, 64, len(stream)):
        decoder, decoded = Decoder(), []
        for offset in range(0, len(stream), size):
            decoded += decoder.feed(stream[offset : offset + size])
        assert decoded == FRAMES


def test_corrupt_or_missing_byte_drops_only_its_frame():
    encoded, following = encode(b"a reading of 21.5"), encode(b"next")
    for offset in range(len(encoded)):
        for replacement in [b""] + [bytes([encoded[offset] ^ 1 << bit]) for bit in range(8)]:
            assert Decoder().feed(encoded[:offset] + replacement + encoded[offset + 1 :] + following) == [
                b"next"
            ]


def test_unterminated_frame_is_dropped_and_counted():
    decoder = Decoder()
    decoder.feed(b"{1")
    for _ in range(3):
        assert decoder.feed(b"A" * 500) == []
    assert decoder.dropped == 1
    assert decoder.feed(b"}" + encode(b"x")) == [b"x"]
    assert decoder.dropped == 1


def test_largest_downward_frame_fits_smallest_input_buffer():
    assert len(encode(bytes(UPLINK_DOWN_BYTES))) <= 255


def test_oversized_frame_is_rejected():
    try:
        encode(bytes(UPLINK_UP_BYTES + 1))
    except ValueError:
        return
    raise AssertionError
