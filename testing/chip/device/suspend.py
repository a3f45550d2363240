"""Boots the flashed files with an agent that goes straight into deep sleep, in an emulated agent's state."""

import sys
import time

import power_on


class Agent:
    listening = needs_radio = False
    request = None

    def __init__(self, board, address, key, sleeps, saved):
        self._board = board

    def poll(self):
        """Let time pass until the board's ticks equal those that the state was saved at."""
        while step_ms := min(self.request["ticks_ms"] - self._board.ticks_ms() & 0x3FFFFFFF, 1 << 28):
            time.sleep_ms(step_ms)
            self._board.now()
            power_on.machine.wdt_due_ms = None
        return self.request["wait_ms"]

    def suspend(self, wait_ms, max_bytes):
        return bytes.fromhex(self.request["state"])


def main(request):
    Agent.request = request
    sys.modules["node_agent.core.agent"] = sys.modules[__name__]
    return power_on.main(request)
