"""Wakes the flashed files, and feeds the agent the inputs that an emulated agent had from the same state."""

import gc
import sys
from hashlib import sha256
from struct import unpack

import power_on

_MIN_SLEEP_MS = 20


class _Finished(BaseException):
    pass


class _Trace:
    """Records of a kind, a length and data. The agent must ask for its inputs in the recorded order."""

    def __init__(self):
        self.file, self.sent, self.heap_samples = open("/tools/trace", "rb"), sha256(), []  # noqa: SIM115

    def read_record(self):
        head = self.file.read(2)
        return head[:1], self.file.read(head[1]) if head else b""

    def read_input(self, expected_kind):
        kind, data = self.read_record()
        assert kind == expected_kind, "the agent asks for another input than it did in the emulator"
        return data

    def read_ticks(self):
        return unpack("<I", self.read_input(b"t"))[0]

    def read_value(self, name=None):
        return unpack("<f", self.read_input(b"v"))[0]

    def read_random(self, size):
        return self.read_input(b"r")

    def send(self, frame, receiver):
        self.sent.update(frame)

    def drive(self, agent, deep_sleep):
        """Takes the place of `Runtime.step`, with the radio on throughout."""
        kind, data = self.read_record()
        if kind == b"p":
            if agent.poll() >= _MIN_SLEEP_MS and not agent.listening:
                sys.modules["node_agent.boot"].collect_garbage()  # As the runtime does before it sleeps.
        elif kind == b"f":
            agent.on_radio(data)
        elif kind == b"m":
            gc.collect()
            self.heap_samples.append(gc.mem_alloc() - self.initial_bytes)
        else:
            assert not kind, "the agent asks for fewer inputs than it did in the emulator"
            raise _Finished


def main(request):
    trace = _Trace()

    def create_agent(agent_class, board, *args, **kwargs):
        board.ticks_ms, board.urandom, board.step = trace.read_ticks, trace.read_random, trace.drive
        board.sensors.read = board.battery.get_spent_j = trace.read_value
        board.radio.send = trace.send
        agent = agent_class(board, *args, **kwargs)
        board.radio.set_power(True)
        return agent

    power_on.intercept_agent(create_agent)
    gc.collect()
    trace.initial_bytes = gc.mem_alloc()
    try:
        return power_on.main(request)  # It returns only after a crash.
    except _Finished:
        return {"digest": trace.sent.digest().hex(), "heap_samples": trace.heap_samples}
