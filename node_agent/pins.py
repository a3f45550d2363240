"""GPIO during sleep: outputs that must hold their level, and inputs that must wake the board.

Only boards with such pins import this file.
"""

import machine

try:
    import esp32
except ImportError:
    esp32 = None

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_GPIO_WAKE = 7  # ESP_SLEEP_WAKEUP_GPIO, for which `machine` has no name.


def hold(outputs: "list[Any]", on: bool) -> None:
    """Latch or release `outputs`. Unlatched they float in deep sleep, and on a C3, S3 or C6 in any sleep."""
    if esp32:
        for pin in outputs:
            pin.init(hold=on)
        if on and hasattr(esp32, "gpio_deep_sleep_hold"):
            esp32.gpio_deep_sleep_hold(True)


def _get_wake_sources(chip: str) -> list[int]:
    """Return the wake reasons of `chip`. Each gets one pin, so that the reason identifies the pin."""
    if esp32 and chip in ("esp32", "esp32s2", "esp32s3"):
        return [machine.EXT0_WAKE, machine.EXT1_WAKE]
    # Older releases have `wake_on_ext0` on the other chips too, but there it does nothing.
    return [_GPIO_WAKE] if hasattr(esp32, "wake_on_gpio") else []


class _Trigger:
    """An input that fires an event whenever it goes to `level`."""

    def __init__(self, pin: "Any", level: int, fire: "Callable[..., object]") -> None:
        self.pin = pin
        self.sleep_level = 0
        self._level = level
        self._fire = fire
        self.enable_irq()

    def enable_irq(self) -> None:
        self.pin.init(machine.Pin.IN)  # Reclaims the pin from the RTC, and keeps its pull resistor.
        self.pin.irq(self._fire, machine.Pin.IRQ_RISING if self._level else machine.Pin.IRQ_FALLING)

    def replay_edge(self, caused_wake: bool) -> None:
        """Fire for an edge missed in sleep, when interrupts are off. The pin may have changed back since."""
        level = self.pin.value()
        changed = caused_wake or level != self.sleep_level
        if changed and (self.sleep_level != self._level or level == self._level):
            self._fire()


class Pins:
    """An extension's pins. Call `arm` before a sleep, and `disarm` or `restore` after it."""

    def __init__(self, chip: str) -> None:
        self._sources = _get_wake_sources(chip)
        self._outputs: list[Any] = []
        self._triggers: list[_Trigger] = []

    def add_output(self, pin: "Any") -> None:
        self._outputs.append(pin)

    def add_trigger(self, pin: "Any", level: int, fire: "Callable[..., object]") -> None:
        self._triggers.append(_Trigger(machine.Pin(pin) if isinstance(pin, int) else pin, level, fire))

    def arm(self) -> bool:
        """Return False if the chip cannot wake on all the triggers, which must then be polled."""
        hold(self._outputs, True)
        for trigger in self._triggers:
            trigger.sleep_level = trigger.pin.value()
            trigger.pin.irq(None)  # As a wake source it is level-triggered, and would fire continuously.
        if len(self._triggers) > len(self._sources):
            return False
        try:
            for trigger, source in zip(self._triggers, self._sources):
                # A chip wakes on a level, not an edge, so wait for the opposite of the current level.
                wake_level = not trigger.sleep_level
                if source == machine.EXT0_WAKE:
                    esp32.wake_on_ext0(trigger.pin, wake_level)
                else:
                    wake_on = esp32.wake_on_gpio if source == _GPIO_WAKE else esp32.wake_on_ext1
                    wake_on((trigger.pin,), wake_level)
        except ValueError:  # The pin is not an RTC GPIO.
            if machine.EXT0_WAKE in self._sources:
                esp32.wake_on_ext0(None, False)
            self._sources = []
            return False
        return True

    def has_changed(self) -> bool:
        return any(trigger.pin.value() != trigger.sleep_level for trigger in self._triggers)

    def disarm(self, slept: bool) -> None:
        hold(self._outputs, False)
        reason = machine.wake_reason() if slept and self._sources else None
        for index, trigger in enumerate(self._triggers):
            trigger.enable_irq()
            trigger.replay_edge([reason] == self._sources[index : index + 1])

    def save(self) -> list[int]:
        levels = [pin.value() for pin in self._outputs] + [trigger.sleep_level for trigger in self._triggers]
        return [sum(level << bit for bit, level in enumerate(levels))]

    def restore(self, numbers: list[int]) -> None:
        [levels] = numbers
        for pin in self._outputs:
            pin.value(levels & 1)  # The boot has cleared the register behind the latch.
            levels >>= 1
        for trigger in self._triggers:
            trigger.sleep_level = levels & 1
            levels >>= 1
        self.disarm(True)

    def release(self) -> None:
        """Release the outputs after a cold boot: a latch survives every reset except power loss."""
        hold(self._outputs, False)
