"""One DS18B20 on a pin: temperature in °C."""

from ds18x20 import DS18X20
from machine import Pin
from onewire import OneWire

from node_agent.sensors.prefetch import Prefetcher
from protocol.sensor_models import DS18B20_CONVERSION_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from node_agent.sensors.registry import Registry

_POWER_ON_VALUE = 85
_RATING = (-55, 125)


def attach(registry: "Registry", names: list[str], pin: int) -> None:
    bus = DS18X20(OneWire(Pin(pin)))

    def measure(values: list[float]) -> "Iterator[int]":
        rom = bus.scan()[0]  # Each time, so that a probe may be replaced.
        bus.convert_temp()
        yield DS18B20_CONVERSION_MS
        celsius = bus.read_temp(rom)
        if celsius != _POWER_ON_VALUE:  # Returned after a power loss during the conversion.
            values.append(celsius)

    registry.add_slow(names, [_RATING], Prefetcher(registry.now, measure, DS18B20_CONVERSION_MS))
