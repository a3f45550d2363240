"""A job keeps its tag, DAG and sources while motes are away, so that their logged readings stay usable."""

from dataclasses import replace

import pytest

from controller.control import tuning
from controller.deployment import DeployOptions, deploy_queries
from controller.planning.strategies import STRATEGIES
from hil.emulator import Testbed
from testing.testbeds import PERIOD_MS, get_events, make_mesh, store_snapshot

CHAIN = ((0, 1), (1, 2), (2, 3), (3, 4))
MESH = ((0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4))
ROOMS = {1: "lab", 2: "hall", 3: "cellar", 4: "attic"}  # Without the last ones, the texts are renumbered.
ROWS = "SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s"
JOIN = """SELECT a.light, b.light FROM sensors a, sensors b
    WHERE a.nodeid = 2 AND b.nodeid = 4 AND a.light > b.light SAMPLE PERIOD 30s"""
GROUPS = "SELECT room, MAX(light) FROM sensors GROUP BY room SAMPLE PERIOD 30s"
WORKLOADS = {
    "join": [JOIN],
    "groups": [GROUPS],
    "subset": ["SELECT nodeid, light FROM sensors WHERE nodeid IN (3, 4) SAMPLE PERIOD 30s"],
    "mixed": [
        ROWS.replace("30s", "90s"),
        "SELECT nodeid, light FROM sensors WHERE light < 0 SAMPLE PERIOD 30s HEARTBEAT 2 min",
    ],
}
OUTAGES = {"leaf": {4}, "relay": {1}, "subtree": {3, 4}, "gateway": {0}}
"""The nodes that lose their links to all others."""
FUSABLE = "SELECT temperature FROM sensors SAMPLE PERIOD 30s"  # It would share a leaf with ROWS.
OUTAGE_ROUNDS = tuning.RETAINED_INTERVALS + 30


def make_site(pairs, radio):
    network = make_mesh(pairs, base=0, radio=radio)
    nodes = (replace(node, attributes={"room": ROOMS[node.id]} if node.id else {}) for node in network.nodes)
    return replace(network, nodes=tuple(nodes))


def start_queries(pairs, texts, radio="esp32-c3"):
    testbed = Testbed(make_site(pairs, radio), conditions="ideal", durable=True)
    for text in texts:
        testbed.add_query(text)
    testbed.run_for(15 * PERIOD_MS)
    assert testbed.controller.plan.query_ids == tuple(range(1, len(texts) + 1))
    return testbed


def set_boundary_pdr(testbed, pairs, nodes, pdr):
    for a, b in pairs:
        if (a in nodes) != (b in nodes):
            testbed.world.set_link(a, b, pdr, pdr)


def describe_jobs(testbed):
    """Return, by first query id, all that a reading from an old table needs to stay the same."""
    return {
        job.query_id: (
            job.tag,
            job.period_ms,
            job.channels,
            job.sources,
            [
                job.bundle.get_code(name, source)
                for name in job.bundle.programs
                for source in job.sources[name]
            ],
        )
        for job in testbed.controller.plan.deployment.jobs
    }


def restart_controller(testbed):
    version = testbed.controller.plan.version
    store_snapshot(testbed)
    testbed.start_controller()
    assert testbed.controller.plan.version == version


def get_last_answer(testbed, query_id=1):
    return next(answer for answer in reversed(testbed.answers) if answer.query == query_id)


def wait_until_complete(testbed, max_rounds=200):
    """Run until a round that starts from now on has all its sources."""
    start_ms = testbed.wall_ms
    for _ in range(max_rounds):
        testbed.run_for(PERIOD_MS)
        if (answer := get_last_answer(testbed)).time_ms > start_ms and not answer.missing:
            return
    raise AssertionError(f"{answer} after {[event.text for event in testbed.events]}")


@pytest.mark.parametrize("radio", ["flat", pytest.param("esp32-c3", marks=pytest.mark.slow)])
@pytest.mark.parametrize("outage", OUTAGES)
@pytest.mark.parametrize("pairs", [CHAIN, MESH], ids=["chain", "mesh"])
@pytest.mark.parametrize("workload", WORKLOADS)
def test_outage_replan_and_restart_do_not_change_jobs(workload, pairs, outage, radio):
    testbed = start_queries(pairs, WORKLOADS[workload], radio)
    expected, seen = describe_jobs(testbed), []
    testbed.on_event = lambda event: (testbed.events.append(event), seen.append(describe_jobs(testbed)))
    set_boundary_pdr(testbed, pairs, OUTAGES[outage], 0.0)
    testbed.run_for(OUTAGE_ROUNDS * PERIOD_MS)
    added_id = testbed.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 30s")
    testbed.run_for(10 * PERIOD_MS)
    assert added_id in testbed.controller.plan.query_ids
    restart_controller(testbed)
    set_boundary_pdr(testbed, pairs, OUTAGES[outage], 1.0)
    wait_until_complete(testbed)
    assert [{key: jobs.get(key) for key in expected} for jobs in seen] == [expected] * len(seen)


@pytest.mark.parametrize("radio", ["flat", "esp32-c3"])
@pytest.mark.parametrize("outage", ["subtree", "gateway"])
@pytest.mark.parametrize("text", [ROWS, WORKLOADS["subset"][0]], ids=["rows", "subset"])
def test_cut_off_subtree_needs_no_plan(text, outage, radio):
    testbed = start_queries(CHAIN, [text], radio)
    plan = testbed.controller.plan
    set_boundary_pdr(testbed, CHAIN, OUTAGES[outage], 0.0)
    testbed.run_for(OUTAGE_ROUNDS * PERIOD_MS)
    assert not testbed.controller.topology.motes[4].alive
    assert testbed.controller.plan is plan


def test_dead_gateway_without_live_children_needs_no_plan():
    pairs = ((0, 1), (2, 3), (3, 4))
    testbed = Testbed(replace(make_site(pairs, "flat"), bases=(0, 2)))
    testbed.add_query(GROUPS)
    testbed.run_for(5 * PERIOD_MS)
    plan = testbed.controller.plan
    testbed.world.set_power(2, False)
    testbed.run_for(20 * PERIOD_MS)
    assert get_last_answer(testbed).missing == (3, 4)
    testbed.world.set_power(2, True)
    wait_until_complete(testbed)
    assert testbed.controller.plan is plan


def test_surviving_join_source_keeps_sending_to_the_base():
    testbed = start_queries(CHAIN, [JOIN], "flat")
    testbed.world.set_power(4, False)
    testbed.run_for(10 * PERIOD_MS)
    answer, job = get_last_answer(testbed), testbed.controller.plan.deployment.jobs[0]
    assert (answer.sources, answer.missing, job.plan.placement["join"]) == (1, (4,), 0)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("text", [JOIN, GROUPS], ids=["join", "groups"])
def test_absent_mote_with_empty_battery_limits_no_lifetime_and_hosts_nothing(text, strategy):
    site = make_site(CHAIN, "flat")
    site = replace(site, nodes=(*site.nodes[:4], replace(site.nodes[4], energy_j=0.0)), absent=frozenset({4}))
    deployment = deploy_queries(site, [text], DeployOptions(strategy))
    (job,) = deployment.jobs
    assert 0 < deployment.plan.lifetime_rounds < float("inf")
    assert all(slot.receiver != 4 for slot in deployment.schedule.iter_slots())
    runs = {name for steps in job.assignments.steps[4].values() for name in steps.runs}
    assert [job.bundle.dag.by_id[name].operands for name in runs] == [()]


def test_absent_source_costs_live_motes_nothing():
    testbed = start_queries(CHAIN, [ROWS], "flat")
    testbed.world.set_power(4, False)
    testbed.run_for(10 * PERIOD_MS)
    testbed.controller.admin.edit_mote(testbed.controller.topology.motes[1], attributes={"floor": 1})
    testbed.run_for(2 * PERIOD_MS)
    deployment = testbed.controller.plan.deployment
    assert 4 in deployment.sources
    assert deployment.plan.drain_j == pytest.approx(
        deploy_queries(make_site(CHAIN[:3], "flat"), [ROWS]).plan.drain_j
    )


def test_chain_of_dead_motes_is_no_shortcut_for_a_live_one():
    ring = ((0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 6), (6, 3))
    testbed = Testbed(make_mesh(ring, base=0, radio="esp32-c3"), conditions="ideal")
    testbed.add_query(ROWS)
    testbed.run_for(15 * PERIOD_MS)
    for node in (1, 2):
        testbed.world.set_power(node, False)
    testbed.run_for(40 * PERIOD_MS)
    assert testbed.controller.plan.parents[3] == {6}
    assert get_last_answer(testbed).missing == (1, 2)


@pytest.mark.parametrize("stop", [False, True], ids=["add", "stop"])
def test_query_change_does_not_rebundle_until_the_source_is_back(stop):
    testbed = start_queries(CHAIN, [ROWS, FUSABLE] if stop else [ROWS], "flat")
    (expected,) = describe_jobs(testbed).values()
    set_boundary_pdr(testbed, CHAIN, {4}, 0.0)
    testbed.run_for(10 * PERIOD_MS)
    testbed.controller.stop_query(2) if stop else testbed.add_query(FUSABLE)
    changed_ms = testbed.wall_ms
    testbed.run_for(5 * PERIOD_MS)
    restart_controller(testbed)
    testbed.run_for(5 * PERIOD_MS)
    assert describe_jobs(testbed)[1] == expected
    assert (get_last_answer(testbed, 2).time_ms < changed_ms) == stop
    set_boundary_pdr(testbed, CHAIN, {4}, 1.0)
    wait_until_complete(testbed)
    testbed.run_for(5 * PERIOD_MS)
    assert [job.members for job in testbed.controller.plan.deployment.jobs] == [(0,) if stop else (0, 1)]


def test_query_added_while_the_gateway_is_off_does_not_rebundle():
    testbed = start_queries(CHAIN, [ROWS])
    expected = describe_jobs(testbed)[1]
    testbed.world.set_power(0, False)
    testbed.run_for(20 * PERIOD_MS)
    testbed.add_query(FUSABLE)
    testbed.world.set_power(0, True)
    testbed.run_for(PERIOD_MS)
    assert (testbed.controller.plan.query_ids, describe_jobs(testbed)[1]) == ((1, 2), expected)


def test_added_query_does_not_change_the_period_of_a_lifetime_query():
    testbed = start_queries(CHAIN, ["SELECT AVG(light) FROM sensors LIFETIME 60 days"])
    expected = describe_jobs(testbed)[1]
    period_ms = expected[1]
    set_boundary_pdr(testbed, CHAIN, {4}, 0.0)
    testbed.run_for(15 * period_ms)
    testbed.add_query(f"SELECT nodeid, light FROM sensors SAMPLE PERIOD {3 * period_ms} ms")
    testbed.run_for(10 * period_ms)
    assert (testbed.controller.plan.query_ids, describe_jobs(testbed)[1]) == ((1, 2), expected)


@pytest.mark.parametrize("forget", [False, True], ids=["horizon", "forgotten"])
def test_dead_mote_does_not_remain_a_source_for_ever(forget, monkeypatch):
    monkeypatch.setattr(tuning, "BACKFILL_HORIZON_MS", 30 * PERIOD_MS)
    testbed = Testbed(make_site(CHAIN, "flat"), discover=True)
    testbed.add_query(ROWS)
    testbed.add_query(FUSABLE)
    testbed.run_for(10 * PERIOD_MS)
    testbed.world.set_power(4, False)
    testbed.run_for(10 * PERIOD_MS)
    testbed.controller.stop_query(2)
    testbed.run_for(5 * PERIOD_MS)
    assert (testbed.controller.plan.query_ids, testbed.controller.plan.sources) == ((1, 2), {1, 2, 3, 4})
    if forget:
        testbed.controller.admin.forget_mote(testbed.controller.topology.motes[4])
    testbed.run_for((3 if forget else 20) * PERIOD_MS)
    assert (testbed.controller.plan.query_ids, testbed.controller.plan.sources) == ((1,), {1, 2, 3})


@pytest.mark.parametrize("dead", [3, 4], ids=["target", "source"])
def test_action_query_does_not_stall_on_an_absent_mote(dead):
    text = "SELECT COUNT(*) FROM sensors OUTPUT ACTION fan AT 3 SAMPLE PERIOD 30s"
    testbed = start_queries(((0, 1), (0, 2), (0, 3), (0, 4)), [text], "flat")
    expected = describe_jobs(testbed)
    testbed.world.set_power(dead, False)
    testbed.run_for(20 * PERIOD_MS)
    answer = get_last_answer(testbed)
    assert (answer.rows, answer.missing, describe_jobs(testbed)) == ([(3,)], (dead,), expected)
    assert answer.time_ms > testbed.wall_ms - 2 * PERIOD_MS
    testbed.world.set_power(dead, True)
    wait_until_complete(testbed)
    testbed.run_for(5 * PERIOD_MS)
    assert testbed.controller.plan.deployment.jobs[0].plan.placement["action"] == 3
    assert get_events(testbed, "query") == []
