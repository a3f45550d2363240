"""The MQTT uplink on real loopback sockets, against a broker that each check scripts."""

import select
import socket
import time

from rig import load_settings

from node_agent.uplinks.mqtt import Driver

CONNACK, SUBACK, PINGRESP = b"\x20\2\0\0", b"\x90\3\0\1\0", b"\xd0\0"
DOWN = b"\0\x17motewise/gateway/1/down"


class _Broker:
    def __init__(self):
        config = load_settings("mqtt")
        self.server = socket.socket()
        self.server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.server.bind(socket.getaddrinfo("127.0.0.1", config["uplink"]["port"])[0][-1])
        self.server.listen(8)
        self.uplink = Driver(config, lambda: time.elapsed_ms)

    def poll(self, ms=0):
        time.sleep_ms(ms)
        frames = []
        for _ in range(12):
            frames += self.uplink.poll()
            select.poll().poll(1)
        return frames

    def has_pending_connection(self):
        poller = select.poll()
        poller.register(self.server, select.POLLIN)
        return bool(poller.poll(0))

    def accept(self):
        assert self.has_pending_connection()
        self.line = self.server.accept()[0]
        self.line.setsockopt(6, 1, 1)  # TCP_NODELAY
        self.line.settimeout(5)
        return self.line.recv(1000)

    def send_reply(self, data):
        self.line.send(data)
        self.poll()
        return self.line.recv(1000)

    def complete_handshake(self, after_ms=0):
        self.poll(after_ms)
        self.accept()
        assert self.send_reply(CONNACK) == b"\x82\x1c\0\1" + DOWN + b"\0"
        assert self.send_reply(SUBACK) == b"\x31\x21\0\x19motewise/gateway/1/statusonline"


def test_unresponsive_broker_times_out():
    broker = _Broker()
    broker.poll()
    assert broker.accept().endswith(b"/status\0\7offline\0\3ann\0\4pass")
    broker.uplink.send(b"dropped")
    broker.poll(10_000)
    assert broker.line.recv(10) == b""
    broker.complete_handshake(1000)


def test_stall_inside_packet_times_out():
    broker = _Broker()
    broker.complete_handshake()
    broker.line.send(b"\x30\x40" + DOWN)
    assert broker.poll(10_000) == []
    broker.poll(10_000)
    broker.complete_handshake(1000)
    broker.line.send(b"\x30\x1b" + DOWN + b"ok")
    assert broker.poll() == [b"ok"]


def test_backpressure_neither_blocks_nor_fills_heap():
    broker = _Broker()
    broker.complete_handshake()
    for _ in range(8000):
        broker.uplink.send(bytes(1024))
        broker.uplink.poll()
    assert 2048 < len(broker.uplink.pending) < 4200


def test_ping_responses_keep_connection_open():
    broker = _Broker()
    broker.complete_handshake()
    for _ in range(5):
        broker.poll(10_000)
        assert broker.line.recv(10) == b"\xc0\0"
        broker.line.send(PINGRESP)
        broker.poll()
    assert not broker.has_pending_connection()


def test_retained_and_oversized_messages_are_skipped():
    broker = _Broker()
    broker.complete_handshake()
    stream = b"\x31\x1c" + DOWN + b"old" + b"\x30\xd0\x0f" + DOWN + bytes(1975) + b"\x30\x1c" + DOWN + b"new"
    frames = []
    for offset in range(0, len(stream), 31):
        broker.line.send(stream[offset : offset + 31])
        frames += broker.uplink.poll()
    assert frames + broker.poll() == [b"new"]


def test_rejected_login_is_retried_with_backoff():
    broker = _Broker()
    broker.poll()
    for pause_ms in (1000, 2000, 4000, 8000, 16_000, 32_000, 32_000):
        broker.accept()
        assert broker.send_reply(b"\x20\2\0\5") == b""
        broker.poll(pause_ms - 1)
        assert not broker.has_pending_connection()
        broker.poll(1)
