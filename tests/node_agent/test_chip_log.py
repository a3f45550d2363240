"""The linked reading log on the chip bench: it behaves as in the emulator, within the heap budgets."""

import pytest

from controller.control import tuning
from controller.updates.package import Image
from hil.flashing import image
from node_agent.settings import FIRMWARE, LOG_DIRECTORY, STATE_DIRECTORY, TABLE_FILE
from protocol import update
from testing.chip.log_scenarios import (
    find_sleep_before_write,
    record_backfill,
    record_hourly_batch,
    record_outage,
)
from testing.chip.machine import ESP32_FREE_HEAP, Chip
from testing.chip.measurements import HEAP_BUDGETS, iter_replays
from testing.chip.scenarios import (
    RELAY,
    TRIAL_S,
    list_board_files,
    power_on,
    put_to_sleep,
    record_update,
    wake,
)
from testing.log_board_proxy import FIRST_ROUND, build_table_file, start_log_board

pytestmark = pytest.mark.chip

RUNNING = f"motewise: mote {RELAY} is running"
FILE_SYSTEM_BYTES = {"pico-w": 848 * 1024, "romfs-image": 0x1C0000}


@pytest.fixture
def read_log(micropython32, tmp_path):
    """A function that returns the digests of the log's files on a chip."""

    def read(chip):
        (tmp_path / "read.img").write_bytes(chip.file_system)
        with start_log_board(micropython32, tmp_path / "read.img") as board:
            return board("hash_files")

    return read


@pytest.mark.parametrize("romfs", [pytest.param(False, marks=pytest.mark.slow), True], ids=["stock", "romfs"])
def test_relay_sends_the_emulated_frames_through_an_outage_and_its_backfill(romfs):
    (run,) = iter_replays(romfs, [HEAP_BUDGETS[romfs]], record_outage())
    assert run.is_identical and run.erase_count > 10, run.output


def test_mote_sends_a_day_of_backlog_at_the_rate_of_its_radio(romfs):
    (run,) = iter_replays(romfs, [HEAP_BUDGETS[romfs]], record_backfill(tuning.MAX_BACKFILL_MS))
    assert run.is_identical, run.output


def test_mote_sends_the_longest_bursts_of_backlog(romfs):
    """Only a radio that is faster than the built-in ones is allowed them."""
    recording = record_backfill(1000)
    (run,) = iter_replays(romfs, [HEAP_BUDGETS[romfs] if romfs else 104_000], recording)
    assert run.is_identical and recording.frame_count >= tuning.MAX_BRANCH_FRAMES, run.output


def test_leaf_sends_a_batch_of_60_rounds(romfs):
    (run,) = iter_replays(romfs, [68_000 if romfs else 106_000], record_hourly_batch(1, 0))
    assert run.is_identical, run.output


def test_relay_sends_an_hourly_batch_of_four_motes(romfs):
    (run,) = iter_replays(romfs, [HEAP_BUDGETS[romfs]], record_hourly_batch(5, 3))
    assert run.is_identical, run.output


@pytest.mark.parametrize("sample_only", [False, True], ids=["agent", "sampler"])
def test_wake_that_writes_the_log_erases_one_block(romfs, sample_only):
    with Chip(romfs) as chip:
        asleep = put_to_sleep(chip, find_sleep_before_write(sample_only))
        run = wake(chip, asleep, free_heap=HEAP_BUDGETS[romfs])
    assert (run.ending, run.erase_count) == ("DeepSleep", 1), run.output
    assert ("node_agent.core.agent" not in run.modules) == sample_only and run.stack_bytes < 12_000


def test_board_boots_with_its_log_after_a_power_cut_in_any_write_of_a_wake(read_log):
    with Chip(romfs=True) as chip:
        asleep = put_to_sleep(chip, find_sleep_before_write(True))
        flash, before = chip.flash, read_log(chip)
        step_count, after = wake(chip, asleep).step_count, read_log(chip)
        assert after != before
        for step in range(1, step_count + 1):
            chip.flash = flash
            assert wake(chip, asleep, power_cut_step=step).power_cut
            assert RUNNING in power_on(chip, limit_ms=1500).output
            assert read_log(chip) in (before, after)


def test_crashes_safe_mode_and_the_watchdog_keep_the_log(read_log):
    with Chip() as chip:
        put_to_sleep(chip, find_sleep_before_write(False))
        before = read_log(chip)
        outputs = [power_on(chip, limit_ms=1500, cause="WDT_RESET").output for _ in range(3)]
        assert RUNNING in outputs[1] and "is in safe mode" in outputs[2]
        assert before and read_log(chip) == before


@pytest.mark.parametrize("board_name", ["pico-w", pytest.param("romfs-image", marks=pytest.mark.slow)])
def test_full_log_leaves_room_to_replace_every_file_and_survives_the_rollback(
    board_name, read_log, micropython32, tmp_path
):
    files = list_board_files()
    # The loader ignores what follows a module's bytecode.
    library = {
        path.removeprefix(image.LIBRARY + "/"): data + b"\0"
        for path, data in files.items()
        if path.startswith(image.LIBRARY)
    }
    transfer, confirmation = record_update(files, Image(FIRMWARE, image.MPY_VERSION, library, {}))

    def boot(requests=b"", limit_ms=1500):
        return power_on(
            chip, "update", {"requests": requests}, limit_ms, "HARD_RESET", free_heap=ESP32_FREE_HEAP
        )

    with Chip() as chip:
        files["/filler"] = bytes(len(chip.file_system) - FILE_SYSTEM_BYTES[board_name])
        chip.write_files(files | {f"{STATE_DIRECTORY}/{TABLE_FILE}": build_table_file("5 min")})
        boot()
        (tmp_path / "flash.img").write_bytes(chip.file_system)
        with start_log_board(micropython32, tmp_path / "flash.img") as board:
            board("boot", FIRST_ROUND)
            while "overflow" not in board("list_files"):
                board("flush_rounds", 100)
        chip.file_system = board.image.read_bytes()
        before = read_log(chip)
        print(f"{STATE_DIRECTORY}/{LOG_DIRECTORY} has {len(before) - 1} segments")
        staged = boot(transfer, 120_000)
        assert update.decode(bytes.fromhex(staged.last_reply))[0] == update.STAGED, staged.output
        assert [boot().ending, RUNNING in boot(limit_ms=2000 * TRIAL_S).output, boot().ending] == [
            *("Reset", True, "Reset")
        ]
        rolled_back = boot(confirmation)
        assert update.decode(bytes.fromhex(rolled_back.last_reply))[0] == update.UNCONFIRMED
        assert read_log(chip) == before
