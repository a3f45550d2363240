"""Recorded readings, indexed by mote, sensor and round."""

import math
from array import array
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

from controller.network.model import NodeId


class RecordedSeries(NamedTuple):
    """One sensor of one mote, stored sparsely: memory is proportional to the number of values."""

    rounds: "array[int]"
    """The round of each value, in ascending order."""
    values: "array[float]"
    """NaN is NULL."""
    hold: int = 1
    """The number of rounds for which a value remains valid, unless another one follows."""


@dataclass(frozen=True, eq=False)
class RecordedReadings:
    """The `Readings` of a log."""

    names: frozenset[str]
    rounds: int
    """The number of rounds from the log's first to its last, including gaps."""
    notices: tuple[str, ...]
    series: dict[tuple[NodeId, str], RecordedSeries]

    def get_value(self, node: NodeId, name: str, round: int) -> float | None:
        series = self.series.get((node, name))
        if series is None or not 0 <= round < self.rounds:
            return None
        rounds, values, hold = series
        i = round if round < len(rounds) and rounds[round] == round else bisect_right(rounds, round) - 1
        if i < 0 or round - rounds[i] >= hold:
            return None
        return None if math.isnan(values[i]) else values[i]
