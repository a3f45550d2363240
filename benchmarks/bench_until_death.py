"""Emulated against planned lifetime, including control traffic. Every answer is checked against SQLite."""

import sqlite3
from functools import partial

from controller.deployment import DeployOptions
from controller.network.random_networks import make_paper_network
from hil.emulator import emulate
from hil.emulator.readings import SyntheticReadings
from testing.workloads import AVERAGE_SQL, format_verdict, make_100_node_field

THREE_MOTES_SQL = AVERAGE_SQL.replace("sensors", "sensors WHERE nodeid IN (2, 3, 4)")


def check_answer(database, motes, answer):
    readings = SyntheticReadings()
    database.execute("DELETE FROM sensors")
    rows = [(mote, readings.get_value(mote, "temperature", answer.epoch)) for mote in motes]
    database.executemany("INSERT INTO sensors VALUES (?, ?)", rows)
    expected = database.execute("SELECT AVG(temperature), MAX(temperature) FROM sensors").fetchone()
    assert answer.sources == len(motes), answer
    assert all(abs(a - b) < 0.01 for a, b in zip(answer.rows[0], expected, strict=True)), answer


def main():
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE sensors (nodeid, temperature)")
    field = make_paper_network("III", 30, seed=0)
    cases = [
        ("30-node paper field, all motes", field, AVERAGE_SQL, "paper", 0.95),
        ("30-node paper field, all motes", field, AVERAGE_SQL, "best", 0.95),
        ("30-node paper field, 3 motes", field, THREE_MOTES_SQL, "paper", 0.95),
        ("100 random nodes, all motes", make_100_node_field(), AVERAGE_SQL, "best", 0.90),
    ]
    print(f"{'':32}{'strategy':>9}{'planned':>9}{'actual':>8}{'share':>8}{'plans':>7}{'control':>9}")
    for name, network, sql, strategy, target in cases:
        motes = [2, 3, 4] if sql == THREE_MOTES_SQL else [mote.id for mote in network.motes]
        on_answer = partial(check_answer, database, motes)
        run = emulate(
            network, sql, rounds=None, options=DeployOptions(strategy), lossless=True, on_answer=on_answer
        )
        share = run.rounds_completed / run.planned_rounds
        print(
            f"{name:32}{strategy:>9}{run.planned_rounds:9,}{run.rounds_completed:8,}{share:8.1%}{run.plans:7}"
            f"{run.control_energy_share:9.1%}  target {target:.0%}: {format_verdict(share >= target)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
