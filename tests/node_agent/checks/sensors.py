import json
import struct
import time

import dht
import ds18x20
import machine
from rig import load_settings, mount_flash

from node_agent.runtime import Runtime
from node_agent.settings import FIRMWARE, KEY_FILE, SETTINGS_FILE
from protocol.wire import encode_varints


def _make_sensors():
    return Runtime(load_settings("sensors"), None, False).sensors


def _boot_from_flash(name):
    mount_flash()
    for path, text in ((SETTINGS_FILE, json.dumps(load_settings(name))), (KEY_FILE, "")):
        with open(path, "w") as file:
            file.write(text)
    return Runtime(load_settings(name), None, False)


def _wait_ms(sensors, ms):
    """Wait for `ms` as the runtime does between readings, prefetching slow sensors."""
    end = sensors.now() + ms
    while sensors.now() < end:
        time.sleep_ms(min(end, sensors.poll_prefetchers(end)) - sensors.now())


class _Bme280:
    """The worked example of Bosch's BMP280 data sheet, with humidity values added."""

    HUMIDITY = (75, 362, 3, 313, 50, 30)
    RAW_HUMIDITY = 28_500

    def __init__(self, chip_id=0x60):
        h1, h2, h3, h4, h5, h6 = self.HUMIDITY
        self.registers = registers = bytearray(256)
        trimming = (27504, 26435, -1000, 36477, -10685, 3024, 2855, 140, -7, 15500, -14600, 6000)
        registers[0x88:0xA0] = struct.pack("<HhhHhhhhhhhh", *trimming)
        registers[0xA1], registers[0xD0] = h1, chip_id
        registers[0xE1:0xE8] = struct.pack("<hBBBBb", h2, h3, h4 >> 4, h4 & 15 | (h5 & 15) << 4, h5 >> 4, h6)
        registers[0xF7:0xFF] = b"\x80\0\0\x80\0\0\x80\0"
        self._done = None

    def write(self, register, value):
        self.registers[register] = value
        if register == 0xF4:
            machine.require(value & 3 in (1, 2), "forced mode, after which it sleeps")
            self._done, self._humid = time.elapsed_ms + 10, self.registers[0xF2]

    def read(self, register, size):
        if self._done is not None and time.elapsed_ms >= self._done:
            self.registers[0xF7:0xFD] = (415148 << 28 | 519888 << 4).to_bytes(6, "big")
            if self._humid:
                self.registers[0xFD:0xFF] = self.RAW_HUMIDITY.to_bytes(2, "big")
        return bytes(self.registers[register : register + size])

    def compute_humidity(self):
        """Compute the humidity with the data sheet's fixed-point formula, which the driver does not use."""
        h1, h2, h3, h4, h5, h6 = self.HUMIDITY
        t = 128422 - 76800
        offset = ((self.RAW_HUMIDITY << 14) - (h4 << 20) - h5 * t + 16384) >> 15
        gain = (((((t * h6 >> 10) * ((t * h3 >> 11) + 32768)) >> 10) + 2097152) * h2 + 8192) >> 14
        value = offset * gain
        return (value - ((((value >> 15) ** 2 >> 7) * h1) >> 4) >> 12) / 1024


def test_bme280_matches_data_sheet():
    chip = machine.i2c_devices[(21, 22), 0x77] = _Bme280()
    sensors = _make_sensors()
    assert abs(sensors.read("air") - 25.08) < 0.005
    assert abs(sensors.read("pressure") - 100653.27) < 0.05
    assert 20 < chip.compute_humidity() < 80 and abs(sensors.read("damp") - chip.compute_humidity()) < 0.02


def test_bmp280_has_no_humidity():
    machine.i2c_devices[(21, 22), 0x77] = _Bme280(chip_id=0x58)
    sensors = _make_sensors()
    assert sensors.read("pressure") > 100_000 and sensors.read("damp") is None


def test_adc_is_scaled():
    machine.pin_volts[34] = 0.75
    assert _make_sensors().read("light") == 25


def test_failed_sensor_gives_null_and_recovers():
    machine.pin_volts[34] = dht.reading = None
    sensors = _make_sensors()
    for name in ("light", "temperature", "humidity", "soil", "air", "unheard_of"):
        assert sensors.read(name) is None
    dht.reading = (19.0, 55.0)
    _wait_ms(sensors, 30_000)
    assert (sensors.read("temperature"), sensors.read("humidity")) == (19, 55)
    dht.reading = None
    _wait_ms(sensors, 30_000)
    assert sensors.read("temperature") is None


def test_ds18b20_power_on_value_is_rejected():
    ds18x20.celsius = lambda time_ms: 85.0
    assert _make_sensors().read("soil") is None


def test_slow_sensor_is_fresh_and_does_not_block():
    ds18x20.celsius = lambda time_ms: time_ms / 100_000  # Encodes the measurement time.
    sensors = _make_sensors()
    for period_ms in (30_000, 4000, 600_000):
        for round in range(6):
            start_ms = time.elapsed_ms
            assert -0.001 < start_ms / 1000 - sensors.read("soil") * 100 < 3.5
            assert round < 3 or time.elapsed_ms == start_ms
            _wait_ms(sensors, start_ms + period_ms - time.elapsed_ms)


def test_dht22_minimum_interval_is_respected():
    sensors = _make_sensors()
    for gap_ms in (100, 700, 1000, 2100):
        for _ in range(40):
            assert sensors.read("temperature") == 21.5
            _wait_ms(sensors, gap_ms)


def test_dht22_is_fresh_and_does_not_block():
    dht.reading = lambda time_ms: (20.0, time_ms / 100_000)  # Encodes the measurement time.
    sensors = _make_sensors()
    for period_ms, oldest_ms in ((30_000, 3000), (600_000, 3400), (6000, 3000), (1000, 7200), (3000, 7200)):
        for round in range(10):
            start_ms = time.elapsed_ms
            age_ms = start_ms - sensors.read("humidity") * 100_000
            assert sensors.read("temperature") == 20 and age_ms < 7200
            assert round < 5 or (time.elapsed_ms == start_ms and age_ms < oldest_ms)
            _wait_ms(sensors, start_ms + period_ms - time.elapsed_ms)


def test_out_of_range_reading_is_null_and_counted():
    dht.reading, ds18x20.celsius, machine.pin_volts[34] = (122.0, 3302.8), lambda time_ms: -127.0, 3.3
    chip = machine.i2c_devices[(21, 22), 0x77] = _Bme280()
    chip.registers[0x88:0x8A] = bytes(2)  # Corrupt trimming parameters.
    sensors = _make_sensors()
    sensors.add_sensor("own", lambda: 11, rating=(0, 10))
    names = ("temperature", "humidity", "soil", "light", "air", "own")
    assert [sensors.read(name) for name in names] == [None] * 6 and sensors.implausible == 6
    dht.reading = (-40.0, 100.0)
    _wait_ms(sensors, 30_000)
    assert (sensors.read("temperature"), sensors.read("humidity"), sensors.implausible) == (-40, 100, 6)


def test_each_driver_reports_its_time_and_current():
    names, costs = _boot_from_flash("sensors").sensors.list_sensors()
    assert names == ["air", "damp", "humidity", "light", "pressure", "soil", "temperature"]
    expected = (2550, 550, 1500, 6, 2), (750, 30, 1500, 5), (11, 10, 714, 0, 4, 1), (1, 1, 0, 3)
    assert costs == [encode_varints(*entry) for entry in expected]


def test_runtime_reports_board_properties():
    machine.pin_volts[35] = 2
    board = _boot_from_flash("gauge")
    board.sensors.add_sensor("Level", lambda: 3)
    assert board.sensors.list_sensors() == (["level", "voltage"], [])
    assert (board.unique_id, board.mains, board.firmware, board.profile) == (
        machine.unique_id(),
        False,
        FIRMWARE,
        "esp32",
    )


def test_extension_adds_sensors_events_commands_and_operators():
    sensors, calls = _make_sensors(), []
    sensors.add_sensor("Level", lambda: 3)
    sensors.add_command("Valve", calls.append)
    sensors.add_operator("Larger", max)
    fire = sensors.add_event("Door")
    fire()
    fire(machine.Pin(4))
    sensors.run_command("valve", 0.5)
    sensors.run_command("unknown", None)
    assert (sensors.read("level"), sensors.call_operator("larger", [2, 5]), calls) == (3, 5, [0.5])
    assert (sensors.count_events("door"), sensors.count_events("unknown")) == (2, 0)
    assert sensors.read("freeram") > 0


def test_faulty_extension_gives_null():
    sensors = _make_sensors()
    for function in (lambda: 1 / 0, lambda: "warm", lambda: None, lambda: float("nan"), lambda: float("inf")):
        sensors.add_sensor("odd", function)
        sensors.add_operator("odd", function)
        sensors.add_command("odd", function)
        sensors.run_command("odd", 1)
        assert sensors.read("odd") is None and sensors.call_operator("odd", []) is None
