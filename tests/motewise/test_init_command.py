"""`motewise init`: the settings, the key and the systemd unit."""

import re
import shlex
import signal
import socket
import stat
import subprocess
from configparser import ConfigParser
from pathlib import Path

import pytest

from controller.daemon.config import read_config
from controller.errors import InputError
from hil.flashing import ports
from motewise.commands import init
from testing.daemon import FAST_QUERY, request_http, run_cli, wait_until


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ports, "find_boards", dict)
    return tmp_path


def test_init_writes_valid_settings_and_keeps_existing_files(directory):
    assert "no board is plugged in" in run_cli("init", directory).stderr
    key = (directory / "motewise.key").read_text()
    assert run_cli("init", directory).stdout.count("Kept") == 3
    assert read_config(directory / "motewise.toml").settings == read_config(None).settings
    run_cli("init", "--serial", 'COM"3\\', "--mqtt", "mqtt://localhost:1884")
    file = read_config(directory / "motewise.toml").file
    assert (file.serial, file.mqtt.url) == (['COM"3\\'], "mqtt://localhost:1884")
    with pytest.raises(InputError, match="set serial there"):
        run_cli("init", "--serial", "COM4")
    assert (directory / "motewise.key").read_text() == key
    assert stat.S_IMODE((directory / "motewise.toml").stat().st_mode) == 0o600


def test_init_selects_single_board_by_persistent_path(directory, monkeypatch):
    (directory / "ttyUSB0").touch()
    (directory / "by-id").mkdir()
    (directory / "by-id" / "usb-CP2102").symlink_to("../ttyUSB0")
    monkeypatch.setattr(init, "BY_ID", directory / "by-id")
    monkeypatch.setattr(ports, "find_boards", lambda: {"ttyUSB0": "WCH", "ttyUSB1": "FTDI"})
    assert "ttyUSB1 (FTDI)" in run_cli("init").stderr and read_config(Path("motewise.toml")).file.serial == []
    monkeypatch.setattr(ports, "find_boards", lambda: {"ttyUSB0": "WCH"})
    run_cli("init")
    assert read_config(Path("motewise.toml")).file.serial == [str(directory / "by-id" / "usb-CP2102")]


def test_systemd_unit_command_runs_and_reloads(directory):
    """Start the command as systemd would: from another directory, with only the unit's arguments."""
    run_cli("init", "--serial", directory / "unplugged")
    unit, settings, log = ConfigParser(interpolation=None), directory / "motewise.toml", directory / "log"
    unit.read("motewise.service")
    assert "RestartPreventExitStatus" not in unit["Service"] and unit["Unit"]["StartLimitIntervalSec"] == "0"
    settings.write_bytes(settings.read_bytes().replace(b"8642", b"0").replace("°".encode(), b"\xb0"))
    argv = shlex.split(unit["Service"]["ExecStart"])
    with (
        log.open("w") as errors,
        subprocess.Popen(argv, cwd="/", stdout=subprocess.PIPE, stderr=errors, text=True) as process,
        socket.create_server(("127.0.0.1", 0)) as busy,
    ):

        def reload_settings(text, expected):
            settings.write_text(text)
            count = log.read_text().count(expected)
            process.send_signal(signal.SIGHUP)
            wait_until(lambda: log.read_text().count(expected) > count)

        try:
            url = process.stdout.readline().split()[-1]
            assert "Windows-1252" in log.read_text()
            sql = "SELECT MAX(light) FROM sensors SAMPLE PERIOD 1s"
            request_http(f"{url}/api/v1/queries", "POST", {"sql": sql})
            warning = r"(?m)^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[-+]\d{4} WARNING .*unplugged"
            wait_until(lambda: re.search(warning, log.read_text()))
            valid = settings.read_text("cp1252").replace("# units", "units").replace("# sensors", "sensors")
            reload_settings(valid, "INFO settings reloaded")
            assert request_http(f"{url}/api/v1/queries/1")[1]["fields"][0]["unit"] == "lx"
            # The reloaded `sensors` list lacks `bit`.
            assert request_http(f"{url}/api/v1/queries", "POST", {"sql": FAST_QUERY})[0] == 400
            reload_settings(valid + "retension = 1", "ERROR reload failed")
            assert request_http(f"{url}/api/v1/status")[0] == 200
            reload_settings(valid.replace("port = 0", f"port = {busy.getsockname()[1]}"), "cannot listen")
            url = process.stdout.readline().split()[-1]
            assert request_http(f"{url}/api/v1/status")[1]["queries_active"] == 1
            reload_settings(valid.replace("unplugged", "another"), "another: ")
        finally:
            process.terminate()
    assert process.returncode == 0
