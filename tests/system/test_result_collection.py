"""Readings that motes deliver are stored, through short link outages and after a query is stopped."""

from itertools import pairwise

import pytest

from testing.testbeds import make_mesh, run_scenario

ROWS = "SELECT nodeid, bit FROM sensors SAMPLE PERIOD 5 min"


def make_chain(mote_count):
    return make_mesh(list(pairwise(range(mote_count + 1))), base=0, radio="esp32-c3")


def make_outage(start_round, round_count, link=(0, 1)):
    return {"round": start_round, "do": "link", "between": list(link), "pdr": 0, "for": round_count}


def make_stop(stop_round):
    return {"round": stop_round, "do": "query", "stop": 1}


def list_rows(outcome):
    return [(answer.epoch, answer.rows) for answer in outcome.answers]


def list_expected_rows(epochs, motes):
    """The sensor `bit` of mote n reads 2 ** n."""
    return [(epoch, [(mote, 2**mote) for mote in motes]) for epoch in epochs]


@pytest.mark.parametrize("link", [(0, 1), (1, 2)])
@pytest.mark.parametrize(
    ("sql", "interval_rounds", "stride"),
    [
        (f"{ROWS} REPORT EVERY 2 h", 24, 1),
        (f"{ROWS} REPORT EVERY 1 day", 288, 1),
        (f"{ROWS} REPORT EVERY 2 h HEARTBEAT 4 h", 24, 1),
        (f"{ROWS} REPORT EVERY 2 h FOR 4 h", 24, 1),
        (ROWS.replace("bit", "WINAVG(24, 24, bit)"), 24, 24),
        (f"{ROWS.replace('bit', 'WINAVG(6, 6, bit)')} REPORT EVERY 2 h", 24, 6),
    ],
)
def test_a_short_outage_during_a_report_slot_loses_no_row(sql, interval_rounds, stride, link):
    outage, round_count = make_outage(interval_rounds - 1.1, 0.2, link), 2 * interval_rounds
    outcome = run_scenario(make_chain(2), [outage], round_count, sql, discover=False)
    assert list_rows(outcome) == list_expected_rows(range(stride - 1, round_count, stride), (1, 2))
    assert [event.text for event in outcome.events if event.kind in ("died", "warning")] == []


def test_a_clock_step_loses_no_batched_row():
    events = [{"round": 18.5, "do": "clock", "by_s": 7200}]
    outcome = run_scenario(make_chain(2), events, 60, f"{ROWS} REPORT EVERY 1 h", discover=False)
    assert list_rows(outcome)[:18] == list_expected_rows(range(18), (1, 2))


def test_a_dead_mote_is_detected_from_its_first_missed_report():
    events = [{"round": 30.5, "do": "off", "mote": 2}]
    star = make_mesh(((0, 1), (0, 2)), base=0, radio="esp32-c3")  # Behind a relay, batches would be shorter.
    outcome = run_scenario(star, events, 240, f"{ROWS} REPORT EVERY 1 h", discover=False)
    (death,) = (event for event in outcome.events if event.kind == "died")
    assert death.node == 2 and 35 < death.round <= 35 + 8 * 12 + 1  # Its first missed slot is in round 35.
    assert list_rows(outcome)[24:] == list_expected_rows(range(24, 240), (1,))


def test_stop_stores_open_rounds_as_partial():
    events = [{"round": 2.5, "do": "off", "mote": 3}, make_stop(8.5)]
    outcome = run_scenario(make_chain(3), events, 9, ROWS, discover=False)
    assert list_rows(outcome) == (
        list_expected_rows(range(3), (1, 2, 3)) + list_expected_rows(range(3, 9), (1, 2))
    )
    assert [answer.missing for answer in outcome.answers] == [()] * 3 + [(3,)] * 6


RESTART = {"round": 40.6, "do": "controller", "state": "stop", "for": 0.5}
SHARING_QUERY = {"round": 10.5, "do": "query", "sql": "SELECT MAX(bit) FROM sensors SAMPLE PERIOD 5 min"}
SLOW_QUERY = {"round": 10.5, "do": "query", "sql": "SELECT MAX(bit) FROM sensors SAMPLE PERIOD 1 day"}


@pytest.mark.parametrize("clause", ["", "REPORT EVERY 2 h", "REPORT EVERY 1 day", "HEARTBEAT 1 h"])
@pytest.mark.parametrize(
    "events",
    [[], [make_outage(38.5, 3)], [make_outage(38.5, 3), RESTART], [SHARING_QUERY], [SLOW_QUERY]],
    ids=["no fault", "outage", "outage and restart", "same period", "longer period"],
)
def test_stop_stores_exactly_the_rounds_that_began_before_it(clause, events):
    outcome = run_scenario(make_chain(2), [*events, make_stop(40.5)], 44, f"{ROWS} {clause}", discover=False)
    assert list_rows(outcome) == list_expected_rows(range(41), (1, 2))
