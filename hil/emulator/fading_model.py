"""Link variation over time: fades and blockages, each a two-state Markov process (Gilbert-Elliott)."""

import math
from random import Random

from hil.emulator.conditions import Conditions
from hil.emulator.trace_replay import LinkSeries


class TwoStateProcess:
    """Good and bad states with exponential dwell times, starting in the stationary distribution."""

    def __init__(self, good_s: float, bad_s: float, seed: str) -> None:
        rng = Random(seed)
        self._means_ms, self._random = (good_s * 1000, bad_s * 1000), rng.random
        self._bad = rng.random() < bad_s / (good_s + bad_s)
        self._until_ms = self._draw_dwell_ms()

    def is_bad(self, time_ms: float) -> bool:
        """Return whether the state is bad at `time_ms`, which must not decrease between calls."""
        while self._until_ms <= time_ms:
            self._bad = not self._bad
            self._until_ms += self._draw_dwell_ms()
        return self._bad

    def _draw_dwell_ms(self) -> float:
        return -self._means_ms[self._bad] * math.log(1 - self._random())


class FadingModel:
    """Time-varying PDR. Each link has its own random stream, so that traffic cannot affect its fades."""

    def __init__(self, conditions: Conditions, seed: int) -> None:
        self._conditions, self._seed = conditions, seed
        self.is_static = not (conditions.fade_s or conditions.blocked_s)
        self._measured: dict[tuple[int, int], LinkSeries] = {}
        self._links: dict[tuple[int, int], tuple[TwoStateProcess | None, ...]] = {}

    def set_series(self, sender: int, receiver: int, series: LinkSeries) -> None:
        """Use the measured `series` instead of modelled fades for this link."""
        self._measured[sender, receiver], self.is_static = series, False

    def get_pdr(self, sender: int, receiver: int, base_pdr: float, time_ms: float) -> float:
        """Return the link's PDR at `time_ms`, given its `base_pdr`. Both directions fade together."""
        ends = (sender, receiver) if sender < receiver else (receiver, sender)
        fades, blocks = self._links.get(ends) or self._create_processes(ends)
        if blocks and blocks.is_bad(time_ms):
            return 0.0
        if self._measured and (series := self._measured.get((sender, receiver))):
            return series.get_pdr(time_ms) * base_pdr / series.mean_pdr  # A scenario may change `base_pdr`.
        return base_pdr * self._conditions.fade_ratio if fades and fades.is_bad(time_ms) else base_pdr

    def _create_processes(self, ends: tuple[int, int]) -> tuple[TwoStateProcess | None, ...]:
        config, seed = self._conditions, f"{self._seed} {ends}"
        self._links[ends] = (
            TwoStateProcess(config.good_s, config.fade_s, f"fades {seed}") if config.fade_s else None,
            TwoStateProcess(config.clear_s, config.blocked_s, f"blocks {seed}") if config.blocked_s else None,
        )
        return self._links[ends]
