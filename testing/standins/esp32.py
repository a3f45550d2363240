"""The wake sources of `esp32`, for the chip in `machine.chip`, as MicroPython 1.27 has them."""

import machine

_RTC_PINS = (0, 2, 4, 12, 13, 14, 15, 25, 26, 27, 32, 33, 34, 35, 36, 37, 38, 39)


def _set_wake_source(source, pins, level):
    if machine.chip != "esp32":
        return  # Older releases accept it on a C3, where it does nothing.
    if any(pin.number not in _RTC_PINS for pin in pins):
        raise ValueError("invalid pin")
    machine.wake_sources[source] = (pins, level)


def wake_on_ext0(pin, level):
    _set_wake_source(machine.EXT0_WAKE, [pin] if pin else [], level)


def wake_on_ext1(pins, level):
    _set_wake_source(machine.EXT1_WAKE, pins, level)


def wake_on_gpio(pins, level):
    machine.wake_sources[machine.GPIO_WAKE] = (pins, level)


def gpio_deep_sleep_hold(on):
    machine.holds_in_deep_sleep = on
