import hmac
import struct
from contextlib import suppress

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import frames, packets, patch, sources
from protocol.messages import Report
from protocol.wire import FormatError, Reader
from testing.decoders import DECODERS, FrameInjector, capture_valid_inputs

pytestmark = pytest.mark.filterwarnings("error")
deterministic = settings(derandomize=True, database=None, deadline=None, max_examples=150)
uint16s, uint48s = st.integers(0, 0xFFFF), st.integers(0, 2**48 - 1)
addresses = st.integers(0, frames.MAX_ADDRESS)


@pytest.fixture(scope="module")
def valid_inputs():
    return capture_valid_inputs()


@pytest.fixture(scope="module")
def injector():
    return FrameInjector()


def draw_corrupted(draw, originals):
    data = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(1, 3))):
        index = draw(st.integers(0, len(data)))
        data[index : index + draw(st.integers(0, 2))] = draw(st.binary(max_size=3))
    return bytes(data)


@pytest.mark.parametrize("name", DECODERS)
@deterministic
@given(data=st.data())
def test_corrupt_input_raises_only_format_error(valid_inputs, name, data):
    DECODERS[name](valid_inputs[name][0])
    with suppress(FormatError):
        DECODERS[name](draw_corrupted(data.draw, valid_inputs[name]))


def test_merge_rule_with_moments_overlapping_percentile_raises_format_error():
    rule, partial = bytes((0x22, 0, 2, 6, 7, 8, 7)), bytes((0x20, 1, 4))
    with pytest.raises(FormatError):
        DECODERS["merge"](
            b"\xff\xfe".join((rule, partial + bytes((2, 4, 4, 4)), *[partial + bytes((4,) * 4)] * 2))
        )


@deterministic
@given(data=st.data())
def test_authenticated_corrupt_frames_crash_neither_mote_nor_controller(valid_inputs, injector, data):
    injector.send_to_mote(draw_corrupted(data.draw, valid_inputs["mote"]))
    injector.send_to_controller(draw_corrupted(data.draw, valid_inputs["controller"]))
    assert injector.testbed.world.get_board(4).agent


def test_injected_frames_reach_decoders():
    injector = FrameInjector()
    injector.send_to_controller(b"\x80")
    injector.send_to_mote(bytes((frames.CONTROL, 0, 0x80)))
    assert (
        injector.testbed.controller.rejected_count,
        injector.testbed.world.get_board(4).agent.mac.link.rejected,
    ) == (1, 1)


@deterministic
@given(st.binary(min_size=32, max_size=32), uint16s, uint16s, st.integers(0, 2**32 - 1), st.binary())
def test_frame_matches_reference_aes_ctr_and_hmac(key, sender, receiver, time_s, body):
    def derive_key(label):
        return HKDFExpand(SHA256(), 32, b"motewise 2 " + label).derive(key)

    header = b"\x23" + struct.pack(">HH3sHI", sender, receiver, b"abc", 1, time_s)
    encryptor = Cipher(
        algorithms.AES(derive_key(b"encryption")[:16]), modes.CTR(header + bytes(2))
    ).encryptor()
    expected = header + encryptor.update(body)
    expected += hmac.digest(derive_key(b"authentication"), expected, "sha256")[:6]
    security = frames.FrameSecurity(key, sender, b"abcdefg")
    assert security.seal(frames.DATA, receiver, time_s, body) == expected
    frame = security.open(expected)
    assert (frame.sender, frame.receiver, frame.time_s, frame.body) == (sender, receiver, time_s, body)


@deterministic
@given(st.sets(addresses) | st.sets(st.integers(0, 60)), addresses)
def test_source_set_round_trip(motes, origin):
    assert sources.decode(Reader(sources.encode(sorted(motes), origin)), origin) == sorted(motes)


@deterministic
@given(st.lists(st.binary(max_size=30), max_size=8), st.randoms())
def test_patch_transforms_old_table_into_new(chunks, rng):
    old, new = b"".join(chunks), b"".join(rng.sample([*chunks, b"new"], len(chunks)))
    assert patch.apply_patch(old, patch.create_patch(old, new), 1000) == new


@deterministic
@given(
    st.lists(st.tuples(st.binary(max_size=140), st.sampled_from((0, 0, 1, 70_000))), min_size=1, max_size=6),
    uint16s,
    addresses,
    st.integers(0, 3),
)
def test_partial_result_batch_round_trip(rows, first, origin, hops):
    partials = [
        packets.PartialResult(7, first + index, 1, origin, [origin], b" \1\0" + payload, hops, silent_rounds)
        for index, (payload, silent_rounds) in enumerate(rows)
    ]
    assert list(map(vars, packets.decode(packets.encode(partials, 4), 4))) == list(map(vars, partials))


@deterministic
@given(st.lists(uint48s, min_size=3, max_size=3), st.lists(uint16s))
def test_report_round_trip_ignores_trailing_fields(values, broken):
    report = Report(
        boot_count=values[0], table=values[1], spent_mj=values[2], broken_links=broken, traffic=values
    )
    assert vars(Report.decode(report.encode() + b"\5")).items() >= vars(report).items()
