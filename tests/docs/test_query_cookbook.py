"""The manual's cookbook queries, on a site whose answers can be computed by hand."""

from dataclasses import replace

import pytest

from controller.query import compile_query
from hil.emulator.run import emulate
from testing.query_examples import COOKBOOK
from testing.sql_oracle.emulation import ScriptedReadings
from testing.sql_oracle.evaluator import DagRunner, build_network, evaluate_query

ROOMS = {1: "cold 1", 2: "cold 1", 3: "Cold 2", 4: "hall", "boiler": "cellar"}
SITE = build_network(
    {id: {"room": room} for id, room in ROOMS.items()},
    has_link=lambda a, b: abs(a - b) < 3,
    time_zone="Asia/Tokyo",
)
TEMPERATURES = {1: 2, 2: 4, 3: 6, 4: 20, "boiler": 38}


def read_sensor(round, mote, name):
    """Mote 3 is 4 degrees warmer in rounds 5 to 16, and all motes are 1 degree colder in round 700."""
    warm = 4 * (mote == 3 and 5 <= round <= 16)
    return {
        "temperature": TEMPERATURES[mote] + warm - (round == 700),
        "pulses": 20_000_000 + round * round if mote == 4 else None,
        "light": 80 * (mote == 4),
        "@battery": 15 if mote == "boiler" else 90,
    }[name]


def make_id_rows(*motes):
    return [(str(mote),) for mote in motes]


def make_rain_rows(*row):
    return [(str(mote), *(row if mote == 4 else (None, None))) for mote in ROOMS]


ANSWERS = {
    "Which three rooms are hottest?": {0: [("cellar",), ("hall",), ("Cold 2",)]},
    "Who is well above the mean?": {0: make_id_rows(4, "boiler")},
    "The same, with `WITH`": {0: make_id_rows(4, "boiler")},
    "Who has been too warm for ten minutes?": {
        8: [],
        13: make_id_rows(4, "boiler"),
        14: make_id_rows(3, 4, "boiler"),
        17: make_id_rows(4, "boiler"),
    },
    "How much rain since the last sample, and in all?": {
        0: make_rain_rows(None, None),
        1: make_rain_rows(1, 1),
        4: make_rain_rows(7, 16),
    },
    "What were the day's extremes?": {
        1439: [("1", 1, 2), ("2", 3, 4), ("3", 5, 10), ("4", 19, 20), ("boiler", 37, 38)]
    },
    "What are the hourly means by room?": {
        59: [("Cold 2", 6.8), ("cellar", 38), ("cold 1", 3), ("hall", 20)],
        119: [("Cold 2", 6), ("cellar", 38), ("cold 1", 3), ("hall", 20)],
    },
    # Round 0 is at 17:00 in Tokyo.
    "Where is a light on at night?": {299: [], 300: make_id_rows(4), 779: make_id_rows(4), 780: []},
    "Which batteries are weak?": {0: [("boiler", 15)]},
    "How are the cold stores?": {0: [(5.8, 0)], 5: [(9.4, 1)]},
}


@pytest.mark.parametrize("question", COOKBOOK | ANSWERS)
def test_cookbook_query_returns_expected_rows(question):
    expected = ANSWERS[question]
    answers = evaluate_query(
        f"{COOKBOOK[question]} SAMPLE PERIOD 1 min", read_sensor, max(expected) + 1, SITE
    )
    assert {round: answers[round] for round in expected} == expected


def test_daily_extremes_store_four_numbers():
    query = compile_query(f"""{COOKBOOK["What were the day's extremes?"]} SAMPLE PERIOD 1 min""", SITE)
    runner = DagRunner(query, SITE, read_sensor)
    runner.run_rounds(100)
    assert list(runner.running["sensors", 3].state.values()) == [[6, 0], [10, 0]]


def emulate_answers(text, rounds, network=SITE):
    return emulate(
        network, text, rounds=rounds, readings=ScriptedReadings(read_sensor), lossless=True
    ).answers


def test_agents_report_hourly_means_once_per_hour():
    question = "What are the hourly means by room?"
    answers = emulate_answers(f"{COOKBOOK[question]} SAMPLE PERIOD 1 min FOR 150 min", None)
    assert {answer.epoch: answer.rows for answer in answers} == ANSWERS[question]


def test_agents_and_controller_use_site_time_zone():
    for answer in emulate_answers(
        "SELECT MIN(HOUR(time)), MAX(time) - NOW(), HOUR(time) SAMPLE PERIOD 50 min", 3
    ):
        hour = (answer.time_ms // 3_600_000 + 9) % 24
        assert answer.rows == [(hour, 0, hour)]


def test_agents_read_battery_gauge():
    nodes = [replace(node, energy_j=0.02 if node.id == 4 else 1e6) for node in SITE.nodes]
    text = "SELECT name, battery FROM sensors WHERE battery < 100 SAMPLE PERIOD 1 min"
    ((name, percent),) = emulate_answers(text, 30, replace(SITE, nodes=tuple(nodes)))[-1].rows
    assert name == "4" and 0 < percent < 100
