"""Run the real agents and the real controller in virtual time. The emulator delivers their frames and
accounts for their energy; it never reads a plan or computes an answer.
"""

from hil.emulator.conditions import Conditions
from hil.emulator.outcome import Outcome
from hil.emulator.run import emulate
from hil.emulator.scenario import read_scenario
from hil.emulator.testbed import Testbed
from hil.emulator.world import World

__all__ = ["Conditions", "Outcome", "Testbed", "World", "emulate", "read_scenario"]
