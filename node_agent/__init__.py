"""The firmware. Runs under MicroPython on boards and under CPython in the emulator."""
