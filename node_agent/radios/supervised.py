"""The agent's radio: a driver that is timed for energy accounting, and restarted on a fault or silence.

Starting a radio takes longer than a slot can wait. So `listen` never switches it off; the runtime calls
`set_power` to switch it off for a sleep, and on again ahead of the next slot.
"""

import gc
from time import sleep_ms, ticks_diff, ticks_ms  # type: ignore[attr-defined]

from protocol import overlay

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.drivers import Clock, RadioDriver, Settings

_SILENCE_MS = 293_000  # No multiple of a likely sample period, or each restart might fall on the same slot.
_RETRY_MS = 1000


class SupervisedRadio:
    """A fault loses the frame and restarts the driver: immediately, or after a delay if faults recur."""

    @overlay("resume")
    def __init__(self, profile: "Settings", now: "Clock") -> None:
        self.frame_bytes: int = profile["frame_bytes"]
        self.turnaround_ms: int = profile["turnaround_ms"]
        self.fault: str | None = None
        self.wake_ms = 0  # Estimated start-up time.
        self.starts = self.starting_ms = self.sending_us = 0
        self._driver: Any = None
        self._driver_state: list[int] = []
        self._profile = profile
        self._now = now
        self._on = False
        self._needs_reset = True
        self._on_since = self._on_before_ms = self._rx_ticks = self._retry_ms = 0
        self._fault_ms = -2 * _RETRY_MS

    @overlay("resume")
    def set_driver(self, driver: "RadioDriver") -> None:
        """Call before the radio is first used. A wake that only samples never does."""
        self._driver = driver
        if self._driver_state:
            self._driver.restore(self._driver_state)

    def get_airtime_ms(self, size: int) -> float:
        return self._profile["preamble_ms"] + size * self._profile["byte_ms"]  # type: ignore[no-any-return]

    def get_on_ms(self) -> int:
        return self._on_before_ms + (self._now() - self._on_since if self._on else 0)

    def listen(self, on: bool) -> None:
        if on:
            self.set_power(True)

    def set_power(self, on: bool) -> None:
        if on == self._on:
            return
        start_ms = self._now()
        try:
            if not on:
                self._driver.stop()
                self._on_before_ms, self._on = self.get_on_ms(), False
            elif start_ms >= self._retry_ms:
                self._driver.start(self._needs_reset)
                self._on, self._on_since, self._rx_ticks = True, self._now(), ticks_ms()
                elapsed_ms = self._on_since - start_ms
                self.wake_ms = max(elapsed_ms, (self.wake_ms + elapsed_ms) // 2)
                self.starts += 1
                self.starting_ms += elapsed_ms
                self._needs_reset, self.fault = False, None
        except Exception as error:
            self._on_fault(error)

    def send(self, frame: bytes, receiver: int | None = None) -> None:
        """Broadcast `frame`; `receiver` is ignored."""
        self.set_power(True)
        if self._on:
            self.sending_us += int(self.get_airtime_ms(len(frame)) * 1000)
            try:
                self._driver.send(frame)
            except Exception as error:
                self._on_fault(error)

    def receive(self, timeout_ms: int) -> bytes | None:
        """Return the next frame, or None after at most `timeout_ms`."""
        self.set_power(True)
        if not self._on:
            sleep_ms(min(timeout_ms, _RETRY_MS))
            return None
        try:
            frame: bytes | None = self._driver.receive(timeout_ms)
        except Exception as error:
            self._on_fault(error)
            return None
        if frame:
            self._rx_ticks = ticks_ms()
        elif ticks_diff(ticks_ms(), self._rx_ticks) > _SILENCE_MS:
            self._stop_driver()
        return frame

    def save(self) -> list[int]:
        """A driver with state to retain through deep sleep also implements `save` and `restore`."""
        return [self.wake_ms] + (self._driver.save() if hasattr(self._driver, "save") else self._driver_state)

    def restore(self, numbers: list[int]) -> None:
        self.wake_ms, self._driver_state = numbers[0], numbers[1:]

    def _on_fault(self, error: Exception) -> None:
        self._stop_driver()  # First, since it frees memory that the following code may need.
        if repr(error) != self.fault:
            self.fault = repr(error)
            print("motewise: radio fault:", self.fault)
        now = self._now()
        if now - self._fault_ms < 2 * _RETRY_MS:
            self._retry_ms = now + _RETRY_MS
        self._fault_ms = now

    def _stop_driver(self) -> None:
        try:
            self._driver.stop()
        except Exception:
            pass
        gc.collect()
        self._on_before_ms, self._on, self._needs_reset = self.get_on_ms(), False, True
