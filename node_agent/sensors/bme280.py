"""BME280 over I2C: temperature in °C, pressure in Pa and relative humidity in percent.

The chip measures once in forced mode, then sleeps. The formulas are the data sheet's, with the powers of two
combined. A BMP280 also works, without humidity.
"""

from struct import unpack

from machine import Pin, SoftI2C

from node_agent.sensors.prefetch import Prefetcher
from protocol.sensor_models import BME280_CONVERSION_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from node_agent.sensors.registry import Rating, Registry

_SKIPPED = 0x80000
_RATINGS: "list[Rating]" = [(-40, 85), (30_000, 110_000), (0, 100)]


def attach(registry: "Registry", names: list[str], sda: int, scl: int, address: int) -> None:
    bus = SoftI2C(scl=Pin(scl), sda=Pin(sda))

    def read(register: int, size: int) -> bytes:
        return bus.readfrom_mem(address, register, size)  # type: ignore[no-any-return]

    def measure(values: list[float]) -> "Iterator[int]":
        has_humidity = read(0xD0, 1) == b"\x60"
        if has_humidity:
            bus.writeto_mem(address, 0xF2, b"\x01")  # Takes effect with the next write.
        bus.writeto_mem(address, 0xF4, b"\x25")  # One sample of each, in forced mode.
        yield BME280_CONVERSION_MS
        t1, t2, t3, p1, p2, p3, p4, p5, p6, p7, p8, p9, _, h1 = unpack("<HhhHhhhhhhhhBB", read(0x88, 26))
        raw_p, raw_t = (int.from_bytes(read(register, 3), "big") >> 4 for register in (0xF7, 0xFA))
        if raw_t == _SKIPPED:
            return
        t = raw_t / 16384 - t1 / 1024
        fine = t * t2 + t * t * t3 / 64
        values.append(fine / 5120)

        t = fine / 2 - 64000
        offset = (t * t * p6 / 131072 + t * p5 / 2) / 4096 + p4 * 16
        gain = (1 + (t * t * p3 / 524288 + t * p2) / 524288 / 32768) * p1
        p = (1048576 - raw_p - offset) * 6250 / gain
        values.append(p + ((p * p9 / 65536 + p8) * p / 32768 + p7) / 16)

        if has_humidity:
            h2, h3, h4, nibbles, h5, h6 = unpack("<hBbBbb", read(0xE1, 7))
            t = fine - 76800
            h = unpack(">H", read(0xFD, 2))[0] - (h4 * 16 + nibbles % 16) * 64
            h -= (h5 * 16 + nibbles // 16) / 16384 * t
            t /= 67108864
            h *= h2 / 65536 * (1 + h6 * t * (1 + h3 * t))
            values.append(min(100, max(0, h * (1 - h1 * h / 524288))))

    registry.add_slow(names, _RATINGS, Prefetcher(registry.now, measure, BME280_CONVERSION_MS))
