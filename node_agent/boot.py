"""The entry point of main.py: runs the agent under a watchdog, in safe mode after repeated crashes."""

import io
import sys
from time import sleep_ms, time_ns  # type: ignore[attr-defined]

import machine

from node_agent.cache.boot_cache import BootCache
from node_agent.overlays import check_heap, evict_overlays, set_early_collection, unload_overlays
from node_agent.settings import (
    CRASH_FILE,
    DEFERRED_REQUEST_FILE,
    ROM_HOME,
    STATE_DIRECTORY,
    TABLE_FILE,
    UPDATE_WAKES,
    load,
)
from node_agent.storage import Storage
from protocol import overlay

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_agent.core.agent import Agent
    from node_agent.runtime import Runtime

_WATCHDOG_MS = 30_000
_SERVICE_MS = 600_000
_STABLE_MS = 600_000
_SAFE_MODE_CRASHES = 3
_MAX_RECORDED_CRASHES = 6
_ANNOUNCE_UNTIL_MS = 8000
_AGENT_BYTES = 27_000  # The heap that the radio layers take.
_UPDATER_BYTES = 15_000
_UPDATE_DESCRIPTION = "../description"  # The updater keeps this file while an update may be in progress.
_HEAP_PER_SAVED_BYTE = 12  # A batch grows by this factor when it is decoded.

ready_ns = 0
"""RTC time at which the agent was ready after a cold boot. `doctor --calibrate` measures boot time by it."""


def _start_watchdog(timeout_ms: int) -> "Any":
    try:
        return machine.WDT(timeout=timeout_ms)
    except ValueError:
        return None  # An RP2040 allows 8 s at most and cannot extend that for a file copy, so it has none.


def _record_crash(storage: Storage, crash_count: int, text: str) -> int:
    if crash_count <= _MAX_RECORDED_CRASHES:  # A board that never recovers must not wear out its flash.
        storage.write(CRASH_FILE, bytes([1, crash_count]) + text.encode())
    return crash_count


def _start_agent(
    storage: Storage, cache: BootCache, safe_mode: bool, supervise: "Callable[[], None]"
) -> "tuple[Runtime, Agent]":
    if not cache.is_wake and storage.read(DEFERRED_REQUEST_FILE):
        from node_agent.update.deferred import main

        main()
    home = cache.attach()
    # Imported here, so that they come from the cache, and a broken file counts as a crash.
    from node_agent.runtime import Runtime

    settings, key = load(home)
    if safe_mode:
        storage.hidden = TABLE_FILE
    board = Runtime(settings, storage, safe_mode, cache.prepare_sleep)
    saved = board.wait_for_radio_work(settings, supervise)
    if home != ROM_HOME:  # The agent's code then takes the place of the overlay, and of the loader's garbage.
        unload_overlays()
    needed_bytes = _AGENT_BYTES + _HEAP_PER_SAVED_BYTE * len(saved or b"")
    if not saved and storage.read(_UPDATE_DESCRIPTION):
        board.sleep.update_wakes = UPDATE_WAKES
    elif board.sleep.update_wakes:
        board.sleep.update_wakes -= 1
        needed_bytes += _UPDATER_BYTES
    check_heap(needed_bytes)
    from node_agent.core.agent import Agent

    agent = Agent(board, settings["address"], key, sleeps=settings["sleeps"], saved=saved)
    board.sleep.update_boot_time()
    return board, agent


@overlay("resume")
def _print_status(board: "Runtime", safe_mode: bool) -> None:
    state = "is in safe mode" if safe_mode else "has no radio" if board.radio.fault else "is running"
    print("motewise:", "gateway" if board.uplink else "mote", board.sensors.address, state)


def _run_agent(
    storage: Storage, cache: BootCache, crash_count: int, check_trial: "Callable[[], None] | None"
) -> None:
    """Returns only when safe mode ends."""
    global ready_ns
    watchdog = _start_watchdog(_WATCHDOG_MS)
    safe_mode = crash_count >= _SAFE_MODE_CRASHES

    def supervise() -> None:
        if watchdog:
            watchdog.feed()
        if check_trial:
            check_trial()

    # These boots are rare, and must leave room for the updater beside the old image's selector.
    set_early_collection(not cache.is_wake or check_trial is not None)
    board, agent = _start_agent(storage, cache, safe_mode, supervise)
    set_early_collection(False)
    if board.resumed:
        announce_ms = _ANNOUNCE_UNTIL_MS + 1
    else:
        ready_ns = time_ns()
        board.step(agent, 0)
        announce_ms = 0
    while True:
        supervise()
        evict_overlays()
        now = board.now()
        if announce_ms > _ANNOUNCE_UNTIL_MS:
            # A wake must not write flash, so deep sleep waits until the crash count is cleared.
            board.step(agent, deep_sleep=not crash_count)
        else:
            # Repeated, since a USB port takes time to re-enumerate after a reset. Never inside a frame.
            if now >= announce_ms and not (board.uplink and board.uplink.pending):
                announce_ms = 2 * now + 1000
                _print_status(board, safe_mode)
            board.step(agent, 500)
        if crash_count and now > _STABLE_MS:
            crash_count = _record_crash(storage, 0, (storage.read(CRASH_FILE) or b"")[2:].decode())
            if safe_mode:
                return


def main(check_trial: "Callable[[], None] | None" = None) -> None:
    """An image on trial must call `check_trial` regularly; the previous release passes it in."""
    cache = BootCache(check_trial is not None)
    storage = Storage(STATE_DIRECTORY, cache)
    # A board enters deep sleep only with a count of 0.
    crash_count = 0 if cache.is_wake else (storage.read(CRASH_FILE) or b"\1\0")[1]
    if machine.reset_cause() == machine.WDT_RESET:
        crash_count = _record_crash(storage, crash_count + 1, "the watchdog fired")
    try:
        try:
            _run_agent(storage, cache, crash_count, check_trial)
        except (Exception, SystemExit) as error:
            text = io.StringIO()
            sys.print_exception(error, text)  # type: ignore[attr-defined]
            print("motewise: crashed:", text.getvalue())
            _record_crash(storage, crash_count + 1, text.getvalue())
            _start_watchdog(_SERVICE_MS)
            sleep_ms(60_000 if crash_count >= _SAFE_MODE_CRASHES else 1000)
        machine.reset()
    except KeyboardInterrupt:
        # A watchdog cannot be stopped. This timeout allows a file copy, and restarts an unattended board.
        _start_watchdog(_SERVICE_MS)
        print("motewise: stopped")
