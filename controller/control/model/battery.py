"""Estimate a battery's charge from its declared energy and harvest, the mote's counter and its gauge."""

import math
from dataclasses import dataclass

from controller.network.harvest import get_usable_harvest_w

GAUGE_ERROR = 0.012
"""Fraction of a full battery within which the counter overrides the gauge, to ignore voltage sags."""

_REPLACEMENT_LEVEL_RISE = 0.2
_MIN_REMAINING_FRACTION = 0.002


@dataclass
class BatteryEstimate:
    """The controller's estimate of one battery. Written by model/battery.py."""

    declared_j: float
    first_level: float | None = None
    level: float | None = None
    """The last plausible gauge level."""
    spent_j: float = 0.0
    """Energy consumed since `first_level` was read, minus the harvest that the battery has stored."""
    counter_j: float = 0.0
    """The mote's energy counter at its last report. It resets at each boot."""
    updated_ms: int = 0
    drain_w: float = 0.0
    """Planned power draw, used to extrapolate between reports."""
    capacity_j: float = math.nan
    uncertain: bool = False
    """The mote has lost power, and has no gauge that could show a battery replacement."""
    harvest_w: float = 0.0
    """The declared mean power of its solar panel."""

    def __post_init__(self) -> None:
        if math.isnan(self.capacity_j):
            self.capacity_j = self.declared_j

    def get_remaining_j(self, now: int) -> float:
        if math.isinf(self.declared_j):
            return math.inf
        remaining_j = self.extrapolate_charge_j(self._get_initial_j() - self.spent_j, now - self.updated_ms)
        return max(remaining_j, _MIN_REMAINING_FRACTION * self.capacity_j)

    def extrapolate_charge_j(self, charge_j: float, elapsed_ms: int) -> float:
        """Return the charge `elapsed_ms` after it was `charge_j`, under the planned drain and the harvest."""
        charge_j -= (self.drain_w - self.harvest_w) * max(0, elapsed_ms) / 1000
        return min(charge_j, self.capacity_j) if self.harvest_w else charge_j

    def estimate_life_ms(self, now: int) -> float:
        """Return the time until the battery is empty; infinite if the harvest covers the drain."""
        remaining_j = self.get_remaining_j(now)
        net_w = self.drain_w - get_usable_harvest_w(self.harvest_w, remaining_j)
        return remaining_j / net_w * 1000 if net_w > 0 else math.inf

    def set_harvest(self, harvest_w: float) -> None:
        """Use `harvest_w` from `updated_ms` on."""
        self.harvest_w = harvest_w

    def set_drain(self, now: int, drain_w: float) -> None:
        unreported_j = self._get_unreported_j(now)
        self._add_consumption(now, unreported_j)
        self.counter_j += unreported_j
        self.updated_ms, self.drain_w = now, drain_w

    def reset(self, declared_j: float) -> None:
        """Discard all measurements, for a new board or a new `declared_j`."""
        self.declared_j = self.capacity_j = declared_j
        self.first_level = self.level = None
        self.spent_j = self.counter_j = self.drain_w = self.updated_ms = 0

    def on_replaced(self, now: int) -> None:
        self.set_drain(now, self.drain_w)
        self.first_level = self.level = None
        self.spent_j, self.capacity_j, self.uncertain = 0.0, self.declared_j, False

    def on_power_loss(self, change_detectable: bool) -> None:
        self.uncertain = not change_detectable

    def on_clock_step(self, step_ms: int) -> None:
        self.updated_ms += step_ms

    def on_report(self, now: int, counter_j: float, level: float | None, rebooted: bool) -> bool:
        """Update the estimate from a mote's report. Return True if the battery was replaced."""
        unreported_j = self._get_unreported_j(now)
        self._add_consumption(now, max(counter_j, unreported_j) if rebooted else counter_j - self.counter_j)
        self.counter_j, self.updated_ms = counter_j, now
        if level is None or math.isinf(self.declared_j):
            return False
        replaced = (
            not self.harvest_w and self.level is not None and level > self.level + _REPLACEMENT_LEVEL_RISE
        )
        if replaced or self.first_level is None:
            self.first_level, self.spent_j, self.capacity_j = level, 0.0, self.declared_j
        self.level = level
        level_drop = self.first_level - level
        if self.harvest_w:  # The harvest is less certain than the capacity, so the gauge corrects the charge.
            low_j, high_j = ((level_drop + error) * self.capacity_j for error in (-GAUGE_ERROR, GAUGE_ERROR))
            self.spent_j = min(max(self.spent_j, low_j), high_j)
            return False
        # The capacity nearest to the declared one that agrees with the gauge.
        used = min(max(self.spent_j / self.declared_j, level_drop - GAUGE_ERROR), level_drop + GAUGE_ERROR)
        if self.spent_j > 0 and used > 0:
            self.capacity_j = min(max(self.spent_j / used, self.declared_j / 20), self.declared_j * 4)
        return replaced

    def _add_consumption(self, now: int, consumed_j: float) -> None:
        """Add `consumed_j`, and subtract the harvest since `updated_ms` until the battery is full."""
        self.spent_j += consumed_j
        if self.harvest_w:
            harvest_j = self.harvest_w * max(0, now - self.updated_ms) / 1000
            self.spent_j = max(self.spent_j - harvest_j, self._get_initial_j() - self.capacity_j)

    def _get_initial_j(self) -> float:
        return self.capacity_j * (1.0 if self.first_level is None else self.first_level)

    def _get_unreported_j(self, now: int) -> float:
        return self.drain_w * max(0, now - self.updated_ms) / 1000
