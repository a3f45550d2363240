"""Registers the built-in modules that the firmware imports, so that no import searches flash for them.

MicroPython lets a file override most built-in modules, and so looks in every directory of `sys.path`
first. The linker puts this module at the start of the boot code.
"""

import sys


def _register(names: str) -> None:
    path = sys.path[:]
    sys.path[:] = [".frozen"]  # From MicroPython 1.26, a frozen module extends an ESP32's `machine`.
    try:
        for name in names.split():
            if name not in sys.modules:
                sys.modules[name] = __import__(name)
    finally:
        sys.path[:] = path


_register("binascii cryptolib hashlib io json machine os struct time")
