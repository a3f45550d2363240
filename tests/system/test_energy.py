from dataclasses import replace

import pytest

from controller.deployment import DeployOptions
from controller.errors import InputError
from controller.network.random_networks import make_random_network
from controller.network.reading import parse_radio
from hil.emulator import emulate
from testing.testbeds import (
    COUNT_SQL,
    DIAMOND,
    PERIOD_MS,
    get_events,
    make_mesh,
    start_testbed,
    wait_for_sources,
)

LOW_DRIFT_C3 = {"like": "esp32-c3", "drift_ppm": 100}


def test_a_lossy_hop_costs_both_ends_one_over_pq_attempts():
    testbed = start_testbed(make_mesh(((1, 2), (3, 2, 0.8, 0.5)), energy_j=100))
    testbed.run_for(1000 * PERIOD_MS)
    spent = [
        (board.used_j - board.energy_j["control"]) / len(testbed.answers)
        for board in map(testbed.world.get_board, (3, 2))
    ]
    assert spent == pytest.approx([50e-6 / 0.4, 50e-6 / 0.4 + 50e-6], rel=0.08)


def test_duty_cycle_is_low_and_lifetime_matches_plan():
    network = make_random_network(
        12, 45, 20, seed=1, radio=parse_radio(LOW_DRIFT_C3), energy_j=60.0, pdr=(0.9, 0.9)
    )
    run = emulate(network, COUNT_SQL.replace("30s", "60s"), rounds=None, conditions="ideal")
    assert run.radio_on_share < 0.01 and run.completeness >= 0.999
    assert run.rounds_completed == pytest.approx(run.planned_rounds, rel=0.1)


def test_unreachable_mote_scans_with_bounded_duty_cycle_and_rejoins():
    testbed = start_testbed(make_mesh(DIAMOND, radio=LOW_DRIFT_C3))
    testbed.world.set_link(4, 5, 0, 0)
    testbed.run_for(100 * PERIOD_MS)
    before = testbed.world.get_board(5).radio_on_ms
    testbed.run_for(800 * PERIOD_MS)
    # 5%, plus its listen window and solicitations.
    assert testbed.world.get_board(5).radio_on_ms - before < 0.07 * 800 * PERIOD_MS
    testbed.world.set_link(4, 5, 1, 1)
    wait_for_sources(testbed, {2, 3, 4, 5}, max_rounds=55)


def test_flash_is_written_once_for_each_boot_and_each_plan():
    testbed = start_testbed(make_mesh(DIAMOND, 0.9, radio=LOW_DRIFT_C3))
    testbed.run_for(200 * PERIOD_MS)
    assert testbed.world.get_board(4).storage.write_count == 1 + len(get_events(testbed, "plan")) == 2


@pytest.mark.slow
def test_replanning_compensates_for_misdeclared_capacities():
    network, true_j = make_mesh((*DIAMOND[:4], (2, 5), (3, 5)), energy_j=0.5), {2: 0.35, 3: 0.65}
    run = emulate(network, COUNT_SQL, rounds=None, true_energy_j=true_j)
    # Together the relays send two packets and receive two in each round, and their load can be balanced.
    assert run.rounds_completed >= 0.9 * (0.35 + 0.65) / (4 * 50e-6) and run.plans > 1


def test_battery_change_is_detected_and_shifts_load():
    testbed = start_testbed(make_mesh((*DIAMOND[:4], (2, 5), (3, 5)), energy_j=0.5))
    testbed.run_for(2500 * PERIOD_MS)
    testbed.world.get_board(2).replace_battery(0.5)
    testbed.world.set_power(2, True)
    testbed.run_for(300 * PERIOD_MS)
    drain_j = testbed.controller.plan.deployment.plan.drain_j
    assert [event.node for event in get_events(testbed, "battery")] == [2] and drain_j[2] > 1.5 * drain_j[3]


def test_gauge_noise_triggers_no_replan():
    testbed = start_testbed(make_mesh(DIAMOND, energy_j=0.5))
    board, offsets = testbed.world.get_board(2), iter([0.0, 0.01] * 1000)
    board.get_level = lambda: round(board.get_state_of_charge() - next(offsets), 2)
    testbed.run_for(1500 * PERIOD_MS)
    assert len(get_events(testbed, "plan")) == 1


def test_lifetime_clause_selects_shortest_feasible_period():
    sql = "SELECT COUNT(*) FROM sensors LIFETIME 1 day"
    run = emulate(make_mesh(((1, 2), (2, 3)), energy_j=0.3), sql, rounds=None)
    # The relay uses 100 µJ per round, so 3,000 rounds must cover a day: 28.8 s, plus a margin.
    assert 29_000 <= run.period_ms <= 32_000
    assert 86_400_000 <= run.answers[-1].time_ms - run.answers[0].time_ms <= 1.15 * 86_400_000


def test_lifetime_clause_lengthens_period_for_lower_capacity():
    sql = "SELECT COUNT(*) FROM sensors LIFETIME 1 day"
    answers = emulate(
        make_mesh(((1, 2), (2, 3)), energy_j=0.3), sql, rounds=None, true_energy_j={2: 0.2}
    ).answers
    assert answers[-1].time_ms - answers[0].time_ms >= 0.97 * 86_400_000
    assert [answer.epoch for answer in answers] == list(range(len(answers)))


def test_lifetime_infeasible_at_sleep_power_is_rejected():
    network = make_mesh(DIAMOND, radio=LOW_DRIFT_C3)
    with pytest.raises(InputError, match=r"LIFETIME asks for .* at most"):
        emulate(network, "SELECT COUNT(*) FROM sensors LIFETIME 10 years", rounds=1)


def test_a_fixed_cost_drains_as_planned():
    network = make_mesh(((1, 2),), energy_j=0.2)
    network = replace(network, nodes=(network.nodes[0], replace(network.nodes[1], round_j=150e-6)))
    run = emulate(network, COUNT_SQL, rounds=None, options=DeployOptions("paper"))
    assert run.planned_rounds == 1000 and 980 <= run.rounds_completed <= 1000
