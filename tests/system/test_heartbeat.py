"""With HEARTBEAT, a round is confirmed as silent only if the source had no row."""

import pytest

from hil.emulator import emulate
from hil.emulator.testbed import Testbed
from testing.sql_oracle.emulation import SLEEPING_STAR, STAR, ScriptedReadings, collect_answers, run_query
from testing.testbeds import PERIOD_MS, get_events, make_mesh, store_snapshot


def test_window_over_silent_motes_is_partial_only_with_missing_round():
    text = "SELECT WINSUM(6, 1, COUNT(*)) FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 60s"
    answers = collect_answers(text, [{"do": "off", "round": 7.5, "mote": 3, "for": 4}], 30)
    assert answers[7].missing == (3,)  # It powers off before it can confirm that round.
    last = max(epoch for epoch, answer in answers.items() if answer.missing)
    assert [epoch for epoch, answer in answers.items() if answer.sources < 3] == list(range(7, last + 6))


def test_silence_is_not_confirmed_across_missed_heartbeat():
    text = "SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 2 min"
    outage = {"do": "off", "round": 3.5, "mote": 3, "for": 3}
    answers = collect_answers(
        text, [outage], 20, lambda round, mote, _: 9 * (mote == 3 and round == 5), SLEEPING_STAR
    )
    assert (answers[5].rows, answers[5].missing) == ([], (3,))
    assert not answers[19].missing and answers[19].confirmed_ms == answers[19].time_ms


@pytest.mark.parametrize(
    "extra_events", [[], [{"do": "controller", "state": "stop", "round": 8.5, "for": 0.2}]]
)
def test_restarted_mote_confirms_rounds_since_boot(extra_events):
    text = "SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 5 min"
    answers = collect_answers(
        text, [{"do": "off", "round": 1.5, "mote": 3, "for": 3}, *extra_events], 22, network=SLEEPING_STAR
    )
    confirmed = [epoch for epoch in range(21) if answers[epoch].confirmed_ms == answers[epoch].time_ms]
    assert confirmed == [0, *range(5, 21)]


def test_row_dropped_by_restore_is_backfilled_while_the_mote_holds_it():
    text = "SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 5 min"
    events = [
        {"do": "controller", "state": state, "round": event_round}
        for state, event_round in (("backup", 21.5), ("restore", 27.5))
    ]
    answers = collect_answers(
        text, events, 40, lambda round, mote, _: 9 * (mote == 3 and round == 23), SLEEPING_STAR
    )
    assert answers[23].rows == [(3,)] and answers[23].revision
    assert all(answers[epoch].confirmed_ms == answers[epoch].time_ms for epoch in range(28, 40))


def test_losses_alone_leave_no_silence_unconfirmed():
    text = "SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 5 min"
    chain = make_mesh([(0, 1), (1, 2), (2, 3)], pdr=0.8, base=0, radio="esp32-c3")
    run = emulate(
        chain, text, rounds=101, readings=ScriptedReadings(lambda round, mote, _: 9 * (round % 7 == mote))
    )
    assert all(answer.confirmed_ms == answer.time_ms and not answer.missing for answer in run.answers)
    assert [answer.rows for answer in run.answers] == [[(n % 7,)] * (1 <= n % 7 <= 3) for n in range(101)]


@pytest.mark.parametrize("sources", ["nodeid > 0", "nodeid > 1"])
@pytest.mark.parametrize("off", [{"for": 0.2}, {"for": 3}, {}])
@pytest.mark.parametrize("relay_has_row", [False, True])
def test_row_lost_in_relay_power_failure_is_backfilled(sources, off, relay_has_row):
    # The route through mote 3 is poor enough that the plan sends round 9 through mote 1.
    pairs = [(0, 1, 1, 1), (1, 2, 1, 1), (0, 3, 0.4, 0.4), (2, 3, 0.4, 0.4)]
    text = f"SELECT nodeid FROM sensors WHERE {sources} AND light > 5 SAMPLE PERIOD 30s HEARTBEAT 2 min"
    events = [
        {"do": "link", "between": [0, 1], "pdr": 0, "round": 8.7, "for": 0.8},
        {"do": "off", "round": 9.5, "mote": 1, **off},
    ]

    def read_sensor(round, mote, _):
        return 9 * (round == 9 and mote in (2, 1 + (not relay_has_row)))

    answers = collect_answers(text, events, 90, read_sensor, make_mesh(pairs, base=0, radio="esp32-c3"))
    assert (2,) in answers[9].rows and answers[9].revision
    assert answers[89].confirmed_ms == answers[89].time_ms or not off


CHAIN = make_mesh([(0, 1, 1, 1), (1, 2, 1, 1)], base=0, radio="esp32-c3")
RELAY_LOSES_ROUND_9 = [
    {"do": "link", "between": [0, 1], "pdr": 0, "round": 8.7, "for": 0.8},
    {"do": "off", "round": 9.5, "mote": 1, "for": 0.2},
]


@pytest.mark.parametrize("clauses", ["HEARTBEAT 5 min", "HEARTBEAT 15 min"])
def test_a_lost_row_is_backfilled(clauses):
    text = f"SELECT nodeid FROM sensors WHERE nodeid = 2 AND light > 5 SAMPLE PERIOD 30s {clauses}"
    run = run_query(text, RELAY_LOSES_ROUND_9, 121, lambda round, *_: 9 * (round == 9), CHAIN)
    assert [(answer.epoch, answer.rows) for answer in run.answers if answer.rows] == [(9, [(2,)])]
    assert run.answers[9].revision and not run.gaps


@pytest.mark.parametrize("clause", ["", "HEARTBEAT 5 min"])
@pytest.mark.parametrize(
    "change",
    [
        "DELTA(light)",
        "DELTA(MAX(light)) OUTPUT ACTION bell AT 2",
        "DELTA(MAX(light)) GROUP BY nodeid OUTPUT ACTION bell AT 2",
    ],
)
def test_delta_lost_by_relay_is_stored_once(change, clause):
    value, _, action = change.partition(" ")
    text = f"SELECT 2, {value} FROM sensors WHERE nodeid = 2 {action} SAMPLE PERIOD 30s {clause}"
    answers = collect_answers(text, RELAY_LOSES_ROUND_9, 51, lambda round, *_: int(round >= 9), CHAIN)
    assert answers[9].revision, "the relay did not hold the change"
    assert [row for answer in answers.values() for row in answer.rows] == [(2, 0), (2, 1)]


def test_window_with_lost_row_is_revised():
    text = "SELECT WINSUM(8, 1, COUNT(*)) WHERE nodeid = 2 AND light > 5 SAMPLE PERIOD 30s HEARTBEAT 5 min"
    answers = collect_answers(text, RELAY_LOSES_ROUND_9, 61, lambda round, *_: 9 * (round == 9), CHAIN)
    assert [epoch for epoch in range(61) if answers[epoch].rows == [(1,)]] == list(range(9, 17))
    assert all(answer.sources == 1 for answer in answers.values())


@pytest.mark.parametrize(
    "text",
    [
        "SELECT nodeid FROM sensors WHERE light > 5",
        "SELECT COUNT(*) FROM sensors WHERE light > 5",
        "SELECT MEDIAN(light) FROM sensors WHERE light > 5",
        "SELECT a.nodeid FROM sensors a, sensors b WHERE a.light > 5 AND b.light > 5 AND b.nodeid = 3",
        "SELECT MAX(light) FROM sensors WHERE light > 5 HAVING MAX(light) > 9 OUTPUT ACTION fan AT 2",
        "SELECT nodeid FROM sensors WHERE WINMAX(2, 2, light) > 5",
    ],
)
@pytest.mark.parametrize("report", ["", "REPORT EVERY 2 min"])
def test_merged_partials_confirm_all_sources(text, report):
    network = make_mesh([(0, 1, 1, 1), (1, 2, 1, 1), (2, 3, 1, 1)], base=0, radio="esp32-c3")
    text = f"{text} SAMPLE PERIOD 30s HEARTBEAT 4 min {report * ('ACTION' not in text)}"
    run = run_query(text, [], 50, lambda round, mote, _: 9 * (round % 11 == mote), network)
    assert not run.gaps and len(run.answers) >= 25
    assert all(
        answer.confirmed_ms == answer.time_ms and not answer.missing
        for answer in run.answers
        if answer.epoch < 48
    )


def test_heartbeat_releases_pending_answers():
    testbed = Testbed(SLEEPING_STAR, lossless=True, readings=ScriptedReadings(lambda *_: 0))
    delays = {}
    testbed.on_answer = lambda answer: delays.update({answer.epoch: testbed.controller.now - answer.time_ms})
    testbed.add_query("SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 2 min")
    testbed.run_for(30 * PERIOD_MS)
    assert [delays[epoch] // PERIOD_MS for epoch in range(8, 16)] == [0, 3, 2, 1] * 2


ALARM = "SELECT nodeid FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 5 min"


@pytest.mark.parametrize(
    ("other_sql", "max_unconfirmed"), [(ALARM, 18), ("SELECT MAX(gas) SAMPLE PERIOD 30s", 0)]
)
def test_concurrent_query_causes_no_false_gap(other_sql, max_unconfirmed):
    """A query that shares the alarm's leaf resets the silence count when it starts and when it stops."""
    events = [{"do": "query", "round": 13.5, "sql": other_sql}, {"do": "query", "round": 33.5, "stop": 2}]
    run = run_query(ALARM, events, 61, lambda round, *_: 9 * (round % 10 == 2))
    answers = [answer for answer in run.answers if answer.query == 1]
    assert not run.gaps and not any(answer.missing for answer in answers)
    assert sum(answer.confirmed_ms < answer.time_ms for answer in answers) <= max_unconfirmed


@pytest.mark.parametrize("stored", [True, False])
def test_row_answered_before_controller_restart_is_not_reported_lost(stored):
    testbed = Testbed(
        SLEEPING_STAR,
        lossless=True,
        readings=ScriptedReadings(lambda round, *_: 9 * (round == 32)),
        durable=True,
    )
    testbed.add_query(
        "SELECT RUNSUM(COUNT(*)) FROM sensors WHERE light > 5 SAMPLE PERIOD 30s HEARTBEAT 15 min"
    )
    testbed.run_for(49.5 * PERIOD_MS)
    assert testbed.answers[-1].rows == [(3,)]
    if stored:
        store_snapshot(testbed)
    testbed.start_controller()
    testbed.run_for(90 * PERIOD_MS)
    assert not get_events(testbed, "warning") and not testbed.gaps
    assert (testbed.answers[-1].rows, testbed.answers[-1].sources) == ([(3,)], 3)


def test_returning_source_is_not_reported_missing():
    testbed = Testbed(STAR, lossless=True, readings=ScriptedReadings(lambda *_: 0))
    testbed.add_query(ALARM.replace("WHERE", "WHERE floor = 1 AND"))
    for floor in (2, 1, 1):
        testbed.run_for(23 * PERIOD_MS)
        testbed.controller.admin.edit_mote(testbed.controller.topology.motes[1], attributes={"floor": floor})
        testbed.poll_controller()
    assert not get_events(testbed, "warning") and not any(answer.missing for answer in testbed.answers)
    assert [testbed.answers[index].sources for index in (10, 35, -1)] == [2, 1, 2]


@pytest.mark.parametrize("step_ms", [600_000, -600_000, 20_000])
def test_single_hop_alarm_recovers_within_three_heartbeats_of_clock_step(step_ms):
    testbed = Testbed(SLEEPING_STAR, lossless=True, readings=ScriptedReadings(lambda *_: 9))
    testbed.add_query(ALARM.replace("5 min", "30 min"))
    testbed.run_for(130 * PERIOD_MS)
    testbed.step_clock(step_ms)
    testbed.run_for(180 * PERIOD_MS)
    seen = len(testbed.answers)
    testbed.run_for(60 * PERIOD_MS)
    assert [len(answer.rows) for answer in testbed.answers[seen:]] == [3] * 60
