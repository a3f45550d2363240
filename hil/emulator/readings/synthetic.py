"""Plausible synthetic readings, generated from a seed."""

import math
import zlib
from typing import NamedTuple

from controller.network.model import NodeId


class _Quantity(NamedTuple):
    mean: float
    mote_spread: float
    daily: float
    transient: float
    """Amplitude of an oscillation over tens of rounds, which models a cloud, a draught or a tremor."""
    noise: float
    low: float = -math.inf
    high: float = math.inf


_QUANTITIES = {
    "temp": _Quantity(21, 2.5, 3, 0.6, 0.1),
    "soil": _Quantity(32, 9, -2, 1, 0.3, 0, 100),
    "moist": _Quantity(32, 9, -2, 1, 0.3, 0, 100),
    "hum": _Quantity(45, 8, -8, 2, 0.5, 0, 100),
    "light": _Quantity(350, 200, 450, 80, 10, 0),
    "lux": _Quantity(350, 200, 450, 80, 10, 0),
    "press": _Quantity(101_325, 25, 120, 6, 2),
    "volt": _Quantity(2.9, 0.1, 0.02, 0, 0.005),
    "co2": _Quantity(650, 120, 180, 40, 8, 400),
    "sound": _Quantity(42, 6, 8, 6, 3, 0),
    "noise": _Quantity(42, 6, 8, 6, 3, 0),
    "volume": _Quantity(42, 6, 8, 6, 3, 0),
    "vibr": _Quantity(0.3, 0.1, 0, 0.3, 0.15, 0),
    "seism": _Quantity(0.3, 0.1, 0, 0.3, 0.15, 0),
    "accel": _Quantity(0, 0.05, 0, 0.2, 0.3),
    "wind": _Quantity(3, 1, 1.5, 1.5, 0.8, 0),
}
"""Keyed by a substring of the attribute name; the first match applies."""
_DEFAULT_QUANTITY = _Quantity(50, 20, 10, 8, 2)
_ROUNDS_PER_DAY = 2880


class SyntheticReadings:
    """Synthetic `Readings` that depend only on the seed, node, sensor name and round.

    A day has 2,880 rounds, and round 0 is in the morning.
    """

    names: frozenset[str] | None = None

    def __init__(self, seed: int = 0) -> None:
        self._seed = seed
        self._sensors: dict[tuple[NodeId, str], tuple[_Quantity, float, float, int]] = {}

    def get_value(self, node: NodeId, name: str, round: int) -> float:
        quantity, level, phase, salt = self._sensors.get((node, name)) or self._create_sensor(node, name)
        value = (
            level
            + quantity.daily * math.sin(round * math.tau / _ROUNDS_PER_DAY)
            + quantity.transient * math.sin(round / 7 + phase)
            + quantity.noise * _hash_uniform(salt + round)
        )
        return math.floor(min(max(value, quantity.low), quantity.high) * 100 + 0.5) / 100

    def _create_sensor(self, node: NodeId, name: str) -> tuple[_Quantity, float, float, int]:
        matches = (quantity for key, quantity in _QUANTITIES.items() if key in name.lower())
        quantity = next(matches, _DEFAULT_QUANTITY)
        salt = zlib.crc32(ascii((self._seed, str(node), name.lower())).encode()) << 32
        level = quantity.mean + quantity.mote_spread * _hash_uniform(salt - 1)
        # Phases are similar, so that neighbours observe the same event at about the same time.
        sensor = self._sensors[node, name] = quantity, level, _hash_uniform(salt - 2), salt
        return sensor


def _hash_uniform(number: int) -> float:
    """Hash `number` to [-1, 1) with the multiply-and-shift steps of SplitMix64."""
    number = number * 0x9E3779B97F4A7C15 & 0xFFFFFFFFFFFFFFFF
    number = (number ^ number >> 30) * 0xBF58476D1CE4E5B9 & 0xFFFFFFFFFFFFFFFF
    number = (number ^ number >> 27) * 0x94D049BB133111EB & 0xFFFFFFFFFFFFFFFF
    return number / 2**63 - 1
