"""A gateway's uplink on loopback, under MicroPython: `micropython tls_gateway.py SCENARIO <SETTINGS`."""

import json
import select
import sys
import time


class FakeMachine:
    """The unix port has no RTC and checks certificates by the host's date, so the date is only printed."""

    def RTC(self):
        return self

    def datetime(self, date):
        print("date", date)


sys.path.insert(0, ".")
sys.modules["machine"] = FakeMachine()
now_ms = 0
driver = __import__("node_agent.uplinks.mqtts", None, None, ["*"]).Driver
uplink = driver(json.loads(sys.stdin.readline()), lambda: now_ms)


def poll_until(condition, frames=None):
    deadline = time.time() + 30
    while not condition():
        assert time.time() < deadline
        received = uplink.poll()
        if frames is not None:
            frames.extend(received)
        time.sleep_ms(1)


def echo_frames():
    """Publish on the gateway's own `down` topic, so that frames pass the broker in both directions."""
    poll_until(lambda: uplink._online)
    sent, frames = [bytes([size % 251]) * size for size in (1, 500, 990, 990, 990)], []
    for frame in sent:
        uplink._queue_packet(0x30, b"\0\x17motewise/gateway/1/down" + frame)
    poll_until(lambda: len(frames) == len(sent), frames)
    assert frames == sent


def fill_send_buffer():
    """Send until the socket is full, plus one frame. Print the count, then flush the remainder."""
    poll_until(lambda: uplink._online and not uplink.pending)
    uplink._poller = AlwaysWritable()
    count = 0
    while not uplink.pending:
        uplink.send(b"%100d" % count)
        count += 1
        uplink.poll()
    uplink.send(b"%100d" % count)
    print("sent", count + 1)
    poll_until(lambda: not uplink.pending)


class AlwaysWritable:
    """A board's socket may poll as writable and then accept only part of a record. Linux rarely does."""

    def poll(self, timeout):
        return [(None, select.POLLOUT)]


def fail_twice():
    global now_ms
    for _ in range(2):
        uplink.poll()
        poll_until(lambda: uplink._socket is None)
        assert not uplink._online and uplink._raw_socket.fileno() < 0
        now_ms += 40_000


def connect_with_network_time():
    """Connect after sending a frame of 2040-03-01 12:00:05 UTC, and then one with the clock unset."""
    from protocol import frames

    security = frames.FrameSecurity(bytes(32), 1, b"\xff" * frames.SEED_BYTES)
    for time_s in (2_214_216_005, None):
        uplink.send(security.seal(frames.CONTROL, frames.CONTROLLER, time_s, b""))
    uplink.poll()


def wait_for_timeout():
    global now_ms
    while now_ms <= 10_000:
        uplink.poll()
        time.sleep_ms(1)
        now_ms += 500


globals()[sys.argv[1]]()
print("passed")
