"""The chip bench: the flashed files on bare-metal 32-bit MicroPython, under QEMU."""
