"""How motes attach to the network, and reattach after losing their parents."""

from itertools import combinations

import pytest

from controller.network.random_networks import make_paper_network
from hil.benches.emulated import BitReadings
from hil.emulator import Testbed
from node_agent.core.attachment import (
    MEMBER,
    SEARCHING,
    TEMP_CHILD,
)
from node_agent.core.scanner import Scanner
from protocol.config import SOLICIT_MS
from protocol.messages import Beacon
from testing.testbeds import COUNT_SQL, DIAMOND, PERIOD_MS, make_mesh, run_scenario, start_testbed
from testing.workloads import AVERAGE_SQL

CHAIN = make_mesh([(1, 2), (2, 3)], radio="esp32-c3")


def isolate_until_searching(testbed, mote, parent):
    """Cut the link from `mote` to `parent`, and return the mote's agent once it has detached."""
    agent = testbed.world.get_board(mote).agent
    testbed.world.set_link(mote, parent, 0, 0)
    for _ in range(20 * PERIOD_MS // 1000):
        testbed.run_for(1000)
        if agent.attachment.state == SEARCHING:
            return agent
    raise AssertionError(f"mote {mote} did not detach")


def test_mote_with_own_child_as_temp_parent_returns_to_its_slots():
    testbed = start_testbed(CHAIN)
    testbed.run_for(5 * PERIOD_MS)
    agent, child = isolate_until_searching(testbed, 2, parent=1), testbed.world.get_board(3)
    testbed.world.set_link(2, 1, 1, 1)
    child.poll()
    child.agent.mac.listen_for(1000)
    child.poll()
    testbed.world.get_board(2).poll()
    agent.attachment.on_beacon(3, Beacon(depth=2, superframe=agent.mac.superframe.encode()), True)
    testbed.world.get_board(2).poll()
    testbed.run_for(1000)
    assert (agent.attachment.state, agent.attachment.temp_parent) == (TEMP_CHILD, 3)
    child.agent.attachment.should_reject_child = lambda _: True  # As it does once it has detached too.
    testbed.run_for(3 * PERIOD_MS)
    assert agent.attachment.state == MEMBER


def test_duty_cycled_mote_answers_overheard_solicitation():
    testbed = Testbed(CHAIN, conditions="ideal", discover=True)
    testbed.world.set_link(2, 3, 0, 0)
    testbed.add_query(COUNT_SQL)
    testbed.run_for(900_000)  # The initial unsynchronised scans have ended.
    testbed.world.set_link(2, 3, 1, 1)
    joiner, board = testbed.world.boards[3].agent.attachment, testbed.world.boards[2]
    assert joiner.state == SEARCHING and not board.agent.listening
    board.poll()
    board.agent.mac.listen_for(2 * SOLICIT_MS)
    board.poll()
    testbed.run_for(2 * SOLICIT_MS)
    assert (joiner.state, joiner.temp_parent) == (TEMP_CHILD, 2)


def test_rx_on_motes_do_not_detect_planned_detours_as_loops(monkeypatch):
    testbed, scan_times = start_testbed(make_paper_network("III", 30, seed=0), AVERAGE_SQL, lossless=True), []
    monkeypatch.setattr(Scanner, "start", lambda *_: scan_times.append(testbed.world.now))
    testbed.run_for(450 * PERIOD_MS)
    assert not scan_times and testbed.answers[-1].sources == len(testbed.world.boards) - 1


def test_mote_detached_again_during_attach_request_becomes_temp_child():
    testbed = start_testbed(make_mesh([(1, 2)], radio="esp32-c3"))
    agent, board = isolate_until_searching(testbed, 2, parent=1), testbed.world.get_board(2)
    testbed.run_for(20 * PERIOD_MS)  # Its time becomes stale, so the next poll of a member detaches it.
    testbed.world.set_link(2, 1, 1, 1)
    board.poll()
    attachment = agent.attachment
    attachment.on_beacon(1, Beacon(superframe=agent.mac.superframe.encode()), True)
    attachment.on_table_switch(agent.tables.current)
    assert attachment.state == MEMBER
    board.poll()
    assert attachment.state == SEARCHING
    testbed.run_for(100)
    assert (attachment.state, attachment.temp_parent) == (TEMP_CHILD, 1)


def test_detached_mote_keeps_scanning_when_its_child_is_detached_too():
    run = run_scenario(
        make_mesh(DIAMOND, 0.9, radio="esp32-c3"), [{"round": 0.5, "do": "off", "mote": 3}], 24, seed=2
    )
    assert not run.incomplete_rounds and not run.false_deaths


def test_detached_motes_without_tables_do_not_attach_to_each_other():
    network = make_mesh([(1, 2), *combinations(range(2, 7), 2)], radio="esp32-c3")
    testbed = Testbed(network, readings=BitReadings(), discover=True)
    testbed.run_for(20_000)
    attachments = [testbed.world.boards[mote].agent.attachment for mote in range(3, 7)]
    assert all(attachment.state == TEMP_CHILD and not attachment.table for attachment in attachments)
    testbed.world.set_power(2, False)
    testbed.run_for(20 * PERIOD_MS)
    for _ in range(20):
        testbed.run_for(PERIOD_MS)
        assert not any(attachment.state == TEMP_CHILD for attachment in attachments)


@pytest.mark.parametrize("add_round", [4.5, 5.5])
def test_new_mote_finds_sole_neighbour_that_beacons_every_second_period(add_round):
    events = [{"round": add_round, "do": "add", "mote": 4, "near": [3], "pdr": 1}]
    run = run_scenario(
        make_mesh([(1, 2), (2, 3)], radio="esp32"), events, 12, sql=COUNT_SQL.replace("30s", "10 min")
    )
    assert all(answer.sources == 3 for answer in run.answers[int(add_round) + 5 :])


def test_new_mote_on_unidirectional_link_joins_after_the_fade():
    events = [
        {"round": 0.5, "do": "add", "mote": 4, "near": [3], "pdr": 1},
        {"round": 0.5, "do": "link", "between": [3, 4], "pdr": 1, "back": 0, "for": 36},
    ]
    run = run_scenario(CHAIN, events, 60, sql=COUNT_SQL.replace("30s", "5 min"))
    assert [run.answers[epoch].sources for epoch in (35, 59)] == [2, 3]
    assert run.motes[4].spent_j(0, 60) < 1000  # The energy of one hour of continuous scanning.
