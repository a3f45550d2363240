"""This release's update image: how it is built for a mote, and applied by a flashed board."""

import json
from contextlib import closing
from dataclasses import asdict
from hashlib import sha256

import pytest

from controller.errors import InputError
from controller.network.radios import RADIOS
from controller.updates.session import UpdateState
from controller.updates.signing_key import encode_public_key, read_signing_key
from hil.flashing import image
from hil.flashing.connection import Connection
from hil.flashing.install import FlashJob, flash_board
from hil.flashing.release import ChangeSet, build_mote_package, ensure_public_key
from hil.flashing.settings import FlashOptions, make_settings
from hil.processes.board import ProcessBoard
from hil.processes.medium import UdpMedium
from node_agent.settings import FIRMWARE
from protocol.update import EXTENSION
from testing.released_samples import read_board_files
from testing.update_motes import (
    TRIAL_S,
    UpdatableMote,
    get_signing_key,
    make_flash_contents,
    run_until,
    survey_mote,
)

WIRED = FlashOptions(sensors=("dht22:4", "soil=adc:34,0.1"), battery="li-ion:35", extension=True)
EXISTING_EXTENSION = b"the owner's"


def _get_flashed_state(options, extension):
    settings = json.loads(json.dumps(make_settings(options, 5, "esp32")))
    library = {
        path.removeprefix(image.LIBRARY + "/"): data for path, data in image.build_image(settings).items()
    }
    return library | ({EXTENSION: extension} if extension else {}), settings


def _make_mote(options=WIRED, extension=EXISTING_EXTENSION, **overrides):
    library, settings = _get_flashed_state(options, extension)
    return UpdatableMote(make_flash_contents(library, settings | overrides), FIRMWARE)


@pytest.mark.parametrize(
    ("changes", "options", "extension"),
    [
        (
            ChangeSet(("bme280:21,22",)),
            FlashOptions(sensors=("bme280:21,22",), battery="li-ion:35", extension=True),
            EXISTING_EXTENSION,
        ),
        (ChangeSet((), "", b""), FlashOptions(), None),
        (ChangeSet(extension=b"another"), WIRED, b"another"),
    ],
)
def test_update_result_equals_fresh_flash(changes, options, extension):
    mote = _make_mote()
    session = survey_mote(mote)
    session.offer_package(build_mote_package(session.inventory, changes, get_signing_key(), TRIAL_S).data)
    run_until(UpdateState.DONE, session, mote)
    assert mote.read_installed() == _get_flashed_state(options, extension)
    assert build_mote_package(survey_mote(mote).inventory, changes, get_signing_key(), TRIAL_S) is None


def test_single_precision_rounding_is_not_a_change():
    sensors = make_settings(WIRED, 5, "esp32")["sensors"]
    sensors[1]["arguments"][1] = 0.100000001
    inventory = survey_mote(_make_mote(sensors=sensors)).inventory
    assert build_mote_package(inventory, ChangeSet(WIRED.sensors), get_signing_key(), TRIAL_S) is None
    assert build_mote_package(
        inventory, ChangeSet(("dht22:4", "soil=adc:34,0.1001")), get_signing_key(), TRIAL_S
    )


@pytest.mark.parametrize(
    ("mote", "changes", "message"),
    [
        ({}, ChangeSet(("dht22:35",)), "GPIO 35 is assigned twice"),
        ({}, ChangeSet(("adc:4",)), "cannot measure a voltage"),
        ({"mains": True}, ChangeSet(battery="nimh:35"), "--mains"),
        ({"extension": None}, ChangeSet(), "extension is missing"),
        ({"version": 9}, ChangeSet(), "not of version"),
        ({"radio": 3}, ChangeSet(), "damaged"),
    ],
)
def test_incompatible_changes_are_rejected(mote, changes, message):
    with pytest.raises(InputError, match=message):
        build_mote_package(survey_mote(_make_mote(**mote)).inventory, changes, get_signing_key(), TRIAL_S)


def test_signing_key_failure_only_warns(tmp_path):
    notices = []
    (tmp_path / "file").touch()
    assert ensure_public_key(tmp_path / "file" / "motewise.key", notices.append) == b""
    assert "will refuse updates" in notices[0]


class _ReplUpdater:
    """Passes datagrams to the board's updater over its serial port."""

    def __init__(self, repl):
        self._repl = repl
        repl.run(
            f"import sys\nsys.path.insert(0,{image.LIBRARY!r})\n"
            "from node_agent.update.flash import Flash\nfrom node_agent.update.updater import Updater\n"
            f"u=Updater(Flash(),{FIRMWARE},6)\n"
            # The released firmware's method is `obey`.
            "handle_request=getattr(u,'obey',lambda payload:u.handle_requests([payload]))"
        )

    def handle_request(self, payload):
        return self._repl.evaluate(f"handle_request({payload!r})")


def _get_rollback_reason(board, key, file, setup, trial_s):
    """Install an extension whose `setup` has this body, and return why the board rolled back."""
    file.write_text(f"def setup(mote):\n    print('mine runs')\n    {setup}\n")
    with Connection(board.port) as repl:
        mote = _ReplUpdater(repl)
        session = survey_mote(mote)
        changes = ChangeSet(extension=image.compile_extension(file))
        session.offer_package(build_mote_package(session.inventory, changes, key, trial_s).data)
        run_until(UpdateState.ON_TRIAL, session, mote)
    offset = len(board.get_log())
    board.reset()
    for message in ("mine runs", "rst:", "mote 5 is running"):
        board.wait_for_log(message, after=offset)
        offset = board.get_log().index(message, offset) + 1
    assert "mine runs" not in board.get_log()[offset:]
    with Connection(board.port) as repl:
        return run_until(UpdateState.ROLLED_BACK, session, _ReplUpdater(repl)).reason


def test_flashed_board_gets_key_and_rolls_back_extensions(micropython, motewise, tmp_path):
    (tmp_path / "motewise.key").write_text(bytes(32).hex())
    with (
        closing(UdpMedium([5])) as medium,
        closing(ProcessBoard(micropython, tmp_path / "board.img")) as board,
    ):
        flash_board(
            board.port, 5, FlashJob(FlashOptions(radio="udp", udp=medium.get_endpoint(5)), bytes(32)), print
        )
        assert (
            "Created a signing key"
            in motewise("flash", "--update", "--port", board.port, cwd=tmp_path).stderr
        )
        key, file = read_signing_key(tmp_path / "motewise.signing.key"), tmp_path / "mine.py"
        assert "reset: ZeroDivisionError" in _get_rollback_reason(board, key, file, "1/0", TRIAL_S)
        assert "not confirmed in time" in _get_rollback_reason(board, key, file, "pass", 1)


def _install_update(board, changes):
    """Send this release with `changes` through the board's own updater, and reset the board."""
    with Connection(board.port) as repl:
        repl.soft_reset()
        updater = _ReplUpdater(repl)
        session = survey_mote(updater)
        session.offer_package(build_mote_package(session.inventory, changes, get_signing_key(), TRIAL_S).data)
        run_until(UpdateState.ON_TRIAL, session, updater)
    offset = len(board.get_log())
    board.reset()
    board.wait_for_log("mote 5 is running", after=offset)
    return session


def _hash_contents(files):
    return {path: sha256(data).digest() for path, data in files.items() if path.startswith(image.LIBRARY)}


def test_released_firmware_rolls_back_then_takes_this_firmware(blank_board, job, tmp_path):
    """`released/mote_2.tar.xz` has the files that the last release flashes for mote 5, with an override."""
    old_files = read_board_files("mote", job.options.udp)
    settings = json.loads(old_files["/motewise/settings.json"])
    old_files["/motewise/update.pub"] = encode_public_key(get_signing_key())
    with Connection(blank_board.port) as repl:
        for path, data in old_files.items():
            repl.write(path, data)
        repl.make_directories("/motewise/state/")

    (tmp_path / "mine.py").write_text("def setup(mote):\n    1/0\n")
    session = _install_update(blank_board, ChangeSet(extension=image.compile_extension(tmp_path / "mine.py")))
    with Connection(blank_board.port) as repl:
        assert "ZeroDivisionError" in run_until(UpdateState.ROLLED_BACK, session, _ReplUpdater(repl)).reason
        assert repl.hash_files(image.LIBRARY) == _hash_contents(old_files)

    for _ in range(2):  # Only the new firmware reports its profile, which the second update refreshes.
        session = _install_update(blank_board, ChangeSet())
        with Connection(blank_board.port) as repl:
            run_until(UpdateState.DONE, session, _ReplUpdater(repl))
            assert repl.hash_files(image.LIBRARY) == _hash_contents(image.build_image(settings))
            profile = json.loads(repl.read("/motewise/settings.json"))["profile"]
    assert profile == pytest.approx(asdict(RADIOS["esp32"]) | {"turnaround_ms": 12})
