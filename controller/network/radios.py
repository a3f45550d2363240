"""Radio profiles: the energy and time per frame, shared by the planner, scheduler and emulator."""

import math
from dataclasses import dataclass, replace

from controller.network.wakes import compute_wake_cost

SUPPLY_V = 3.3
"""Supply voltage, which converts data sheet currents to power."""

RC_DRIFT_PPM = 3300.0
"""Drift of a sleeping ESP32. Stock MicroPython sleeps on the RC oscillator even with a 32 kHz crystal."""

SLEEP_ERROR_PPM = 190.0
"""Bound on each sleep's own rate error at `RC_DRIFT_PPM`. ESP-IDF calibrates the oscillator for each one."""

MAX_LIGHT_SLEEP_MS = 25_000
"""The firmware ends a light sleep after this time to feed the watchdog, and then starts another."""


@dataclass(frozen=True)
class IdealRadio:
    """The first-order model of section 6. Each frame is one packet; acknowledging and listening are free."""

    name: str
    electronics_j: float = 50e-6
    amplifier_j_m2: float = 0.0
    frame_bytes: int = 125
    battery_j: float = 1.0
    turnaround_ms: int = 0
    drift_ppm: float = 0.0

    def get_airtime_ms(self, size: int) -> float:
        return 0.0


@dataclass(frozen=True)
class HardwareRadio:
    """A physical board, charged for the time in each state. Listening and receiving draw equal power."""

    name: str
    send_w: float
    listen_w: float
    sleep_w: float
    wake_j: float
    """Energy of one wake-up of processor and radio, until the radio can receive."""
    preamble_ms: float
    byte_ms: float
    turnaround_ms: int
    """Time from the end of a frame to the start of its reply, including the agent's processing."""
    frame_bytes: int
    drift_ppm: float = 100.0
    duty_cycle: float = 1.0
    """Regulatory limit on the fraction of time for which one mote transmits."""
    battery_j: float = 27_000.0
    sleeps: bool = True
    processor_w: float = 0.0
    """Power while awake with the radio off."""
    deep_sleep_w: float = 15e-6 * SUPPLY_V
    boot_j: float | None = None
    """Energy from deep sleep to a running agent; None if the board has no deep sleep."""
    boot_ms: int = 1000
    sample_boot_ratio: float = 1.0
    """Energy of a wake that only samples, as a fraction of `boot_j`."""
    romfs: bool = False
    """Whether the board runs a custom image that wakes from ROMFS, without mounting littlefs."""

    def get_airtime_ms(self, size: int) -> float:
        return self.preamble_ms + size * self.byte_ms


Radio = IdealRadio | HardwareRadio


def _add_esp32(radio: HardwareRadio, processor_ma: float, romfs: bool = False) -> HardwareRadio:
    """Return `radio` with the sleep clock and deep sleep parameters of an ESP32 under MicroPython."""
    wake, sample_wake = compute_wake_cost(romfs), compute_wake_cost(romfs, sample_only=True)
    return replace(
        radio,
        name=f"{radio.name}-romfs" if romfs else radio.name,
        drift_ppm=RC_DRIFT_PPM,
        processor_w=processor_ma / 1000 * SUPPLY_V,
        boot_j=round(wake.charge_mc / 1000 * SUPPLY_V, 6),
        boot_ms=math.ceil(wake.duration_ms),
        sample_boot_ratio=round(sample_wake.charge_mc / wake.charge_mc, 4),
        romfs=romfs,
    )


FALLBACK_RADIO = "esp32"
"""The profile assumed for a board whose profile is unknown."""

# Chip figures at 3.3 V; docs/hardware.md gives their sources and says which are estimates.
# ESP-NOW runs at 1 Mbit/s; LoRa at SF7, 125 kHz, 4/5 beside an ESP32-C3.
_ESP32 = HardwareRadio("esp32", 0.792, 0.330, 2.64e-3, 10e-3, 0.54, 0.008, 8, 250)
_ESP32_C3 = HardwareRadio("esp32-c3", 1.106, 0.277, 0.429e-3, 8e-3, 0.54, 0.008, 8, 250)
_SX1262 = HardwareRadio("sx1262", 0.445, 0.071, 0.431e-3, 0.3e-3, 33.0, 1.463, 15, 255, duty_cycle=0.01)
_SX1276 = HardwareRadio("sx1276", 0.343, 0.096, 0.430e-3, 0.3e-3, 33.0, 1.463, 15, 255, duty_cycle=0.01)
_CC2420 = HardwareRadio("cc2420", 0.0574, 0.062, 0.33e-3, 0.02e-3, 0.256, 0.032, 1, 125, drift_ppm=40)
_PROFILES: tuple[Radio, ...] = (
    IdealRadio("paper", amplifier_j_m2=0.1e-6),
    IdealRadio("flat"),
    _add_esp32(_ESP32, processor_ma=30),
    *(_add_esp32(radio, processor_ma=17) for radio in (_ESP32_C3, _SX1262, _SX1276)),
    _add_esp32(_ESP32, processor_ma=30, romfs=True),
    _add_esp32(_ESP32_C3, processor_ma=17, romfs=True),
    replace(_CC2420, processor_w=5.4e-3),
    HardwareRadio("udp", 0.792, 0.330, 2.64e-3, 10e-3, 1.0, 0.008, 40, 250, sleeps=False, processor_w=0.099),
)
RADIOS = {radio.name: radio for radio in _PROFILES}
