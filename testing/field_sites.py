"""The sites, conditions and seeds of the lifetime benchmarks."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.deployment import DeployOptions
from controller.network.importing.writing import import_network
from controller.network.random_networks import make_random_network
from controller.network.reading import parse_network
from controller.network.sensors import parse_sensor_model
from hil.emulator import Conditions, emulate, read_scenario
from hil.emulator.trace_replay import read_replay
from testing.datasets import DATA_DIRECTORY
from testing.field_workloads import FieldReadings, list_queries
from testing.workloads import make_100_node_field

DAY_S = 86_400
SEEDS = (301, 302, 303, 304, 305)
"""Evaluation seeds. Use different seeds for tuning."""
PDR_RANGE = (0.9, 0.9)
TRACE, TRACE_CHANNEL = DATA_DIRECTORY / "grenoble" / "grenoble_7.k7.gz", 26
CONDITIONS = {
    "field": Conditions.field,
    "blocked": replace(Conditions.field, name="blocked", blocked_s=Conditions.harsh.blocked_s),
    "harsh": Conditions.harsh,
    "dht22": replace(Conditions.field, name="dht22"),  # `emulate_case` fits the sensor.
}


@dataclass(frozen=True)
class FieldCase:
    site: str
    radio: str
    period_s: int
    conditions: str = "field"
    strategy: str = "best"
    workload: str = "average"

    def __str__(self):
        name = f"{self.site}/{self.radio}/{self.period_s}s/{self.conditions}/{self.strategy}"
        return name if self.workload == "average" else f"{name}/{self.workload}"


@cache
def load_grenoble(radio):
    with TemporaryDirectory() as directory:
        network = import_network(
            TRACE, Path(directory) / "site.json", base=0, radio=radio, channel=TRACE_CHANNEL
        )
    return network, read_replay(TRACE, network, TRACE_CHANNEL)


def make_chain(mote_count, radio):
    """Return a line of motes from the base, which has the id 1. Only neighbours have a link."""
    nodes = [{"id": node, "x": 15 * node, "y": 0} for node in range(1, mote_count + 2)]
    pairs = [pair for node in range(1, mote_count + 1) for pair in ((node, node + 1), (node + 1, node))]
    links = [{"from": a, "to": b, "pdr": PDR_RANGE[0]} for a, b in pairs]
    return parse_network({"base": 1, "radio": radio, "nodes": nodes, "links": links})


def make_site(case, seed):
    """Return the network of `case`, and the trace to replay on it or None."""
    if case.site == "grenoble_7":
        return load_grenoble(case.radio)
    if case.site == "100":
        return make_100_node_field(seed, radio=case.radio, pdr=PDR_RANGE), None
    if case.site == "chain":
        return make_chain(8, case.radio), None
    nodes, side_m = (5, 10) if case.site == "one-hop" else (21, 45)
    return make_random_network(nodes, side_m, 20, seed, radio=case.radio, pdr=PDR_RANGE), None


def disable_gauges(testbed):
    """Emulate stock boards, so that the controller has only each mote's own energy estimate."""
    for board in testbed.world.boards.values():
        board.gauge = False


def emulate_case(case, seed, rounds, events=(), burst_ms=0, on_start=disable_gauges, on_answer=None):
    """Return the `Outcome` of `case` with discovered links and the scenario `events`, without answers."""
    network, trace = make_site(case, seed)
    if case.conditions == "dht22":
        sensors = (parse_sensor_model("dht22"),)
        network = replace(network, nodes=tuple(replace(node, sensors=sensors) for node in network.nodes))
    sql, *others = list_queries(case.workload, network, case.period_s)
    events = [*({"at_s": 0, "do": "query", "sql": text} for text in others), *events]
    return emulate(
        network,
        sql,
        rounds=rounds,
        options=DeployOptions(case.strategy),
        readings=FieldReadings(seed),
        seed=seed,
        discover=True,
        conditions=replace(CONDITIONS[case.conditions], burst_ms=burst_ms),
        scenario=read_scenario({"events": events}, network) if events else None,
        trace=trace,
        on_start=on_start,
        on_answer=on_answer,
        on_final_answer=lambda answer: None,
        stream_final=True,
    )
