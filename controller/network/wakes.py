"""The time and charge of a wake from deep sleep: a fixed part, plus the instructions of the firmware.

The instruction counts are those of the chip bench. docs/emulation.md gives the sources of the other values.
"""

from typing import NamedTuple

STOCK_WAKE_INSTRUCTIONS = 16_300_000
"""From the firmware's first line until the agent is ready, on stock MicroPython."""
STOCK_SAMPLE_INSTRUCTIONS = 9_000_000
"""The same for a wake that only samples."""
ROMFS_WAKE_INSTRUCTIONS = 7_800_000
ROMFS_SAMPLE_INSTRUCTIONS = 4_700_000


class WakeCost(NamedTuple):
    """The duration of a wake or of a part of one, and the charge that it draws."""

    duration_ms: float
    charge_mc: float


MILLION_INSTRUCTIONS = WakeCost(12.5, 0.625)
"""Two cycles per instruction at 160 MHz and 50 mA."""
STOCK_FIXED = WakeCost(418.0, 26.5)
"""From the wake-up to main.py on littlefs, and back into deep sleep."""
ROMFS_FIXED = WakeCost(78.0, 3.9)
"""From the wake-up to a frozen _boot.py, and back into deep sleep."""
LITTLEFS_MOUNT = WakeCost(350.0, 23.6)
"""Added to a wake from ROMFS that mounts littlefs."""


def compute_wake_cost(romfs: bool, sample_only: bool = False) -> WakeCost:
    """Return the cost of a wake on a custom image if `romfs`, and otherwise on stock MicroPython."""
    if romfs:
        fixed, instructions = (
            ROMFS_FIXED,
            ROMFS_SAMPLE_INSTRUCTIONS if sample_only else ROMFS_WAKE_INSTRUCTIONS,
        )
    else:
        fixed, instructions = (
            STOCK_FIXED,
            STOCK_SAMPLE_INSTRUCTIONS if sample_only else STOCK_WAKE_INSTRUCTIONS,
        )
    return WakeCost(
        fixed.duration_ms + MILLION_INSTRUCTIONS.duration_ms * instructions / 1e6,
        fixed.charge_mc + MILLION_INSTRUCTIONS.charge_mc * instructions / 1e6,
    )
