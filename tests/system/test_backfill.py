"""Readings that miss their round are backfilled from their source's log, and revise the stored answer."""

import sqlite3

import pytest

from controller.control import tuning
from controller.store.gaps import GapFilter, read_gaps, write_gaps
from hil.emulator import emulate, read_scenario
from protocol import config
from testing.sql_oracle.emulation import ScriptedReadings
from testing.testbeds import make_mesh

ROWS = "SELECT nodeid, light FROM sensors"
EVERY_5_MIN = "SAMPLE PERIOD 5 min"


def sense(round, node, _name="light"):
    return (7 * round + 3 * node) % 23 + 0.5


def make_chain(mote_count, radio="esp32-c3"):
    return make_mesh([(node, node + 1) for node in range(mote_count)], 0.9, base=0, radio=radio)


def cut_link(a, b, start, length):
    return {"round": start, "do": "link", "between": [a, b], "pdr": 0, "for": length}


def run(network, sql, events, rounds, readings=sense):
    """Return the outcome and the testbed."""
    testbeds, scenario = [], read_scenario({"events": events}, network)
    outcome = emulate(
        network,
        sql,
        rounds=rounds,
        scenario=scenario,
        readings=ScriptedReadings(readings),
        on_start=testbeds.append,
    )
    return outcome, testbeds[0]


def list_rows(outcome):
    return [(answer.epoch, *row) for answer in outcome.answers for row in answer.rows]


def query_sqlite(sql, motes, rounds):
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE sensors (epoch, nodeid, light)")
    readings = [(epoch, mote, sense(epoch, mote)) for epoch in range(rounds) for mote in motes]
    database.executemany("INSERT INTO sensors VALUES (?, ?, ?)", readings)
    return [pytest.approx(row) for row in database.execute(f"{sql} ORDER BY 1, 2")]


def list_gaps(outcome):
    """Return each mote and cause with its first and last epoch."""
    spans = {}
    for gap in outcome.gaps:
        first, _ = spans.get((gap.node, gap.cause), (gap.first_epoch, 0))
        spans[gap.node, gap.cause] = first, gap.last_epoch
    return spans


def count_log_files(testbed):
    return sum(
        name.startswith("log/") for board in testbed.world.boards.values() for name in board.storage.files
    )


QUERIES = {
    "rows": (f"{ROWS} {EVERY_5_MIN}", "SELECT * FROM sensors"),
    "average": (
        f"SELECT AVG(light), COUNT(*) FROM sensors {EVERY_5_MIN}",
        "SELECT epoch, AVG(light), COUNT(*) FROM sensors GROUP BY epoch",
    ),
    "join": (
        "SELECT a.light, b.light FROM sensors a, sensors b "
        f"WHERE a.nodeid = 1 AND b.nodeid = 3 AND a.light > b.light {EVERY_5_MIN}",
        "SELECT a.epoch, a.light, b.light FROM sensors a JOIN sensors b USING (epoch) "
        "WHERE a.nodeid = 1 AND b.nodeid = 3 AND a.light > b.light",
    ),
    "batch": (f"{ROWS} {EVERY_5_MIN} REPORT EVERY 20 min", "SELECT * FROM sensors"),
    "alarm": (
        f"{ROWS} WHERE light > 21 {EVERY_5_MIN} HEARTBEAT 20 min",
        "SELECT * FROM sensors WHERE light > 21",
    ),
    "window at the base": (
        f"SELECT WINSUM(6, 1, SUM(light)) FROM sensors {EVERY_5_MIN}",
        "SELECT epoch, SUM(SUM(light)) OVER (ORDER BY epoch ROWS 5 PRECEDING) FROM sensors GROUP BY epoch",
    ),
    "window on a mote": (
        f"SELECT nodeid, WINMAX(4, 4, light) FROM sensors {EVERY_5_MIN}",
        "SELECT MAX(epoch), nodeid, MAX(light) FROM sensors GROUP BY epoch / 4, nodeid",
    ),
}
OUTAGES = {
    "link": [cut_link(2, 3, 10.5, 70)],
    "gateway": [{"round": 10.5, "do": "off", "mote": 0, "for": 70}],
    "link and crashes": [
        cut_link(1, 2, 10.5, 70),
        {"round": 40.3, "do": "controller", "state": "stop", "for": 2, "every": 9, "repeat": 12},
    ],
}


@pytest.mark.parametrize("outage", OUTAGES)
@pytest.mark.parametrize("query", QUERIES)
def test_revised_answers_equal_sqlite_after_an_outage(query, outage):
    sql, sqlite_sql = QUERIES[query]
    outcome, testbed = run(make_chain(3), sql, OUTAGES[outage], 240)
    assert list_rows(outcome) == query_sqlite(sqlite_sql, (1, 2, 3), 240)
    assert [answer.epoch for answer in outcome.answers if answer.sources < answer.expected] == []
    assert any(answer.revision for answer in outcome.answers) and not outcome.gaps
    assert testbed.controller.get_backlogs() == {} and outcome.delivered == 1


@pytest.mark.parametrize("radio", ["esp32", "sx1262", "flat"])
def test_other_radios_backfill_and_then_release_logs_and_archive(radio):
    outcome, testbed = run(make_chain(3, radio), QUERIES["rows"][0], OUTAGES["link"], 240)
    assert list_rows(outcome) == query_sqlite("SELECT * FROM sensors", (1, 2, 3), 240)
    assert testbed.archive.read_rounds(1, range(240)) == [] and count_log_files(testbed) == 0


@pytest.mark.parametrize(
    ("sql", "radio"),
    [
        (f"{ROWS} {EVERY_5_MIN}", "esp32"),
        (f"{ROWS} {EVERY_5_MIN}", "flat"),
        ("SELECT nodeid, light, temperature FROM sensors SAMPLE PERIOD 1 min REPORT EVERY 1 h", "esp32"),
        (f"{ROWS} WHERE light > 900 {EVERY_5_MIN} HEARTBEAT 4 h", "esp32-c3"),
    ],
)
def test_a_healthy_network_writes_no_log_and_revises_nothing(sql, radio):
    testbeds = []
    network = make_chain(4, radio)
    outcome = emulate(network, sql, rounds=150, lossless=True, on_start=testbeds.append)
    write_counts = [board.storage.write_count for board in testbeds[0].world.boards.values()]
    assert write_counts == [2] * 5  # The boot count and the table.
    assert not any(answer.revision for answer in outcome.answers)


def test_a_row_that_a_presumed_silence_hid_is_backfilled():
    sql = f"{ROWS} WHERE light > 50 {EVERY_5_MIN} HEARTBEAT 8 h"
    outcome, _ = run(make_chain(1), sql, [cut_link(0, 1, 19.5, 40)], 230, lambda r, *_: 99 * (r == 20))
    assert list_rows(outcome) == [(20, 1, 99)]


def test_a_controller_outage_longer_than_the_gateway_buffer_loses_no_batch():
    star = make_mesh([(0, node) for node in range(1, 13)], base=0, radio="esp32-c3")
    sql = "SELECT nodeid, light, a, b, c, d FROM sensors SAMPLE PERIOD 1 min REPORT EVERY 2 h"
    events = [{"round": 238.5, "do": "controller", "state": "stop", "for": 2}]
    outcome, _ = run(star, sql, events, 2160)
    assert len(list_rows(outcome)) == 12 * 2160


def test_events_during_an_outage_arrive_with_their_rounds():
    fired = [{"round": r - 0.5, "do": "event", "mote": 3, "name": "door"} for r in (5, 20, 41, 66)]
    outcome, _ = run(
        make_chain(3), f"ON EVENT door: {ROWS} {EVERY_5_MIN}", [cut_link(1, 2, 10.5, 60), *fired], 130
    )
    assert list_rows(outcome) == [(epoch, 3, sense(epoch, 3)) for epoch in (5, 20, 41, 66)]


def test_a_slow_query_beside_a_fast_one_is_backfilled():
    fast = {"round": 0.1, "do": "query", "sql": "SELECT MAX(light) FROM sensors SAMPLE PERIOD 30s"}
    outcome, _ = run(make_chain(1), f"{ROWS} SAMPLE PERIOD 1 h", [fast, cut_link(0, 1, 3.99, 0.2)], 6)
    assert [answer.sources for answer in outcome.answers] == [1] * 6
    assert outcome.delivered == 1


def test_a_power_cut_in_an_outage_keeps_the_log_and_is_reported_as_a_gap():
    events = [cut_link(0, 1, 10.5, 60), {"round": 40.5, "do": "off", "mote": 1, "for": 40}]
    outcome, _ = run(make_chain(1), f"{ROWS} {EVERY_5_MIN}", events, 130)
    assert list_gaps(outcome) == {(1, "no_reading"): (41, 80)}
    assert [row[0] for row in list_rows(outcome)] == [*range(41), *range(81, 130)]
    assert [event.node for event in outcome.events if event.kind == "gap"] == [1]


def test_a_full_log_drops_the_oldest_readings_and_reports_them(monkeypatch):
    monkeypatch.setattr(config, "LOG_SEGMENTS", 4)
    monkeypatch.setattr(config, "LOG_SEGMENT_BYTES", 400)
    outcome, _ = run(make_chain(1), f"{ROWS} {EVERY_5_MIN}", [cut_link(0, 1, 10.5, 150)], 230)
    ((key, (first, last)),) = list_gaps(outcome).items()
    assert (key, first) == ((1, "log_full"), 11) and last < 150
    assert [row[0] for row in list_rows(outcome)] == [*range(11), *range(last + 1, 230)]


def test_a_mote_that_does_not_return_is_given_up_at_the_horizon(monkeypatch):
    monkeypatch.setattr(tuning, "BACKFILL_HORIZON_MS", 10 * 3_600_000)
    monkeypatch.setattr(tuning, "HORIZON_STEP_MS", 3_600_000)
    outcome, testbed = run(
        make_chain(2), f"{ROWS} {EVERY_5_MIN}", [{"round": 5.5, "do": "off", "mote": 2}], 200
    )
    ((key, (first, last)),) = list_gaps(outcome).items()
    assert (key, first) == ((2, "not_returned"), 6) and 200 - 120 - 13 <= last <= 200 - 120 + 13
    assert testbed.archive.read_rounds(1, range(last + 1)) == []


def test_a_dead_mote_makes_no_other_mote_keep_its_readings():
    star = make_mesh([(0, 1), (0, 2)], base=0, radio="esp32-c3")
    _, testbed = run(star, f"{ROWS} {EVERY_5_MIN}", [{"round": 5.5, "do": "off", "mote": 2}], 400)
    assert count_log_files(testbed) == 0
    assert testbed.controller.get_backlogs().keys() == {2}


def test_a_revision_runs_no_command():
    sql = f"SELECT MAX(light) FROM sensors WHERE nodeid = 2 OUTPUT ACTION fan AT 1 {EVERY_5_MIN}"
    outcome, testbed = run(make_chain(2), sql, [cut_link(1, 2, 10.5, 40)], 120)
    ((first, last),) = list_gaps(outcome).values()
    assert list_gaps(outcome).keys() == {(2, "operator")} and first == 11 and 50 <= last < 70
    complete = [answer for answer in outcome.answers if answer.sources]
    assert [answer.epoch for answer in complete] == [*range(first), *range(last + 1, 120)]
    assert not any(answer.revision for answer in outcome.answers)
    assert len(testbed.world.get_board(1).sensors.commands) == 120


def test_adjacent_gaps_of_a_query_with_a_slide_are_one_gap(monkeypatch):
    monkeypatch.setattr(config, "BACKLOG_ROUNDS", 3)
    events = [{"round": 7.5, "do": "off", "mote": 1, "for": 40}]
    outcome, testbed = run(make_chain(1), QUERIES["window on a mote"][0], events, 140)
    write_gaps(testbed.archive.connection, testbed.gaps)
    stored = read_gaps(testbed.archive.connection, GapFilter(), -1, 0)
    assert len(testbed.gaps) > 1
    assert [(gap.first_epoch, gap.last_epoch) for gap in (*outcome.gaps, *stored)] == [(11, 47)] * 2


def step_clock(start, by_s):
    return {"round": start, "do": "clock", "by_s": by_s}


@pytest.mark.parametrize("step_s", [1200, 86_400, -86_400])
def test_a_mote_that_misses_a_clock_step_is_backfilled_under_the_right_epochs(step_s):
    events = [cut_link(1, 2, 10.5, 50), step_clock(30.3, step_s)]
    outcome, _ = run(make_chain(2), QUERIES["rows"][0], events, 120)
    lost = {(epoch, gap.node) for gap in outcome.gaps for epoch in range(gap.first_epoch, gap.last_epoch + 1)}
    expected = [(e, mote, sense(e, mote)) for e in range(120) for mote in (1, 2) if (e, mote) not in lost]
    assert list_rows(outcome) == expected
    assert lost.isdisjoint((epoch, 2) for epoch in range(61))


def test_a_silence_that_a_gap_refutes_is_revised_to_missing():
    sql = f"{ROWS} WHERE light > 50 {EVERY_5_MIN} HEARTBEAT 2 h"
    outcome, _ = run(make_chain(1), sql, [{"round": 3.5, "do": "off", "mote": 1, "for": 3}], 80)
    ((first, last),) = list_gaps(outcome).values()
    assert first <= 4 and last >= 6
    assert [answer.epoch for answer in outcome.answers if answer.missing] == list(range(first, last + 1))
