import time

from rig import load_settings

from node_agent.uplinks.usb import Driver


def test_serial_uplink_is_rate_limited_with_bounded_queue():
    uplink = Driver(load_settings("gateway"), lambda: time.elapsed_ms)
    for _ in range(20):
        uplink.send(bytes(1024))
    assert 2048 < len(uplink.pending) <= 4096
    for wait_ms in (1, 0, 4, 500, 2):
        time.sleep_ms(wait_ms)
        before = len(uplink.pending)
        uplink.poll()
        assert 0.9 * min(11.52 * wait_ms, 128) <= before - len(uplink.pending) <= min(11.52 * wait_ms, 128)
