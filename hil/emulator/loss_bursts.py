"""Frame loss in bursts: a two-state Markov process for each directed link, sampled at each frame."""

import math
from random import Random


class LossBursts:
    """A link loses every frame during a burst and none between bursts. Dwell times are exponential.

    Bursts last `burst_ms` on average and take the fraction 1 - PDR of the time. The transition rates then
    sum to 1 / (`burst_ms` * PDR), at which the state decays to its stationary distribution.
    """

    def __init__(self, burst_ms: float, rng: Random) -> None:
        self._burst_ms, self._random = burst_ms, rng.random
        self._last_frames: dict[tuple[int, int], tuple[float, bool]] = {}  # Time, and whether received.

    def is_received(self, sender: int, receiver: int, pdr: float, time_ms: float) -> bool:
        """Draw the link's state at `time_ms`, which must not decrease between calls, at its current `pdr`."""
        if not 0 < pdr < 1:
            return pdr > 0
        last_ms, was_received = self._last_frames.get((sender, receiver), (-math.inf, False))
        correlation = math.exp((last_ms - time_ms) / self._burst_ms / pdr)
        is_received = self._random() < pdr + (was_received - pdr) * correlation
        self._last_frames[sender, receiver] = time_ms, is_received
        return is_received
