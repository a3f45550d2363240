"""Run each public function of `checks/` in its own MicroPython process, on `testing/standins/`."""

import json
import re
import socket
import subprocess
from pathlib import Path

import pytest

from controller.errors import InputError
from hil.flashing.settings import FlashOptions, bound_lora_airtime_ms, make_settings
from hil.processes.interpreters import find_micropython32
from testing.chip.scenarios import run_check

HERE = Path(__file__).parent
CHECKS = [
    (file.stem, name)
    for file in sorted((HERE / "checks").glob("*.py"))
    for name in re.findall(r"^def ([a-z]\w+)\(\):", file.read_text(), re.MULTILINE)
]
_NEEDS_SOCKETS = {
    "mqtt",
    "gateway",
    "test_gateway_on_wifi_loses_no_esp_now_frames",
    "test_late_access_point_is_joined",
}
"""Modules and functions that the chip bench cannot run."""


def _make_lora_options(chip, factor=7):
    pins = "sck=9,mosi=10,miso=11,cs=8,reset=12," + ("busy=13,dio1=14" if chip == "sx1262" else "dio0=13")
    timing = dict(zip(("preamble_ms", "byte_ms"), bound_lora_airtime_ms(factor), strict=True))
    profile = None if factor == 7 else json.dumps({"like": chip, **timing})
    tcxo_volts = 1.8 if chip == "sx1262" else None
    return FlashOptions(
        radio=chip,
        frequency_mhz=868.1,
        tcxo_volts=tcxo_volts,
        lora_pins=pins,
        spreading_factor=factor,
        profile=profile,
    )


def _make_board_options(broker_port):
    login = {"wifi": "site", "wifi_password": "secret", "mqtt_password": "pass"}
    return {
        "mote": FlashOptions(channel=6, power_dbm=8.5),
        "c3": FlashOptions(),
        "dht": FlashOptions(sensors=("dht22:4",)),
        "mains": FlashOptions(mains=True),
        "gauge": FlashOptions(battery="li-ion:35"),
        "sensors": FlashOptions(
            sensors=(
                "dht22:4",
                "soil=ds18b20:5",
                "air,pressure,damp=bme280:21,22,0x77",
                "light=adc:34,100,-50",
            )
        ),
        "gateway": FlashOptions(gateway=True),
        "mqtt": FlashOptions(gateway=True, channel=6, mqtt=f"mqtt://ann@127.0.0.1:{broker_port}", **login),
        "sx1262": _make_lora_options("sx1262"),
        "sx1276": _make_lora_options("sx1276"),
        "sf9": _make_lora_options("sx1276", 9),
        "sf12": _make_lora_options("sx1262", 12),
    }


def _encode_settings(broker_port):
    settings = {
        name: make_settings(options, 1, "esp32c3" if name == "c3" else "esp32")
        for name, options in _make_board_options(broker_port).items()
    }
    return json.dumps(settings).encode()


@pytest.fixture(scope="session")
def interpreter(request):
    """The 32-bit MicroPython if it is installed, otherwise the 64-bit one."""
    try:
        return find_micropython32()
    except InputError:
        return request.getfixturevalue("micropython")


@pytest.mark.parametrize(("module", "check"), CHECKS)
def test_under_micropython(interpreter, tmp_path, module, check):
    with socket.socket() as reserved:  # Bound but not listening, so the check alone can take the port.
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        file = tmp_path / "settings.json"
        file.write_bytes(_encode_settings(reserved.getsockname()[1]))
        result = subprocess.run(
            [interpreter, HERE.parents[1] / "testing/standins" / "rig.py", module, check, file],
            cwd=HERE.parent.parent,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
    assert result.stdout.endswith("passed\n"), result.stdout + result.stderr


@pytest.mark.chip
@pytest.mark.parametrize(("module", "check"), [entry for entry in CHECKS if _NEEDS_SOCKETS.isdisjoint(entry)])
def test_on_chip(module, check):
    output = run_check(module, check, _encode_settings(1883)).output
    assert output.endswith("passed\n"), output
