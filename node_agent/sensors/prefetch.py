"""Measures slow sensors shortly before their next expected read, so that no slot blocks on them."""

from time import sleep_ms  # type: ignore[attr-defined]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from node_agent.drivers import Clock

    Measure = Callable[[list[float]], Iterator[int]]

_SLACK_MS = 450  # Margin between the end of a measurement and its expected read.
_WANDER_DIVISOR = 2000  # A sleep clock may err by a further 500 ppm of the period.
_FRESH_MS = 2500
_SAME_ROUND_MS = 500


class Prefetcher:
    """`measure(values)` appends its readings within `duration_ms`, and yields each delay in milliseconds.

    The next read is predicted from the interval between the last two. An unpredicted read blocks for its
    measurement, since a late value is preferable to a stale one.
    """

    def __init__(self, now: "Clock", measure: "Measure", duration_ms: int) -> None:
        self._now = now
        self._measure = measure
        self._duration_ms = duration_ms
        self._steps: Iterator[int] | None = None
        self._values: list[float] = []
        self._next_values: list[float] = []
        self._read_ms: int | None = None
        self._period_ms = 0
        self._prefetched = False
        self._step_due = self._stale_from = self._round_end = 0

    def poll(self, agent_due: int) -> int:
        """Run any due step and return the next poll time. The agent reads nothing before `agent_due`."""
        if not self._steps:
            if self._read_ms is None or self._prefetched or not self._period_ms:
                return agent_due
            lead_ms = self._duration_ms + _SLACK_MS + self._period_ms // _WANDER_DIVISOR
            start = max(self._read_ms + self._period_ms, agent_due) - lead_ms
            if self._now() < start:
                return start
            self._prefetched = True
        if self._now() >= self._step_due:
            self._run_step()
        return self._step_due if self._steps else agent_due

    def is_busy(self) -> bool:
        """Return whether a deep sleep would lose an unread measurement."""
        return bool(self._steps) or (self._prefetched and self._now() < self._stale_from)

    def read(self, index: int) -> float:
        start_ms = self._now()
        while self._now() >= self._stale_from:
            sleep_ms(max(0, self._step_due - self._now()))
            self._run_step()
        if start_ms >= self._round_end:
            self._period_ms = 0 if self._read_ms is None else start_ms - self._read_ms
            self._read_ms, self._prefetched, self._round_end = start_ms, False, self._now() + _SAME_ROUND_MS
        return self._values[index]

    def save(self) -> list[int]:
        return [] if self._read_ms is None else [self._read_ms, 0 if self._prefetched else self._period_ms]

    def restore(self, numbers: list[int]) -> None:
        if numbers:
            self._read_ms, self._period_ms = numbers

    def _run_step(self) -> None:
        if self._steps is None:
            self._next_values = []
            self._steps = self._measure(self._next_values)
        try:
            self._step_due = next(self._steps) + self._now()
        except Exception:  # Finished or failed. Values that are missing read as NULL.
            self._steps, self._values = None, self._next_values
            fresh_ms = max(_FRESH_MS, 2 * self._duration_ms) + 2 * self._period_ms // _WANDER_DIVISOR
            self._stale_from = self._now() + fresh_ms
