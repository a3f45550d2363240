"""Alarms, tested in virtual time with the real controller and firmware."""

import pytest

from controller.daemon.alarms import AlarmMonitor
from testing.testbeds import DIAMOND, PERIOD_MS, get_events, make_mesh, start_testbed

LINE = ((1, 2), (2, 3), (3, 4), (4, 5))
SILENT = "is silent: check its power, and its cable or broker"


class AlarmHarness:
    def __init__(self, network, *sql, **kwargs):
        self.testbed, self.alarms, self.events = (
            start_testbed(network, *sql, poll_interval_ms=10_000, **kwargs),
            AlarmMonitor(1),
            [],
        )
        drain = self.testbed.controller.drain_effects

        def drain_and_record():
            self.alarms.on_effects(effects := drain(), self.testbed.wall_ms)
            return effects

        self.testbed.controller.drain_effects = drain_and_record

    def run(self, duration_ms):
        for _ in range(duration_ms // 2000):
            self.testbed.run_for(2000)
            self.testbed.poll_controller()
            self.events += self.alarms.poll(self.testbed.controller)
        return [alarm.text for alarm in self.alarms.active]


@pytest.mark.parametrize(
    ("network", "dead", "alarm", "offline"),
    [
        (make_mesh(DIAMOND), [1], f"gateway 1 {SILENT}", True),
        (make_mesh(LINE, base=[1, 5]), [5], f"gateway 5 {SILENT}", False),
        (make_mesh(DIAMOND), [2, 3], "the network is silent: no mote's readings arrive", True),
    ],
)
def test_silence_raises_alarm_within_three_periods_and_recovery_clears_it(network, dead, alarm, offline):
    harness = AlarmHarness(network)
    assert harness.run(4 * PERIOD_MS) == [] and not harness.events
    for node in dead:
        harness.testbed.world.set_power(node, False)
    assert (harness.run(3 * PERIOD_MS), harness.alarms.offline) == ([alarm], offline)
    assert harness.run(8 * PERIOD_MS) == [alarm]
    for node in dead:
        harness.testbed.world.set_power(node, True)
    assert harness.run(12 * PERIOD_MS) == []
    assert [event.kind for event in harness.events] == ["alarm", "recovered"]


def test_one_dead_mote_or_long_window_slide_raises_no_alarm():
    harness = AlarmHarness(
        make_mesh(DIAMOND), "SELECT SUM(WINMAX(2 min, 2 min, bit)) FROM sensors SAMPLE PERIOD 10s"
    )
    harness.run(5 * PERIOD_MS)
    harness.testbed.world.set_power(2, False)
    harness.run(20 * PERIOD_MS)
    assert harness.events == []


def test_renaming_or_forgetting_dead_gateway_emits_no_further_event():
    harness = AlarmHarness(make_mesh(((1, 2), (2, 3)), base=[1, 3]), discover=True)
    controller = harness.testbed.controller
    harness.testbed.world.set_power(3, False)
    harness.run(4 * PERIOD_MS)
    controller.admin.edit_mote(controller.topology.motes[3], "shed")
    assert harness.run(2000) == [f"gateway shed {SILENT}"]
    controller.admin.forget_mote(controller.topology.motes[3])
    assert harness.run(2000) == []
    (alarm,), (died,) = harness.events, get_events(harness.testbed, "died")
    assert alarm.text != died.text


def test_resumed_query_gets_grace_period():
    harness = AlarmHarness(make_mesh(DIAMOND))
    controller = harness.testbed.controller
    controller.queries.by_id[1].state = "failed"
    controller.admin.edit_mote(controller.topology.motes[5], "attic")
    harness.run(5 * PERIOD_MS)
    controller.queries.by_id[1].state = "suspended"
    controller.admin.edit_mote(controller.topology.motes[5], "loft")
    harness.run(4 * PERIOD_MS)
    assert controller.queries.by_id[1].state == "running" and harness.events == []
