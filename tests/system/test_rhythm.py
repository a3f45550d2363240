"""Planned keep-alives, shortened intervals and the idle slotframe, on emulated boards."""

import pytest

from controller.daemon.config import read_config
from controller.deployment import DeployOptions
from hil.emulator import Testbed, emulate
from testing.daemon import write_config
from testing.sql_oracle.emulation import ScriptedReadings
from testing.testbeds import get_events, make_mesh, make_wide_grid, store_snapshot

HOUR_MS = 3_600_000
CHAIN = make_mesh(((0, 1), (1, 2), (2, 3)), base=0, radio="esp32-c3")
ROWS = "SELECT nodeid, temperature FROM sensors {} SAMPLE PERIOD {}"


def measure_peak_j(testbed, duration_ms):
    """Run for `duration_ms`, and return the most energy that any mote of the chain has used."""
    boards = [testbed.world.get_board(node) for node in (1, 2, 3)]
    before = [board.used_j for board in boards]
    testbed.run_for(duration_ms)
    return max(board.used_j - used_j for board, used_j in zip(boards, before, strict=True))


def test_idle_network_does_not_drain_more_than_a_5_min_query():
    testbed = Testbed(CHAIN, DeployOptions(idle_slotframe_ms=10_000), conditions="field")
    query_id = testbed.add_query(ROWS.format("", "5 min"))
    testbed.run_for(HOUR_MS)
    working_j = measure_peak_j(testbed, 12 * HOUR_MS)
    testbed.controller.stop_query(query_id)
    testbed.poll_controller()
    assert measure_peak_j(testbed, 12 * HOUR_MS) < 1.5 * working_j
    assert measure_peak_j(testbed, 12 * HOUR_MS) < working_j
    assert not get_events(testbed, "died")

    answer_count = len(testbed.answers)
    testbed.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 30s")
    testbed.run_for(HOUR_MS // 2)
    assert len(testbed.answers) > answer_count and testbed.answers[-1].rows == [(3,)]


def test_idle_slotframe_is_fixed_without_backoff():
    testbed = Testbed(CHAIN, DeployOptions(idle_slotframe_ms=30_000, idle_backoff=False))
    testbed.run_for(HOUR_MS)
    assert testbed.controller.plan.superframe.slotframe_ms == 30_000


@pytest.mark.parametrize(
    ("setting", "expected"), [("", (10_000, True)), ("idle_period_s = 10", (10_000, False))]
)
def test_idle_period_setting_disables_backoff(tmp_path, setting, expected):
    options = read_config(write_config(tmp_path, bytes(range(32)), setting)).settings.options
    assert (options.idle_slotframe_ms, options.idle_backoff) == expected


def test_emulated_lifetime_with_rotating_keepalives_matches_the_plan():
    run = emulate(make_wide_grid(), ROWS.format("WHERE nodeid = 11", "5 min"), rounds=288, conditions="field")
    assert run.completeness == 1 and run.plans == 1
    drain_j = max(sum(m.energy_j.values()) - sum(m.setup_j.values()) for node, m in run.motes.items() if node)
    assert 27_000 / drain_j * 288 == pytest.approx(run.planned_rounds, rel=0.1)


def test_plan_with_keepalives_and_shorter_batches_is_resumed():
    testbed = Testbed(make_wide_grid())
    testbed.add_query(ROWS.format("WHERE nodeid > 9", "1 min REPORT EVERY 1 h"))
    testbed.run_for(HOUR_MS // 2)
    before = testbed.controller.plan
    assert before.job_rows[0].batch == 10 and len(before.deployment.keepalives.variants) > 1
    store_snapshot(testbed)
    testbed.stop_controller()
    testbed.start_controller()
    testbed.run_for(HOUR_MS // 2)
    assert (testbed.controller.plan.version, testbed.controller.plan.tables) == (
        before.version,
        before.tables,
    )


def test_change_of_heartbeat_loses_no_row_and_reports_no_mote_missing():
    def has_row(time_ms, mote):
        return round(time_ms / 300_000) % 17 == mote

    readings = ScriptedReadings(lambda _, mote, name: 9 * has_row(testbed.wall_ms, mote))
    testbed = Testbed(CHAIN, readings=readings, conditions="ideal")
    query_id = testbed.add_query(
        "SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 5 min HEARTBEAT 1 h"
    )
    heartbeats = []
    for _ in range(3):
        testbed.run_for(3 * HOUR_MS)
        heartbeats.append(testbed.controller.plan.job_rows[0].heartbeat)
        if len(heartbeats) == 1:  # Its slots synchronise the motes, so the heartbeat can be longer.
            other_id = testbed.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 1 min")
        elif len(heartbeats) == 2:
            testbed.controller.stop_query(other_id)
            testbed.poll_controller()
    assert heartbeats[0] == heartbeats[2] < heartbeats[1]
    answers = [answer for answer in testbed.answers if answer.query == query_id]
    assert len(answers) > 90 and not get_events(testbed, "warning")
    for answer in answers:
        assert answer.rows == [(mote,) for mote in (1, 2, 3) if has_row(answer.time_ms, mote)]
        assert not answer.missing
    assert all(answer.confirmed_ms == answer.time_ms for answer in answers[:30] + answers[-20:])
