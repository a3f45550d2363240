"""Runs the updater with the whole heap, after it has run out of memory beside the agent."""

import sys

import machine

from node_agent.settings import FIRMWARE
from node_agent.update.flash import Flash
from node_agent.update.updater import Updater


def main() -> None:
    Updater(Flash(), FIRMWARE, sys.implementation._mpy & 0xFF).handle_deferred_request()
    machine.reset()
