"""Queries give the same rows whether or not the motes use wakes that only sample."""

from collections import Counter
from dataclasses import replace

import pytest

from hil.emulator import Conditions, emulate
from protocol import frames
from testing.testbeds import make_mesh

PERIOD_MS, ROUND_COUNT = 120_000, 40
CONDITIONS = replace(Conditions.field, fade_s=0)
FILTER = "SELECT nodeid, level FROM sensors WHERE level > 90 SAMPLE PERIOD 2 min HEARTBEAT 20 min"
QUERIES = {
    "batch": "SELECT nodeid, level FROM sensors SAMPLE PERIOD 2 min REPORT EVERY 10 min",
    "heartbeat": FILTER,
    "slide": "SELECT nodeid, WINAVG(4, 4, level) FROM sensors SAMPLE PERIOD 2 min",
    "event": "ON EVENT door: SELECT nodeid, level FROM sensors SAMPLE PERIOD 2 min HEARTBEAT 20 min",
    "action": FILTER + " OUTPUT ACTION alarm(level)",
}


class LevelReadings:
    names = frozenset({"level"})

    def get_value(self, node, name, epoch):
        return (37 * epoch + 11 * node) % 101


def run_query(sql, radio):
    """Return the rows by epoch, each mote's commands, the reads, and the epochs with data at the gateway."""
    reads, boards, answers, delivery_epochs = [], {}, [], set()

    def instrument(testbed):
        world, on_answer = testbed.world, testbed.on_answer
        for mote in (2, 3):
            board = boards[mote] = world.get_board(mote)

            def read_sensor(name, mote=mote, board=board, read=board.sensors.read):
                reads.append((mote, world.get_epoch(world.now), board.state))
                return read(name)

            board.sensors.read = read_sensor

        def handle_answer(answer):
            if not answers:
                for index in (7, 12, 13, 21):
                    time_ms = answer.time_ms - testbed.start_ms + (index + 0.5) * PERIOD_MS
                    world.call_at(time_ms, boards[3].fire_event, "door")
            answers.append(answer)
            on_answer(answer)

        def record_delivery(address, frame):
            if address == 1 and frame[0] & 15 == frames.DATA:
                delivery_epochs.add(world.get_epoch(world.now))
            return [frame]

        testbed.on_answer, world.medium.tap = handle_answer, record_delivery

    network = make_mesh(((1, 2), (2, 3)), radio=radio)
    run = emulate(
        network, sql, rounds=ROUND_COUNT, conditions=CONDITIONS, readings=LevelReadings(), on_start=instrument
    )
    rows = {answer.epoch: sorted(answer.rows) for answer in run.answers if answer.rows}
    return rows, [board.sensors.commands for board in boards.values()], reads, delivery_epochs


@pytest.mark.parametrize("radio", ["esp32", "esp32-c3-romfs"])
@pytest.mark.parametrize("name", QUERIES)
def test_rows_and_commands_equal_those_without_deep_sleep(name, radio):
    rows, commands, reads, _ = run_query(QUERIES[name], radio)
    expected_rows, expected_commands, *_ = run_query(QUERIES[name], {"like": radio, "deep_sleep_w": 1.0})
    assert rows == expected_rows and len(rows) >= 4
    assert commands == expected_commands and any(commands) == (name == "action")
    assert any(state == "sampling" for _, _, state in reads)
    assert set(Counter((mote, epoch) for mote, epoch, _ in reads).values()) == {1}


@pytest.mark.parametrize("radio", ["esp32", "esp32-c3-romfs"])
def test_row_of_a_silent_round_crosses_a_sleeping_relay_in_that_round(radio):
    rows, _, reads, delivery_epochs = run_query(FILTER, radio)
    leaf_epochs = {epoch for epoch in range(ROUND_COUNT) if (37 * epoch + 33) % 101 > 90}
    assert {epoch for epoch in rows if any(row[0] == 3 for row in rows[epoch])} == leaf_epochs
    assert any((3, epoch, "sampling") in reads for epoch in leaf_epochs)
    assert leaf_epochs <= delivery_epochs and len(delivery_epochs) < ROUND_COUNT / 2


@pytest.mark.parametrize("radio", ["esp32", "esp32-c3-romfs"])
def test_forecast_allows_for_wakes_that_only_sample(radio):
    run = emulate(make_mesh(((1, 2),), radio=radio), QUERIES["batch"], rounds=200, conditions=CONDITIONS)
    assert run.life_days == pytest.approx(run.planned_rounds * PERIOD_MS / 86_400_000, rel=0.1)
