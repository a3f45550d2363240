import time

import machine
from scripted import install_board

from node_agent import boot
from node_agent.core import agent
from node_agent.storage import Storage


class _Extension:
    loads = 0

    def setup(self, mote):
        self.loads += 1


class _Agent:
    """Crashes if a table is stored, or if `always_crashes`. Simulates Ctrl-C after 15 minutes."""

    always_crashes = False
    listening = False
    needs_radio = True

    def __init__(self, board, address, key, sleeps, saved):
        self._crashes = board.storage.read("table") or self.always_crashes
        self._now = board.now

    def poll(self):
        if self._crashes:
            raise IndexError("poison")
        if self._now() > 900_000:
            raise KeyboardInterrupt
        return 3_600_000

    def suspend(self, wait_ms, max_bytes):
        return None


def _install_board():
    extension = _Extension()
    flash = install_board("mote", extension.setup)
    agent.Agent = _Agent
    return flash, Storage("/motewise/state"), extension


def _boot_board(cause=machine.HARD_RESET):
    """Return the seconds until the board resets itself, or None if it runs until Ctrl-C."""
    start_ms, machine.cause, machine.wdt_due_ms = time.elapsed_ms, cause, None
    try:
        boot.main()
    except machine.Reset:
        return (time.elapsed_ms - start_ms) // 1000
    return None


def test_repeated_crashes_enter_safe_mode_which_expires():
    _, storage, extension = _install_board()
    storage.write("table", b"poison")
    assert [_boot_board() for _ in range(3)] == [1, 1, 1]
    assert storage.read("crashes")[1] == 3 and b"IndexError: poison" in storage.read("crashes")
    assert 600 <= _boot_board() <= 650
    assert extension.loads == 3
    storage.write("table", b"")
    assert _boot_board() is None and extension.loads == 4


def test_hangs_count_as_crashes_and_power_cuts_do_not():
    flash, storage, extension = _install_board()
    written = flash.steps
    assert [_boot_board(machine.PWRON_RESET) for _ in range(4)] == [None] * 4
    assert flash.steps == written
    storage.write("crashes", b"\1\2")
    assert _boot_board(machine.WDT_RESET) >= 600 and extension.loads == 4
    assert storage.read("crashes") == b"\1\0the watchdog fired"


def test_crash_loop_backs_off_and_stops_writing_flash():
    flash, _, _ = _install_board()
    _Agent.always_crashes = True
    assert [_boot_board() for _ in range(8)] == [1] * 3 + [60] * 5
    written = flash.steps
    _boot_board()
    assert flash.steps == written


def test_ctrl_c_extends_watchdog_timeout():
    _install_board()
    assert _boot_board() is None
    assert machine.wdt_due_ms - time.elapsed_ms == 600_000
