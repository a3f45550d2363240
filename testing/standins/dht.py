"""A DHT22, which blocks during a request, returns its previous measurement, and then needs 2 s."""

import time

import machine

reading = (21.5, 40.0)
"""Temperature and humidity, a function of the time that returns them, or None for no sensor."""
requests = 0
_ready_ms = 0
_previous = (0.0, 0.0)


class DHT22:
    def __init__(self, pin):
        pass

    def measure(self):
        global _ready_ms, _previous, requests
        machine.require(time.elapsed_ms >= _ready_ms, "two seconds between measurements")
        time.sleep_ms(273)
        _ready_ms, requests = time.elapsed_ms + 2000, requests + 1
        if reading is None:
            raise OSError(116)
        self._values, _previous = _previous, reading(time.elapsed_ms) if callable(reading) else reading

    def temperature(self):
        return self._values[0]

    def humidity(self):
        return self._values[1]
