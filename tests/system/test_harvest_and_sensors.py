"""Sensor costs and solar panels, from emulated boards to the controller's plan and forecast."""

import math

import pytest

from controller.errors import InputError
from controller.network.reading import parse_network
from hil.emulator import emulate, read_scenario
from hil.emulator.solar_panel import compute_harvest_j
from hil.emulator.testbed import Testbed
from testing.field_sites import FieldCase, emulate_case

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
SQL = "SELECT AVG(temperature), AVG(humidity) FROM sensors SAMPLE PERIOD 5min"


def make_site(mote, **keys):
    return parse_network({"base": 0, "radio": "esp32-c3", "nodes": [{"id": 0}, {"id": 1, **mote}], **keys})


def get_planned_days(outcome):
    return outcome.planned_rounds * outcome.period_ms / DAY_MS


def start_testbed(network, known=None):
    """Run `SQL` on `network`, under a controller whose settings declare `known`."""
    testbed = Testbed(network, durable=True, lossless=True, poll_interval_ms=300_000)
    if known:
        testbed.settings = Testbed(known, poll_interval_ms=300_000).settings
        testbed.start_controller()
    testbed.add_query(SQL)
    testbed.run_for(HOUR_MS)
    return testbed


def run_until(testbed, time_ms):
    while testbed.world.now < time_ms:
        testbed.world.run_until(time_ms)
    testbed.world.get_board(1).update_ledger()


@pytest.mark.parametrize("site", ["one-hop", "chain"])
def test_site_with_dht22_lives_as_forecast(site):
    outcome = emulate_case(FieldCase(site, "esp32-c3", 300, "dht22"), seed=7, rounds=150)
    assert outcome.life_days == pytest.approx(get_planned_days(outcome), rel=0.1)


def test_emulator_charges_one_measurement_per_round_at_its_own_processor_current():
    def measure_processor_j(sensors):
        network = make_site({"sensors": sensors})
        scenario = read_scenario({"conditions": {"processor_ma": 40, "sensor_ms": 0}}, network)
        mote = emulate(network, SQL, rounds=20, lossless=True, scenario=scenario).motes[1]
        return mote.energy_j["processor"] - mote.setup_j["processor"]

    expected_j = 20 * (1.5e-3 * 2.55 + 40e-3 * 0.55) * 3.3
    assert measure_processor_j(["dht22"]) - measure_processor_j([]) == pytest.approx(expected_j, rel=0.01)


def test_reported_costs_reach_the_plan_and_survive_a_restart():
    network = make_site({"sensors": ["dht22"]})
    testbed, declared, bare = (
        start_testbed(network, make_site({})),
        start_testbed(network),
        start_testbed(make_site({})),
    )
    rounds, expected, bare_rounds = (
        t.controller.plan.deployment.plan.lifetime_rounds for t in (testbed, declared, bare)
    )
    assert rounds == pytest.approx(expected, rel=0.002) and rounds < 0.8 * bare_rounds
    plan = testbed.controller.plan
    testbed.start_controller()
    testbed.run_for(HOUR_MS)
    assert testbed.controller.plan.version == plan.version
    assert testbed.controller.plan.deployment.network.nodes == plan.deployment.network.nodes


def test_declared_cost_overrides_the_reported_one():
    declared = make_site({"sensors": [{"names": "humidity", "duration_ms": 7}]})
    mote = start_testbed(make_site({"sensors": ["dht22"]}), declared).controller.topology.motes[1]
    assert [(device.names, device.awake_ms) for device in mote.node.sensors] == [
        (("humidity",), 7),
        (("temperature",), 550),
    ]


def test_panel_yields_its_mean_over_a_day_and_nothing_at_night():
    assert compute_harvest_j(2.0, 5 * HOUR_MS, 77 * HOUR_MS) == pytest.approx(2.0 * 72 * 3600)
    assert compute_harvest_j(2.0, 18 * HOUR_MS, 30 * HOUR_MS) == 0
    assert compute_harvest_j(2.0, 12 * HOUR_MS, 12 * HOUR_MS + 1000) == pytest.approx(2.0 * math.pi)


def test_battery_discharges_at_night_and_charges_only_to_its_capacity():
    testbed = start_testbed(make_site({"energy_j": 200, "harvest_w": 0.01}))
    board, battery = testbed.world.get_board(1), testbed.controller.topology.motes[1].battery
    run_until(testbed, 17 * HOUR_MS)
    assert board.used_j == pytest.approx(0, abs=0.1)
    run_until(testbed, 18 * HOUR_MS)
    dusk_j = sum(board.energy_j.values()) - board.used_j
    run_until(testbed, 30 * HOUR_MS)
    assert 15 < board.used_j == pytest.approx(sum(board.energy_j.values()) - dusk_j)
    assert board.get_spent_j() == pytest.approx(sum(board.energy_j.values()), rel=0.02)
    assert battery.estimate_life_ms(testbed.controller.now) == math.inf
    assert not [event for event in testbed.events if event.kind == "battery"]


def test_partial_harvest_extends_the_life_as_forecast():
    outcome = emulate(make_site({"energy_j": 150, "harvest_w": 2.5e-4}), SQL, rounds=None, lossless=True)
    died_days = outcome.rounds_completed * outcome.period_ms / DAY_MS
    drain_w = sum(outcome.motes[1].energy_j.values()) / (died_days * 86_400)
    assert died_days > 1.5 * 150 / drain_w / 86_400
    assert died_days == pytest.approx(get_planned_days(outcome), rel=0.1)
    estimate = emulate(make_site({"energy_j": 150, "harvest_w": 2.5e-4}), SQL, rounds=100, lossless=True)
    assert estimate.life_days == pytest.approx(died_days, rel=0.1)


def test_surplus_gives_unlimited_life():
    outcome = emulate(make_site({"harvest_w": 0.002}), SQL, rounds=30)
    assert outcome.life_days == outcome.planned_rounds == math.inf


def test_small_battery_is_depleted_at_night_and_restarts_after_sunrise():
    outcome = emulate(make_site({"energy_j": 10, "harvest_w": 0.05}), SQL, rounds=144, lossless=True)
    assert outcome.first_empty == 1 and outcome.life_days < 0.25 and get_planned_days(outcome) < 0.5
    assert outcome.answers[-1].rows[0][0] is not None


def test_harvest_set_on_the_running_controller_is_planned_and_stored():
    testbed = start_testbed(make_site({}))
    motes = testbed.controller.topology.motes
    with pytest.raises(InputError, match="no battery for harvest_w"):
        testbed.controller.admin.edit_mote(motes[0], harvest_w=0.002)
    testbed.controller.admin.edit_mote(motes[1], harvest_w=0.002)
    testbed.poll_controller()
    testbed.run_for(HOUR_MS)
    version = testbed.controller.plan.version
    testbed.start_controller()
    testbed.run_for(HOUR_MS)
    controller = testbed.controller
    assert (controller.plan.version, controller.plan.deployment.plan.lifetime_rounds) == (version, math.inf)
    battery = controller.topology.motes[1].battery
    assert 4e-4 < battery.drain_w < battery.harvest_w == 0.002


def test_solar_relay_takes_the_traffic_without_daily_replans():
    pairs = [pair for a, b in ((0, 1), (0, 2), (1, 3), (2, 3)) for pair in ((a, b), (b, a))]
    links = [{"from": a, "to": b, "pdr": 0.9} for a, b in pairs]
    nodes = [
        {"id": 0},
        {"id": 1, "energy_j": 300, "harvest_w": 0.002},
        {"id": 2, "energy_j": 20_000},
        {"id": 3},
    ]
    outcome = emulate(make_site({}, nodes=nodes, links=links), SQL, rounds=600, seed=1)
    solar_j, other_j, leaf_j = (outcome.motes[node].energy_j["processor"] for node in (1, 2, 3))
    relaying_j = 600 * 25e-3 * 17e-3 * 3.3  # A relay's processor runs 25 ms longer per round.
    assert (solar_j - leaf_j, other_j - leaf_j) == pytest.approx((relaying_j, 0), abs=0.1 * relaying_j)
    assert outcome.motes[1].life_days == math.inf
    assert outcome.life_days == pytest.approx(get_planned_days(outcome), rel=0.1)
    assert (outcome.plans, outcome.delivered) == (1, 1)
