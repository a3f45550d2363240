import time

import ds18x20
import espnow
import machine
import network
from rig import load_settings

from node_agent.runtime import Runtime


class _Agent:
    """Listens for the first 50 ms of every minute, and records how late the radio is ready."""

    needs_radio = True

    def __init__(self, board, reads=None):
        self.board, self.reads = board, reads
        self.listening = False
        self.late_ms, self.frames = [], []

    def poll(self):
        phase_ms = time.elapsed_ms % 60_000
        if self.listening != (phase_ms < 50):
            self.listening = phase_ms < 50
            self.board.radio.listen(self.listening)
            if self.listening:
                if self.reads:
                    self.board.sensors.read(self.reads)
                self.late_ms.append(time.elapsed_ms % 60_000)
                espnow.link.inject_frame(b"sender", b"in the slot")
                self.board.radio.send(bytes(100), 1)
        return (50 if self.listening else 60_000) - phase_ms

    def on_radio(self, frame):
        self.frames.append(frame)

    def suspend(self, wait_ms, max_bytes):
        return None


def _run_minutes(name, minutes, reads=None):
    board = Runtime(load_settings(name), None, False)
    agent = _Agent(board, reads)
    while time.elapsed_ms < minutes * 60_000 - 1000:
        board.step(agent, 10_000)
    return agent


def test_mote_sleeps_between_slots_and_wakes_on_time():
    agent = _run_minutes("mote", 20)
    assert agent.late_ms[1:] == [0] * (len(agent.late_ms) - 1)
    assert agent.frames == [b"in the slot"] * len(agent.late_ms)
    assert sum(ms for _, ms in machine.sleeps) > 0.998 * (time.elapsed_ms - 20_000)


def test_slow_sensor_is_prefetched_with_radio_off():
    ds18x20.celsius = lambda time_ms: 20.0
    agent = _run_minutes("sensors", 8, reads="soil")
    assert max(agent.late_ms[3:]) == 0
    assert network.station.starts <= 9


def test_energy_estimate_matches_measurement():
    agent = _run_minutes("mote", 60)
    profile, starts = load_settings("mote")["profile"], network.station.starts
    asleep_ms = sum(ms for _, ms in machine.sleeps) + starts * network.START_MS
    sending_ms = len(espnow.link.sent) * (0.192 + (43 + 100) * 0.008)
    listening_ms = time.elapsed_ms - asleep_ms - sending_ms
    metered_mj = (
        asleep_ms * profile["sleep_w"] + listening_ms * profile["listen_w"] + sending_ms * profile["send_w"]
    )
    assert abs(agent.board.battery.get_spent_j() - metered_mj / 1000 - starts * profile["wake_j"]) < 1e-3


def test_sampling_poll_does_not_start_radio():
    class Sampling:
        listening = needs_radio = False
        suspend = _Agent.suspend

        def poll(self):
            polls.append(time.elapsed_ms)
            return 15_000 - time.elapsed_ms % 15_000

    board, polls = Runtime(load_settings("mote"), None, False), []
    while time.elapsed_ms < 100_000:
        board.step(Sampling())
    assert polls[2:] == list(range(15_000, 100_000, 15_000)) and network.station.starts == 1


def test_first_sleep_is_delayed_for_reflashing():
    _run_minutes("mote", 2)
    assert 10_000 <= machine.sleeps[0][0] <= 21_000


def test_gateways_and_mains_motes_never_sleep():
    _run_minutes("mains", 1)
    assert not machine.sleeps and network.station.starts == 1
    assert not load_settings("gateway")["sleeps"]


def test_uptime_survives_tick_wraparound():
    board = Runtime(load_settings("mote"), None, False)
    for day in range(1, 40):
        time.sleep_ms(86_400_000)
        assert board.now() == day * 86_400_000


def test_too_short_light_sleep_waits_awake():
    board = Runtime(load_settings("mote"), None, False)
    board.sleep.sleep_lightly(2)
    assert time.elapsed_ms == 2 and not machine.sleeps and board.battery.asleep_ms == 0


def test_rejected_light_sleeps_are_charged_as_awake_with_radio_off():
    machine.MIN_LIGHT_SLEEP_MS = 1 << 29
    board, watchdog = Runtime(load_settings("mote"), None, False), machine.WDT(timeout=30_000)
    agent = _Agent(board)
    while time.elapsed_ms < 179_000:
        board.step(agent)
        watchdog.feed()
    assert agent.late_ms[1:] == [0, 0] and not machine.sleeps and network.station.starts <= 4
    radio_off_s = time.elapsed_ms / 1000 - 11  # The radio is on for the first 10 s, and in the slots.
    assert board.radio.get_on_ms() < 11_000
    assert board.battery.get_spent_j() > radio_off_s * load_settings("mote")["profile"]["processor_w"]
