"""Emulated motes that write, read and backfill their reading log, recorded for a replay on the chip."""

from functools import cache
from itertools import pairwise
from unittest.mock import patch

from controller.control import tuning
from protocol import config
from testing.chip.scenarios import (
    PARENT,
    PERIOD_MS,
    RELAY,
    InputRecorder,
    run_until_asleep,
    run_until_retained,
    start_query,
)
from testing.sql_oracle.emulation import ScriptedReadings

ROWS_SQL = "SELECT nodeid, a, b, c, d, e FROM sensors SAMPLE PERIOD 5 min"
HOURLY_SQL = "SELECT nodeid, temperature, light FROM sensors SAMPLE PERIOD {} min REPORT EVERY 1 h"
HOUR_MS = 3_600_000

_READINGS = ScriptedReadings(lambda round, mote, name: (7 * round + 3 * mote) % 23 + ord(name[0]) / 256)
_SINGLE_LINK = ((PARENT, RELAY),)


def _run_gateway_outage(testbed, duration_ms):
    testbed.world.set_power(PARENT, False)
    testbed.run_for(duration_ms)
    testbed.world.set_power(PARENT, True)


def _run_until_backfilled(testbed):
    for _ in range(100):
        testbed.run_for(PERIOD_MS)
        if testbed.revisions and not testbed.controller.get_backlogs():
            assert not testbed.gaps
            return
    raise AssertionError(f"backlogs remain: {testbed.controller.get_backlogs()}")


@cache
def record_outage():
    """Emulate a relay that logs for 30 rounds without a gateway, backfills, and removes its log."""
    testbed, retained = run_until_asleep(ROWS_SQL, readings=_READINGS)
    board = testbed.world.get_board(RELAY)
    recorder = InputRecorder(testbed.world, board)
    testbed.run_for(PERIOD_MS // 2)
    _run_gateway_outage(testbed, 30 * PERIOD_MS)
    _run_until_backfilled(testbed)
    testbed.run_for(2 * HOUR_MS)
    assert board.storage.list_files("log") == []
    return recorder.get_recording(retained)


@cache
def record_backfill(max_backfill_ms):
    """Emulate a mote that wakes with the log of a day, and sends it for `max_backfill_ms` in each rendezvous.

    `frame_count` is the most frames that it sends in one round.
    """
    testbed = start_query(ROWS_SQL, _SINGLE_LINK, _READINGS)
    testbed.run_for(HOUR_MS)
    _run_gateway_outage(testbed, 24 * HOUR_MS)
    answer_count = len(testbed.answers)
    retained = run_until_retained(testbed, RELAY, lambda _: len(testbed.answers) > answer_count)
    recorder = InputRecorder(testbed.world, testbed.world.get_board(RELAY))
    sizes = [0]
    with patch.object(tuning, "MAX_BACKFILL_MS", max_backfill_ms):
        while len(sizes) < 40 and (not testbed.revisions or testbed.controller.get_backlogs()):
            testbed.run_for(PERIOD_MS)
            sizes.append(recorder.frame_count)
    assert not (testbed.gaps or testbed.controller.get_backlogs())
    recording = recorder.get_recording(retained)
    recording.frame_count = max(after - before for before, after in pairwise(sizes))
    return recording


@cache
def record_hourly_batch(period_min, child_count):
    """Emulate a mote that wakes, and sends its third batch with those of its children."""
    links = (*_SINGLE_LINK, *((RELAY, RELAY + 1 + index) for index in range(child_count)))
    testbed, round_count = start_query(HOURLY_SQL.format(period_min), links, _READINGS), 60 // period_min
    while len(testbed.answers) < 2 * round_count:
        testbed.run_for(PERIOD_MS)
    testbed.run_for(HOUR_MS - 3 * PERIOD_MS)
    retained = run_until_retained(testbed, RELAY, lambda state: state[0] != config.SAMPLE_ONLY)
    recorder = InputRecorder(testbed.world, testbed.world.get_board(RELAY))
    testbed.run_for(PERIOD_MS + 60_000)
    sources = [answer.sources for answer in testbed.answers[2 * round_count :]]
    assert sources == [1 + child_count] * round_count
    return recorder.get_recording(retained)


@cache
def find_sleep_before_write(sample_only):
    """Return what a mote retains in an outage, before a wake that appends to the log in flash."""
    sql = "SELECT nodeid, temperature, light FROM sensors SAMPLE PERIOD 5 min"
    testbed = start_query(sql + " REPORT EVERY 20 min" * sample_only, _SINGLE_LINK, _READINGS)
    testbed.run_for(HOUR_MS)
    testbed.world.set_power(PARENT, False)
    testbed.run_for(12 * HOUR_MS)
    storage = testbed.world.get_board(RELAY).storage
    retained = run_until_retained(testbed, RELAY, bool)
    for _ in range(100):
        following = run_until_retained(testbed, RELAY, bool)
        is_sample_only = bytes.fromhex(retained.request["state"])[0] == config.SAMPLE_ONLY
        if storage.files != retained.files and is_sample_only == sample_only:
            return retained
        retained = following
    raise AssertionError("no such wake writes the log")
