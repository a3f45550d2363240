"""A DS18B20, whose conversion must complete before it is read."""

import time

import machine

celsius = None  # A function of the time, or None for no probe.


class DS18X20:
    def __init__(self, bus):
        self._conversion_ms = None

    def scan(self):
        return [bytearray(b"\x28probe\0\0")] if celsius else []

    def convert_temp(self):
        self._conversion_ms = time.elapsed_ms

    def read_temp(self, rom):
        machine.require(time.elapsed_ms - self._conversion_ms >= 750, "a conversion takes 750 ms")
        if celsius is None:
            raise Exception("CRC error")
        return celsius(self._conversion_ms)
