"""LoRa on an SX1262 or SX1276, through micropython-lib's `lora` package, within a duty cycle."""

from time import sleep_ms  # type: ignore[attr-defined]

import lora
from machine import SPI, Pin

from node_agent.pins import hold

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.drivers import Clock, Settings

_MINUTES = 61  # The current minute and the hour before it.
_BLOCK_MINUTES = 20  # Only the sum of each block is retained through a deep sleep.
_BLOCKS = 4
_SEND_GRACE_MS = 50
_TCXO_START_US = 5000  # The package allows 1 ms, which is too little for many modules.


class Driver:
    """A `RadioDriver` on micropython-lib's `lora` package."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self._settings = settings["radio"]
        self._budget_ms = int(settings["profile"]["duty_cycle"] * 3_600_000)
        self._now = now
        self._modem: Any = None
        self._sent_ms = [0] * _MINUTES
        self._minute = now() // 60_000
        # If these floated while the board sleeps, they would wake the modem or reset it.
        pins = self._settings["pins"]
        self._held = [Pin(pins[name], Pin.OUT, value=1) for name in ("cs", "reset") if name in pins]
        hold(self._held, True)

    def start(self, reset: bool) -> None:
        hold(self._held, False)
        if reset:
            settings = self._settings
            options = {name: Pin(number) for name, number in settings["pins"].items()}
            bus = {name: options.pop(name) for name in ("sck", "mosi", "miso")}
            options.update(settings["options"])
            if "dio3_tcxo_millivolts" in options:
                options["dio3_tcxo_start_time_us"] = _TCXO_START_US
            self._modem = getattr(lora, settings["chip"])(SPI(1, baudrate=2_000_000, **bus), **options)
            if settings["calibrate"]:
                self._modem.calibrate_image()
        self._modem.start_recv(continuous=True)

    def stop(self) -> None:
        self._modem.sleep()
        hold(self._held, True)

    def send(self, frame: bytes) -> None:
        modem, sent_ms = self._modem, self._sent_ms
        airtime_ms = modem.get_time_on_air_us(len(frame)) // 1000 + 1
        minute = self._advance_window()
        if sum(sent_ms) + airtime_ms > self._budget_ms:
            return
        sent_ms[minute % _MINUTES] += airtime_ms
        modem.prepare_send(frame)
        modem.start_send()
        # The package's `send` would block forever on a hung modem.
        deadline = self._now() + airtime_ms + _SEND_GRACE_MS
        while modem.poll_send() is True:
            if self._now() > deadline:
                raise OSError("the modem did not finish sending")
            sleep_ms(1)
        modem.start_recv(continuous=True)

    def receive(self, timeout_ms: int) -> bytes | None:
        modem = self._modem
        error_count = modem.crc_errors
        packet = modem.poll_recv()
        if packet is True and modem.crc_errors == error_count:
            sleep_ms(min(timeout_ms, 1))
        elif packet is False or self._settings["chip"] == "SX1276":
            # The SX1276 driver sets the FIFO's read pointer only here. After one damaged or unread packet,
            # it would read every later packet from the wrong address.
            modem.start_recv(continuous=True)
        return None if isinstance(packet, bool) else bytes(packet)

    def save(self) -> list[int]:
        minute = self._advance_window()
        block, sums = minute // _BLOCK_MINUTES, [0] * _BLOCKS
        for past_minute in range(minute - _MINUTES + 1, minute + 1):
            sums[block - past_minute // _BLOCK_MINUTES] += self._sent_ms[past_minute % _MINUTES]
        return [block] + sums

    def restore(self, numbers: list[int]) -> None:
        """Attribute each block's airtime to the block's last minute, so the duty cycle is never exceeded."""
        for age, sent_ms in enumerate(numbers[1:]):
            minute = min((numbers[0] - age + 1) * _BLOCK_MINUTES - 1, self._minute)
            if self._minute - minute < _MINUTES:
                self._sent_ms[minute % _MINUTES] += sent_ms

    def _advance_window(self) -> int:
        """Discard airtime older than an hour, and return the current minute."""
        minute = self._now() // 60_000
        for age in range(min(minute - self._minute, _MINUTES)):
            self._sent_ms[(minute - age) % _MINUTES] = 0
        self._minute = minute
        return minute
