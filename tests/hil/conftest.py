"""Boards for the flashing tests: blank, or a copy of an image that is flashed once per session."""

import shutil
from contextlib import closing

import pytest

from hil.flashing.install import FlashJob, flash_board
from hil.flashing.settings import FlashOptions
from hil.processes.board import ProcessBoard
from hil.processes.medium import UdpMedium


@pytest.fixture(scope="session", autouse=True)
def isolate_backups(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def job():
    with closing(UdpMedium([5])) as medium:
        yield FlashJob(FlashOptions(radio="udp", udp=medium.get_endpoint(5)), bytes(range(32)))


@pytest.fixture(scope="session")
def flashed_image(micropython, job, tmp_path_factory):
    image = tmp_path_factory.mktemp("flashed") / "board.img"
    with closing(ProcessBoard(micropython, image)) as board:
        flash_board(board.port, 5, job, print)
    return image


@pytest.fixture
def blank_board(micropython, tmp_path):
    with closing(ProcessBoard(micropython, tmp_path / "blank.img")) as board:
        yield board


@pytest.fixture
def mote(micropython, flashed_image, tmp_path):
    """Mote 5, running."""
    shutil.copy(flashed_image, tmp_path / "mote.img")
    with closing(ProcessBoard(micropython, tmp_path / "mote.img")) as board:
        board.wait_for_log("mote 5 is running")
        yield board
