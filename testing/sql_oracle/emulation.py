"""Run queries through the real controller and agents, and compare random ones with SQLite."""

import random
from dataclasses import replace

from controller.deployment import DeployOptions
from controller.network.radios import RADIOS
from hil.emulator import emulate, read_scenario
from testing.sql_oracle.evaluator import build_network
from testing.sql_oracle.generator import ROOMS, QueryGenerator, generate_readings
from testing.sql_oracle.oracle import check_rows, create_database

ROUNDS = 6
STAR = build_network({1: {"floor": 1}, 2: {"floor": 1}, 3: {"floor": 2}}, has_link=lambda a, b: not (a and b))
ESP = RADIOS["esp32-c3"]
SLEEPING_STAR = replace(
    STAR, radio=ESP, nodes=tuple(replace(node, energy_j=ESP.battery_j) for node in STAR.nodes)
)
"""A star of duty-cycled motes, so that a short silence is not detected as a death."""


class ScriptedReadings:
    """Readings for the emulator, from `sense(round, mote, name)`."""

    names = None

    def __init__(self, sense):
        self.sense = sense

    def get_value(self, node, name, round):
        return self.sense(round, node, name)


def run_query(text, events, rounds, sense=lambda *_: 1, network=STAR):
    scenario = read_scenario({"events": events}, network)
    return emulate(
        network, text, rounds=rounds, readings=ScriptedReadings(sense), lossless=True, scenario=scenario
    )


def collect_answers(*args, **kwargs):
    """Call `run_query`, and return its answers by epoch."""
    return {answer.epoch: answer for answer in run_query(*args, **kwargs).answers}


def build_small_network(seed):
    """Return a base and four to six motes in a line of random order, with some attributes missing."""
    rng = random.Random(seed)
    motes = {}
    for id in range(1, rng.randint(4, 6) + 1):
        attributes = {"floor": rng.randint(1, 3), "room": rng.choice(ROOMS)}
        motes[id] = {name: value for name, value in attributes.items() if id == 1 or rng.random() < 0.85}
    range_hops, order = rng.randint(1, 3), rng.sample(range(len(motes) + 1), len(motes) + 1)
    network = build_network(motes, has_link=lambda a, b: abs(order[a] - order[b]) <= range_hops)
    radio = RADIOS[rng.choice(("paper", "flat", "esp32-c3"))]
    nodes = tuple(replace(node, energy_j=radio.battery_j * rng.choice((1, 1, 50))) for node in network.nodes)
    return replace(network, nodes=nodes, radio=radio)


def compare_with_sqlite(seed, strategy):
    """Check the random query of `seed`, and return the number of rows compared."""
    case, network = QueryGenerator(seed).make_case(), build_small_network(seed)
    values = generate_readings(seed, [mote.id for mote in network.motes], ROUNDS)
    options, source = DeployOptions(strategy), ScriptedReadings(lambda *key: values.get(key))
    outcome = emulate(
        network,
        case.sql,
        rounds=ROUNDS,
        options=options,
        readings=source,
        seed=seed,
        lossless=True,
        conditions="ideal",
    )
    epochs = [answer.epoch for answer in outcome.answers]
    assert epochs == list(range(case.stride - 1, ROUNDS, case.stride)), f"{case.sql}\nanswered in {epochs}"
    connection, compared = create_database(network, values), 0
    for answer in outcome.answers:
        assert answer.sources == answer.expected and not answer.truncated, f"{case.sql}\ngave {answer}"
        compared += check_rows(case, connection, answer.epoch, answer.rows)
    return compared
