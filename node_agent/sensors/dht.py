"""DHT11 and DHT22: temperature in °C and relative humidity in percent.

These sensors return their previous measurement and then start a new one, so each read takes two requests.
"""

import dht
from machine import Pin

from node_agent.sensors.prefetch import Prefetcher
from protocol.sensor_models import DHT_DURATION_MS, DHT_INTERVAL_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from node_agent.sensors.registry import Rating, Registry

_RATINGS: "dict[str, list[Rating]]" = {"DHT11": [(0, 60), (5, 95)], "DHT22": [(-40, 80), (0, 100)]}


def attach(registry: "Registry", names: list[str], model: str, pin: int) -> None:
    sensor, now = getattr(dht, model)(Pin(pin)), registry.now
    ready_ms = 0

    def measure(values: list[float]) -> "Iterator[int]":
        nonlocal ready_ms
        for _ in range(2):
            if now() < ready_ms:
                yield ready_ms - now()
            try:
                sensor.measure()
            finally:
                ready_ms = now() + DHT_INTERVAL_MS
        values.extend((sensor.temperature(), sensor.humidity()))

    registry.add_slow(names, _RATINGS[model], Prefetcher(now, measure, DHT_DURATION_MS))
