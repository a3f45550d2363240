"""Environmental parameters of an emulation. docs/emulation.md gives the source of each value."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from controller.errors import InputError
from controller.files.text import format_value
from controller.network.radios import RC_DRIFT_PPM, SLEEP_ERROR_PPM, SUPPLY_V, HardwareRadio, Radio
from controller.network.wakes import compute_wake_cost

PRESET_NAMES = ("ideal", "field", "harsh")
_TURNAROUND_MS = 8
"""Turnaround time of the ESP-NOW profiles, for which the delays in `Conditions` are stated."""
_STOCK_WAKE = compute_wake_cost(romfs=False)
_JITTER_BOOT_MS = 1000
"""`boot_jitter_ms` holds for boots up to this duration, and grows in proportion for longer ones."""


@dataclass(frozen=True)
class Conditions:
    """The defaults are the `field` preset on an `esp32-c3`. `scale_to` adapts them to another profile."""

    ideal: ClassVar["Conditions"]
    field: ClassVar["Conditions"]
    harsh: ClassVar["Conditions"]

    name: str = "field"
    scales: bool = True
    """False once the values have been scaled to a profile."""

    rc_clock: bool = True
    """If false, one clock runs awake and asleep, within `clock_ppm`, with a small daily variation."""
    clock_ppm: float = RC_DRIFT_PPM
    """The sleep clock's constant rate error is uniform within plus or minus this value."""
    wander_ppm: float = 150.0
    """Standard deviation of the sleep clock's Ornstein-Uhlenbeck wander."""
    wander_s: float = 3600.0
    """Time constant of the sleep clock's wander."""
    step_ppm: float = 0.0
    """The sleep clock's rate steps by this value and back once a day."""
    sleep_error_ppm: float = SLEEP_ERROR_PPM
    """Each sleep has a further rate error of its own, uniform within plus or minus this value."""
    crystal_ppm: float = 30.0

    turnaround_min_ms: float = 6.0
    turnaround_max_ms: float = 14.0
    slow_share: float = 0.05
    """Fraction of frames that are delayed by a garbage collection."""
    slow_ms: float = 6.0
    """Delay that a garbage collection adds."""

    processor_ma: float = 17.0
    leaf_ms: float = 20.0
    """CPU time in a round in which a board samples or sends."""
    relay_ms: float = 45.0
    """CPU time, instead of `leaf_ms`, in a round in which a board also receives data."""
    sensor_ms: float = 10.0
    """Time per reading that no device of `Node.sensors` yields, approximately that of a BME280."""

    deep_sleep_ua: float = 15.0
    boot_ms: float = math.ceil(_STOCK_WAKE.duration_ms)
    """Duration of a wake that starts the agent. One that only samples takes a fraction of it."""
    boot_jitter_ms: float = 20.0
    boot_mc: float = _STOCK_WAKE.charge_mc
    rtc_bytes: int = 2048

    flash_erase_ms: float = 40.0
    """Time to erase a sector of 4 KiB."""
    flash_write_ms: float = 1.0
    """Time to write 256 bytes."""

    unanswered_ms: float = 26.0
    """Duration of ESP-NOW's built-in retries of an unacknowledged unicast."""
    unanswered_mc: float = 7.7

    good_s: float = 47 * 3600.0
    """Mean time between the fades of a link."""
    fade_s: float = 67 * 60.0
    """Mean duration of a fade."""
    fade_ratio: float = 0.25
    """Factor on a link's PDR during a fade."""
    clear_s: float = 90.0
    """Mean time between the blockages of a link."""
    blocked_s: float = 0.0
    """Mean duration of a blockage, during which the PDR is 0."""
    burst_ms: float = 0.0
    """Mean duration of a link's loss bursts, at an unchanged PDR. If 0, frames are lost independently."""

    @staticmethod
    def from_preset(preset: "Conditions | str | None", radio: Radio) -> "Conditions":
        """Return `preset`, which may be a name and defaults to `field`, scaled to `radio`."""
        if isinstance(preset, str) and preset.lower() not in PRESET_NAMES:
            raise InputError(f"unknown conditions {format_value(preset)}; expected {', '.join(PRESET_NAMES)}")
        base = preset if isinstance(preset, Conditions) else getattr(Conditions, (preset or "field").lower())
        return base.scale_to(radio)

    def scale_to(self, radio: Radio) -> "Conditions":
        """Scale each value in proportion to the profile `radio`. `paper` and `flat` are always ideal."""
        if not self.scales:
            return self
        if not isinstance(radio, HardwareRadio):
            return replace(Conditions.ideal, scales=False, clock_ppm=0.0, crystal_ppm=0.0)
        field = Conditions.field
        drift, delay = radio.drift_ppm / field.clock_ppm, radio.turnaround_ms / _TURNAROUND_MS
        return replace(
            self,
            scales=False,
            clock_ppm=self.clock_ppm * drift,
            wander_ppm=self.wander_ppm * drift,
            step_ppm=self.step_ppm * drift,
            sleep_error_ppm=self.sleep_error_ppm * drift,
            crystal_ppm=min(self.crystal_ppm, radio.drift_ppm),
            turnaround_min_ms=self.turnaround_min_ms * delay,
            turnaround_max_ms=self.turnaround_max_ms * delay,
            slow_ms=self.slow_ms * delay,
            processor_ma=self.processor_ma / field.processor_ma * radio.processor_w / SUPPLY_V * 1e3,
            deep_sleep_ua=self.deep_sleep_ua / field.deep_sleep_ua * radio.deep_sleep_w / SUPPLY_V * 1e6,
            boot_ms=self.boot_ms / field.boot_ms * radio.boot_ms,
            boot_jitter_ms=self.boot_jitter_ms * max(1.0, radio.boot_ms / _JITTER_BOOT_MS),
            boot_mc=self.boot_mc / field.boot_mc * (radio.boot_j or 0.0) / SUPPLY_V * 1e3,
        )


Conditions.field = Conditions()
Conditions.harsh = Conditions(
    "harsh",
    clock_ppm=10_000.0,
    wander_ppm=600.0,
    step_ppm=1000.0,
    turnaround_min_ms=10.0,
    turnaround_max_ms=28.0,
    leaf_ms=40.0,
    relay_ms=90.0,
    sensor_ms=20.0,
    deep_sleep_ua=45.0,
    good_s=3.3 * 3600,
    blocked_s=10.0,
)
Conditions.ideal = Conditions(
    "ideal",
    rc_clock=False,
    wander_ppm=0.0,
    sleep_error_ppm=0.0,
    turnaround_min_ms=_TURNAROUND_MS,
    turnaround_max_ms=_TURNAROUND_MS,
    slow_share=0.0,
    leaf_ms=0.0,
    relay_ms=0.0,
    sensor_ms=0.0,
    boot_jitter_ms=0.0,
    flash_erase_ms=0.0,
    flash_write_ms=0.0,
    unanswered_ms=0.0,
    unanswered_mc=0.0,
    fade_s=0.0,
)
