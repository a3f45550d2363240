"""The board's monotonic clock. It does not wrap, and continues across deep sleep."""

from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

_TICKS_MASK = 0x3FFF_FFFF
_FIRST_WRAP_MS = 5000  # The agent's ticks wrap this early, so that wraparound bugs show immediately.


class Uptime:
    """Time since the last cold boot."""

    def __init__(self, start_ms: int) -> None:
        self._ticks: int = ticks_ms()
        self._ms = start_ms
        self._origin = (self._ticks - start_ms + _FIRST_WRAP_MS) & _TICKS_MASK

    def now(self) -> int:
        """Return milliseconds. It must be called at least every six days, and allocates after twelve."""
        ticks = ticks_ms()
        self._ms += ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self._ms

    def ticks_ms(self) -> int:
        """Return the uptime as a 30-bit wrapping counter, which is always a small integer."""
        return (ticks_ms() - self._origin) & _TICKS_MASK  # type: ignore[no-any-return]
