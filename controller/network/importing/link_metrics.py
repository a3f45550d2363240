"""Classify a survey's link metric (PDR, loss, RSSI or LQI) and convert its values to PDRs."""

import math
from collections.abc import Callable, Iterable

from controller.errors import InputError
from controller.files.numbers import strip_percent
from controller.files.tables import normalise_name, parse_unit
from controller.files.text import format_value

_RATIOS: tuple[str, ...] = ("pdr", "prr", "probability", "prob", "deliveryratio", "packetdeliveryratio")
_RATIOS += ("delivery", "p", "deliveryrate", "packetdeliveryrate", "packetreceptionratio")
_RATIOS += ("packetreceptionrate", "receptionratio", "receptionrate", "successrate", "successratio")
_RATIOS += ("packetsuccessrate", "psr")
_LOSSES: tuple[str, ...] = ("packetloss", "packetlossrate", "packetlossratio", "lossrate", "lossratio", "plr")
_LOSSES += ("per", "packeterrorrate", "packeterrorratio", "frameerrorrate", "fer", "frameloss", "pktloss")
_LOSSES += ("loss",)
_RATIO_PERCENTS = tuple(name + unit for name in (*_RATIOS, "success") for unit in ("percent", "pct"))
_LOSS_PERCENTS = tuple(name + unit for name in _LOSSES for unit in ("percent", "pct"))
_STATISTICS = ("{}", "mean{}", "avg{}", "average{}", "median{}", "{}mean", "{}avg", "last{}")
_RSSI_NAMES = ("rssi", "rssidbm", "rss", "signalstrength", "dbm")
_RSSI = tuple(form.format(name) for form in _STATISTICS for name in _RSSI_NAMES)
_LQI = tuple(form.format(name) for form in _STATISTICS for name in ("lqi", "linkquality"))

PDR_ALIASES = _RATIOS + _RATIO_PERCENTS
LOSS_ALIASES = _LOSSES + _LOSS_PERCENTS
SIGNAL_ALIASES = _RSSI + _LQI
METRIC_ALIASES = PDR_ALIASES + LOSS_ALIASES + SIGNAL_ALIASES
"""Aliases of link metrics, the most reliable first. LQI is last, because it is chip-specific."""

MAX_MEASURED_PDR = 1.25
"""Duplicate frames raise a measured PDR slightly above 1. A larger value indicates another scale."""
MAX_LQI = 255

Values = Callable[[], Iterable[float]]
Scale = tuple[float, float]
"""The metric values at which the PDR is 0 and 1. The PDR is interpolated linearly between them."""

_RSSI_SCALE = (-90, -85)
"""From the Grenoble IEEE 802.15.4 trace: a PDR of 0.03 at -90 dBm, 0.6 at -87, over 0.9 from -86."""
_LORA_RSSI_SCALE = (-123, -118)
"""A 5 dB span as in `_RSSI_SCALE`, starting from the sensitivity at SF7 and 125 kHz."""
_ZIGBEE_SCALE = (0, 50)
"""Z-Stack counts about 2.6 steps per dB above the sensitivity, so 50 is a margin of 19 dB."""
_CC2420_SCALE = (50, 110)
"""The data sheet's correlation values for the worst and the best frame."""
_THREAD_SCALE = (0, 3)


def get_signal_type(heading: str) -> str | None:
    """Return "RSSI" or "LQI" if `heading` names that metric; otherwise None."""
    name = normalise_name(heading).replace("_", "")
    return "RSSI" if name in _RSSI or parse_unit(heading) == "dbm" else "LQI" if name in _LQI else None


def is_loss(heading: str) -> bool:
    """Return whether `heading` names a frame loss ratio."""
    return normalise_name(heading).replace("_", "") in LOSS_ALIASES


def parse_scale(text: str) -> Scale:
    try:
        low, high = map(float, text.replace("\u2212", "-").split(":"))
    except ValueError:
        low = high = 0
    if low == high or not math.isfinite(high - low):
        cause = "LOW:HIGH, the values at which the PDR is 0 and 1, such as -95:-80"
        raise InputError(f"--scale needs {cause}, not {format_value(text)}")
    return low, high


class PdrConverter:
    """Converts the values of one link metric to PDRs, and reports its assumptions."""

    def __init__(
        self, source: str, heading: str, values: Values, percent: bool | None, scale: Scale | None, radio: str
    ) -> None:
        self._source, self._signal, self._scale = source, get_signal_type(heading), scale
        self._loss = normalise_name(heading) if is_loss(heading) else ""
        if self._loss and scale and scale[0] < scale[1]:
            cause = f"{format_value(heading)} is a loss, so --scale runs from high to low, as in 100:0"
            raise InputError(f"{source}: {cause}; for a ratio of frames, omit --scale")
        if percent is not None and (self._signal or scale):
            cause = f"{source} holds {self._signal}, not a ratio" if self._signal else "--scale sets the unit"
            raise InputError(f"{cause}; omit --{'percent' if percent else 'ratio'}")
        if scale is None and self._signal == "RSSI":
            self._scale = _LORA_RSSI_SCALE if radio.startswith("sx12") else _RSSI_SCALE
        elif scale is None and self._signal and radio == "cc2420":
            self._scale = _CC2420_SCALE
        elif scale is None and self._signal:
            self._scale = _THREAD_SCALE if max(values(), default=0) <= _THREAD_SCALE[1] else _ZIGBEE_SCALE
        name = normalise_name(heading).replace("_", "")
        is_percent = parse_unit(heading) in ("%", "percent") or name in _RATIO_PERCENTS + _LOSS_PERCENTS
        self._percent = is_percent if percent is None else percent
        self._percent_from_heading = is_percent and percent is None
        self._check_range = scale is None
        self._max_unitless = 0.0
        self._capped: list[float] = []
        self.max_pdr = MAX_MEASURED_PDR

    def to_pdr(self, value: float, cell: str) -> float:
        """Convert `value` or raise ValueError. It is a percentage only if `cell`, heading or user says so."""
        unitless = cell == strip_percent(cell)
        if self._scale and unitless:
            return self._interpolate_pdr(value, cell, *self._scale)
        percent = not unitless or self._percent
        ratio = float(f"{value / 100:.15g}") if percent else value
        if not 0 <= ratio <= (1 if self._loss else self.max_pdr):
            raise ValueError(self._describe_range_error(value, cell, percent))
        if unitless:
            self._max_unitless = max(self._max_unitless, value)
        if ratio > 1:
            self._capped.append(ratio)
        return round(1 - ratio, 12) if self._loss else min(ratio, 1.0)

    @property
    def estimate(self) -> str:
        """A description of the scale, for messages about weak links. Empty if no scale is used."""
        if not self._scale:
            return ""
        low = f"{self._scale[0]:g}{' dBm' * (self._signal == 'RSSI')}"
        return f"delivery is taken as 0 at {self._signal or 'a value of'} {low}, which --scale changes"

    def get_notices(self) -> list[str]:
        """Return the notices about the conversion. Call this after all values have been converted."""
        if self._percent_from_heading and 0 < self._max_unitless <= 1:
            cause = "the header says percent, but no value is above 1; choose with --percent or --ratio"
            raise InputError(f"{self._source}: {cause}")
        if self._scale and self._signal:
            low, high = (f"{end:g}{' dBm' * (self._signal == 'RSSI')}" for end in self._scale)
            method = f"linearly from 0 at {low} to 1 at {high}; --scale sets the two ends"
            return [f"{self._source}: delivery is estimated from {self._signal}, {method}"]
        if self._loss and not self._scale:
            return [f"{self._source}: delivery is taken as 1 - {self._loss}"]
        if self._capped:
            count = f"{len(self._capped):,} value{'s' * (len(self._capped) > 1)}"
            return [f"{self._source}: capped {count} of over 100% (up to {100 * max(self._capped):g}%)"]
        return []

    def _interpolate_pdr(self, value: float, cell: str, low: float, high: float) -> float:
        if self._check_range and self._signal == "RSSI" and value > 0:
            raise ValueError(f"an RSSI in dBm is negative, not {format_value(cell)}; --scale sets a unit")
        if self._check_range and self._signal == "LQI" and not 0 <= value <= MAX_LQI:
            raise ValueError(f"an LQI is from 0 to {MAX_LQI}, not {format_value(cell)}; --scale sets a range")
        return round(min(max((value - low) / (high - low), 0.0), 1.0), 6)

    def _describe_range_error(self, value: float, cell: str, percent: bool) -> str:
        maximum, actual = "100%" if percent else "1", format_value(cell)
        if self._loss:
            advice = "; for percentages, add --percent; a loss in dB needs the heading 'loss (dB)'"
            return f"a loss is from 0 to {maximum}, not {actual}{advice * (not percent)}"
        signal = "rssi" if value < -1 else "lqi" if 1 < value <= MAX_LQI else None
        advice = f"; if it is an {signal.upper()}, name the column {signal}" if signal else ""
        if not percent and 1 < value <= 100 * self.max_pdr:
            return f"a delivery ratio is at most 1, not {actual}; for percentages, add --percent{advice}"
        return f"delivery is from 0 to {maximum}, not {actual}{advice}"
