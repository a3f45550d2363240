"""Boots the flashed files as an ESP32 does, and runs them until a deep sleep, a reset or a time limit."""

import builtins
import gc
import os
import sys
import time

import chip
import espnow
import machine
import vfs

counters = {}
with open("/tools/_boot.py") as _file:
    _frozen_boot = compile(_file.read(), "_boot.py", "exec")


class _TimeLimit(BaseException):
    pass


class _Watchdog(machine.WDT):
    """The agent is ready when the main loop first feeds the watchdog."""

    def __init__(self, id=0, timeout=5000):
        self.timeout = timeout
        super().feed()

    def feed(self):
        if "ready" not in counters:
            counters["ready"] = chip.read_counters()
        super().feed()


class _FrameLog:
    """Prints each sent frame, which a list would keep on the heap."""

    def append(self, entry):
        print("frame:", entry[1].hex())


def _end_run():
    raise _TimeLimit


def intercept_agent(create_agent):
    """Make the firmware call `create_agent(Agent, board, ...)` where it would call `Agent(board, ...)`."""
    original_import = builtins.__import__

    def import_and_patch(name, *args):
        module = original_import(name, *args)
        if name == "node_agent.core.agent":
            builtins.__import__, agent_class = original_import, module.Agent
            module.Agent = lambda *args, **kwargs: create_agent(agent_class, *args, **kwargs)
        return module

    builtins.__import__ = import_and_patch


def _execute(path):
    """Run a start-up script like `pyexec_file_if_exists`."""
    try:
        os.stat(path)
    except OSError:
        return
    execfile(path, {"__name__": "__main__"})  # noqa: F821


def main(request):
    machine.chip, machine.BOOT_MS, machine.WDT = "esp32c3", 0, _Watchdog
    machine.pin_volts[3], machine.pin_volts[4], espnow.link.sent = 2, 1, _FrameLog()
    machine.cause = getattr(machine, request["cause"])
    machine._memory, machine._reason = bytes.fromhex(request["rtc_memory"]), machine.TIMER_WAKE
    time.elapsed_ms = request["time_ms"]
    time.scheduled.append((time.elapsed_ms + request["limit_ms"], _end_run))
    for name in ("time", "machine"):
        del sys.modules[name]
    sys.path[:] = ["", ".frozen"] + [path for path in sys.path if path.startswith("/rom")] + ["/lib"]
    vfs.umount("/tools")
    gc.collect()
    try:
        if request["romfs"]:
            counters["start"] = chip.read_counters()
            exec(_frozen_boot, {})
        else:
            vfs.mount(sys.modules["flashbdev"].bdev, "/")
        _execute("boot.py")
        counters["start"] = chip.read_counters()
        _execute("main.py")
        ending = "return"
    except (machine.DeepSleep, machine.Reset, _TimeLimit) as error:
        ending = type(error).__name__.strip("_")
    counters["end"] = chip.read_counters()
    gc.collect()
    return {
        "counters": counters,
        "ending": ending,
        "time_ms": time.elapsed_ms,
        "rtc_memory": machine._memory.hex(),
        "modules": list(sys.modules),
        "search_path": sys.path,
    }
