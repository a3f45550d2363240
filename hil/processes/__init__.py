"""The process bench: MicroPython interpreters that emulate boards."""
