import gc
import select
import time

import espnow
from mqtt import _Broker
from rig import load_settings

from node_agent.runtime import Runtime


class _Agent:
    listening = needs_radio = True

    def __init__(self, board, period_ms):
        self._board, self._period_ms, self._due = board, period_ms, time.elapsed_ms + 1000
        self.late_ms, self.frame_count = [], 0

    def poll(self):
        if time.elapsed_ms >= self._due:
            self.late_ms.append(time.elapsed_ms - self._due)
            self._due += self._period_ms
            self._board.uplink.send(bytes(1000))
            espnow.link.inject_frame(b"sender", b"a sample")
        return self._due - time.elapsed_ms

    def on_radio(self, frame):
        self.frame_count += 1


def test_sampling_continues_while_broker_hangs():
    broker = _Broker()
    board = Runtime(load_settings("mqtt"), None, False)
    broker.uplink = board.uplink
    broker.complete_handshake()
    broker.line.send(b"\x30\x40half a packet")  # The broker then neither reads nor replies.
    agent = _Agent(board, 200)
    while len(agent.late_ms) < 200:
        board.step(agent)
    assert max(agent.late_ms) == 0 and agent.frame_count == 200
    assert broker.has_pending_connection()  # The uplink has closed that connection, and is reconnecting.


class _NoInput:
    def register(self, stream, events):
        pass

    def ipoll(self, wait_ms):
        return _NOTHING


_NOTHING = iter(())


class _IdleAgent:
    listening = needs_radio = True

    def poll(self):
        return 5000


def _start_usb_gateway():
    from node_agent.uplinks import usb

    usb.select = type("select", (), {"poll": _NoInput, "POLLIN": select.POLLIN})
    board = Runtime(load_settings("gateway"), None, False)
    board.step(_IdleAgent())
    return board


def test_idle_usb_gateway_does_not_allocate_after_weeks():
    board = _start_usb_gateway()
    for _ in range(3):
        time.sleep_ms(5 * 86_400_000)
        board.now()
    time.elapsed_ms = 0  # Keeps the stand-ins' own integers small.
    time.restart_ticks()
    board.step(_IdleAgent())
    readings = [0, 0]

    def record_heap(index):
        readings[index] = gc.mem_alloc()

    time.scheduled += [
        (time.elapsed_ms + 1000, lambda: record_heap(0)),
        (time.elapsed_ms + 4000, lambda: record_heap(1)),
    ]
    board.step(_IdleAgent())
    assert board.now() > 1 << 30 and readings[0] == readings[1] > 0


def test_gateway_collects_garbage_only_when_idle():
    from node_agent import runtime

    board, collections = _start_usb_gateway(), []

    def collect_garbage():
        collections.append(time.elapsed_ms - start_ms)
        gc.collect()

    class AllocatingAgent(_IdleAgent):
        def on_radio(self, frame):
            bytes(3000)

    runtime.collect_garbage, start_ms = collect_garbage, time.elapsed_ms
    for delay_ms in range(10, 500, 20):
        time.scheduled.append((start_ms + delay_ms, lambda: espnow.link.inject_frame(b"sender", b"operand")))
    while time.elapsed_ms < start_ms + 12_000:
        board.step(AllocatingAgent())
    assert collections == [490 + 100]
