from itertools import product

import pytest

from controller.network.random_networks import make_random_network
from protocol import frames
from testing.testbeds import (
    DIAMOND,
    PERIOD_MS,
    decode_sources,
    get_events,
    make_mesh,
    start_testbed,
    wait_for_sources,
)

RADIOS = pytest.mark.parametrize("radio", ["flat", "esp32-c3"])


@pytest.mark.parametrize(
    ("radio", "strategy", "seed"),
    [*product(["flat", "esp32-c3"], ["best", "paper", "tag"], [0, 2]), ("esp32-c3", "best", 11)],
)
def test_answers_recover_after_relay_death_and_return(radio, strategy, seed):
    testbed = start_testbed(make_mesh(DIAMOND, 0.9, radio=radio), strategy=strategy, discover=True, seed=seed)
    relay = max((2, 3), key=testbed.controller.plan.deployment.plan.drain_j.get)
    testbed.world.set_power(relay, False)
    wait_for_sources(testbed, {2, 3, 4, 5} - {relay}, max_rounds=10)
    testbed.world.set_power(relay, True)
    wait_for_sources(testbed, {2, 3, 4, 5}, max_rounds=10)
    assert [event.node for event in get_events(testbed, "died") + get_events(testbed, "returned")] == [
        relay,
        relay,
    ]


@RADIOS
def test_dead_leaf_is_detected_without_downlink_traffic(radio):
    testbed = start_testbed(make_mesh((*DIAMOND, (1, 6)), radio=radio))
    testbed.world.set_power(5, False)
    testbed.world.set_power(6, False)
    wait_for_sources(testbed, {2, 3, 4}, max_rounds=10)


@RADIOS
def test_a_new_mote_joins_a_running_network(radio):
    testbed = start_testbed(make_mesh(DIAMOND, 0.9, radio=radio), discover=True, durable=True)
    testbed.world.set_power(5, False)
    testbed.world.get_board(5).storage.files.clear()
    wait_for_sources(testbed, {2, 3, 4}, max_rounds=10)
    testbed.controller.admin.forget_mote(testbed.controller.topology.motes[5])
    testbed.world.set_power(5, True)
    wait_for_sources(testbed, {2, 3, 4, 5}, max_rounds=15)


@RADIOS
def test_cut_link_triggers_rerouting(radio):
    testbed = start_testbed(make_mesh(DIAMOND, radio=radio), strategy="tag")
    ((choice,),) = [job.choices for job in testbed.controller.plan.deployment.plan.jobs]
    parent = next(route.nodes[1] for route in choice.variants[0].routes if route.nodes[0] == 4)
    testbed.world.set_link(4, parent, 0, 0)
    testbed.run_for(20 * PERIOD_MS)
    assert all(len(decode_sources(answer)) == 4 for answer in testbed.answers) and len(testbed.answers) >= 20
    assert get_events(testbed, "link") and not get_events(testbed, "died")
    routes = testbed.controller.plan.deployment.plan.jobs[0].choices[0].variants[0].routes
    assert (4, 5 - parent) in [route.nodes for route in routes]


@RADIOS
def test_answers_recover_within_three_rounds_of_gateway_and_controller_restart(radio):
    testbed = start_testbed(make_mesh(DIAMOND, radio=radio), discover=True, durable=True)
    version = testbed.controller.plan.version
    testbed.stop_controller()
    testbed.world.set_power(1, True)
    testbed.run_for(5000)
    testbed.start_controller()
    wait_for_sources(testbed, {2, 3, 4, 5}, max_rounds=3)
    assert testbed.controller.plan.version == version


@RADIOS
def test_a_controller_that_has_lost_its_state_takes_over_a_running_network(radio):
    testbed = start_testbed(make_mesh(DIAMOND, radio=radio), discover=True)
    testbed.start_controller()
    testbed.add_query("SELECT MIN(bit), SUM(bit) FROM sensors WHERE nodeid > 2 SAMPLE PERIOD 30s")
    # Rediscovery and table rollout each take one round per hop.
    wait_for_sources(testbed, {3, 4, 5}, max_rounds=12)


@RADIOS
def test_gateway_buffers_rounds_during_controller_outage(radio):
    testbed = start_testbed(make_mesh(DIAMOND, radio=radio), durable=True)
    testbed.stop_controller()
    testbed.run_for(100 * PERIOD_MS)
    testbed.start_controller()
    testbed.run_for(2 * PERIOD_MS)
    assert [(answer.epoch, answer.sources) for answer in testbed.answers][:101] == [
        (i, 4) for i in range(101)
    ]


def test_gateway_buffer_overflow_keeps_newest_rounds_and_backfills_the_rest():
    testbed = start_testbed(make_mesh(DIAMOND), durable=True)
    testbed.stop_controller()
    testbed.run_for(600 * PERIOD_MS)
    testbed.start_controller()
    testbed.run_for(PERIOD_MS)
    assert [answer.sources for answer in testbed.answers[-200:]] == [4] * 200
    testbed.run_for(30 * PERIOD_MS)
    stored = {answer.epoch: answer.sources for answer in (*testbed.answers, *testbed.revisions)}
    assert testbed.revisions and [stored.get(epoch) for epoch in range(620)] == [4] * 620


def test_motes_fail_over_to_another_gateway():
    testbed = start_testbed(
        make_mesh(((1, 2), (2, 3), (3, 4), (4, 5), (5, 6)), base=[1, 6]), poll_interval_ms=10_000
    )
    assert decode_sources(testbed.answers[0]) == {2, 3, 4, 5}
    testbed.world.set_power(6, False)
    testbed.run_for(PERIOD_MS)
    wait_for_sources(testbed, {2, 3, 4, 5}, max_rounds=5)
    assert testbed.controller.plan.deployment.network.bases == (1,)


def test_replan_sends_nothing_to_motes_with_unchanged_tables():
    testbed = start_testbed(make_mesh([(1, leaf) for leaf in range(2, 9)]), strategy="tag")
    before = testbed.controller.plan.deployment
    last = max(before.schedule.jobs[0].slots[0, 0], key=lambda slot: slot.start_ms).sender
    captured = []
    testbed.world.medium.tap = lambda address, frame: captured.append(frame) or [frame]
    testbed.world.set_power(last, False)
    wait_for_sources(testbed, set(range(2, 9)) - {last}, max_rounds=3)
    testbed.controller.admin.edit_mote(testbed.controller.topology.motes[last], attributes={"floor": 1})
    wait_for_sources(testbed, set(range(2, 9)) - {last}, max_rounds=3)
    assert last not in testbed.controller.plan.tables
    assert not [frame for frame in captured if frame[1:3] == b"\0\1" and frame[0] & 7 >= frames.DATA]


def test_partitioned_mote_limits_solicitation_energy():
    network = make_random_network(12, 40, 20, seed=1, radio="flat")
    testbed = start_testbed(network)
    for other in list(testbed.world.medium.pdr[7]):
        testbed.world.set_link(7, other, 0, 0)
    testbed.run_for(500 * PERIOD_MS)
    assert testbed.world.get_board(7).used_j < 0.5
