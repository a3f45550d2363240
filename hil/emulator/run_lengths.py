"""A run-length encoded sequence, for per-round values that rarely change."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise


class RunLengths:
    """An integer for each index from 0 on, initially 0. Its size grows with the number of value changes."""

    def __init__(self) -> None:
        self._starts, self._values = [0], [0]

    def set_value(self, index: int, value: int) -> None:
        starts, values = self._starts, self._values
        first, stop = bisect_left(starts, index), bisect_right(starts, index + 1)
        runs = [] if first and values[first - 1] == value else [(index, value)]
        if values[stop - 1] != value:
            runs.append((index + 1, values[stop - 1]))
        starts[first:stop], values[first:stop] = [run[0] for run in runs], [run[1] for run in runs]

    def iter_nonzero(self, first: int = 0) -> Iterator[tuple[range, int]]:
        """Yield the indices and the value of each run that is not 0, from index `first` on."""
        offset = bisect_right(self._starts, first) - 1
        for (start, stop), value in zip(pairwise(self._starts[offset:]), self._values[offset:], strict=False):
            if value:
                yield range(max(start, first), stop), value
