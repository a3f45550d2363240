"""ESP-NOW as in ports/esp32/modespnow.c. Tests use `link.inject_frame` and `link.sent` as the medium."""

import time

import machine
import network

BROADCAST = b"\xff" * 6
_TX_QUEUE_SIZE = 16


class _FixedDict:
    """Only the C code may change `peers_table`."""

    def __init__(self):
        self.entries = {}

    def __len__(self):
        return len(self.entries)

    def clear(self, *_):
        raise TypeError

    pop = popitem = __delitem__ = __setitem__ = clear


class _Link:
    def __init__(self):
        self.sent = []
        self.rx_stalled = self.out_of_memory = self.channel_jammed = self.allocation_fails = False
        self.boot()

    def boot(self):
        self.on = self._half_initialised = self.half_written = self.garbled = False
        self.peers, self.waiting, self._tx_queue = [], [], []
        self.peers_table = _FixedDict()
        self.rxbuf = self._next_rxbuf = 526
        self._reused = [None, bytearray()]
        self._queued = self._done = self._received = self._idle_at_ms = 0

    def inject_frame(self, mac, frame, complete=True):
        """Receive `frame`. Unless `complete`, only its header is written until `complete_frame`."""
        station = network.station
        power_save = station.joined and station.settings["pm"] != station.PM_NONE
        free_bytes = self.rxbuf - sum(len(queued) + 14 for _, queued in self.waiting)
        if self.on and station.on and not power_save and not self.rx_stalled and len(frame) + 14 < free_bytes:
            self.waiting.append((mac, frame))
            self.half_written = True
            if complete:
                self.complete_frame()

    def complete_frame(self):
        self.half_written = False
        self._received += 1

    def config(self, *, rxbuf):
        self._next_rxbuf = rxbuf

    def active(self, on):
        if self._half_initialised:  # `espnow_init` does nothing, and `espnow_deinit` fails before it resets.
            if not on:
                self._check_state(False, "")
            return
        if on and not self.on:
            machine.require(network.station.on, "Wi-Fi must be on before ESP-NOW")
            self.rxbuf = self._next_rxbuf
            self._half_initialised = True
            if self.allocation_fails:
                raise MemoryError
            self._buffer = bytearray(self.rxbuf)  # From the Python heap, at every start.
            self._half_initialised = False
        if not on:
            self._drain_tx_queue()
            self._tx_queue.clear()  # Queued frames are lost.
            self.peers.clear()
            self.waiting.clear()
            self._queued, self._buffer, self.rx_stalled, self.garbled = self._done, None, False, False
        self.on = on

    def _check_state(self, condition, name):
        if not (self.on and condition):
            raise OSError(-12389, "ESP_ERR_ESPNOW_" + (name if self.on else "NOT_INIT"))

    def add_peer(self, mac):
        self._check_state(mac not in self.peers, "EXIST")
        self._check_state(len(self.peers) < 20, "FULL")
        self.peers.append(mac)

    def send(self, mac, frame, sync=True):
        machine.require(not sync, "a synchronous send may block for 100 ms")
        machine.require(len(frame) <= 250, "250 bytes at most")
        self._check_state(mac in self.peers, "NOT_FOUND")
        self._drain_tx_queue()
        machine.require(len(self._tx_queue) < _TX_QUEUE_SIZE, "a send into a full queue blocks for 2 s")
        self._check_state(not self.out_of_memory, "NO_MEM")
        # Nothing acknowledges here, so the chip retries a unicast for 26 ms.
        air_ms = 1 + len(frame) // 125 if mac == BROADCAST else 26
        self._idle_at_ms = max(self._idle_at_ms, time.elapsed_ms) + air_ms
        self._tx_queue.append((self._idle_at_ms, (mac, bytes(frame), network.station.settings["channel"])))
        self._queued += 1

    def _drain_tx_queue(self):
        while self._tx_queue and self._tx_queue[0][0] <= time.elapsed_ms and not self.channel_jammed:
            self.sent.append(self._tx_queue.pop(0)[1])
            self._done += 1

    def stats(self):
        self._drain_tx_queue()
        return self._queued, self._done, 0, self._received, 0

    def any(self):
        self._check_state(True, "")
        return bool(self.waiting)

    def irecv(self, timeout_ms=300_000):
        machine.require(timeout_ms == 0, "a wait here may overrun by a tick")
        if not self.any():
            return None, None
        self.garbled |= self.half_written and len(self.waiting) == 1
        if self.garbled:
            raise ValueError("ESPNow.recv(): buffer error")
        self._reused[0], self._reused[1][:] = self.waiting.pop(0)
        self.peers_table.entries[self._reused[0]] = True
        return self._reused


link = _Link()
machine.boot_hooks.append(link.boot)


def ESPNow():
    return link
