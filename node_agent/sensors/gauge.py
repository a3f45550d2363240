"""The battery voltage, measured through a divider on an ADC pin, and the state of charge derived from it."""

from machine import ADC, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.drivers import Clock, Settings

_INTERVAL_MS = 10_000
_MAX_DEFER_MS = 60_000
_WINDOW_SAMPLES = 8
_BOOT_SAMPLES = 3  # The radio is still off, and deep sleep has discarded earlier samples.


class Gauge:
    """Stores the last few samples, and interpolates the level on a discharge curve."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self._adc = ADC(Pin(settings["pin"]), atten=ADC.ATTN_11DB)
        self._divider = settings["divider"]
        self._curve: list[list[float]] = settings["curve"]  # Ascending pairs of volts and level.
        self._now = now
        self._due = now() + _INTERVAL_MS
        self._samples = [self._read_adc() for _ in range(_BOOT_SAMPLES)]

    def sample(self, radio_on: bool) -> None:
        """Take a sample if one is due. While `radio_on` loads the battery, defer it for up to a minute."""
        if self._now() >= self._due + (_MAX_DEFER_MS if radio_on else 0):
            self._due = self._now() + _INTERVAL_MS
            self._samples = self._samples[1 - _WINDOW_SAMPLES :] + [self._read_adc()]

    def get_volts(self) -> float | None:
        """Return the second highest recent sample: load only lowers the voltage, and one may be a spike."""
        volts = sorted(self._samples)[-2]
        # Out of range means a loose wire or a charger. It must not be interpreted as mains power.
        return volts if 0.7 * self._curve[0][0] < volts < 1.06 * self._curve[-1][0] else None

    def get_level(self) -> float | None:
        volts = self.get_volts()
        if volts is None:
            return None
        for (low, low_level), (high, high_level) in zip(self._curve, self._curve[1:]):
            if volts < high:
                return low_level + (high_level - low_level) * max(0, volts - low) / (high - low)
        return 1.0

    def _read_adc(self) -> float:
        try:
            return self._adc.read_uv() * self._divider / 1e6  # type: ignore[no-any-return]
        except OSError:
            return 0
