"""The polled interface of micropython-lib's `lora` package, with Semtech's formula for the time on air."""

import math
import time

import machine

modems = []
wired = True


class _Modem:
    def __init__(self, spi, pins, lora_cfg):
        machine.require(isinstance(spi, machine.SPI), "an SPI bus")
        machine.require(all(pin is None or isinstance(pin, machine.Pin) for pin in pins), "pins, not numbers")
        known = ("freq_khz", "sf", "bw", "coding_rate", "preamble_len", "output_power", "tx_ant")
        machine.require("freq_khz" in lora_cfg and all(key in known for key in lora_cfg), "known settings")
        if not wired:
            raise RuntimeError("Invalid initial status (0, 0).")
        self.settings, self._cs = lora_cfg, pins[0]
        self._cs.init(machine.Pin.OUT, value=1)
        machine.require(all(pin is None or pin.latched is None for pin in pins), "a held pin does not move")
        self.receiving = self.hung = self.calibrated = False
        self.sent, self.crc_errors = [], 0
        self._irq_masked, self._rx_done = False, None
        self._packet = self._done = None
        modems.append(self)

    def get_time_on_air_us(self, size):
        factor = self.settings["sf"]
        symbol_us = 2**factor * 1000 // int(self.settings["bw"])
        blocks = math.ceil((8 * size - 4 * factor + 44) / (4 * (factor - 2 * (symbol_us >= 16_000))))
        symbols = self.settings["preamble_len"] + 4.25 + 8 + max(blocks, 0) * self.settings["coding_rate"]
        return int(symbols * symbol_us)

    def start_recv(self, timeout_ms=None, continuous=False):
        machine.require(continuous, "a single receive ends with the first packet")
        machine.require(self._cs.latched is None, "a held pin does not move")
        self.receiving, self._rx_done = True, None
        machine.radios_on.add("lora")

    def inject_packet(self, packet, valid_crc=True):
        """Receive `packet`. The modem's registers describe only the last one."""
        self._rx_done = packet, valid_crc

    def poll_recv(self):
        if not (self.receiving and self._rx_done) or self._irq_masked:
            return self.receiving
        (packet, valid_crc), self._rx_done = self._rx_done, None
        self.crc_errors += not valid_crc
        return self._read_packet(packet) if valid_crc else True

    def _read_packet(self, packet):
        return bytearray(packet)

    def prepare_send(self, packet):
        if len(packet) > 255:
            raise ValueError("packet too long")
        machine.require(self._done is None, "the last send has not ended")
        self._packet = packet

    def start_send(self):
        airtime_ms = self.get_time_on_air_us(len(self._packet)) / 1000
        self.sent.append((time.elapsed_ms, airtime_ms))
        self._done = time.elapsed_ms + airtime_ms

    def poll_send(self):
        if self._done is None:
            return False
        if self.hung or self._irq_masked or time.elapsed_ms < self._done:
            return True
        self._done = None
        return time.ticks_ms()

    def sleep(self):
        self.receiving, self._done = False, None
        machine.radios_on.discard("lora")


class SX1262(_Modem):
    def __init__(
        self,
        spi,
        cs,
        busy,
        dio1=None,
        dio3_tcxo_millivolts=None,
        dio3_tcxo_start_time_us=1000,
        reset=None,
        lora_cfg=None,
    ):
        if dio3_tcxo_millivolts and dio3_tcxo_start_time_us < 5000:
            raise RuntimeError("Internal radio Status (2, 1) OpError 0x20")
        machine.require("tx_ant" not in lora_cfg, "the SX1262 has one output")
        super().__init__(spi, (cs, busy, dio1, reset), lora_cfg)
        self._irq_masked = dio1 is None  # The driver then never sees TX_DONE or RX_DONE.

    def calibrate_image(self):
        self.calibrated = True


class SX1276(_Modem):
    """The modem appends packets to its FIFO, but the driver sets the read pointer only in `start_recv`."""

    def __init__(self, spi, cs, dio0=None, dio1=None, reset=None, lora_cfg=None):
        super().__init__(spi, (cs, dio0, dio1, reset), lora_cfg)

    def start_recv(self, timeout_ms=None, continuous=False):
        super().start_recv(timeout_ms, continuous)
        self._unread = b""

    def inject_packet(self, packet, valid_crc=True):
        super().inject_packet(packet, valid_crc)
        self._unread += packet

    def _read_packet(self, packet):
        data, self._unread = self._unread[: len(packet)], self._unread[len(packet) :]
        return bytearray(data)
