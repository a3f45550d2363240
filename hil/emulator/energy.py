"""Energy accounting of an emulated board, by cause."""

import math
from collections.abc import Callable
from typing import Literal, get_args

from hil.emulator.conditions import Conditions

EnergyCause = Literal["sleep", "boot", "processor", "guard", "data", "control"]
ENERGY_CAUSES: tuple[EnergyCause, ...] = get_args(EnergyCause)

_SAME_ROUND_FRACTION = 0.9
"""Activity within this fraction of a period belongs to one round. The remainder absorbs clock error."""


class BatteryLedger:
    """A battery and its consumption. `energy_j` keeps accumulating across battery replacements."""

    def __init__(self, capacity_j: float) -> None:
        self.capacity_j = capacity_j
        self.used_j = 0.0
        self.energy_j = dict.fromkeys(ENERGY_CAUSES, 0.0)
        self.gauge = True
        """Whether the board has a fuel gauge."""

    def get_state_of_charge(self) -> float:
        return 1.0 if math.isinf(self.capacity_j) else max(0.0, 1 - self.used_j / self.capacity_j)

    def get_level(self) -> float | None:
        """Return the state of charge, rounded to 1%, or None without a gauge or on mains power."""
        return round(self.get_state_of_charge(), 2) if self.gauge and math.isfinite(self.capacity_j) else None


class CpuEnergyModel:
    """Charges CPU time in each round, according to the board's observed activity in that round."""

    def __init__(self, conditions: Conditions, charge_ms: Callable[[float], None]) -> None:
        self._conditions, self._charge_ms = conditions, charge_ms
        self._round_start_ms = -math.inf
        self._charged_ms = 0.0

    def charge_round(self, now: float, period_ms: int, is_relay: bool) -> None:
        if now - self._round_start_ms >= _SAME_ROUND_FRACTION * period_ms:
            self._round_start_ms, self._charged_ms = now, 0.0
        total_ms = self._conditions.relay_ms if is_relay else self._conditions.leaf_ms
        if total_ms > self._charged_ms:
            extra_ms, self._charged_ms = total_ms - self._charged_ms, total_ms
            self._charge_ms(extra_ms)

    def charge_sensor_read(self, now: float, period_ms: int) -> None:
        if self._conditions.sensor_ms:
            self._charge_ms(self._conditions.sensor_ms)
        self.charge_round(now, period_ms, is_relay=False)
