"""The protocol's guarantees under `field`, with duty-cycled radios and link discovery."""

from dataclasses import replace
from itertools import combinations

import pytest

from controller.network.radios import RADIOS
from controller.network.random_networks import make_random_network
from controller.network.reading import read_network
from hil.benches.emulated import BitReadings
from hil.emulator import Testbed, emulate
from node_agent.core.agent import Agent
from node_agent.settings import FIRMWARE
from protocol.messages import Message
from protocol.packets import UpPacket
from testing.paths import EXAMPLES
from testing.testbeds import COUNT_SQL, DIAMOND, PERIOD_MS, make_grid, make_mesh, run_scenario

ROWS_SQL = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 1 min"


def test_hourly_query_is_complete_from_round_0():
    run = run_scenario(make_grid(), [], 12, sql=COUNT_SQL.replace("30s", "1 h"))
    assert [(answer.epoch, answer.sources) for answer in run.answers] == [(i, 11) for i in range(12)]


@pytest.mark.slow
def test_all_motes_join_a_clique_larger_than_survey_capacity():
    network = make_mesh(list(combinations(range(56), 2)), 0.95, base=0, radio="esp32-c3")
    run = emulate(network, "SELECT COUNT(*) FROM sensors SAMPLE PERIOD 5 min", rounds=3, discover=True)
    assert run.answers[-1].rows == [(55,)]


@pytest.mark.parametrize(
    ("sql", "clause"),
    [
        (ROWS_SQL, "REPORT EVERY 1 h"),
        (ROWS_SQL.replace(" SAMPLE", " WHERE temperature > 22 SAMPLE"), "HEARTBEAT 1 h"),
    ],
)
def test_energy_saving_clause_yields_same_rows_over_duty_cycled_relays(sql, clause):
    network = make_random_network(21, 45, 20, seed=101, radio="esp32-c3", pdr=(0.9, 0.9))
    plain, saving = (
        emulate(network, text, rounds=180, seed=101, discover=True) for text in (sql, f"{sql} {clause}")
    )
    assert [answer.rows for answer in saving.answers] == [answer.rows for answer in plain.answers]
    assert len(saving.answers) == 180 and saving.answers[-1].rows and not saving.false_deaths


def test_a_query_starts_within_a_minute_on_an_idle_network():
    testbed = Testbed(make_grid(), readings=BitReadings(), discover=True, conditions="field")
    testbed.run_for(10 * PERIOD_MS)
    submitted_ms = testbed.wall_ms
    testbed.add_query(COUNT_SQL.replace("30s", "20s"))
    testbed.run_for(4 * PERIOD_MS)
    assert testbed.answers[0].time_ms - submitted_ms <= 60_000 and testbed.answers[0].sources == 11


def test_event_round_is_current_when_answers_lag():
    events, outage = (
        [],
        [{"round": i, "do": "controller", "state": state} for i, state in ((3.5, "stop"), (20.5, "start"))],
    )
    run_scenario(make_grid(), outage, 25, on_run_event=events.append)
    assert [int(event.round) for event in events if event.kind == "gateway"] == [20]


def test_mesh_tolerates_newer_firmware_with_unknown_fields_messages_and_packets():
    def make_newer_agent(board, address, *args, **saved):
        agent = Agent(board, address, *args, **saved)
        if address % 2:
            board.firmware, link, send_up = FIRMWARE + 1, agent.mac.link, agent.forwarder.send_up
            attempt, broadcast = link.send_fragment, link.send_broadcast

            def send(message, urgent=True):
                send_up(
                    [UpPacket(address, Message.pack(message) + b"\7"), UpPacket(address, b"\x63new")],
                    urgent=urgent,
                )

            def attempt_with_a_new_packet(transfer, copies):
                if not (transfer.attempts or transfer.offset):
                    transfer.datagram = b"\x0f\3new" + transfer.datagram
                return attempt(transfer, copies)

            agent.reporter.send, link.send_fragment = send, attempt_with_a_new_packet
            link.send_broadcast = lambda kind, body: broadcast(kind, body + b"\7")
        return agent

    testbeds = []
    run = run_scenario(
        make_grid(),
        [],
        10,
        on_start=lambda testbed: (
            testbeds.append(testbed) or vars(testbed.world).update(make_agent=make_newer_agent)
        ),
    )
    assert [answer.sources for answer in run.answers] == [11] * 10
    assert [mote.board.firmware for _, mote in sorted(testbeds[0].controller.topology.motes.items())] == [
        FIRMWARE,
        FIRMWARE + 1,
    ] * 6


def test_mixed_profiles_are_planned_per_board():
    """At a 2 min period deep sleep saves energy on an ESP32 (costly light sleep), but not on a C3."""
    esp32_ids = (3, 5)

    def assign_profiles(testbed):
        testbed.settings = replace(testbed.settings, radio_fixed=False)
        testbed.start_controller()
        for board in map(testbed.world.get_board, esp32_ids):
            board.profile, board.hardware = "esp32", RADIOS["esp32"]

    sql = COUNT_SQL.replace("30s", "2 min")
    run = run_scenario(make_mesh(DIAMOND, 0.9, radio="esp32-c3"), [], 30, sql=sql, on_start=assign_profiles)
    assert not run.incomplete_rounds
    assert {node for node, mote in run.motes.items() if mote.energy_j["boot"]} == set(esp32_ids)


@pytest.mark.parametrize(
    ("radio", "discover"), [("cc2420", False), ("cc2420", True), ("sx1262", False), ("sx1262", True)]
)
def test_building_is_complete_from_round_0_on_other_radios(radio, discover):
    building = replace(read_network(EXAMPLES / "building.json"), radio=RADIOS[radio])
    run = emulate(
        building, "SELECT COUNT(*) FROM sensors SAMPLE PERIOD 5 min", rounds=8, seed=1, discover=discover
    )
    assert [answer.rows for answer in run.answers] == [[(24,)]] * 8
