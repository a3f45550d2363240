"""Run a random query on an emulated network with losses, an outage, a death, a restart and deep sleep."""

from collections import Counter
from dataclasses import replace

from controller.deployment import DeployOptions
from controller.network.radios import RADIOS
from controller.planning.strategies import STRATEGIES
from controller.query import compile_query
from hil.emulator import emulate, read_scenario
from node_agent.core.agent import Agent
from protocol.config import PACKET_LIFETIME_ROUNDS
from testing.chaos.schedule import DEEP_SLEEP_RADIO
from testing.sql_oracle.answer_checker import AnswerChecker
from testing.sql_oracle.emulation import ScriptedReadings, build_small_network
from testing.sql_oracle.generator import QueryGenerator, generate_readings
from testing.sql_oracle.oracle import create_database

ROUNDS = 36
"""Enough for a death to be detected and for the next plan to run."""
LOSSY_PDR = 0.75
EVENTS = 12
_RADIOS = (DEEP_SLEEP_RADIO, DEEP_SLEEP_RADIO, RADIOS["esp32-c3"], RADIOS["flat"])
_STATEFUL_FORMS = (
    "make_window_case",
    "make_storage_case",
    "make_delta_case",
    "make_stateful_case",
    "make_group_window_case",
)


def _make_faults(rng, network):
    """Kill one mote, and isolate one for a time that may be above or below the packet lifetime."""
    ids = [mote.id for mote in network.motes]
    isolated = rng.choice(ids)
    outage = {
        "pdr": 0,
        "round": rng.uniform(1, ROUNDS / 2),
        "for": rng.uniform(1, 1.5 * PACKET_LIFETIME_ROUNDS),
    }
    return [
        {"do": "off", "round": rng.uniform(2, ROUNDS - 2), "mote": rng.choice(ids)},
        *(
            {"do": "link", "between": [isolated, node.id], **outage}
            for node in network.nodes
            if node.id != isolated
        ),
    ]


def _make_restarts(rng, network, dying, with_controller):
    """Restart a mote other than `dying`, and optionally the controller."""
    faults = []
    for fault in ({"do": "off"}, *[{"do": "controller", "state": "stop"}] * with_controller):
        faults.append(
            {"round": rng.uniform(2, ROUNDS / 2), "for": rng.uniform(1, PACKET_LIFETIME_ROUNDS / 2), **fault}
        )
    faults[0]["mote"] = rng.choice([mote.id for mote in network.motes if mote.id != dying])
    return faults


def compare_with_restarts(seed):
    """Check a stateful query with a mote restart and, for an odd `seed`, a controller restart."""
    forms = (*_STATEFUL_FORMS, "make_aggregate_history_case", "make_aggregate_history_case")
    return compare_with_faults(seed, forms[seed % len(forms)], restarts=1 + seed % 2)


def compare_with_faults(seed, form=None, clauses=None, radio=None, restarts=0):
    """Return counts of what was compared. Options left as None are random. `form` names a generator method.

    With `restarts` of 1 a mote restarts even if the query is stateful, and with 2 the controller too.
    """
    generator, network, counts = QueryGenerator(seed), build_small_network(seed), Counter()
    form = form or generator.pick(("make_case",) * 5 + ("event", *_STATEFUL_FORMS))
    case = getattr(generator, "make_plain_case" if form == "event" else form)()
    radio = radio or generator.pick(_RADIOS)
    network = replace(
        network,
        radio=radio,
        nodes=tuple(
            replace(node, energy_j=radio.battery_j * generator.pick((1, 1, 50))) for node in network.nodes
        ),
        links=replace(network.links, pdr=network.links.pdr * LOSSY_PDR),
    )
    ids = [mote.id for mote in network.motes]
    values, faults = generate_readings(seed, ids, ROUNDS), _make_faults(generator.random, network)
    connection = create_database(network, values)
    text = case.sql + (generator.make_timing_clauses(case.stride) if clauses is None else f" {clauses}")
    vertices = compile_query(text, network).dag.vertices
    if restarts or (form == "make_case" and not any(vertex.stateful for vertex in vertices)):
        faults += _make_restarts(generator.random, network, faults[0]["mote"], restarts > 1)
    if form == "event":  # Fire each event half a round before the round of its row.
        fired = sorted({(generator.random.randrange(2, ROUNDS), generator.pick(ids)) for _ in range(EVENTS)})
        faults += [
            {"do": "event", "round": epoch - 0.5, "mote": mote, "name": "door"} for epoch, mote in fired
        ]
        connection.execute(f"DELETE FROM history WHERE (epoch, nodeid) NOT IN (VALUES {str(fired)[1:-1]})")
        text = f"ON EVENT door: {text}"

    cold_booted, first_epochs = set(), []  # A restart or a late table shortens a mote's history.

    def start_agent(board, address, *args, **kwargs):
        agent = Agent(board, address, *args, **kwargs)
        run = agent.buffers.run_operator

        def run_and_record(job, row, round, time_ms):
            if address in cold_booted and row.is_source:
                cold_booted.remove(address)
                first_epochs.append((address, round - job.row.first_round))
            run(job, row, round, time_ms)

        agent.buffers.run_operator = run_and_record
        counts["wakes from deep sleep"] += "saved" in kwargs
        cold_booted.update([address] * ("saved" not in kwargs))
        return agent

    outcome = emulate(
        network,
        text,
        rounds=ROUNDS,
        options=DeployOptions(STRATEGIES[seed % len(STRATEGIES)]),
        readings=ScriptedReadings(lambda *key: values.get(key)),
        seed=seed,
        scenario=read_scenario({"events": faults}, network),
        on_start=lambda testbed: setattr(testbed.world, "make_agent", start_agent),
    )
    query = compile_query(text, network)
    checker = AnswerChecker(case, connection, query.get_sources(query.dag.root), counts)
    checker.history_uncertain = restarts > 1
    for answer in outcome.answers:
        for mote, first in first_epochs:
            if first <= answer.epoch and not case.across_rounds:
                connection.execute("DELETE FROM history WHERE nodeid = ? AND epoch < ?", [mote, first])
        try:
            checker.check_answer(answer)
        except AssertionError as error:
            raise AssertionError(
                f"{error}\n{text}\non {radio.name} with {faults[:2] + faults[-2:]} gave\n{answer}"
            ) from None
    epochs = [answer.epoch for answer in outcome.answers]
    assert epochs == sorted(set(epochs)), f"{text}\nanswered in {epochs}"
    return counts
