"""Small networks and testbeds that tests and benchmarks share."""

import json
from itertools import combinations

from controller.deployment import DeployOptions
from controller.network.reading import parse_network
from hil.benches.emulated import BitReadings
from hil.emulator import Testbed, emulate, read_scenario
from protocol.config import PACKET_LIFETIME_ROUNDS

PERIOD_MS = 30_000
COUNT_SQL = "SELECT COUNT(*), SUM(bit) FROM sensors SAMPLE PERIOD 30s"
DIAMOND = ((1, 2), (1, 3), (2, 4), (3, 4), (4, 5))


def make_mesh(pairs, pdr=1.0, base=1, **kwargs):
    """Build a network from `pairs`, each `(a, b)` or `(a, b, forward_pdr, reverse_pdr)`."""
    links = []
    for a, b, *pdrs in pairs:
        forward, reverse = pdrs or (pdr, pdr)
        links += [{"from": a, "to": b, "pdr": forward}, {"from": b, "to": a, "pdr": reverse}]
    nodes = [{"id": node} for node in sorted({node for pair in pairs for node in pair[:2]})]
    return parse_network({"base": base, "radio": "flat", "nodes": nodes, "links": links, **kwargs})


def start_testbed(network, sql=COUNT_SQL, strategy="best", conditions="ideal", **kwargs):
    """Return a testbed that has run until the first answer to `sql`."""
    testbed = Testbed(
        network, DeployOptions(strategy), readings=BitReadings(), conditions=conditions, **kwargs
    )
    testbed.add_query(sql)
    for _ in range(200):
        if testbed.answers:
            return testbed
        testbed.run_for(PERIOD_MS)
    raise AssertionError(f"no answer: {[event.text for event in testbed.events]}")


def make_grid(radio="esp32-c3"):
    """Build a 3 x 4 grid of gateway 0 and motes 1 to 11, with orthogonal and diagonal links."""
    pairs = [
        (a, b, *[0.85 if a % 4 != b % 4 and a // 4 != b // 4 else 0.95] * 2)
        for a, b in combinations(range(12), 2)
        if abs(a % 4 - b % 4) <= 1 and b // 4 - a // 4 <= 1
    ]
    return make_mesh(pairs, base=0, radio=radio)


def make_wide_grid():
    """Build 4 columns of 3 nodes with perfect links between adjacent columns. Node 0 is the gateway."""
    nodes = [{"id": 3 * x + y, "x": 50 * x, "y": 25 * y} for x in range(4) for y in range(3)]
    return parse_network({"base": 0, "radio": "esp32-c3", "range_m": 60, "nodes": nodes})


def run_scenario(network, events, rounds, sql=COUNT_SQL, expect=None, **kwargs):
    """Return the `Outcome` of a scenario with `events`. Link discovery is on by default."""
    scenario = read_scenario({"events": events, "expect": expect or {}}, network)
    return emulate(
        network, sql, rounds=rounds, scenario=scenario, readings=BitReadings(), **{"discover": True, **kwargs}
    )


def decode_sources(answer):
    return {node for node in range(24) if int(answer.rows[0][1] or 0) >> node & 1}


def wait_for_sources(testbed, motes, max_rounds):
    """Run until exactly `motes` answer a future round. Return the number of rounds that this took."""
    now, start_index = testbed.wall_ms, len(testbed.answers)
    for _ in range(max_rounds + PACKET_LIFETIME_ROUNDS + 2):  # An earlier round may delay the answer.
        testbed.run_for(PERIOD_MS)
        for answer in testbed.answers[start_index:]:
            if (
                answer.time_ms > now
                and decode_sources(answer) == set(motes)
                and answer.expected == len(motes)
            ):
                assert answer.time_ms - now <= max_rounds * PERIOD_MS
                return (answer.time_ms - now) // PERIOD_MS
    events = [event.text for event in testbed.events]
    raise AssertionError(f"no answer has the sources {motes}: {testbed.answers[-1]}, {events}")


def get_events(testbed, kind):
    return [event for event in testbed.events if event.kind == kind]


def get_answer_after(testbed, periods):
    """Run for `periods` periods, so that a new plan can start, and return the last answer."""
    testbed.poll_controller()
    answer_count = len(testbed.answers)
    testbed.run_for(periods * PERIOD_MS)
    assert len(testbed.answers) > answer_count
    return testbed.answers[-1]


def store_snapshot(testbed):
    """Persist the controller's snapshot, as the daemon does on a graceful shutdown."""
    testbed.stored = testbed.stored._replace(snapshot=json.dumps(testbed.controller.create_snapshot()))
