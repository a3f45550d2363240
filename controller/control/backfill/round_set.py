"""A set of round numbers, stored as disjoint ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator


class RoundSet:
    """Ranges are half-open. Those that touch are merged."""

    def __init__(self, bounds: Iterable[int] = ()) -> None:
        self.bounds = list(bounds)
        """The start and the end of each range, ascending."""

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.bounds, number) % 2 == 1

    def __iter__(self) -> Iterator[range]:
        return map(range, self.bounds[::2], self.bounds[1::2])

    def add(self, start: int, end: int) -> None:
        self._assign(start, end, True)

    def remove(self, start: int, end: int) -> None:
        self._assign(start, end, False)

    def _assign(self, start: int, end: int, is_member: bool) -> None:
        if start < end:
            low, high = bisect_left(self.bounds, start), bisect_right(self.bounds, end)
            self.bounds[low:high] = [start] * (low % 2 != is_member) + [end] * (high % 2 != is_member)
