"""A daemon in lockstep with an accelerated emulated network.

The product's pacing does not wait for the daemon. At 200 times real time, a 5 ms stall costs a second,
which is the entire margin for a plan's tables to reach the motes before its first round.
"""

import threading
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from hil.emulator.paced_world import PacedWorld
from motewise import launch
from testing.daemon import run_emulated_daemon

_MAX_STEP_MS = 1000


class _SteppedWorld(PacedWorld):
    """A world that advances only on the event loop's thread, and only while the controller is idle."""

    def start(self, on_open, on_frame):
        def forward_open(connection):
            self._has_new_input = True
            on_open(connection)

        def forward_frame(connection, frame):
            self._has_new_input = True
            on_frame(connection, frame)
            self.world.scheduler.halt()

        super().start(forward_open, forward_frame)

    def _run(self):
        pass

    def drive_clock(self, loop, stopped):
        while not stopped.is_set():
            start_s = time.monotonic()
            elapsed_ms = loop.call(lambda _: self._advance_clock(loop))
            stopped.wait(start_s + elapsed_ms / 1000 / self.speed - time.monotonic())

    def _advance_clock(self, loop):
        due_ms, from_ms = loop.run_once() * 1000 * self.speed, self.world.now
        self._has_new_input = False
        while not self._actions.empty():
            self._actions.get()()
        if not self._has_new_input:  # Otherwise a gateway has replied immediately.
            self.world.run_until(from_ms + min(round(due_ms), _MAX_STEP_MS))
        return self.world.now - from_ms


@contextmanager
def run_lockstep_daemon(network, speed=30, **kwargs):
    """Like `run_emulated_daemon`, but on a slow machine no frame is late and no timer is missed."""
    assert speed != 1, "at speed 1 the daemon reads the wall clock"
    with ExitStack() as stack:
        with patch.object(launch, "PacedWorld", _SteppedWorld):
            daemon = stack.enter_context(run_emulated_daemon(network, speed, **kwargs))
        loop, stopped = daemon.service.loop, threading.Event()
        driver = threading.Thread(target=loop.clock.drive_clock, args=(loop, stopped))
        driver.start()
        stack.callback(driver.join)
        stack.callback(stopped.set)
        yield daemon
