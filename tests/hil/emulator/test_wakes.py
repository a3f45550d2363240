"""The cost of a wake and of flash writes, and each sleep's clock error, against manual calculations."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import node_agent
from controller.network import wakes
from controller.network.radios import MAX_LIGHT_SLEEP_MS, RADIOS
from node_agent.update.selector import TRIAL_FILE
from testing.scripted_agents import (
    EXACT_CLOCKS,
    listen_forever,
    make_scripted_world,
    make_sender,
    make_sleeper,
)
from testing.testbeds import make_mesh, start_testbed

PERIOD_MS = 300_000
NO_JITTER = replace(EXACT_CLOCKS, boot_jitter_ms=0)
FIRMWARE_KINDS = [
    ("esp32", 418, 26.5, wakes.STOCK_WAKE_INSTRUCTIONS / 1e6, wakes.STOCK_SAMPLE_INSTRUCTIONS / 1e6),
    ("esp32-romfs", 78, 3.9, wakes.ROMFS_WAKE_INSTRUCTIONS / 1e6, wakes.ROMFS_SAMPLE_INSTRUCTIONS / 1e6),
]


@pytest.mark.parametrize(("radio", "fixed_ms", "fixed_mc", "millions", "sample_millions"), FIRMWARE_KINDS)
def test_wake_cost_follows_from_instructions(radio, fixed_ms, fixed_mc, millions, sample_millions):
    starts = []
    world = make_scripted_world({2: make_sleeper(starts)}, NO_JITTER, radio=radio)
    world.call_at(100_000, world.get_board(2).fire_event, "door")
    world.run_until(200_000)
    assert starts[1][0] - 100_000 == pytest.approx(fixed_ms + 12.5 * millions, abs=1)
    boot_j = (fixed_mc + 0.625 * millions) * 3.3e-3
    assert world.get_board(2).energy_j["boot"] == pytest.approx(boot_j, rel=1e-4)


@pytest.mark.parametrize(("radio", "fixed_ms", "fixed_mc", "millions", "sample_millions"), FIRMWARE_KINDS)
@pytest.mark.parametrize(
    ("clause", "full_count"),
    [
        ("SAMPLE PERIOD 5 min REPORT EVERY 20 min", 3),
        ("WHERE bit > 0 SAMPLE PERIOD 5 min HEARTBEAT 20 min", 12),
    ],
)
def test_sample_wake_is_cheaper_until_it_hands_over(
    radio, fixed_ms, fixed_mc, millions, sample_millions, clause, full_count
):
    testbed = start_testbed(make_mesh(((1, 2),), radio=radio), f"SELECT bit FROM sensors {clause}")
    testbed.run_for(8.5 * PERIOD_MS)
    board = testbed.world.get_board(2)
    before_j = board.energy_j["boot"]
    testbed.run_for(12 * PERIOD_MS)
    expected_mc = 12 * fixed_mc + 0.625 * (full_count * millions + (12 - full_count) * sample_millions)
    assert board.energy_j["boot"] - before_j == pytest.approx(expected_mc * 3.3e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("radio", "action", "mount_count", "flash_ms"),
    [
        ("esp32-romfs", lambda board: board.storage.read("table"), 0, 0),
        ("esp32-romfs", lambda board: [board.storage.read("survey") for _ in range(2)], 1, 0),
        ("esp32-romfs", lambda board: board.storage.write("boots", bytes(5)), 1, 40 + 1),
        ("esp32-romfs", lambda board: board.storage.write("table", bytes(600)), 1, 2 * (40 + 3)),
        ("esp32", lambda board: board.storage.write("table", bytes(600)), 0, 40 + 3),
        ("esp32", lambda board: board.files.write("package", bytes(5000)), 0, 2 * 40 + 20),
    ],
)
def test_file_access_is_charged(radio, action, mount_count, flash_ms):
    def run_script(agent):
        if agent.saved:
            action(agent.board)
        agent.retained = b"kept"
        yield PERIOD_MS

    world = make_scripted_world({2: run_script}, NO_JITTER, radio=radio)
    board = world.get_board(2)
    before_j = board.energy_j["processor"]
    world.run_until(1.5 * PERIOD_MS)
    assert board.energy_j["boot"] - RADIOS[radio].boot_j == pytest.approx(
        mount_count * 23.6e-3 * 3.3, abs=1e-9
    )
    assert board.energy_j["processor"] - before_j == pytest.approx(flash_ms * 30e-6 * 3.3)


def test_append_rewrites_only_the_last_sector():
    board = make_scripted_world({}, NO_JITTER, radio="esp32").get_board(2)
    board.files.contents["package"] = bytes(2 * 4096 + 500)
    with board.files.open("package", "ab") as file:
        file.write(bytes(200))
    assert board.energy_j["processor"] == pytest.approx((40 + 3) * 30e-6 * 3.3)


def test_every_romfs_wake_mounts_littlefs_while_an_update_is_on_trial():
    world = make_scripted_world({2: make_sleeper([])}, NO_JITTER, radio="esp32-romfs")
    board = world.get_board(2)
    board.files.contents[TRIAL_FILE] = b""
    world.run_until(1.5 * PERIOD_MS)
    before_j = board.energy_j["boot"]
    world.run_until(4.5 * PERIOD_MS)
    assert board.energy_j["boot"] - before_j == pytest.approx(
        3 * (RADIOS["esp32-romfs"].boot_j + 23.6e-3 * 3.3)
    )


def test_mote_receives_nothing_during_a_flash_write():
    world = make_scripted_world({1: make_sender(2, 10), 2: listen_forever}, EXACT_CLOCKS)
    # 4 sectors and 64 pages take 224 ms, which covers the frames at 300 and 400 ms.
    world.call_at(250, world.get_board(2).storage.write, "table", bytes(16_384))
    world.run_until(2000)
    assert len(world.get_board(2).agent.received) == 8


@pytest.mark.parametrize(("retained", "sleep_count"), [(b"kept", 1), (None, 12)])
def test_each_sleep_has_an_independent_clock_error(retained, sleep_count):
    times_ms = []

    def run_script(agent):
        agent.retained = retained
        while True:
            times_ms.append(agent.board._scheduler.now)
            yield PERIOD_MS

    make_scripted_world({2: run_script}, replace(NO_JITTER, sleep_error_ppm=190)).run_until(2000 * PERIOD_MS)
    errors_ppm = (np.diff(times_ms) / PERIOD_MS - 1) * 1e6
    assert errors_ppm.std() == pytest.approx(190 / math.sqrt(3 * sleep_count), rel=0.05)
    assert abs(errors_ppm).max() < 191 and abs(np.corrcoef(errors_ppm[1:], errors_ppm[:-1])[0, 1]) < 0.1


def test_light_sleep_limit_equals_that_of_the_firmware():
    source = (Path(node_agent.__file__).parent / "runtime.py").read_text()
    assert int(re.search(r"^_MAX_STEP_MS = ([\d_]+)", source, re.MULTILINE)[1]) == MAX_LIGHT_SLEEP_MS
