"""A base station without a real-time clock restarts behind the true time, which the motes have kept."""

import pytest

from controller.control import tuning
from controller.control.model.network_time import NetworkTime
from controller.daemon.alarms import AlarmMonitor
from hil.emulator import emulate, read_scenario
from hil.emulator.testbed import KEY, START_MS, Testbed
from protocol import frames
from testing.sql_oracle.emulation import ScriptedReadings
from testing.testbeds import DIAMOND, get_events, make_mesh

PERIOD_MS = 300_000
HOUR_MS = 3_600_000
GATEWAY, MOTES = 1, (2, 3, 4, 5)
CHAIN = ((1, 2), (2, 3), (3, 4), (4, 5))
MAX_DRIFT_MS = 30_000  # Two hours at the profile's uncompensated 3,300 ppm are 24 s.


class Site:
    """A running network whose host has no time server. It records the error of every time that is used."""

    def __init__(self, pairs=CHAIN, radio="esp32-c3", conditions="field", seed=0):
        network = make_mesh(pairs, 0.9, radio=radio)
        readings = ScriptedReadings(lambda *_: (self.true_ms - START_MS) // 1000)
        self.testbed = testbed = Testbed(
            network, conditions=conditions, seed=seed, readings=readings, durable=True
        )
        self.frames, self.frame_errors_ms, self.answer_errors_ms = [], [], []
        self._security = frames.FrameSecurity(KEY, 0, bytes(frames.SEED_BYTES))
        testbed.world.medium.tap, testbed.on_answer = self._record_frame, self._record_answer
        testbed.on_revision = self._record_errors
        testbed.add_query("SELECT MIN(uptime), MAX(uptime) FROM sensors SAMPLE PERIOD 5 min")
        testbed.run_for(12.5 * PERIOD_MS)
        testbed.clock_synchronised = False

    @property
    def true_ms(self):
        return START_MS + int(self.testbed.world.now)

    def cut_power(self, nodes=(GATEWAY,), duration_ms=2 * HOUR_MS, restart_in_1970=False):
        """Turn off the host and `nodes`. The host restarts at its last saved time, or in 1970."""
        testbed = self.testbed
        testbed.stop_controller()
        for node in nodes:
            testbed.world.set_power(node, False)
        testbed.run_for(duration_ms)
        testbed.start_ms -= testbed.wall_ms if restart_in_1970 else duration_ms
        for node in nodes:
            testbed.world.set_power(node, True)
        testbed.start_controller()

    def correct_clock(self, synchronised):
        self.testbed.clock_synchronised = synchronised
        self.testbed.step_clock(self.true_ms - self.testbed.wall_ms)

    def list_steps(self):
        return [event.text for event in get_events(self.testbed, "warning") if "has stepped" in event.text]

    def assert_true_time(self):
        assert max(map(abs, self.frame_errors_ms)) < MAX_DRIFT_MS
        assert max(map(abs, self.answer_errors_ms)) < MAX_DRIFT_MS
        last = self.testbed.answers[-1]
        assert (last.sources, self.list_steps()) == (len(MOTES), [])
        assert last.time_ms > self.true_ms - 4 * PERIOD_MS

    def _record_frame(self, _, frame):
        self.frames.append(bytes(frame))
        if (time_s := self._security.open(bytes(frame)).time_s) is not None:
            self.frame_errors_ms.append(1000 * time_s - self.true_ms)
        return [frame]

    def _record_answer(self, answer):
        self.testbed.answers.append(answer)
        self._record_errors(answer)

    def _record_errors(self, answer):
        if answer.sources:
            self.answer_errors_ms += [START_MS + 1000 * true_s - answer.time_ms for true_s in answer.rows[0]]


@pytest.mark.parametrize("restart_in_1970", [False, True], ids=["saved time", "1970"])
@pytest.mark.parametrize(
    ("delay_ms", "synchronised"), [(60_000, True), (HOUR_MS // 4, False), (4 * HOUR_MS, True)]
)
@pytest.mark.parametrize(
    ("pairs", "radio"), [(CHAIN, "esp32-c3"), (DIAMOND, "flat")], ids=["chain", "diamond"]
)
def test_network_does_not_step_back_with_a_late_host(pairs, radio, delay_ms, synchronised, restart_in_1970):
    site = Site(pairs, radio, "field" if radio != "flat" else "ideal")
    site.cut_power(restart_in_1970=restart_in_1970)
    site.testbed.run_for(delay_ms)
    if delay_ms > HOUR_MS:
        site.assert_true_time()
    site.correct_clock(synchronised)
    site.testbed.run_for(2 * HOUR_MS)
    site.assert_true_time()
    assert GATEWAY not in [event.node for event in get_events(site.testbed, "died")]


def test_rebooted_mote_does_not_spread_the_time_of_a_late_host():
    site = Site(DIAMOND)
    site.cut_power((GATEWAY, 2))
    site.testbed.run_for(3 * HOUR_MS)
    site.assert_true_time()
    warnings = [event.text for event in get_events(site.testbed, "warning") if "host's clock" in event.text]
    assert warnings == ["the host's clock is 2 h behind the network, and is ignored until it is set"]


def test_waiting_for_a_mote_raises_no_alarm():
    site, alarms = Site(), AlarmMonitor(1)
    site.testbed.world.set_link(GATEWAY, 2, 0, 0)
    site.cut_power()
    for _ in range(3 * PERIOD_MS // 10_000):
        site.testbed.run_for(10_000)
        assert alarms.poll(site.testbed.controller) == []


def test_replayed_frames_do_not_set_the_clock_of_a_gateway():
    site = Site(radio="flat", conditions="ideal")
    recorded, board = list(site.frames), site.testbed.world.get_board(GATEWAY)
    site.testbed.world.set_link(GATEWAY, 2, 0.9, 0)
    site.cut_power()
    site.frames.clear()
    for frame in recorded:
        site.testbed.run_for(50)
        board.receive(frame)
    assert any(frame[0] & 7 == frames.POLL and frame[1:5] == b"\0\1\0\2" for frame in site.frames)
    assert not board.agent.clock.is_set
    site.testbed.world.set_link(GATEWAY, 2, 0.9, 0.9)
    site.testbed.run_for(2 * HOUR_MS)
    site.assert_true_time()


def test_stall_does_not_count_as_setting_a_late_clock():
    site = Site()
    site.cut_power()
    site.testbed.run_for(HOUR_MS)
    site.testbed.controller_up = False
    site.testbed.run_for(PERIOD_MS)
    site.testbed.controller_up = True
    site.testbed.poll_controller()
    site.testbed.run_for(HOUR_MS)
    site.assert_true_time()


@pytest.mark.parametrize(
    ("step_ms", "synchronised"),
    [(0, True), (-HOUR_MS, False), (HOUR_MS, False)],
    ids=["ntp", "back", "forward"],
)
def test_network_that_is_ahead_follows_a_clock_that_is_set(step_ms, synchronised):
    site = Site()
    site.cut_power()
    site.testbed.run_for(HOUR_MS)
    site.testbed.clock_synchronised = synchronised
    site.testbed.step_clock(step_ms)
    site.testbed.run_for(PERIOD_MS)
    assert [text.startswith("the clock has stepped back") for text in site.list_steps()] == [True]
    assert abs(site.testbed.controller.now - site.testbed.wall_ms) <= site.testbed.settings.poll_interval_ms


def test_backward_correction_is_followed_without_a_time_server():
    site = Site()
    site.testbed.start_controller()
    site.testbed.run_for(PERIOD_MS)
    site.testbed.step_clock(-HOUR_MS)
    site.testbed.run_for(PERIOD_MS)
    assert [text.startswith("the clock has stepped back") for text in site.list_steps()] == [True]


def test_site_without_any_time_takes_that_of_the_host():
    site = Site()
    site.cut_power((GATEWAY, *MOTES))
    site.testbed.run_for((tuning.MOTE_TIME_UPLINKS + 26) * PERIOD_MS)
    last = site.testbed.answers[-1]
    assert last.sources == len(MOTES)
    assert 0 <= site.testbed.wall_ms - last.time_ms < 4 * PERIOD_MS


@pytest.mark.parametrize(
    ("downtime_ms", "lag_ms", "is_followed"),
    [(240 * HOUR_MS, 180_000, True), (240 * HOUR_MS, 24 * HOUR_MS, False), (60_000, 180_000, False)],
    ids=["drift", "beyond drift", "no RTC"],
)
def test_correct_host_clock_is_not_ignored_for_a_drifted_mote(downtime_ms, lag_ms, is_followed):
    wall_ms = START_MS + downtime_ms
    clock, steps_ms = NetworkTime(START_MS, wall_ms), []
    clock.on_gateway_time(wall_ms + lag_ms, 0)
    for elapsed_ms in range(0, 2 * tuning.STEP_DELAY_MS, 10_000):
        clock.due_local_ms = clock.local
        clock.advance_to(wall_ms + elapsed_ms)
        steps_ms.append(clock.step_to_wall_clock())
    expected = (pytest.approx(-lag_ms, abs=100), 0) if is_followed else (0, lag_ms)
    assert (sum(steps_ms), clock.ignored_lag_ms) == expected


def run_scenario(events, rounds, is_exact=True):
    """Return the warnings and each lost reading's cause. If `is_exact`, no other may be missing."""
    network = make_mesh([(0, 1), (1, 2)], 1, base=0, radio="esp32-c3")
    outcome = emulate(
        network,
        "SELECT nodeid, light FROM sensors SAMPLE PERIOD 5 min",
        rounds=rounds,
        scenario=read_scenario({"events": events}, network),
        readings=ScriptedReadings(lambda number, *_: number),
    )
    causes = {
        (epoch, gap.node): gap.cause
        for gap in outcome.gaps
        for epoch in range(gap.first_epoch, gap.last_epoch + 1)
    }
    rows = {(answer.epoch, node): number for answer in outcome.answers for node, number in answer.rows}
    readings = ((epoch, node) for epoch in range(rounds) for node in (1, 2))
    assert not is_exact or rows == {key: key[0] for key in readings if key not in causes}
    return [event.text for event in outcome.events if event.kind == "warning"], causes


def step_clock(start, by_s):
    return {"round": start, "do": "clock", "by_s": by_s}


def stop_gateway(start, length):
    return {"round": start, "do": "off", "mote": 0, "for": length}


def stop_mote(start, length):
    return {"round": start, "do": "off", "mote": 2, "for": length}


def stop_controller(start, length):
    return {"round": start, "do": "controller", "state": "stop", "for": length}


@pytest.mark.parametrize(("step_s", "direction"), [(-3600, "back"), (3600, "forward")])
def test_step_while_the_gateway_is_off_is_not_silent(step_s, direction):
    (warning,), causes = run_scenario([stop_gateway(20.5, 40), step_clock(30.3, step_s)], 110)
    assert warning.startswith(f"the clock has stepped {direction}")
    assert all(epoch > 60 for epoch, _ in causes)


def test_correction_while_the_base_station_is_off_is_not_silent():
    events = [step_clock(2.3, 3600), stop_gateway(30.5, 30), stop_controller(30.5, 30)]
    warnings, _ = run_scenario([*events, step_clock(40, -3600)], 110)
    assert [text.split()[4] for text in warnings] == ["forward", "back"]


@pytest.mark.parametrize("step_ms", [-HOUR_MS, HOUR_MS])
def test_step_is_not_silent_if_no_mote_has_the_time(step_ms):
    site = Site(radio="flat", conditions="ideal")
    testbed = site.testbed
    testbed.clock_synchronised = True
    for node in (GATEWAY, *MOTES):
        testbed.world.set_power(node, False)
    testbed.step_clock(step_ms)
    testbed.run_for(2 * HOUR_MS)
    testbed.world.set_power(GATEWAY, True)
    testbed.run_for((tuning.MOTE_TIME_UPLINKS + 2) * PERIOD_MS)
    (warning,) = [event.text for event in get_events(testbed, "warning") if "clock" in event.text]
    assert ("stepped back" if step_ms < 0 else "jumped forward") in warning


def test_scenario_with_a_late_host_loses_no_reading():
    outage = [stop_gateway(20.5, 24), stop_controller(20.5, 24)]
    warnings, causes = run_scenario([*outage, step_clock(44.4, -7200), step_clock(60.5, 7200)], 80)
    assert warnings == ["the host's clock is 2 h behind the network, and is ignored until it is set"]
    assert causes == {}


@pytest.mark.parametrize("step_s", [-3600, 3600])
@pytest.mark.parametrize("is_cut", [False, True])
def test_readings_lost_to_a_step_are_not_blamed_on_the_mote(step_s, is_cut):
    cut = [{"round": 20.5, "do": "link", "between": [1, 2], "pdr": 0, "for": 40}] * is_cut
    _, causes = run_scenario([*cut, step_clock(30.3, step_s), stop_mote(85.5, 3)], 110)
    assert {cause for (epoch, _), cause in causes.items() if epoch < 85} == {"clock_step"}
    assert {cause for (epoch, _), cause in causes.items() if epoch >= 85} == {"no_reading"}


def test_readings_lost_to_a_restore_are_not_blamed_on_the_mote():
    backup = {"round": 10.3, "do": "controller", "state": "backup"}
    _, causes = run_scenario(
        [backup, backup | {"round": 60.3, "state": "restore"}, stop_mote(85.5, 3)], 110, False
    )
    assert {cause for (epoch, _), cause in causes.items() if epoch <= 60} == {"restore"}
    assert {cause for (epoch, _), cause in causes.items() if epoch > 60} == {"no_reading"}
