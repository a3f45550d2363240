"""Encryption, and frames that are forged or replayed."""

from struct import pack

from hil.emulator.testbed import KEY
from protocol import frames
from protocol.cipher import NONCE_BYTES
from protocol.frames import CONTROLLER, SEED_BYTES, FrameSecurity
from testing.testbeds import (
    DIAMOND,
    PERIOD_MS,
    make_mesh,
    start_testbed,
)


def test_radio_and_gateway_frames_are_encrypted_with_unique_nonces():
    """An MQTT broker carries the frames of the gateway connection unchanged."""
    testbed, captured = (
        start_testbed(make_mesh(DIAMOND, 0.8, radio="esp32-c3"), conditions="field", discover=True),
        set(),
    )
    testbed.world.medium.tap = lambda address, frame: captured.add(bytes(frame)) or [frame]
    to_controller, to_gateway = testbed.send_to_controller, testbed.world.send_to_gateway
    testbed.send_to_controller = lambda gateway, frame: captured.add(frame) or to_controller(gateway, frame)
    testbed.world.send_to_gateway = lambda gateway, frame: captured.add(frame) or to_gateway(gateway, frame)
    second = testbed.add_query("SELECT MAX(temperature * 1.1) FROM sensors SAMPLE PERIOD 30s")
    for mote in (2, 4, 4, 1):
        testbed.run_for(10 * PERIOD_MS)
        testbed.world.set_power(mote, True)
    reading = pack("<f", [answer for answer in testbed.answers if answer.query == second][-1].rows[0][0])
    security = FrameSecurity(KEY, 0, bytes(SEED_BYTES))
    for secret in (b"temperature", reading):
        ends = {
            (opened.sender, opened.receiver)
            for opened in map(security.open, captured)
            if secret in opened.body
        }
        assert any(CONTROLLER in pair for pair in ends) and any(CONTROLLER not in pair for pair in ends)
        assert not any(secret in frame for frame in captured)
    assert len({frame[:NONCE_BYTES] for frame in captured}) == len(captured) > 300


def test_frames_with_wrong_key_are_ignored_and_counted():
    testbed = start_testbed(make_mesh(DIAMOND))
    files, now_s = dict(testbed.world.get_board(4).storage.files), testbed.wall_ms // 1000
    for kind in range(6):
        testbed.world.get_board(4).receive(
            frames.FrameSecurity(bytes(32), 2, bytes(7)).seal(kind, 4, now_s, bytes(6))
        )
        testbed.send_to_controller(
            1, frames.FrameSecurity(bytes(32), 1, bytes(7)).seal(kind, frames.CONTROLLER, now_s, bytes(3))
        )
    testbed.run_for(1100 * PERIOD_MS)
    assert testbed.world.get_board(4).storage.files == files
    assert (
        testbed.controller.topology.motes[4].report.rejected_count,
        testbed.controller.rejected_count,
    ) == (6, 6)
    assert all(answer.sources == 4 for answer in testbed.answers)


def test_late_replayed_ack_does_not_corrupt_clock_or_timeout():
    testbed, delayed = start_testbed(make_mesh([(1, 2)], radio="esp32-c3")), []
    agent, medium = testbed.world.get_board(2).agent, testbed.world.medium
    medium.tap = lambda address, frame: (delayed.append(frame) or []) if address == 2 else [frame]
    testbed.run_for(1.5 * PERIOD_MS)
    agent.poll()
    before_ms, time_ms = agent.mac.get_attempt_ms(), agent.clock.now
    agent.on_radio(delayed[-1])
    assert before_ms < agent.mac.get_attempt_ms() < 10 * before_ms and agent.clock.now == time_ms
