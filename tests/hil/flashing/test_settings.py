"""Parsing and validation of the options of `motewise flash`, without a board."""

import re
from dataclasses import asdict
from types import SimpleNamespace

import pytest

from controller.errors import InputError
from controller.network.energy import get_attempt_ms
from controller.network.radios import RADIOS
from hil.flashing import image, ports
from hil.flashing.batch import assign_addresses
from hil.flashing.external_tools import detect_firmware_target
from hil.flashing.inspection import get_chip_family
from hil.flashing.settings import FlashOptions, get_warnings, make_settings, validate_update_options

LORA = {"radio": "sx1262", "frequency_mhz": 868.1, "lora_pins": "sck=9,mosi=10,miso=11,cs=8,busy=13,dio1=14"}
MQTT = {"gateway": True, "wifi": "site"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radio": "zigbee"}, "the radios are espnow"),
        ({"channel": 14}, "--channel 14: it must be from 1 to 13"),
        ({"power_dbm": 30}, "from 2 to 20"),
        ({"frequency_mhz": 868.1}, "--frequency-mhz is for --radio sx1262 or sx1276"),
        ({"profile": "flat"}, "ideal model"),
        ({"profile": "{like"}, "not valid JSON"),
        ({"profile": "sx1262"}, "250 bytes at most"),
        ({"sensors": ("dht33:4",)}, "the kinds are"),
        ({"sensors": ("dht22",)}, "write it as dht22:PIN"),
        ({"sensors": ("bme280:21",)}, "write it as bme280:SDA,SCL"),
        ({"sensors": ("bme280:21,22,5",)}, "0x76 or 0x77"),
        ({"sensors": ("dht22:D4",)}, "'d4' is not a GPIO number"),
        ({"sensors": ("adc:34,nan",)}, "'nan' is not a number"),
        ({"sensors": ("a,b=ds18b20:4",)}, "too many names"),
        ({"sensors": ("nodeid=adc:34",)}, "is built in"),
        ({"sensors": ("dht22:4", "ds18b20:5")}, "two sensors are named 'temperature'"),
        ({"sensors": ("adc:35",), "battery": "li-ion:35"}, "GPIO 35 is assigned twice"),
        ({"sensors": ("adc:25",)}, "on the esp32 use 32 to 39"),
        ({"battery": "lead:35"}, "the kinds are li-ion"),
        ({"battery": "2xli-ion:35"}, "needs a divider of 3.5 or more"),
        ({"battery": "3=0/3.5=80/4=50:35"}, "a curve must rise"),
        ({"battery": "li-ion:35", "mains": True}, "not both"),
        ({"radio": "sx1262"}, "needs --frequency-mhz"),
        (LORA | {"frequency_mhz": 868100}, "from 150 to 960"),
        (LORA | {"lora_pins": "sck=9,mosi=10,miso=11,cs=8"}, "busy=PIN"),
        (LORA | {"spreading_factor": 9}, '"preamble_ms": 123, "byte_ms": 4.552'),
        ({"radio": "udp", "udp": "somewhere"}, "an IPv4 address"),
        ({"radio": "udp"}, "--radio udp needs --wifi"),
        ({"wifi": "site"}, "need no access point"),
        ({"mqtt": "broker"}, "needs --gateway"),
        (MQTT | {"mqtt": "mqtts://broker"}, "--mqtt-ca FILE require each other"),
        (MQTT | {"mqtt": "mqtt://broker:port"}, "write it as mqtt://"),
        (MQTT | {"mqtt": "mqtt://ann:hunter2@broker"}, "MOTEWISE_MQTT_PASSWORD"),
        (MQTT | {"mqtt": "broker", "mqtt_prefix": "a/#"}, "without + or #"),
    ],
)
def test_invalid_option_is_reported(options, message):
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        make_settings(FlashOptions(**options), 1, "esp32")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("options", "chip", "name"),
    [({}, "esp32", "esp32"), ({}, "esp32c3", "esp32-c3"), (LORA, "esp32s3", "sx1262")],
)
def test_board_profile_matches_controller(options, chip, name):
    assert make_settings(FlashOptions(**options), 1, chip)["profile"] == asdict(RADIOS[name])


def test_esp_now_chips_have_equal_slot_timing():
    assert all(
        get_attempt_ms(RADIOS["esp32"], size) == get_attempt_ms(RADIOS["esp32-c3"], size)
        for size in range(251)
    )


def test_custom_curve_scales_with_cell_count():
    settings = make_settings(FlashOptions(battery="2x1.5=100/1=0/1.25=40:GPIO35,1.5"), 1, "esp32")
    assert settings["battery"]["curve"] == [[2, 0], [2.5, 0.4], [3, 1]]


def test_image_has_only_required_modules():
    def get_names(**options):
        return {
            name.rpartition(".")[2]
            for name in image.select_modules(make_settings(FlashOptions(**options), 1, "esp32"))
        }

    mote = get_names(sensors=("bme280:21,22",))
    assert {"boot", "agent", "mw_tables", "esp_now", "bme280", "prefetch"} <= mote
    assert not mote & {"board", "drivers", "pins", "lora", "udp", "dht", "gauge", "gateway", "usb"}
    assert {"gateway", "usb", "serial_framing"} <= get_names(gateway=True)
    assert {"mqtt", "wifi"} <= get_names(**MQTT, mqtt="broker") - get_names(gateway=True)


@pytest.mark.parametrize(
    ("machine", "chip", "profile", "no_adc"),
    [
        ("Generic ESP32 module with ESP32", "esp32", "esp32", 25),
        ("TinyPICO with ESP32-PICO-D4", "esp32", "esp32", 25),
        ("LOLIN_C3_MINI with ESP32-C3FH4", "esp32c3", "esp32-c3", 5),
        ("M5Stack AtomS3 Lite with ESP32-S3-FN8", "esp32s3", "esp32", 11),
        ("ESP32C6 module with ESP32C6", "esp32c6", "esp32-c3", 7),
    ],
)
def test_chip_family_ignores_package(machine, chip, profile, no_adc):
    assert (
        get_chip_family(machine) == chip
        and make_settings(FlashOptions(), 1, chip)["profile"]["name"] == profile
    )
    with pytest.raises(InputError, match="cannot measure a voltage"):
        make_settings(FlashOptions(sensors=(f"adc:{no_adc}",)), 1, chip)


def test_channels_12_and_13_warn():
    warned = [bool(get_warnings(make_settings(FlashOptions(channel=n), 1, "esp32"))) for n in (1, 11, 12, 13)]
    assert warned == [False, False, True, True]


def test_update_rejects_ignored_options():
    validate_update_options(FlashOptions(profile="esp32", extension=True), None)
    for options, address, name in [
        (FlashOptions(sensors=("dht22:4",)), None, "--sensor,"),
        (FlashOptions(), 0, "--id,"),
    ]:
        with pytest.raises(InputError, match=name):
            validate_update_options(options, address)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ndef setup(:\n", "mine.py, line 2: SyntaxError"),
        ("x = 1\n", "setup(mote)"),
        ("#" * 200_000, "at most"),
    ],
    ids=["syntax", "no setup", "too long"],
)
def test_invalid_extension_is_rejected(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        image.compile_extension(tmp_path / "mine.py")


def test_ambiguous_port_is_rejected(monkeypatch):
    plugged = [("/dev/ttyUSB10", 0x10C4), ("/dev/ttyS0", None), ("/dev/ttyUSB2", 0x1A86)]
    monkeypatch.setattr(
        ports,
        "comports",
        lambda: [SimpleNamespace(device=name, vid=vid, product=None) for name, vid in plugged],
    )
    assert ports.choose_ports([], use_all=True) == ["/dev/ttyUSB2", "/dev/ttyUSB10"]
    with pytest.raises(InputError, match="there are 2 ports"):
        ports.choose_ports([], use_all=False)
    with pytest.raises(InputError, match="same port twice"):
        ports.choose_ports(["a", "./a"], use_all=False)
    plugged.pop()
    assert ports.choose_ports([], use_all=False) == ["/dev/ttyUSB10"]
    plugged.clear()
    with pytest.raises(InputError, match="no board found"):
        ports.choose_ports([], use_all=True)


def test_ids_are_sequential_and_in_range():
    assert assign_addresses(["a", "b"], 65532, False) == {"a": 65532, "b": 65533}
    for first in (-1, 65533, None):
        with pytest.raises(InputError, match="--id"):
            assign_addresses(["a", "b"], first, True)


@pytest.mark.parametrize(("chip", "chip_id", "address"), [("esp32", 0, 0x1000), ("esp32c3", 5, 0)])
def test_firmware_chip_and_address_are_detected(tmp_path, chip, chip_id, address):
    pytest.importorskip("esptool")
    file = tmp_path / "firmware.bin"
    loader = (b"\xe9" + bytes(11) + bytes([chip_id, 0])).ljust(0x8000 - address, b"\xff")
    file.write_bytes(loader + b"\xaa\x50")
    assert detect_firmware_target(file) == (chip, address)
    file.write_bytes(loader + b"an application image has no partition table")
    with pytest.raises(InputError, match="not a complete ESP32 image"):
        detect_firmware_target(file)
