"""The compiled updater, selector and main.py under real MicroPython, on littlefs."""

import json
import os
import subprocess
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from pathlib import Path

import pytest

from controller.updates.package import Image
from controller.updates.session import UpdateState
from hil.flashing import image
from hil.flashing.inspection import MAIN
from hil.flashing.settings import FlashOptions, make_settings
from testing.update_motes import (
    IMAGE,
    NEW_SETTINGS,
    SETTINGS,
    TRIAL_S,
    build_package_data,
    make_flash_contents,
    run_until,
    start_transfer,
    update_over_lossy_channel,
)

POWER_ON, RESET, WATCHDOG = 1, 2, 3
RESUME_EVERY = int(os.environ.get("MOTEWISE_RESUME_EVERY", 12))
"""Every cut is booted, but resuming is slow, so only every n-th is resumed. Set it to 1 for all."""


@cache
def _build_library(name):
    """Return the updater's files, and a boot.py that reports the image `name` to the board."""
    files = image.build_image(make_settings(FlashOptions(), 5, "esp32"))
    library = {
        path.removeprefix(image.LIBRARY + "/").replace("/boot.", "/real_boot."): content
        for path, content in files.items()
        if "/update" in path or path.endswith("/boot.mpy")
    }
    boot = "from node_agent.real_boot import *\n"  # The updater imports its codec from the boot file.
    boot += f"import machine\ndef main(watch=None):\n machine.on_running({name!r}, watch)\n"
    extra = {f"node_agent/{name}/own.mpy": sha256(name.encode()).digest() * 10 + os.urandom(600)}
    return library | extra | {"node_agent/boot.py": boot.encode()}


def _make_image(library):
    return Image(3, 6, library, IMAGE.settings)


def _get_expected(name, settings):
    return [name, {path: sha256(data).hexdigest() for path, data in _build_library(name).items()}, settings]


class BoardProxy:
    def __init__(self, process):
        self._process = process

    def __call__(self, *command):
        print(json.dumps(command), file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        assert line and not line.startswith("Traceback"), line + self._process.stdout.read()
        return json.loads(line)

    def handle_request(self, payload):
        return self.handle_requests([payload])

    def handle_requests(self, requests):
        reply = self("handle_requests", [request.hex() for request in requests])
        return reply and bytes.fromhex(reply)


@contextmanager
def _start_board(interpreter):
    files = {
        f"/motewise/{name}": data for name, data in make_flash_contents(_build_library("old")).items()
    } | {"/main.py": MAIN}
    command = [interpreter, "-X", "heapsize=16M", Path(__file__).parents[2] / "testing/update_board.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            print(json.dumps({path: data.hex() for path, data in files.items()}), file=process.stdin)
            board = BoardProxy(process)
            assert board("boot", POWER_ON)[0] == "old"
            yield board
        finally:
            process.kill()


@pytest.fixture
def board(micropython):
    with _start_board(micropython) as running:
        yield running


def _start_trial(board):
    return run_until(
        UpdateState.ON_TRIAL,
        start_transfer(build_package_data(board, _make_image(_build_library("new"))), board),
        board,
    )


@pytest.mark.parametrize("interpreter", ["micropython", "micropython32"])
def test_update_completes_over_lossy_channel(interpreter, request):
    with _start_board(request.getfixturevalue(interpreter)) as board:
        assert (
            update_over_lossy_channel(board, _make_image(_build_library("new")), 1, 0.3).state
            is UpdateState.DONE
        )
        assert board("stay_awake", 2 * TRIAL_S) == "new"
        assert board("boot", WATCHDOG) == ["new", ["node_agent", "node_agent.boot", "node_agent.real_boot"]]
        assert board("get_installed") == _get_expected("new", NEW_SETTINGS)


@pytest.mark.parametrize("command", ["stay_awake", "sleep_deeply"])
def test_unconfirmed_image_rolls_back_at_deadline(board, command):
    session = _start_trial(board)
    assert [board(command, TRIAL_S // 2 - 1) for _ in range(3)] == ["new", "new", "old"]
    assert "not confirmed" in run_until(UpdateState.ROLLED_BACK, session, board).reason


@pytest.mark.parametrize(("cause", "message"), [(RESET, "crashed"), (WATCHDOG, "hung")])
def test_crash_or_hang_rolls_back(board, cause, message):
    session = _start_trial(board)
    assert board("boot", cause)[0] == "old"
    assert message in run_until(UpdateState.ROLLED_BACK, session, board).reason


def test_rollback_needs_no_file_of_new_image(board):
    corrupt = dict.fromkeys(_build_library("old"), b"wrecked") | {
        "node_agent/boot.py": b"import node_agent.real_boot"
    }
    session = run_until(
        UpdateState.ROLLED_BACK, start_transfer(build_package_data(board, _make_image(corrupt)), board), board
    )
    assert "incompatible .mpy file" in session.reason
    assert board("get_installed") == _get_expected("old", SETTINGS)


def _drop_first_chunk(session, board):
    """Drop the first chunk, so that the following ones are buffered behind a gap."""
    session.on_reply(board.handle_requests(session.build_burst(150, 4)[1:]))


def test_burst_costs_about_one_erase(board):
    library = _build_library("new") | {"node_agent/large.mpy": os.urandom(30_000)}
    session = start_transfer(build_package_data(board, _make_image(library)), board)
    erase_counts = []
    for group_size in (1, 16):
        initial_count, initial_bytes = board("get_erase_count"), session.progress[0]
        for chunk_count in (16,) * 6 + (4,):
            burst = session.build_burst(150, chunk_count)
            for index in range(0, chunk_count, group_size):
                reply = board.handle_requests(burst[index : index + group_size])
            session.on_reply(reply)
        assert session.progress[0] - initial_bytes == 100 * 140  # A request's header has 10 bytes.
        erase_counts.append(board("get_erase_count") - initial_count)
    print("erases per 100 chunks, written singly and by burst:", erase_counts)
    # One for each of the 7 bursts, 4 for the new blocks of 14,000 bytes, and 2 for the directory.
    assert erase_counts[0] >= 100 and erase_counts[1] <= 13


def test_update_is_atomic_under_power_cuts(board):
    board("record_cuts")
    session = start_transfer(build_package_data(board, _make_image(_build_library("new"))), board)
    _drop_first_chunk(session, board)
    run_until(UpdateState.DONE, session, board)
    cuts, booted, resumed = board("replay_cuts", RESUME_EVERY)
    print(cuts, "cuts")
    assert cuts > 200
    assert booted == [_get_expected("old", SETTINGS), _get_expected("new", NEW_SETTINGS)]
    assert resumed == [_get_expected("new", NEW_SETTINGS)]


def test_rollback_is_atomic_under_power_cuts(board):
    _start_trial(board)
    board("record_cuts")
    board("boot", WATCHDOG)
    cuts, booted, resumed = board("replay_cuts", 1)
    print(cuts, "cuts")
    assert cuts > 5
    assert booted == [_get_expected("new", NEW_SETTINGS), _get_expected("old", SETTINGS)]
    assert resumed == [_get_expected("old", SETTINGS)]
