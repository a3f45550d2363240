"""Operator state across partial rounds, replans and controller restarts."""

from dataclasses import replace

import pytest

from hil.emulator import emulate
from hil.emulator.testbed import Testbed
from node_agent.core.agent import Agent
from testing.sql_oracle.emulation import ScriptedReadings, collect_answers
from testing.sql_oracle.evaluator import build_network
from testing.testbeds import PERIOD_MS, get_answer_after, store_snapshot


@pytest.mark.parametrize(
    ("text", "partial"),
    [
        ("SELECT SUM(light)", [2]),
        ("SELECT DELTA(SUM(light))", [2]),
        ("SELECT WINAVG(3, 1, SUM(light))", [2, 3, 4]),
        ("SELECT WINAVG(4, 2, SUM(light)) GROUP BY room", [3, 5]),
        ("SELECT WINMAX(2, 1, LAG(MEDIAN(light)))", [2, 3, 4]),
        ("SELECT HELD(2, MIN(light) > 0) OUTPUT ACTION fan AT 1", [2, 3]),
        ("SELECT EXPAVG(0.75, SUM(light))", [2, 3, 4, 5]),
        ("SELECT RUNSUM(SUM(light))", [2, 3, 4, 5, 6, 7]),
        ("CREATE BUFFER b SIZE 2 AS SELECT SUM(light) AS s; SELECT SUM(s) FROM b", [2, 3]),
        ("SELECT SUM(WINAVG(3, 1, light))", [2]),
    ],
)
def test_answer_is_partial_while_window_contains_partial_round(text, partial):
    class DroppingAgent(Agent):
        """Mote 6 drops its operands of round 2."""

        def __init__(self, board, address, *args, **kwargs):
            super().__init__(board, address, *args, **kwargs)
            take = self.buffers.take_output
            self.buffers.take_output = lambda job, step, round: (
                take(job, step, round) * ((address, round - job.row.first_round) != (6, 2))
            )

    network = build_network(
        {id: {"room": "lab"} for id in range(1, 7)}, has_link=lambda a, b: 6 not in (a, b) or a + b == 11
    )
    first_answers = []
    emulate(
        network,
        f"{text} SAMPLE PERIOD 30s",
        rounds=8,
        on_answer=first_answers.append,
        lossless=True,
        on_start=lambda testbed: setattr(testbed.world, "make_agent", DroppingAgent),
    )
    assert [answer.epoch for answer in first_answers if answer.sources < 6] == partial


ROOMS = build_network(
    {1: {"room": "hall"}, 2: {"room": "lab"}, 3: {"room": "attic"}}, has_link=lambda a, b: not (a and b)
)
COUNTS = "SELECT room, RUNSUM(COUNT(*)) FROM sensors GROUP BY room"


def start_query(text, network=ROOMS):
    testbed = Testbed(network, lossless=True, readings=ScriptedReadings(lambda *_: 1), durable=True)
    testbed.add_query(f"{text} SAMPLE PERIOD 30s")
    advance_rounds(testbed)
    return testbed


def advance_rounds(testbed):
    return get_answer_after(testbed, 20)


def set_room(testbed, address, room):
    testbed.controller.admin.edit_mote(testbed.controller.topology.motes[address], attributes={"room": room})


@pytest.mark.parametrize("dying", [[3], [2, 3]])
def test_window_survives_death_of_last_mote_in_group(dying):
    testbed = start_query(f"{COUNTS} ORDER BY room LIMIT 2")
    for address in dying:
        testbed.world.set_power(address, False)
    last = advance_rounds(testbed)
    assert dict(last.rows)["hall"] == last.epoch + 1 and last.sources == last.expected == 3 - len(dying)


def test_query_pins_attribute_that_no_mote_has():
    network = build_network({1: {}, 2: {"room": "lab", "floor": 2}}, has_link=lambda a, b: not (a and b))
    testbed = start_query(
        "SELECT floor, RUNSUM(light) FROM sensors WHERE COALESCE(room, 'x') <> 'shed'", network
    )
    testbed.world.set_power(2, False)
    advance_rounds(testbed)
    testbed.start_controller()
    last = advance_rounds(testbed)
    assert last.rows == [(None, last.epoch + 1)]


def test_new_group_key_is_sorted_and_preserves_windows():
    testbed = start_query(f"{COUNTS} ORDER BY room DESC")
    set_room(testbed, 3, "cellar")
    last = advance_rounds(testbed)
    assert last.rows[:2] == [("lab", last.epoch + 1), ("hall", last.epoch + 1)]
    assert last.rows[2][0] == "cellar" and last.sources == last.expected


def test_text_state_survives_string_table_growth():
    testbed = start_query("SELECT nodeid, LAG(room) FROM sensors")
    set_room(testbed, 3, "abbey")
    advance_rounds(testbed)
    seen = [dict(answer.rows) for answer in testbed.answers[1:]]
    assert {(rooms[1], rooms[2]) for rooms in seen} == {("hall", "lab")}
    assert list(dict.fromkeys(rooms[3] for rooms in seen)) == ["attic", "abbey"]


def test_new_text_resets_sorted_text_state_and_marks_answers_partial():
    testbed = start_query("CREATE BUFFER b SIZE 4 AS SELECT MAX(room) AS r; SELECT r FROM b")
    set_room(testbed, 3, "abbey")
    advance_rounds(testbed)
    assert {row for answer in testbed.answers for row in answer.rows} == {("lab",)}
    incomplete = [answer for answer in testbed.answers[3:] if len(answer.rows) < 4]
    assert len(incomplete) == 3 and incomplete == [answer for answer in testbed.answers if answer.sources < 3]


def test_running_sum_stays_complete_with_new_source():
    testbed = start_query("SELECT RUNSUM(MAX(light)) FROM sensors WHERE room <> 'attic'")
    set_room(testbed, 3, "loft")
    last = advance_rounds(testbed)
    assert last.rows == [(last.epoch + 1,)] and last.sources == last.expected == 3


def test_window_survives_clean_controller_restart():
    testbed = start_query(COUNTS)
    store_snapshot(testbed)
    testbed.start_controller()
    last = advance_rounds(testbed)
    assert last.rows == [(room, last.epoch + 1) for room in ("attic", "hall", "lab")]
    assert all(answer.sources == 3 for answer in testbed.answers)


def test_window_survives_controller_crash():
    testbed = start_query("SELECT WINSUM(4, 1, COUNT(*)) FROM sensors")
    testbed.start_controller()
    advance_rounds(testbed)
    assert {(*answer.rows, answer.sources) for answer in testbed.answers[3:]} == {((12,), 3)}


@pytest.mark.parametrize("groups", ["", "GROUP BY light"])
def test_controller_crash_repeats_no_aggregate_delta(groups):
    testbed = start_query(f"SELECT DELTA(COUNT(*)) FROM sensors {groups}")
    store_snapshot(testbed)
    testbed.run_for(2 * PERIOD_MS)
    testbed.start_controller()
    advance_rounds(testbed)
    assert [(answer.epoch, answer.rows) for answer in testbed.answers if answer.rows] == [(0, [(3,)])]


@pytest.mark.parametrize(("target", "literal"), [(3, "3"), ("Fan", "'fan'"), ("Fan", "3")])
def test_query_runs_while_action_target_is_dead(target, literal):
    network = build_network({1: {}, 2: {}, target: {}}, has_link=lambda a, b: not (a and b))
    testbed = start_query(f"SELECT COUNT(*) FROM sensors OUTPUT ACTION fan AT {literal}", network)
    testbed.world.set_power(target, False)
    advance_rounds(testbed)
    version = testbed.controller.plan.version
    testbed.start_controller()
    assert advance_rounds(testbed).rows == [(2,)] and testbed.controller.plan.version == version


def test_window_is_partial_after_action_target_restarts():
    text = (
        "SELECT WINSUM(4, 1, COUNT(*)) FROM sensors WHERE nodeid < 3 OUTPUT ACTION fan AT 3 SAMPLE PERIOD 30s"
    )
    answers = collect_answers(text, [{"do": "off", "round": 7.3, "mote": 3, "for": 0.1}], 20)
    incomplete = [epoch for epoch in range(3, 20) if answers[epoch].rows != [(8,)]]
    assert incomplete == [8, 9, 10, 11] == [epoch for epoch in range(20) if answers[epoch].sources < 2]


NAMED = build_network({"b": {}, "c": {}, "d": {}}, has_link=lambda a, b: not (a and b))


def test_per_mote_windows_survive_death_and_rename():
    testbed = start_query(
        "SELECT nodeid, RUNSUM(COUNT(*)) FROM sensors GROUP BY nodeid ORDER BY nodeid LIMIT 3", NAMED
    )
    testbed.world.set_power("b", False)
    advance_rounds(testbed)
    testbed.controller.admin.edit_mote(
        testbed.controller.topology.motes[testbed.controller.topology.addresses["d"]], name="a"
    )
    last = advance_rounds(testbed)
    assert last.rows == [("a", last.epoch + 1), ("c", last.epoch + 1)]


def test_stored_name_survives_rank_change():
    testbed = start_query(
        "CREATE BUFFER b SIZE 4 AS SELECT MAX(nodeid) AS m WHERE x < 25; SELECT m FROM b", NAMED
    )
    testbed.controller.admin.edit_mote(
        testbed.controller.topology.motes[testbed.controller.topology.addresses["d"]], name="a"
    )
    advance_rounds(testbed)
    assert {row for answer in testbed.answers for row in answer.rows} == {("c",)}


def test_median_state_survives_loss_of_all_sources():
    testbed = start_query("SELECT RUNSUM(MEDIAN(light)) FROM sensors WHERE nodeid = 3")
    before = testbed.answers[-1].rows
    testbed.world.set_power(3, False)
    assert advance_rounds(testbed).rows[0][0] in (before[0][0], before[0][0] + 1)


def test_a_window_feeds_an_action_in_a_network_with_two_gateways():
    line = build_network({id: {} for id in range(1, 6)}, has_link=lambda a, b: abs(a - b) == 1)
    text = "SELECT (SELECT WINSUM(3, 1, COUNT(*)) FROM sensors) FROM sensors WHERE nodeid = 2"
    answers = collect_answers(
        f"{text} OUTPUT ACTION fan AT 2 SAMPLE PERIOD 30s", [], 4, network=replace(line, bases=(0, 5))
    )
    assert [answer.rows for answer in answers.values()] == [[(4,)], [(8,)], [(12,)], [(12,)]]


def test_running_sum_resumes_after_outage_of_all_motes():
    testbed = start_query("SELECT RUNSUM(COUNT(*)) FROM sensors")
    for on in (False, True):
        for mote in (1, 2, 3):
            testbed.world.set_power(mote, on)
        testbed.run_for(20 * PERIOD_MS)
    last = advance_rounds(testbed)
    assert [answer.epoch for answer in testbed.answers] == list(range(last.epoch + 1))
    assert any(answer.missing == (1, 2, 3) for answer in testbed.answers)
    assert last.rows == [(sum(3 - len(answer.missing) for answer in testbed.answers),)] and last.sources < 3


@pytest.mark.parametrize("top", ["MAX(light) AS v FROM sensors GROUP BY room", "light AS v FROM sensors"])
def test_window_over_top_row_is_single_series(top):
    text = f"SELECT RUNSUM(v) FROM (SELECT room, {top} ORDER BY v DESC LIMIT 1) SAMPLE PERIOD 30s"
    deaths = [{"do": "off", "round": 5.5, "mote": mote} for mote in (2, 3)]
    answers = collect_answers(
        text, deaths, 20, lambda round, mote, _: int(mote == (1 + round % 3 * (round < 6))), ROOMS
    )
    assert [answers[epoch].rows for epoch in range(20)] == [[(epoch + 1,)] for epoch in range(20)]
