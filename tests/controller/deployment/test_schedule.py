import re
import statistics
from itertools import combinations

import pytest
from scipy.stats import binom

from controller.deployment import DeployOptions, deploy_queries
from controller.deployment.schedule import compute_attempts
from controller.errors import InputError
from controller.network.random_networks import make_random_network
from hil.emulator import emulate

AVERAGE = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 60s"
ROWS = "SELECT nodeid, light FROM sensors WHERE nodeid < 9 SAMPLE PERIOD 120s"


def make_network(radio="esp32-c3", nodes=25):
    return make_random_network(nodes, 70, 22, seed=4, radio=radio, pdr=(0.7, 1.0))


@pytest.mark.parametrize("strategy", ["best", "paper", "tag"])
def test_concurrent_slots_are_out_of_interference_range(strategy):
    network = make_network()
    deployment = deploy_queries(network, [AVERAGE, ROWS], DeployOptions(strategy))
    ids = [node.id for node in network.nodes]
    in_range = {(ids[a], ids[b]) for a, b in zip(network.links.sender, network.links.receiver, strict=True)}
    slots = [
        ((job, choice), variant, slot)
        for job, schedule in enumerate(deployment.schedule.jobs)
        for (choice, variant), variant_slots in schedule.slots.items()
        for slot in variant_slots
    ]
    overlap_count = 0
    for (choice, variant, first), (other_choice, other_variant, second) in combinations(slots, 2):
        overlap = max(first.start_ms, second.start_ms) < min(
            s.start_ms + s.reserved_ms for s in (first, second)
        )
        if overlap and (choice != other_choice or variant == other_variant):
            overlap_count += 1
            pairs = [(a, b) for a in (first.sender, first.receiver) for b in (second.sender, second.receiver)]
            assert not any(a == b or (a, b) in in_range or (b, a) in in_range for a, b in pairs)
    assert overlap_count
    assert all(0 < slot.start_ms < deployment.schedule.end_ms - slot.length_ms for *_, slot in slots)


@pytest.mark.parametrize(("frames", "quality", "risk"), [(1, 0.81, 1e-4), (5, 0.1, 1e-3), (40, 0.5, 1e-2)])
def test_retry_budget_is_minimal_for_risk(frames, quality, risk):
    attempts = compute_attempts(frames, quality, risk)
    assert binom.cdf(frames - 1, attempts, quality) <= risk < binom.cdf(frames - 1, attempts - 1, quality)


@pytest.mark.parametrize("radio", ["esp32-c3", "sx1262", "flat"])
def test_too_short_period_error_suggests_feasible_period(radio):
    network = make_network(radio, nodes=14)
    with pytest.raises(InputError, match="too short") as error:
        deploy_queries(network, [AVERAGE.replace("60s", "20ms")])
    shortest = re.search(r"the shortest that fits is (.*)", str(error.value))[1]
    assert (
        emulate(network, AVERAGE.replace("60s", shortest), rounds=30, conditions="ideal").completeness > 0.9
    )


def test_hundred_node_tables_are_small_and_respect_size_limit():
    network = make_random_network(100, 80, 20, seed=0)
    assert statistics.median(map(len, deploy_queries(network, [AVERAGE]).tables.values())) <= 1024
    limited = deploy_queries(network, [AVERAGE], DeployOptions(table_bytes=300))
    assert max(map(len, limited.tables.values())) <= 300 and limited.limit_violation is None
    assert (
        limited.plan.lifetime_rounds
        > deploy_queries(network, [AVERAGE], DeployOptions("tag")).plan.lifetime_rounds
    )
