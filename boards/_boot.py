"""Replaces the ESP32 port's `_boot.py`. It holds nothing that changes with a Motewise release."""

import gc
import sys

import machine
import micropython
import vfs
from flashbdev import bdev

# The firmware writes this tag before a deep sleep, once ROMFS holds all that the wake needs.
# This file runs as `__main__`, so `motewise flash` recognises the image by this global.
MOTEWISE_WAKE_TAG = b"MW-D"

_is_wake = (
    machine.reset_cause() == machine.DEEPSLEEP_RESET and machine.RTC().memory()[:4] == MOTEWISE_WAKE_TAG
)
if _is_wake:
    sys.path.insert(0, "/rom/motewise/lib")
    try:
        micropython.kbd_intr(3)  # The port runs `_boot.py` with Ctrl-C disabled.
        __import__("node_agent.cache.wake", None, None, ["*"]).wake(bdev)  # It returns only after Ctrl-C.
        micropython.kbd_intr(-1)
    except (Exception, KeyboardInterrupt):
        machine.reset()  # No watchdog may be running yet. A cold boot verifies and rewrites ROMFS.

try:
    vfs.mount(bdev, "/")
except OSError:
    __import__("inisetup").setup()
if _is_wake:
    # The port next runs boot.py and main.py from the working directory, which would undo the Ctrl-C.
    __import__("os").chdir("/motewise")
gc.collect()
