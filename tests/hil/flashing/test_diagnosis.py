"""`motewise doctor` on real MicroPython processes."""

import json
from pathlib import Path

import pytest

from hil.flashing.connection import Connection
from hil.flashing.diagnosis import run_checks
from hil.flashing.image import build_image

STATION = """
import sys
class Station:
    STA_IF = PM_NONE = 0
    WLAN = lambda self, interface: self
    active = lambda self: True
    isconnected = lambda self: True
    config = lambda self, name: %r[name]
sys.modules['network'] = Station()
"""


def _get_problems(board, key):
    return [text for severity, text in run_checks(board.port, key) if severity == "problem"]


def test_healthy_board_passes_and_restarts(motewise, mote, job, tmp_path):
    (tmp_path / "motewise.key").write_text(job.key.hex())
    result = motewise("doctor", "--port", mote.port, cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert "it is mote 5" in result.stdout and "this network's key" in result.stdout
    assert "mote 5 is running" in mote.get_log().partition("motewise: stopped")[2]


def test_missing_port_is_reported(motewise, tmp_path):
    result = motewise("doctor", "--port", tmp_path / "unplugged", cwd=tmp_path)
    assert result.returncode == 1 and "problem  there is no such port" in result.stdout


def test_blank_board_is_reported_as_not_installed(blank_board):
    [problem] = _get_problems(blank_board, None)
    assert "not installed" in problem


def test_wrong_key_corrupt_file_and_crashes_are_reported(mote):
    with Connection(mote.port) as repl:
        repl.write("/motewise/lib/node_agent/radios/udp.mpy", b"M\x05")
        repl.write("/motewise/state/crashes", b"\1\1MemoryError: \x1b[2Jallocation failed")
    files, key, crashes, start = _get_problems(mote, bytes(32))
    assert "udp.mpy" in files and "another network's key" in key
    assert crashes == "consecutive crashes: 1; the last: MemoryError: [2Jallocation failed"
    assert "crashes at start with ValueError: incompatible .mpy" in start


@pytest.mark.parametrize(
    ("station", "expected"),
    [
        ({"pm": 1, "channel": 6}, ["Wi-Fi power saving is on"]),
        ({"pm": 0, "channel": 11}, ["Wi-Fi is on channel 11 and the motes are on 6"]),
        ({"pm": 0, "channel": 6}, []),
    ],
)
def test_wifi_power_save_and_channel_mismatch_are_reported(mote, job, station, expected):
    with Connection(mote.port) as repl:
        settings = json.loads(repl.read("/motewise/settings.json"))
        settings["radio"]["channel"] = 6
        repl.write("/motewise/settings.json", json.dumps(settings).encode())
        repl.run(STATION % station)
    assert [text.split(",")[0].split(";")[0] for text in _get_problems(mote, job.key)] == expected


def test_wifi_association_failure_is_reported(mote, job):
    with Connection(mote.port) as repl:
        settings = json.loads(repl.read("/motewise/settings.json"))
        settings["wifi"] = {"module": "radios.wifi", "ssid": "site", "password": "wrong"}
        repl.write("/motewise/settings.json", json.dumps(settings).encode())
        for path, data in build_image(settings).items():
            if path.endswith("wifi.mpy"):
                repl.write(path, data)
        repl.write(
            "/lib/network.py", (Path(__file__).parents[3] / "testing/standins" / "network.py").read_bytes()
        )
        repl.write(
            "/boot.py", b"import machine\nmachine.radios_on = set()\nmachine.require = lambda *_: None"
        )
    mote.reset()
    mote.wait_for_log("mote 5 is running", after=len(mote.get_log()))
    with Connection(mote.port) as repl:
        repl.run("import time\ntime.sleep_ms = abs")
    [problem] = _get_problems(mote, job.key)
    assert "has not joined 'site'" in problem


def test_sensor_without_reading_is_reported(mote, job):
    with Connection(mote.port) as repl:
        settings = json.loads(repl.read("/motewise/settings.json"))
        settings["sensors"] = [{"module": "probe", "names": ["soil", "air"], "arguments": []}]
        repl.write("/motewise/settings.json", json.dumps(settings).encode())
        repl.write(
            "/motewise/lib/node_agent/probe.py", b"def attach(to, names): to.add_sensor('air', lambda: 21.5)"
        )
    findings = list(run_checks(mote.port, job.key))
    assert ("ok", "air reads 21.5") in findings
    assert ("problem", "soil gives no plausible reading; check its wiring and its pin") in findings
