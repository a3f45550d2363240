"""Discrete-event scheduling in virtual time, in ms since the boards were powered on."""

import math
from collections import deque
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any, Protocol


class Receiver(Protocol):
    """An object to which frames can be delivered."""

    def receive(self, frame: bytes) -> None: ...


class EventScheduler:
    """Runs actions in time order, and actions with equal times in FIFO order."""

    def __init__(self) -> None:
        self.now = 0.0
        self.arrivals: deque[tuple[Receiver, bytes]] = deque()
        """Frames that are delivered before any scheduled action runs."""
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._sequence = 0
        self._halted = False

    def call_at(self, time_ms: float, action: Callable[..., None], *args: Any) -> None:
        self._sequence += 1
        heappush(self._events, (time_ms, self._sequence, action, args))

    def get_next_event_ms(self) -> float:
        return self.now if self.arrivals else self._events[0][0] if self._events else math.inf

    def halt(self) -> None:
        """Make `run_until` return after the current event."""
        self._halted = True

    def run_until(self, time_ms: float) -> None:
        events, arrivals = self._events, self.arrivals
        self._halted = False
        while not self._halted:
            if arrivals:
                receiver, frame = arrivals.popleft()
                receiver.receive(frame)
            elif events and events[0][0] <= time_ms:
                due_ms, _, action, args = heappop(events)
                if due_ms > self.now:
                    self.now = due_ms
                action(*args)
            else:
                self.now = max(self.now, time_ms)
                return
