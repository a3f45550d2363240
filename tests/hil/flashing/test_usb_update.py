"""`motewise flash --update` on boards that release 1 flashed.

`released/mote_1.img.xz` is the littlefs image of a process board that release 1 flashed as mote 7, with a
sensor, a gauge, an extension and a custom profile. `released/settings_1.json` has more release 1 settings.
"""

import json
import lzma
from contextlib import closing
from dataclasses import asdict, replace

import pytest
from mpremote.transport_serial import SerialTransport

from controller.network.radios import RADIOS
from hil.flashing import image
from hil.flashing.connection import BoardError, Connection
from hil.flashing.diagnosis import run_checks
from hil.flashing.install import FlashJob, flash_board
from hil.flashing.migration import migrate_settings
from hil.flashing.profiles import refresh_profile
from hil.flashing.settings import FlashOptions, make_settings
from hil.processes.board import ProcessBoard
from testing.paths import RELEASED

UPDATE = FlashJob(FlashOptions(), b"", update=True)
LORA_PINS = "sck=9,mosi=10,miso=11,cs=8,busy=13,reset=12,dio1=14"
LOGIN = {"wifi": "site", "wifi_password": "secret", "mqtt": "mqtt://ann@127.0.0.1", "mqtt_password": "pass"}


@pytest.fixture
def old_mote(micropython, tmp_path):
    (tmp_path / "old.img").write_bytes(lzma.decompress((RELEASED / "mote_1.img.xz").read_bytes()))
    with closing(ProcessBoard(micropython, tmp_path / "old.img")) as board:
        board.wait_for_log("mote 7 is running")
        yield board


def _read_settings(repl):
    return json.loads(repl.read("/motewise/settings.json"))


def test_update_from_release_1_keeps_settings_and_replaces_firmware(motewise, old_mote, tmp_path):
    assert [text for severity, text in run_checks(old_mote.port, None) if severity == "problem"] == [
        "it has an earlier release of the firmware; run `motewise flash --update`"
    ]
    with Connection(old_mote.port) as repl:
        repl.write("/motewise/lib/protocol/retired.mpy", b"M")
        repl.write("/motewise/state/table", b"of protocol 1")
        before = _read_settings(repl)

    result = motewise("flash", "--update", "--port", old_mote.port, cwd=tmp_path)
    assert result.returncode == 0 and "mote 7 is running" in result.stdout, result.stderr
    assert not (tmp_path / "motewise.key").exists()
    assert "the extension runs" in old_mote.get_log().rpartition("rst:")[2]
    with Connection(old_mote.port) as repl:
        after = _read_settings(repl)
        assert repl.read("/motewise/key") == bytes(range(100, 132)) and not repl.read("/motewise/state/table")
        assert repl.hash_files(image.LIBRARY).keys() == {*image.build_image(after), image.EXTENSION_FILE}
    profile = before.pop("profile")
    overrides = {name: profile[name] for name in after["profile_overrides"]}
    assert overrides and after["profile"] == asdict(RADIOS[profile["name"]]) | overrides
    assert (before | {"version": 2}).items() < after.items()
    findings = list(run_checks(old_mote.port, bytes(range(100, 132))))
    assert {("ok", "soil reads 140"), ("ok", "voltage reads 3.8")} < set(findings)
    assert "problem" not in {severity for severity, _ in findings}


@pytest.mark.parametrize(
    ("name", "chip", "options"),
    [
        (
            "mote",
            "esp32",
            FlashOptions(
                channel=6, power_dbm=11, sensors=("dht22:4", "air,pressure=bme280:21,22"), battery="li-ion:35"
            ),
        ),
        ("mains", "esp32c3", FlashOptions(mains=True, sensors=("ds18b20:5",))),
        (
            "lora",
            "esp32s3",
            FlashOptions(radio="sx1262", frequency_mhz=868.1, lora_pins=LORA_PINS, tcxo_volts=1.8),
        ),
        ("gateway", "esp32", FlashOptions(gateway=True)),
        ("mqtt", "esp32", FlashOptions(gateway=True, **LOGIN)),
    ],
)
def test_migrated_settings_equal_fresh_settings(name, chip, options):
    old = json.loads((RELEASED / "settings_1.json").read_text())[name]
    fresh = make_settings(options, 1, chip)
    fresh["radio"].get("pins", {}).pop("dio1", None)  # The sample has none, and a migration adds no pin.
    assert refresh_profile(migrate_settings(old, chip)) == json.loads(json.dumps(fresh))


def test_update_keeps_state_and_replaces_profile(mote):
    with Connection(mote.port) as repl:
        repl.write("/motewise/state/mine", b"kept")
        repl.write("/motewise/lib.new/node_agent/boot.mpy", b"half of an update over the mesh")
    profile = {"like": "esp32", "turnaround_ms": 17}
    summary = flash_board(
        mote.port, None, replace(UPDATE, options=FlashOptions(profile=json.dumps(profile))), print
    )
    assert summary.startswith("mote 5 is running") and summary.endswith("; 1 files copied")
    with Connection(mote.port) as repl:
        assert repl.read("/motewise/state/mine") == b"kept" and _read_settings(repl)["sleeps"]
        assert not repl.hash_files("/motewise/lib.new")
        assert _read_settings(repl)["profile"] == asdict(RADIOS["esp32"]) | {"turnaround_ms": 17}


def test_log_survives_doctor_and_update_but_not_a_new_install(mote, job):
    directory = "/motewise/state/log"
    with Connection(mote.port) as repl:
        repl.write(f"{directory}/1767229200", b"\1" + bytes(1200))
        repl.write(f"{directory}/1767315600", b"\1" + bytes(32))
        digests = repl.hash_files(directory)
    expected = "ok", "its reading log has 1,234 bytes in flash, which are kept for backfill"
    assert expected in list(run_checks(mote.port, job.key))
    flash_board(mote.port, None, UPDATE, print)
    with Connection(mote.port) as repl:
        assert repl.hash_files(directory) == digests
    flash_board(mote.port, None, job, print)
    assert ("ok", "its reading log has nothing in flash") in list(run_checks(mote.port, job.key))


def test_rejected_update_leaves_board_unchanged(mote):
    with Connection(mote.port) as repl:
        settings = _read_settings(repl)
    for path, data, message in [
        ("settings.json", json.dumps(settings | {"extension": True}), "extension is missing"),
        ("key", "short", "key is missing or damaged"),
        ("settings.json", json.dumps(settings | {"version": 3}), "of a later release"),
        ("settings.json", json.dumps(settings).replace("0.792", '"n/a"'), "damaged"),
        ("settings.json", json.dumps(settings)[:-9], "damaged"),
    ]:
        with Connection(mote.port) as repl:
            repl.write(f"/motewise/{path}", data.encode())
            files = (
                repl.hash_files(image.LIBRARY),
                repl.read("/main.py"),
                repl.read("/motewise/settings.json"),
            )
        logged = len(mote.get_log())
        with pytest.raises(BoardError, match=message):
            flash_board(mote.port, None, UPDATE, print)
        mote.wait_for_log("rst:0x2", after=logged)
    with Connection(mote.port) as repl:
        assert files == (
            repl.hash_files(image.LIBRARY),
            repl.read("/main.py"),
            repl.read("/motewise/settings.json"),
        )


def test_interrupt_is_retried_after_timeout(mote, monkeypatch):
    timeouts, read_until = [b""], SerialTransport.read_until

    def time_out_once(self, *arguments, **kwargs):
        output = read_until(self, *arguments, **kwargs)
        return timeouts.pop() if timeouts and output.endswith(b"motewise") else output

    monkeypatch.setattr(SerialTransport, "read_until", time_out_once)
    with Connection(mote.port) as repl:
        assert repl.evaluate("6*7") == 42 and not timeouts
