"""Sources of emulated sensor readings: a recorded log, or synthetic values generated from a seed."""

from hil.emulator.readings.source import Readings
from hil.emulator.readings.synthetic import SyntheticReadings

__all__ = ["Readings", "SyntheticReadings"]
