"""The entry point of main.py while the file `trial` exists.

It is loaded from the old image, so a rollback never depends on the files on trial.
"""

import os
import sys
import time

import machine

from node_agent.settings import HOME
from node_agent.update.selector import DETAIL_BYTES, TRIAL_FILE
from protocol import update

_WATCHDOG_MS = 30_000


def _run_selector(cause: int) -> tuple[int, list[bytes]]:
    """Return the results of `select_image` and `list_trial_records`.

    The imports are local, so that the old image's modules leave the heap to the new image.
    """
    from node_agent.update.flash import Flash
    from node_agent.update.selector import list_trial_records, select_image

    remaining_s = select_image(Flash(), cause, int(time.time()))
    return remaining_s, list_trial_records(Flash()) if remaining_s else []


def _replace_record(expected: bytes, record: bytes) -> bool:
    """Return False if the trial's record is no longer `expected`, as after its confirmation."""
    path = HOME + "/" + TRIAL_FILE
    if TRIAL_FILE not in os.listdir(HOME):
        return False
    with open(path, "rb") as file:
        if file.read() != expected:
            return False
    with open(HOME + "/draft", "wb") as draft:
        draft.write(record)
    os.rename(HOME + "/draft", path)
    return True


def main() -> None:
    try:
        watchdog = machine.WDT(timeout=_WATCHDOG_MS)
    except ValueError:
        watchdog = None  # An RP2040 allows 8 s at most.
    causes = {
        machine.PWRON_RESET: update.POWER_LOST,
        machine.WDT_RESET: update.HUNG,
        getattr(machine, "DEEPSLEEP_RESET", None): update.UNCONFIRMED,
    }
    cause = causes.get(machine.reset_cause(), update.CRASHED)
    remaining_s, records = _run_selector(cause)
    remaining_ms = 1000 * remaining_s
    start_ticks = time.ticks_ms()  # type: ignore[attr-defined]

    def check_trial() -> None:
        """Called by the agent's loop. It counts ticks, since a gateway with TLS changes the date."""
        nonlocal remaining_ms
        if watchdog:
            watchdog.feed()
        if remaining_ms and time.ticks_diff(time.ticks_ms(), start_ticks) > remaining_ms:  # type: ignore[attr-defined]
            remaining_ms = 0
            if _replace_record(records[0], records[1]):
                machine.reset()

    if remaining_ms:
        for name in list(sys.modules):
            if name.split(".")[0] in ("node_agent", "protocol"):
                del sys.modules[name]
        try:
            from node_agent import boot

            boot.main(check_trial)
            return  # Ctrl-C.
        except Exception as error:
            _replace_record(records[0], records[2] + repr(error).encode()[:DETAIL_BYTES])
    # Also after a swap, so that neither image resumes from the other's RTC memory.
    machine.reset()
