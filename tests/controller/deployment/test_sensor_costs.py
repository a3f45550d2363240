"""The plan charges each mote for the devices that its queries read."""

import pytest

from controller.deployment import deploy_queries
from controller.network.reading import parse_network

DHT22_J = (1.5e-3 * 2.55 + 17e-3 * 0.55) * 3.3
"""1.5 mA for 2.55 s, and an ESP32-C3's processor for two requests of 275 ms."""
CO2_J = (18e-3 * 5 + 17e-3 * 0.01) * 3.3
CO2 = {"names": "CO2", "duration_ms": 5000, "awake_ms": 10, "current_ma": 18}


def deploy(queries, sensors, radio="esp32-c3"):
    nodes = [{"id": 0}, *({"id": node, "attributes": {"floor": node}} for node in (1, 2))]
    site = {"base": 0, "radio": radio, "nodes": nodes, "sensors": sensors}
    return deploy_queries(parse_network(site), queries)


def measure_sensor_j(queries, radio="esp32-c3"):
    """Return the fixed cost per round that the sensors add at motes 1 and 2."""
    fitted, bare = (deploy(queries, sensors, radio).problem.costs for sensors in (["dht22", CO2], []))
    return (fitted.round_causes_j["processor"] - bare.round_causes_j["processor"])[1:].tolist()


def select(columns, period_s=60, condition="1 = 1"):
    return f"SELECT {columns} FROM sensors WHERE {condition} SAMPLE PERIOD {period_s}s"


@pytest.mark.parametrize(
    ("queries", "expected"),
    [
        ([select("nodeid, light")], [0, 0]),
        ([select("AVG(temperature)")], [DHT22_J] * 2),
        ([select("temperature, humidity")], [DHT22_J] * 2),
        ([select("temperature, co2")], [DHT22_J + CO2_J] * 2),
        ([select("nodeid", condition="co2 > 900")], [CO2_J] * 2),
        ([select("temperature", condition="floor = 2")], [0, DHT22_J]),
        ([select("nodeid", condition="floor = 2 OR co2 > 900")], [CO2_J, 0]),
        ([select("MAX(temperature)"), select("humidity")], [DHT22_J] * 2),
        ([select("temperature"), select("co2", 300)], [DHT22_J + CO2_J / 5] * 2),
        # Of six rounds, 0, 2, 3 and 4 have a measurement.
        ([select("temperature", 120), select("humidity", 180)], [DHT22_J * 4 / 6] * 2),
        ([select("temperature") + " REPORT EVERY 10 min"], [DHT22_J] * 2),
    ],
)
def test_each_measurement_is_charged_once(queries, expected):
    assert measure_sensor_j(queries) == pytest.approx(expected)


def test_ideal_radio_charges_only_the_sensor():
    assert measure_sensor_j([select("temperature")], "flat") == pytest.approx([1.5e-3 * 2.55 * 3.3] * 2)


def test_lifetime_and_bound_include_the_measurements():
    fitted, bare = (deploy([select("AVG(temperature)", 300)], sensors).plan for sensors in (["dht22"], []))
    expected = 27_000 / (27_000 / bare.lifetime_rounds + DHT22_J)
    assert fitted.lifetime_rounds == pytest.approx(expected, rel=1e-4)
    assert fitted.bound_rounds == pytest.approx(expected, rel=0.01)
