"""`motewise doctor --calibrate`."""

import json
import re
import shutil
from contextlib import closing
from dataclasses import replace

import pytest

from controller.network.radios import RADIOS
from controller.network.reading import parse_radio
from hil.flashing.calibration import Calibration, SleepMeasurement, format_profile
from hil.flashing.connection import Connection
from hil.processes.board import ProcessBoard
from hil.processes.medium import UdpMedium
from motewise.reports.calibration import format_calibration

SLOW_BOOT = b"import time\ntime.sleep_ms(400)\n"
SLOW_RADIO = """
import time
from node_agent.radios import udp

class Driver(udp.Driver):
    def start(self, afresh):
        time.sleep_ms(60)
        super().start(afresh)

    def send(self, frame):
        time.sleep_ms(25 if frame else 0)
        super().send(frame)
"""


def _install_slow_radio(board, medium, address):
    with Connection(board.port) as repl:
        settings = json.loads(repl.read("/motewise/settings.json"))
        settings["address"] = address
        settings["radio"] |= {"module": "slow", "port": int(medium.get_endpoint(address).partition(":")[2])}
        repl.write("/motewise/settings.json", json.dumps(settings).encode())
        repl.write("/motewise/lib/node_agent/slow.py", SLOW_RADIO.encode())
        repl.write("/boot.py", SLOW_BOOT)


def test_injected_delays_and_drift_are_measured(motewise, micropython, flashed_image, mote, tmp_path):
    shutil.copy(flashed_image, tmp_path / "peer.img")
    with (
        closing(UdpMedium([1, 2])) as medium,
        closing(ProcessBoard(micropython, tmp_path / "peer.img")) as peer,
    ):
        medium.set_loss(1, 2, 0.2)
        medium.set_loss(2, 1, 0)
        _install_slow_radio(mote, medium, 1)
        _install_slow_radio(peer, medium, 2)
        mote.drift_ppm = -50_000
        result = motewise("doctor", "--calibrate", "--port", mote.port, "--peer", peer.port, "--sleep-s", 2)
        assert result.returncode == 0, result.stderr
        assert "mote 2 is running" in peer.get_log().rpartition("rst:")[2]
    assert "mote 1 is running" in mote.get_log().rpartition("rst:")[2] and mote.wake_count == 1

    lines = {line[:12].strip(): line[12:] for line in result.stdout.splitlines()}
    first = {
        name: float(re.search(r"[-+]?[\d.]+", text)[0]) for name, text in lines.items() if name != "warning"
    }
    # A busy host only adds to a time. Each `sleep_ms` counts whole ticks, and so may end 1 ms early.
    assert 48 <= first["round trip"] < 100 and 59 <= first["light wake"] < 120
    assert 399 <= first["deep wake"] < 3000
    assert first["drift"] == pytest.approx(-52_632, abs=5000)  # 1 - 1 / 0.95 of the requested sleep time.
    assert 15 <= int(re.search(r"(\d+) of 30 pings", lines["round trip"])[1]) < 30
    profile = parse_radio(json.loads(lines["profile"]))
    assert profile.turnaround_ms >= 22 and profile.boot_ms >= 399 and profile.drift_ppm > 70_000


def test_profile_is_derived_from_measurements():
    sleep = SleepMeasurement(wake_ms=40, boot_ms=1499.2, drift_ppm=-2700, drift_error_ppm=100)
    measured = Calibration(
        replace(RADIOS["esp32-c3"], boot_ms=1000, boot_j=0.165), 4, [20] * 8 + [25, 90], 10, sleep
    )
    assert json.loads(format_profile(measured.derive_profile())) == {
        "like": "esp32-c3",
        "turnaround_ms": 12,  # Half of 25 ms, less 0.92 ms of airtime.
        "wake_j": 0.01108,
        "drift_ppm": 4200,
        "boot_ms": 1500,
        "boot_j": 0.2475,
    }


def test_no_echoes_keeps_turnaround_and_prints_c3_hint():
    measured = Calibration(RADIOS["esp32-c3"], 1, [], 30, None)
    assert measured.derive_profile() == RADIOS["esp32-c3"]
    assert replace(measured, handling_ms=7.2).derive_profile().turnaround_ms == 15
    assert "--power-dbm 8.5" in "".join(format_calibration(measured))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--peer", "other"], "are for --calibrate"),
        (["--calibrate", "--sleep-s", "nan"], "must be from 1 to 500"),
        (["--calibrate", "--peer", "./port"], "a second board"),
    ],
)
def test_invalid_option_is_reported(motewise, tmp_path, options, message):
    result = motewise("doctor", "--port", "port", *options, cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr
