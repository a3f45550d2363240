"""Emulation of a board's `time` and `machine` modules. The host performs resets and the watchdog."""

import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, BinaryIO

_TICKS_PERIOD = 1 << 30
_WRAPS_AFTER_MS = 5000
_RTC_BYTES = 2048


class TimeModule:
    """Replaces a board's `time` module.

    Ticks have 30 bits, and wrap soon after every boot. All clocks include the sleep clock's drift, `gain_ns`.
    """

    def __init__(self, gain_ns: int) -> None:
        self.gain_ns = gain_ns
        self._zero_us = self._now_us() + _WRAPS_AFTER_MS * 1000

    def __getattr__(self, name: str) -> object:
        return getattr(time, name)

    def time_ns(self) -> int:
        return time.time_ns() + self.gain_ns

    def ticks_us(self) -> int:
        return (self._now_us() - self._zero_us) % _TICKS_PERIOD

    def ticks_ms(self) -> int:
        return (self._now_us() - self._zero_us) // 1000 % _TICKS_PERIOD

    def ticks_add(self, ticks: int, delta: int) -> int:
        return (ticks + delta) % _TICKS_PERIOD

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + _TICKS_PERIOD // 2) % _TICKS_PERIOD - _TICKS_PERIOD // 2

    def _now_us(self) -> int:
        return int(time.ticks_us() + self.gain_ns // 1000)  # type: ignore[attr-defined]


class MachineModule:
    """Replaces a board's `machine` module.

    It also serves as its `WDT` and `RTC` objects. `chip` is the state that `ProcessBoard` passes at boot.
    """

    PWRON_RESET = 1
    HARD_RESET = 2
    WDT_RESET = 3
    DEEPSLEEP_RESET = 4
    SOFT_RESET = 5
    TIMER_WAKE = 4

    def __init__(self, host: "BinaryIO", clock: TimeModule, chip: "dict[str, Any]") -> None:
        self._host = host
        self._clock = clock
        self._chip = chip
        self._memory = bytes.fromhex(chip["memory"])
        self._timeout_ms = 0

    def unique_id(self) -> bytes:
        return bytes.fromhex(self._chip["unique_id"])

    def reset_cause(self) -> int:
        return int(self._chip["cause"])

    def wake_reason(self) -> int:
        return self.TIMER_WAKE if self.reset_cause() == self.DEEPSLEEP_RESET else 0

    def reset(self) -> None:
        self._host.write(b"reset\n")
        time.sleep(60)

    def lightsleep(self, ms: int) -> None:
        self._host.write(b"lightsleep\n")
        time.sleep_us(self._apply_drift(ms) // 1000)  # type: ignore[attr-defined]
        self._host.write(b"ready\n")

    def deepsleep(self, ms: int) -> None:
        self._host.write(b"deepsleep %d\n" % (time.time_ns() + self._apply_drift(ms)))
        time.sleep(60)

    def RTC(self) -> "MachineModule":
        return self

    def memory(self, data: bytes | None = None) -> bytes | None:
        if data is None:
            return self._memory
        if len(data) > _RTC_BYTES:
            raise ValueError("buffer too long")
        self._memory = bytes(data)
        self._host.write(b"memory " + self._memory.hex().encode() + b"\n")
        return None

    def WDT(self, timeout: int) -> "MachineModule":
        self._timeout_ms = timeout
        self.feed()
        return self

    def feed(self) -> None:
        self._host.write(b"watchdog %d\n" % self._timeout_ms)

    def _apply_drift(self, ms: int) -> int:
        """Return the true duration in ns of a sleep of `ms`, and adjust the clocks to show `ms`."""
        true_ns = int(ms * 1e6 / (1 + self._chip["drift_ppm"] / 1e6))
        self._clock.gain_ns += ms * 1_000_000 - true_ns
        self._host.write(b"gain %d\n" % self._clock.gain_ns)
        return true_ns
