"""Deep sleep on the process bench, where it terminates the interpreter."""

import json
import time
from itertools import pairwise

from controller.network.radios import RADIOS
from hil.flashing import connection
from hil.flashing.connection import Connection
from hil.flashing.install import FlashJob, flash_board
from hil.flashing.settings import FlashOptions

# Replaces the agent's file. The linked names that it re-exports may shadow built-in ones.
AGENT_FILE = b"from node_agent.core.real import *\nfrom node_agent.core.fake import Agent"
AGENT = """
import time

class Agent:
    listening, needs_radio = False, True

    def __init__(self, board, address, key, sleeps, saved=None):
        self.board = board
        self.rounds = eval(saved) if saved else []

    def poll(self):
        now = self.board.now()
        due = 10_500 + 2500 * len(self.rounds) if len(self.rounds) < 3 else 3_600_000
        if now >= due:
            self.rounds.append([self.board.ticks_ms(), time.time_ns(), self.board.battery.get_spent_j()])
            if len(self.rounds) == 3:
                print("rounds", self.rounds, "end")
        return max(1, due - now)

    def suspend(self, wait_ms, max_bytes):
        return repr(self.rounds).encode() + b" " * (max_bytes - 300)
"""


def test_mote_resumes_in_new_process_and_can_be_flashed_asleep(mote, monkeypatch):
    profile = json.dumps({"like": "esp32", "boot_ms": 200})
    flash_board(mote.port, None, FlashJob(FlashOptions(profile=profile), b"", update=True), print)
    with Connection(mote.port) as repl:
        directory = "/motewise/lib/node_agent/core"
        repl.run(f"import os\nos.rename('{directory}/agent.mpy','{directory}/real.mpy')")
        repl.write(f"{directory}/agent.py", AGENT_FILE)
        repl.write(f"{directory}/fake.py", AGENT.encode())
    mote.reset()
    offset = len(mote.get_log())
    mote.wait_for_log(" end", after=offset)
    log = mote.get_log()[offset:]
    rounds = json.loads(log.partition("rounds")[2].partition("end")[0])
    assert mote.wake_count == 2 and "motewise:" not in log.partition("rst:0x5")[2], log
    for (ticks_ms, true_ns, spent_j), (later_ticks, later_ns, later_j) in pairwise(rounds):
        assert abs((later_ticks - ticks_ms) - (later_ns - true_ns) / 1e6) < 50
        assert 0 < later_j - spent_j - RADIOS["esp32"].boot_j < 0.235  # A boot, and some listening.

    while not mote.in_deep_sleep:  # This sleep lasts an hour.
        time.sleep(0.01)
    monkeypatch.setattr(connection, "INTERRUPT_TIMEOUT_S", 0.1)
    monkeypatch.setattr(connection, "BOOT_TIMEOUT_S", 0.1)

    def reset_on_prompt(notice):
        if "press its RESET" in notice:
            mote.reset()

    assert flash_board(
        mote.port, None, FlashJob(FlashOptions(), b"", update=True), reset_on_prompt
    ).startswith("mote 5 is running")
