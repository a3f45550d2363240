"""Link surveys and probes, and their effect on routes."""

import pytest

from protocol.config import SURVEY_BEACONS
from protocol.messages import SurveyResult
from testing.testbeds import (
    COUNT_SQL,
    DIAMOND,
    PERIOD_MS,
    make_mesh,
    run_scenario,
    start_testbed,
    wait_for_sources,
)


@pytest.mark.parametrize("restored", [True, False])
def test_gateway_link_faded_during_survey_is_probed_again(restored):
    testbeds, pairs = [], [(1, 2), (2, 3), (1, 3, 0.3, 0.3)]
    events = [{"round": 1, "do": "link", "between": [1, 3], "pdr": 1}] * restored
    network, sql = make_mesh(pairs, radio="esp32-c3"), COUNT_SQL.replace("30s", "15 min")
    run = run_scenario(network, events, 36, sql=sql, on_start=testbeds.append)
    controller = testbeds[0].controller
    assert controller.plan.parents[3] == ({1} if restored else {2}) and not run.incomplete_rounds
    assert (controller.topology.get_link_quality(1, 3) > 0.8) == restored == (run.plans > 1)


def test_lora_links_are_not_probed_across_slots():
    testbeds, network = [], make_mesh([(1, 2), (2, 3), (1, 3, 0.3, 0.3)], radio="sx1262")
    events = [{"round": 1, "do": "link", "between": [1, 3], "pdr": 1}]
    run_scenario(network, events, 24, sql=COUNT_SQL.replace("30s", "15 min"), on_start=testbeds.append)
    assert 0 < testbeds[0].controller.topology.get_link_quality(1, 3) < 0.3


def test_confirmed_link_stays_usable_after_low_survey_result_from_either_end():
    testbed = start_testbed(make_mesh([(1, 2), (2, 3)], radio="esp32-c3"), discover=True)
    topology = testbed.controller.topology
    for mote, neighbour in ((3, 2), (2, 3)):
        board = testbed.world.get_board(mote)
        board.poll()
        board.agent.reporter.send_survey(SurveyResult(beacons=[neighbour, 4, SURVEY_BEACONS]))
        for _ in range(2 * PERIOD_MS // 100):
            testbed.run_for(100)
            assert topology.has_route(3)
    assert topology.get_link_quality(2, 3) < 0.3


def test_degraded_link_is_removed_from_routes():
    testbed = start_testbed(make_mesh((*DIAMOND[:3], (3, 4, 0.8, 0.8))), strategy="tag")
    testbed.world.set_link(2, 4, 0.5, 0.6)
    testbed.run_for(1200 * PERIOD_MS)
    routes = testbed.controller.plan.deployment.plan.jobs[0].choices[0].variants[0].routes
    assert (4, 3) in [route.nodes for route in routes]


def test_unidirectional_link_is_never_used():
    testbed = start_testbed(
        make_mesh(((1, 2), (2, 3), (1, 3, 1.0, 0.0), (3, 4), (2, 4, 0.0, 1.0))), discover=True
    )
    wait_for_sources(testbed, {2, 3, 4}, max_rounds=5)
    assert testbed.controller.topology.pdr.keys() == {
        (1, 2),
        (2, 1),
        (2, 3),
        (3, 2),
        (3, 4),
        (4, 3),
        (1, 3),
        (4, 2),
    }
    slots = [
        slot for group in testbed.controller.plan.deployment.schedule.jobs[0].slots.values() for slot in group
    ]
    assert {(slot.sender, slot.receiver) for slot in slots} == {(4, 3), (3, 2), (2, 1)}
