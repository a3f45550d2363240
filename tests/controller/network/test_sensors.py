"""The keys `sensors` and `harvest_w` of network files, and the sensor costs that boards report."""

import math

import pytest

from controller.daemon.config import read_config
from controller.errors import InputError
from controller.network.reading import parse_network, read_network
from controller.network.sensors import SensorDevice, decode_devices
from protocol.messages import Description
from testing.paths import ROOT

DHT22 = SensorDevice(("temperature", "humidity"), 2550, 550, 1.5)


def parse_site(mote, **keys):
    return parse_network({"base": 0, "nodes": [{"id": 0}, {"id": 1, **mote}, {"id": 2}], **keys})


def test_sensors_of_a_node_replace_the_default():
    own = ["Soil=ds18b20", {"names": ["CO2"], "duration_ms": 40}]
    base, first, second = parse_site({"sensors": own, "harvest_w": 0.25}, version=2, sensors=["dht22"]).nodes
    assert first.sensors == (SensorDevice(("soil",), 750, 30, 1.5), SensorDevice(("co2",), 40, 40, 0))
    assert (base.sensors, second.sensors, first.harvest_w, second.harvest_w) == ((), (DHT22,), 0.25, 0)
    assert parse_site({"sensors": []}, sensors=["dht22"]).nodes[1].sensors == ()


@pytest.mark.parametrize(
    ("mote", "message"),
    [
        ({"harvest_w": -1}, r"\(id 1\).harvest_w"),
        ({"harvest_w": float("nan")}, r"\(id 1\).harvest_w"),
        ({"harvest_w": 1, "mains": True}, "on mains has no harvest_w"),
        ({"sensors": ["dht22:4"]}, r"sensors\[0\]: write a sensor as .* the models are adc, dht11"),
        ({"sensors": ["a,b=ds18b20"]}, "at most one name for each of temperature"),
        ({"sensors": ["dht22", "ds18b20"]}, "two sensors are named 'temperature'"),
        ({"sensors": [{"names": "co2"}]}, "'duration_ms' is missing"),
        ({"sensors": [{"names": "co2", "duration_ms": 1, "curent_ma": 1}]}, "did you mean 'current_ma'"),
        ({"sensors": [{"names": [], "duration_ms": 1}]}, r"sensors\[0\].names"),
    ],
)
def test_invalid_entry_is_named(mote, message):
    with pytest.raises(InputError, match=message):
        parse_site(mote)


def test_description_without_costs_has_the_released_encoding():
    released = b"\x11\x05\x03\x00\x01B\x01P\x01\x01v"
    assert Description(install_id=5, firmware=3, board=b"B", profile=b"P", sensors=[b"v"]).pack() == released
    assert not Description.decode(released[1:]).sensor_costs


def test_invalid_reported_costs_are_skipped():
    valid = b"\xf6\x13\xa6\x04\xdc\x0b\x01\x00"
    invalid = [b"", b"\x01\x01", b"\x01\x01\x01", b"\x01\x01\x01\x02", b"\xff\xff\xff\x7f\x01\x01\x00"]
    assert decode_devices([*invalid, valid], ["humidity", "Temperature"]) == [DHT22]


def test_files_of_version_1_are_read_as_they_are():
    released = ROOT / "tests" / "data" / "released"
    network = read_network(released / "network_1.json")
    motes = [(mote.id, mote.energy_j, mote.harvest_w, mote.sensors) for mote in network.motes]
    assert (motes, network.notices) == ([(2, 9000, 0, ()), (3, math.inf, 0, ())], ())
    config = read_config(released / "motewise_1.toml")
    assert (config.file.version, config.file.http.port, config.notices) == (1, 8642, ())
