"""Light sleep, which preserves the heap, and deep sleep, which ends in a boot. The radio is off in both."""

from time import sleep_ms  # type: ignore[attr-defined]

import machine

from node_agent import rtc_memory
from node_agent.cache.boot_cache import has_rtc_memory
from node_agent.overlays import collect_garbage
from protocol import overlay
from protocol.clock import BOOT_MARGIN_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.battery import Battery
    from node_agent.drivers import Clock, Resumable
    from node_agent.pins import Pins

_MIN_DEEP_SLEEP_MS = 1000
_PIN_POLL_MS = 50


class SleepControl:
    """Enters light or deep sleep. `components` are saved before a deep sleep and restored after it."""

    @overlay("resume")
    def __init__(
        self,
        now: "Clock",
        battery: "Battery",
        pins: "Pins | None",
        components: "list[Resumable]",
        boot_ms: int,
    ) -> None:
        self.can_go_deep = has_rtc_memory()
        self.boot_ms = 2 * boot_ms
        """Estimated time from the end of a deep sleep until the agent runs; conservative at first."""
        self.update_wakes = 0
        """The wakes of the agent that are still to leave room for the updater."""
        self._now = now
        self._battery = battery
        self._pins = pins
        self._components = components
        self._alarm_ms: int | None = None

    @overlay("resume")
    def resume(self, snapshot: rtc_memory.SleepSnapshot) -> None:
        for component, numbers in zip(self._components, snapshot.components):
            component.restore(numbers)
        self._battery.account_deep_sleep(self._now() - snapshot.uptime_ms)
        self.boot_ms, self.update_wakes = snapshot.boot_ms, snapshot.components[-1][0]
        if machine.wake_reason() == machine.TIMER_WAKE:
            self._alarm_ms = snapshot.uptime_ms + snapshot.sleep_ms

    @overlay("parser")
    def update_boot_time(self) -> None:
        """Call when the agent is ready. The estimate rises to a slow boot and falls halfway to a fast one."""
        if self._alarm_ms is not None:
            elapsed_ms = max(0, self._now() - self._alarm_ms)
            self.boot_ms = max(elapsed_ms, (self.boot_ms + elapsed_ms) // 2)

    @overlay("resume")
    def ignore_boot_time(self) -> None:
        """Call in a wake that only samples. Every sleep ends early enough for the slower kind of wake."""
        self._alarm_ms = None

    def sleep_lightly(self, deadline_ms: int) -> None:
        """Sleep until `deadline_ms`, or until an event pin changes. Wait awake while the chip refuses."""
        now, pins = self._now, self._pins
        collect_garbage()  # Now, rather than in a slot.
        polled = pins if pins and not pins.arm() else None
        slept = False
        while (remaining_ms := deadline_ms - now()) > 0:  # `lightsleep(0)` would never return.
            try:
                machine.lightsleep(min(remaining_ms, _PIN_POLL_MS) if polled else remaining_ms)
            except OSError:  # From MicroPython 1.30: the sleep is too short, or a wake pin is at its level.
                sleep_ms(1)
            else:
                self._battery.asleep_ms += now() - deadline_ms + remaining_ms
                slept = True
                if not polled:
                    break
            if pins and pins.has_changed():
                break
        if pins:
            pins.disarm(slept)

    def get_deep_sleep_ms(self, deadline_ms: int) -> int:
        """Return the longest deep sleep after which the agent runs by `deadline_ms`; 0 if there is none."""
        duration_ms = deadline_ms - self._now() - self.boot_ms - BOOT_MARGIN_MS
        return duration_ms if self.can_go_deep and duration_ms >= _MIN_DEEP_SLEEP_MS else 0

    @overlay("suspend")
    def sleep_deeply(self, deadline_ms: int, state: bytes, tag: bytes) -> None:
        """Returns only if the board cannot enter deep sleep."""
        pins = self._pins
        if pins and not pins.arm():
            self.can_go_deep = False
        components = [component.save() for component in self._components] + [[self.update_wakes]]
        duration_ms = self.get_deep_sleep_ms(deadline_ms)
        snapshot = rtc_memory.SleepSnapshot(self._now(), duration_ms, self.boot_ms, components, state)
        if duration_ms and snapshot.store(tag):
            try:
                machine.deepsleep(duration_ms)
            except ValueError:  # An event pin can wake the chip only from light sleep.
                self.can_go_deep = False
                rtc_memory.erase_snapshot()
        if pins:
            pins.disarm(False)
