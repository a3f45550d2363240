"""An ESP32's `machine`, which enforces the constraints in its documentation.

Drivers suppress exceptions by design, so a Violation is not caught by `except Exception`.
"""

import time

PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET = 1, 2, 3, 4
EXT0_WAKE, EXT1_WAKE, TIMER_WAKE, GPIO_WAKE = 2, 3, 4, 7
BOOT_MS = 1000
MIN_LIGHT_SLEEP_MS = 3

chip = "esp32"
cause = PWRON_RESET
sleeps = []
deep_sleeps = []
radios_on = set()
pin_volts = {}
i2c_devices = {}
wdt_due_ms = None
wake_sources = {}
holds_in_deep_sleep = False
floated_pins = set()
"""The output pins that have lost their level during a sleep."""
boot_hooks = []
_pins = {}
_reason = 0
_running = True
_memory = b""


class Violation(BaseException):
    pass


class Reset(BaseException):
    pass


class DeepSleep(BaseException):
    """The board has slept, and must now be booted."""


def require(condition, rule):
    if not condition:
        raise Violation(rule)


def reset():
    raise Reset


def reset_cause():
    return cause


def unique_id():
    return b"\x24\x0a\xc4\1\2\3"


def wake_reason():
    return _reason


def _get_wake_source():
    for source, (pins, level) in wake_sources.items():
        matches = [pin.outside == level for pin in pins]
        if matches and (all(matches) if source == EXT1_WAKE and not level else any(matches)):
            return source
    return None


def _run_sleep(ms, log, deep):
    """Sleep for up to `ms`, with interrupts disabled, and record the sleep in `log`."""
    global _reason, _running
    require(type(ms) is int and ms > 0, "without a time, a sleep never ends")
    require(not radios_on, "radios must be off before a sleep")
    for pin in _pins.values():
        held = pin.latched is not None and (holds_in_deep_sleep or not deep)
        if pin.mode == Pin.OUT and not held and (deep or chip != "esp32"):
            floated_pins.add(pin.number)
    for pin in wake_sources.get(GPIO_WAKE, [()])[0]:
        require(
            deep or not pin.handler, "waking makes it a level interrupt, whose handler would run for ever"
        )
    for pin in wake_sources.get(EXT0_WAKE, [()])[0]:
        pin.mode = None  # The RTC owns the pin, which cannot be read until it is initialised again.
    start_ms, _running = time.elapsed_ms, False
    time.run_for(ms, _get_wake_source)
    log.append((start_ms, time.elapsed_ms - start_ms))
    _reason, _running = _get_wake_source() or TIMER_WAKE, True


def lightsleep(ms):
    """As from MicroPython 1.30, it raises if ESP-IDF rejects the sleep."""
    require(ms > 0, "without a time, a sleep never ends")
    if ms < MIN_LIGHT_SLEEP_MS:
        raise OSError(-258, "ESP_ERR_INVALID_ARG")
    if chip != "esp32" and _get_wake_source():
        raise OSError(-259, "ESP_ERR_INVALID_STATE")
    _run_sleep(ms, sleeps, False)


def deepsleep(ms):
    global cause, wdt_due_ms
    if any(pin.number > 5 for pin in wake_sources.get(GPIO_WAKE, [()])[0]):
        raise ValueError("wake-up pin not supported")
    _run_sleep(ms, deep_sleeps, True)
    cause, wdt_due_ms = DEEPSLEEP_RESET, None
    wake_sources.clear()
    for pin in _pins.values():
        pin.mode, pin.handler, pin.register = None, None, 0
    for function in boot_hooks:
        function()
    time.restart_ticks()
    time.sleep_ms(BOOT_MS)
    raise DeepSleep


class RTC:
    def memory(self, data=None):
        global _memory
        if data is None:
            return _memory
        if len(data) > 2048:
            raise ValueError("buffer too long")
        _memory = bytes(data)
        return None


class WDT:
    def __init__(self, id=0, timeout=5000):
        self.timeout = timeout
        self.feed()

    def feed(self):
        global wdt_due_ms
        require(wdt_due_ms is None or time.elapsed_ms <= wdt_due_ms, "the watchdog would have fired")
        wdt_due_ms = time.elapsed_ms + self.timeout


class Pin:
    """One object for each pin number. `edges` are the externally visible changes of an output."""

    IN, OUT, IRQ_RISING, IRQ_FALLING = 1, 3, 1, 2

    def __new__(cls, number, *_, **__):
        if type(number) is not int or not 0 <= number < 40:
            raise ValueError("invalid pin")
        if number not in _pins:
            pin = _pins[number] = object.__new__(cls)
            pin.number, pin.edges = number, []
            pin.mode = pin.handler = pin.latched = None
            pin.register = pin.outside = 0
        return _pins[number]

    def __init__(self, number, mode=None, *, value=None):
        self.init(mode, value=value)

    def init(self, mode=None, *, value=None, hold=None):
        self.mode = mode or self.mode
        self.register = self.register if value is None else int(value)
        if hold is not None:
            self.latched = self.register if hold else None
        if self.mode == self.OUT and self.latched is None and self.outside != self.register:
            self.outside = self.register
            self.edges.append((time.elapsed_ms, self.outside))

    def value(self, level=None):
        require(self.mode, "the pin is not set up")
        return self.outside if level is None else self.init(value=level)

    def irq(self, handler, trigger=3):
        self.handler, self.trigger = handler, trigger


def drive_pin(number, level):
    """Apply an external `level` to pin `number`."""
    pin = Pin(number)
    edge, pin.outside = level != pin.outside and (Pin.IRQ_RISING if level else Pin.IRQ_FALLING), level
    if _running and pin.handler and edge & pin.trigger:
        pin.handler(pin)


class ADC:
    ATTN_11DB = 3

    def __init__(self, pin, *, atten):
        self._number = pin.number

    def read_uv(self):
        volts = pin_volts[self._number]
        if volts is None:
            raise OSError(116)
        return round(min(volts, 3.15) * 1000) * 1000

    def read_u16(self):
        return self.read_uv() // 1000 * 0xFFFF // 3150


class SPI:
    def __init__(self, id, *, baudrate, sck, mosi, miso):
        require(id in (1, 2) and all(isinstance(pin, Pin) for pin in (sck, mosi, miso)), "a bus and its pins")


class SoftI2C:
    def __init__(self, scl, sda):
        self._pins = (sda.number, scl.number)

    def _get_device(self, address):
        if (self._pins, address) not in i2c_devices:
            raise OSError(19)
        return i2c_devices[self._pins, address]

    def readfrom_mem(self, address, register, size):
        return self._get_device(address).read(register, size)

    def writeto_mem(self, address, register, data):
        self._get_device(address).write(register, data[0])
