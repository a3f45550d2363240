"""Recovery in topologies where a mote has at most one alternative route, which is long."""

from itertools import pairwise

from controller.network.random_networks import make_random_network
from testing.faults import FAULT_ROUND, filter_events, get_recovery_round, make_event
from testing.testbeds import make_mesh, run_scenario

RING = make_mesh([(node, (node + 1) % 10) for node in range(10)], 0.9, base=0, radio="esp32-c3")
LINE = make_mesh(list(pairwise(range(6))), 0.9, base=0, radio="esp32-c3")


def test_branch_reverses_when_its_first_relay_dies():
    run = run_scenario(RING, [make_event("off", mote=1)], 60, seed=1)
    assert (
        get_recovery_round(run) <= FAULT_ROUND + 10
        and not run.false_deaths
        and len(filter_events(run, "plan")) == 1
    )


def test_cut_link_is_reported_once_even_if_its_mote_was_declared_dead():
    run = run_scenario(RING, [make_event("link", between=[0, 1], pdr=0)], 140)
    assert [event.text for event in filter_events(run, "link")] == ["the link between 1 and 0 has failed"]
    assert len(filter_events(run, "died")) <= 1 and get_recovery_round(run) <= FAULT_ROUND + 45


def test_motes_rejoin_answers_after_outage_without_replan():
    run = run_scenario(LINE, [make_event("link", between=[2, 3], pdr=0, **{"for": 14})], 60)
    assert len(filter_events(run, "died")) == 3 and get_recovery_round(run) <= FAULT_ROUND + 14 + 4


def test_flapping_mote_is_reported_without_repeated_replans():
    run = run_scenario(
        LINE, [make_event("link", between=[4, 5], pdr=0, every=24, repeat=4, **{"for": 14})], 130
    )
    assert [event.text.partition(",")[0] for event in filter_events(run, "warning")] == [
        "mote 5 keeps falling silent"
    ]
    assert len(filter_events(run, "plan")) <= 1 and run.answers[-1].sources == 5


def test_relay_death_triggers_replan_on_low_pdr_links():
    network = make_random_network(12, 30, 20, seed=3, radio="esp32-c3", pdr=(0.45, 0.45))
    sql, testbeds = "SELECT MEDIAN(bit) FROM sensors SAMPLE PERIOD 30s", []
    run_scenario(network, [], 1, sql, discover=False, on_start=testbeds.append)
    relay = max(set().union(*testbeds[0].controller.plan.parents.values()) - set(network.bases))
    run = run_scenario(network, [make_event("off", mote=relay)], 50, sql, discover=False)
    assert [
        event
        for event in filter_events(run, "plan")
        if f"lost {relay}" in event.text and event.round < FAULT_ROUND + 12
    ]
