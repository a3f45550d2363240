"""The boot cache follows the files on littlefs through updates, rollbacks and power cuts."""

from dataclasses import replace
from functools import cache

import pytest
from mpremote.romfs import VfsRomWriter

from controller.updates.package import Image
from hil.emulator.testbed import KEY
from hil.flashing import image
from hil.flashing.settings import FlashOptions, make_settings
from node_agent.settings import FIRMWARE, KEY_FILE
from protocol import update
from testing.chip.machine import ESP32_FREE_HEAP, ROMFS_BYTES, Chip
from testing.chip.scenarios import (
    OPTIONS,
    RELAY,
    RELAY_SQL,
    TRIAL_S,
    list_board_files,
    power_on,
    put_to_sleep,
    record_update,
    run_until_asleep,
    wake,
)

pytestmark = pytest.mark.chip

RUNNING = f"motewise: mote {RELAY} is running"
NEW_DRIVER = "node_agent.sensors.dht"
"""Only the new image has this module."""
BOOT_MS = 1500


def _make_image(options, dht_source=None):
    settings = make_settings(options, RELAY, "esp32c3")
    files = {
        path.removeprefix(image.LIBRARY + "/"): data for path, data in image.build_image(settings).items()
    }
    if dht_source:
        files["node_agent/sensors/dht.mpy"] = image.run_mpy_cross(dht_source, "dht.py", "-O0")
    return Image(FIRMWARE, image.MPY_VERSION, files, {"sensors": settings["sensors"]})


@cache
def _record_update(crashes=False):
    options = FlashOptions(sensors=(*OPTIONS.sensors, "air,humidity=dht22:5"))
    return record_update(list_board_files(), _make_image(options, b"1 // 0" if crashes else None))


def _boot(chip, requests=b"", cause="HARD_RESET", limit_ms=BOOT_MS, **kwargs):
    return power_on(
        chip, "update", {"requests": requests}, limit_ms, cause, free_heap=ESP32_FREE_HEAP, **kwargs
    )


def _get_state(run):
    return update.decode(bytes.fromhex(run.last_reply))[0]


def _stage_update(chip, transfer):
    """Return with the images swapped, so that the next boot is the first of the trial."""
    chip.write_files(list_board_files())
    run = _boot(chip, transfer, "PWRON_RESET", 60_000)
    assert (run.ending, _get_state(run)) == ("Reset", update.STAGED), run.output
    assert NEW_DRIVER not in run.modules
    assert _boot(chip).ending == "Reset"


def _list_cut_steps(step_count, stride):
    return sorted({*range(1, step_count, stride), 2, *range(step_count - 5, step_count + 1, 2)})


def test_confirmed_update_survives_reset(romfs):
    transfer, confirmation = _record_update()
    with Chip(romfs) as chip:
        _stage_update(chip, transfer)
        assert _get_state(_boot(chip, confirmation)) == update.CONFIRMED
        run = _boot(chip, limit_ms=2000 * TRIAL_S)
    assert RUNNING in run.output and NEW_DRIVER in run.modules and run.ending == "TimeLimit"


@pytest.mark.parametrize("crashes", [False, True], ids=["unconfirmed", "crashes"])
def test_failed_update_is_rolled_back(romfs, crashes):
    transfer, confirmation = _record_update(crashes)
    with Chip(romfs) as chip:
        _stage_update(chip, transfer)
        trial = _boot(chip, limit_ms=2000 * TRIAL_S)
        assert (trial.ending, RUNNING in trial.output) == ("Reset", not crashes), trial.output
        assert _boot(chip).ending == "Reset"
        run = _boot(chip, confirmation)
    assert RUNNING in run.output and NEW_DRIVER not in run.modules
    assert _get_state(run) == (update.CRASHED if crashes else update.UNCONFIRMED)


@pytest.mark.parametrize("stride", [101, pytest.param(1, marks=pytest.mark.slow)])
def test_board_boots_after_power_cut_while_cache_is_replaced(romfs, stride):
    with Chip(romfs) as chip:
        _stage_update(chip, _record_update()[0])
        flash = chip.flash
        for step in _list_cut_steps(_boot(chip).step_count, stride):
            chip.flash = flash
            assert _boot(chip, power_cut_step=step).power_cut
            run = _boot(chip, cause="PWRON_RESET")
            assert RUNNING in run.output and NEW_DRIVER in run.modules, (step, run.output)


def test_board_wakes_after_power_cut_while_table_is_copied():
    retained = run_until_asleep(RELAY_SQL)[1]
    with Chip(romfs=True) as chip:
        step_count = put_to_sleep(chip, retained).step_count
        blank = b"\xff" * len(chip.flash)
        for step in range(step_count - 5, step_count + 1):
            chip.flash = blank
            assert put_to_sleep(chip, retained, power_cut_step=step).power_cut
            run = wake(chip, power_on(chip, "suspend", limit_ms=1 << 33, **retained.request))
            assert (run.ending, run.counters["end"][1]) == ("DeepSleep", 0) and "frame:" in run.output


def test_second_cold_boot_writes_only_the_boot_count(romfs):
    with Chip(romfs) as chip:
        chip.write_files(list_board_files())
        assert _boot(chip).written_bytes > 50_000
        assert _boot(chip).written_bytes < 256


def test_romfs_of_another_program_is_preserved():
    writer = VfsRomWriter()
    writer.mkfile("font.bin", bytes(range(200)))
    foreign = bytes(writer.finalise())
    with Chip(romfs=True) as chip:
        chip.flash = foreign + chip.flash[len(foreign) :]
        run = wake(chip, put_to_sleep(chip, run_until_asleep(RELAY_SQL)[1]))
        assert chip.flash.startswith(foreign)
    assert run.ending == "DeepSleep" and "frame:" in run.output


SLOW_SENSORS = FlashOptions(sensors=("temperature,humidity=dht22:5", "light=adc:4"), battery="li-ion:3")


@cache
def _record_update_of_slow_sensors():
    new_image = _make_image(replace(SLOW_SENSORS, sensors=(SLOW_SENSORS.sensors[0], "light=adc:2")))
    return record_update(list_board_files(SLOW_SENSORS), new_image)


def test_surveyed_relay_stages_update_in_a_wake():
    transfer, confirmation = _record_update_of_slow_sensors()
    with Chip() as chip:
        chip.write_files({"/motewise/description": b"of an earlier survey"})
        asleep = put_to_sleep(chip, run_until_asleep(RELAY_SQL)[1], SLOW_SENSORS)
        assert _get_state(wake(chip, asleep, "update", {"requests": transfer})) == update.STAGED
        assert _boot(chip).ending == "Reset"
        assert _get_state(_boot(chip, confirmation)) == update.CONFIRMED


def test_relay_that_lacks_heap_for_the_updater_stages_update_in_next_boot():
    transfer, confirmation = _record_update_of_slow_sensors()
    last = 0
    while last + 1 + transfer[last] < len(transfer):
        last += 1 + transfer[last]
    burst_index = last + 7  # Without a burst number, the last chunk is only stored.
    unfinished = transfer[:burst_index] + b"\0" + transfer[burst_index + 1 :]
    with Chip() as chip:
        asleep = put_to_sleep(chip, run_until_asleep(RELAY_SQL)[1], SLOW_SENSORS)
        asleep = wake(chip, asleep, "update", {"requests": unfinished}, free_heap=200_000)
        run = wake(chip, asleep, "update", {"requests": transfer[last:]}, free_heap=101_000)
        assert run.ending == "Reset"
        assert [_boot(chip).ending for _ in ("stages", "swaps")] == ["Reset", "Reset"]
        assert _get_state(_boot(chip, confirmation)) == update.CONFIRMED


def test_shorter_image_leaves_no_old_key_in_romfs():
    with Chip(romfs=True) as chip:
        chip.write_files(list_board_files() | {f"{image.LIBRARY}/large.mpy": bytes(20_000)})
        _boot(chip)
        assert KEY in chip.flash[:ROMFS_BYTES]
        chip.write_files({f"{image.LIBRARY}/large.mpy": b"", KEY_FILE: KEY[::-1]})
        assert RUNNING in _boot(chip).output
        assert KEY not in chip.flash[:ROMFS_BYTES]


def test_cache_leaves_space_for_the_state_files():
    with Chip() as chip:
        chip.write_files(list_board_files() | {"/data": bytes(1_800_000)})
        run = _boot(chip)
    assert RUNNING in run.output and run.search_path[0] == image.LIBRARY
