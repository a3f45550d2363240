"""`motewise update` on a daemon whose emulated motes sleep, three hops deep."""

import json

import pytest

from controller.errors import InputError
from controller.updates.inventory import Inventory
from controller.updates.signing_key import create_signing_key, read_signing_key
from hil.benches.emulated import build_firmware_files
from hil.flashing.image import compile_extension
from motewise.update_campaign import UpdateCampaign
from testing.daemon import request_http, run_cli, wait_until
from testing.lockstep import run_lockstep_daemon
from testing.testbeds import make_mesh


@pytest.fixture
def site(tmp_path):
    create_signing_key(key_file := tmp_path / "signing.key")
    with run_lockstep_daemon(
        make_mesh(((1, 2), (2, 3), (3, 4)), 0.9, radio="esp32-c3"), speed=2000
    ) as daemon:
        world = daemon.service.loop.transports[0].world
        for mote in (3, 4):
            world.get_board(mote).files.contents |= build_firmware_files(mote, read_signing_key(key_file))
        query = daemon.service.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 30s")
        wait_until(lambda: daemon.service.get_results(query.id, None, 1))
        yield daemon, world, ("update", "--signing-key", key_file, "--url", daemon.url)


def test_sleeping_motes_are_updated_while_query_runs(site, tmp_path):
    daemon, world, update = site
    (file := tmp_path / "own.py").write_text("def setup(mote):\n    mote.add_sensor('one', lambda: 1)\n")
    files, agent = world.get_board(4).files.contents, "lib/node_agent/core/agent.mpy"
    expected, files[agent] = files[agent], b"of an earlier build"
    output = run_cli(*update, "--mote", 3, "--mote", 4, "--extension", file).stdout
    assert "mote 3: done" in output and "mote 4: done" in output and "days of its battery" in output
    assert (files[agent], files["lib/node_agent/extension.mpy"]) == (expected, compile_extension(file))
    assert run_cli(*update, "--mote", 4).stdout.endswith("mote 4: up to date\n")
    answers = daemon.service.get_results(1, -1, 10_000)
    assert sum(answer.rows[0][0] for answer in answers) > 0.9 * 3 * len(answers)


def test_profile_omitted_by_earlier_firmware_is_refreshed_in_second_update(site, monkeypatch):
    _, world, update = site
    files = world.get_board(3).files.contents
    settings = json.loads(files["settings.json"])
    files["settings.json"] = json.dumps(settings | {"profile": settings["profile"] | {"boot_ms": 7}}).encode()
    files["lib/node_agent/core/agent.mpy"] = b"of an earlier build"
    decode = Inventory.decode

    def decode_as_earlier_release(data):
        inventory = decode(data)
        if not inventory.serial:
            del inventory.settings["profile"]
        return inventory

    monkeypatch.setattr(Inventory, "decode", decode_as_earlier_release)
    assert run_cli(*update, "--mote", 3).stdout.count("mote 3: done") == 2
    assert json.loads(files["settings.json"]) == settings


def test_invalid_input_is_reported(site):
    daemon, _, update = site
    for arguments, cause in ((("--mote", 9), "unknown mote"), (("--sensor", "dht99:4"), "dht99")):
        with pytest.raises(InputError, match=cause):
            run_cli(*update, *arguments)
    for body, cause in (
        ({"offset": 0, "data": "?"}, "base64"),
        ({"offset": 5, "data": ""}, "expected 0, not 5"),
    ):
        assert (
            cause in request_http(f"{daemon.url}/api/v1/updates/4", "PUT", body | {"last": True})[1]["error"]
        )
    request_http(f"{daemon.url}/api/v1/updates/2", "POST", {})
    wait_until(lambda: "no key" in request_http(f"{daemon.url}/api/v1/updates")[1][0]["reason"])


def test_new_run_replaces_package_of_interrupted_run(site, tmp_path, monkeypatch):
    _, world, update = site
    wrong, right = tmp_path / "wrong.py", tmp_path / "right.py"
    for file in (wrong, right):
        file.write_text(f"def setup(mote):\n    mote.add_sensor('{file.stem}', lambda: 1)\n")

    def run_interrupted(*arguments):
        upload = UpdateCampaign._upload_package
        with monkeypatch.context() as patch, pytest.raises(InputError, match="interrupted"):
            patch.setattr(UpdateCampaign, "_upload_package", lambda *args: upload(*args) or raise_interrupt())
            run_cli(*update, *arguments)

    def raise_interrupt():
        raise InputError("interrupted")

    run_interrupted("--mote", 3, "--extension", wrong)
    run_cli(*update, "--mote", 3, "--extension", right)
    files = world.get_board(3).files.contents
    assert files["lib/node_agent/extension.mpy"] == compile_extension(right)
    run_interrupted("--mote", 3, "--extension", "")
    assert run_cli(*update, "--cancel").stdout == "mote 3: cancelled\n"
    with pytest.raises(InputError, match="no update of mote 3"):
        run_cli(*update, "--cancel", "--mote", 3)
