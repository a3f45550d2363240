"""micropython-lib's SX1262 driver unmasks the modem's interrupts only if it is given `dio1`."""

from types import SimpleNamespace

import pytest

from controller.errors import InputError
from hil.flashing.install import FlashJob, _get_updated_settings
from hil.flashing.release import ChangeSet, build_update_image
from hil.flashing.settings import FlashOptions, make_settings

PINS = "sck=9,mosi=10,miso=11,cs=8,busy=13"


def _make_settings(pins):
    return make_settings(FlashOptions(radio="sx1262", frequency_mhz=868.1, lora_pins=pins), 1, "esp32s3")


def test_flash_requires_dio1():
    with pytest.raises(InputError, match="busy=PIN,dio1=PIN"):
        _make_settings(PINS)


def test_updates_reject_board_flashed_without_dio1():
    board = SimpleNamespace(settings=_make_settings(PINS + ",dio1=14"), read=lambda path: bytes(32))
    del board.settings["radio"]["pins"]["dio1"]
    with pytest.raises(InputError, match=r"without dio1.*--lora-pins"):
        build_update_image(board, ChangeSet())
    with pytest.raises(InputError, match=r"without dio1.*--lora-pins"):
        _get_updated_settings(board, board, FlashJob(FlashOptions(), bytes(32), update=True))
