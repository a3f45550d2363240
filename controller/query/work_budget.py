"""A work budget for each compilation, so that no query can stall the controller.

Work is counted in steps, not timed, so every machine accepts the same queries.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MAX_STEPS = 600_000
"""About one second. A step is the evaluation of one term for one mote."""
STEPS_PER_MOTE = 400
"""The budget scales with the network, so that an ordinary query compiles at any size."""
TERM_STEPS = 6
"""Steps charged for building or assembling one term."""
CHARACTERS_PER_STEP = 100
"""Character comparisons of a LIKE match that count as one step."""

_remaining_steps: ContextVar[list[int]] = ContextVar("steps left")


class TooComplexError(Exception):
    """Raised when a compilation exceeds its work budget."""


@contextmanager
def limit_steps(mote_count: int) -> Iterator[None]:
    token = _remaining_steps.set([max(MAX_STEPS, STEPS_PER_MOTE * mote_count)])
    try:
        yield
    finally:
        _remaining_steps.reset(token)


def charge_steps(steps: int) -> None:
    """Deduct `steps` from the budget. Has no effect outside `limit_steps`."""
    if remaining := _remaining_steps.get(None):
        remaining[0] -= steps
        if remaining[0] < 0:
            raise TooComplexError
