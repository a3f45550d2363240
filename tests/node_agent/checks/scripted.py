"""A minimal agent with the real agent's interface, and a board that boots into it."""

import json
import struct
import sys
import time

import machine
from rig import load_settings, mount_flash

from node_agent import boot
from node_agent.core import agent

_TICKS_MASK = (1 << 30) - 1
SLOT_MS = 50


class Script:
    """The agent's configuration and its latest board, which persist across boots."""

    period_ms = 300_000
    reads = None
    sends = 1
    frame = bytes(40)
    state_bytes = 16
    end_ms = 0
    board = None


rounds = []
"""For each round: the radio's lateness in ms, the reading, the energy spent, and the `door` count."""
door_times = []
"""The times at which the agent saw the `door` event count change."""
state_limits = set()


class Agent:
    """Listens for the first 50 ms of every period. It knows the time only through the board's ticks."""

    needs_radio = True

    def __init__(self, board, address, key, sleeps, saved=None):
        self._board = Script.board = board
        self.listening = False
        fresh = (board.ticks_ms(), time.elapsed_ms, Script.period_ms, 0)
        self._ticks, self._ms, self._next, self._door = struct.unpack("4I", saved[:16]) if saved else fresh

    def _update_clock(self):
        ticks = self._board.ticks_ms()
        self._ms += (ticks - self._ticks) & _TICKS_MASK
        self._ticks = ticks
        assert self._ms == time.elapsed_ms
        return self._ms

    def poll(self):
        board, now = self._board, self._update_clock()
        if now >= Script.end_ms:
            raise KeyboardInterrupt
        if board.sensors.count_events("door") != self._door:
            self._door = board.sensors.count_events("door")
            door_times.append(now)
        if now >= self._next and not self.listening:
            self.listening = True
            board.radio.listen(True)
            value = board.sensors.read(Script.reads)
            rounds.append((time.elapsed_ms - self._next, value, board.battery.get_spent_j(), self._door))
            for _ in range(Script.sends):
                board.radio.send(Script.frame, 0)
        if now >= self._next + SLOT_MS:
            self.listening = False
            self._next += Script.period_ms
        return max(1, self._next + SLOT_MS * self.listening - now)

    def suspend(self, wait_ms, max_bytes):
        state_limits.add(max_bytes)
        if not Script.state_bytes:
            return None
        return struct.pack("4I", self._ticks, self._ms, self._next, self._door) + bytes(
            Script.state_bytes - 16
        )


class _Extension:
    pass


def install_board(name, setup=None, **overrides):
    """Install the settings of the board `name` and this agent, and return the flash chip."""
    flash = mount_flash()
    config = dict(load_settings(name), extension=bool(setup))
    config.update(overrides)
    machine.chip = config["chip"]
    with open("/motewise/settings.json", "w") as file:
        json.dump(config, file)
    with open("/motewise/key", "wb") as file:
        file.write(bytes(32))
    agent.Agent = Agent
    extension = sys.modules["node_agent.extension"] = _Extension()
    extension.setup = setup
    return flash


def run_rounds(count):
    """Run `count` rounds, booting after each deep sleep. A crash fails the check."""
    Script.end_ms = count * Script.period_ms + SLOT_MS
    while True:
        try:
            return boot.main()
        except machine.DeepSleep:
            pass
