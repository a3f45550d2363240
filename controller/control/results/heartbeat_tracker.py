"""Distinguish intended silence from lost rows in a HEARTBEAT query.

Each partial result carries the number of rounds for which its sources were silent before it, summed over
them. No source can have been silent since before it was last heard, so if the sum equals the total of their
absences, every absence was intended. If it is n rounds less, the first n rounds of each absence are
unconfirmed: a mote was off, or its row is late or lost.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from protocol.table import JobRow

_RETAINED_TIMINGS = 3
"""Earlier intervals that are kept. Only those since a source's last heartbeat matter."""

LeafSource = tuple[str, int]
"""A leaf and an address. A mote's row for one leaf implies nothing about its silence for another."""


@dataclass(frozen=True, eq=False)
class _SilenceReport:
    """The silence that one partial result reports."""

    sources: tuple[LeafSource, ...]
    round: int
    silent_rounds: int


class SilenceGap(NamedTuple):
    """Rounds in which the silence of one of these motes is unconfirmed."""

    addresses: set[int]
    rounds: range


class HeartbeatTracker:
    """Tracks when the sources of one job were heard or silent. It is shared with later plans."""

    def __init__(self, row: JobRow) -> None:
        self._row = row
        self._timings = [(0, row)]  # The first round of each plan with other intervals, and its row.
        self._heard: dict[LeafSource, list[int]] = defaultdict(list)  # Round numbers, ascending.
        self._presumed: dict[LeafSource, int] = {}
        self._confirmed: dict[LeafSource, dict[int, int]] = defaultdict(dict)  # Silence start by end.
        # Reports with a shortfall, by round.
        self._deficient: dict[int, dict[LeafSource, list[_SilenceReport]]] = {}
        self._last_closed = 0

    def on_partial(self, sources: tuple[LeafSource, ...], number: int, silent_rounds: int) -> None:
        affected: list[_SilenceReport] = []  # Later reports whose shortfall this row may explain.
        for source in sources:
            rounds = self._heard[source]
            index = bisect_left(rounds, number)
            if rounds[index : index + 1] != [number]:
                if index < len(rounds):
                    affected += self._deficient.get(rounds[index], {}).get(source, ())
                rounds.insert(index, number)
        if self._apply_report(report := _SilenceReport(sources, number, silent_rounds)):
            for source in sources:
                self._deficient.setdefault(number, {}).setdefault(source, []).append(report)
        for later in set(affected):
            self._apply_report(later)

    def set_row(self, row: JobRow, start: int) -> None:
        """Use the batch and heartbeat intervals of `row` from round `start` on."""
        self._timings = [timing for timing in self._timings if timing[0] < start] or self._timings[:1]
        _, last = self._timings[-1]
        if (row.batch, row.heartbeat) != (last.batch, last.heartbeat):
            self._timings = [*self._timings[-_RETAINED_TIMINGS:], (start, row)]

    def restore_heard(self, source: LeafSource, number: int) -> None:
        """Record that `source` was last heard in round `number`, unless its history has been restored."""
        self._heard.setdefault(source, [number])

    def reset_sources(self, sources: Set[LeafSource]) -> None:
        """Discard the history of `sources`, which were not sources under the previous plan."""
        for source in sources:
            self._heard.pop(source, None)
            self._presumed.pop(source, None)

    def is_silence_confirmed(self, source: LeafSource, number: int) -> bool:
        return any(start <= number < end for end, start in self._confirmed.get(source, {}).items())

    def classify_absent(self, absent: Iterable[LeafSource], number: int) -> tuple[set[int], dict[int, int]]:
        """Return the motes missing from round `number`, and the last round heard of those presumed silent."""
        row, missing, presumed = self._get_row(number), set[int](), dict[int, int]()
        optional = row.may_be_silent(number - row.first_round)
        heartbeat = self._get_last_heartbeat(number) if optional else number
        for source in absent:
            if not self.is_silence_confirmed(source, number):
                heard, address = self._get_last_heard(source, number), source[1]
                if heard is None:  # Assume that it sent the last heartbeat before tracking began.
                    earlier = self._get_last_heartbeat(number - row.get_span())
                    heard = self._presumed.setdefault(source, earlier)
                if heartbeat <= heard < number:
                    presumed[address] = min(heard, presumed.get(address, heard))
                else:
                    missing.add(address)
        return missing, presumed

    def iter_gaps(self) -> Iterator[SilenceGap]:
        """Yield the gaps that the partial results of open rounds have shown so far."""
        return (gap for number in self._deficient for gap in self._iter_gaps_before(number))

    def close_round(self, number: int) -> set[int]:
        """Close the rounds up to `number`. Return the motes whose silence it has failed to confirm."""
        unconfirmed = set[int]().union(*(gap.addresses for gap in self._iter_gaps_before(number)))
        self._last_closed = number
        for past in [past for past in self._deficient if past <= number]:
            del self._deficient[past]
        for rounds in self._heard.values():
            del rounds[: max(0, bisect_right(rounds, number) - 1)]
        for silences in self._confirmed.values():
            for end in [end for end in silences if end <= number]:
                del silences[end]
        return unconfirmed

    def to_json(self) -> dict[str, Any]:
        """Serialise the state of the answered rounds. The journal holds the open ones."""
        heard = ([*source, self._get_last_heard(source, self._last_closed)] for source in self._heard)
        return {"closed": self._last_closed, "heard": [entry for entry in heard if entry[-1] is not None]}

    def load_json(self, saved: Mapping[str, Any], cursor: int) -> None:
        """Restore `saved`, unless rounds before `cursor` have been answered since it was written."""
        if saved["closed"] + self._row.stride == cursor:
            self._last_closed = saved["closed"]
            self._heard.update({(leaf, address): [last] for leaf, address, last in saved["heard"]})

    def _apply_report(self, report: _SilenceReport) -> int:
        """Record the silences that `report` confirms. Return its shortfall in rounds."""
        number = report.round
        starts = [self._get_absence_start(source, number) for source in report.sources]
        shortfall = sum(number - start for start in starts) - report.silent_rounds
        for source, start in zip(report.sources, starts, strict=True):
            if start <= start + shortfall < number:
                silences = self._confirmed[source]
                silences[number] = min(start + shortfall, silences.get(number, number))
        return shortfall

    def _iter_gaps_before(self, number: int) -> Iterator[SilenceGap]:
        for report in dict.fromkeys(chain.from_iterable(self._deficient.get(number, {}).values())):
            sources, intervals = report.sources, []
            for source in sources:
                start = self._get_absence_start(source, number)
                if start < (end := self._confirmed[source].get(number, number)):
                    intervals.append((source[1], start, end))
            if intervals:
                addresses, starts, ends = zip(*intervals, strict=True)
                yield SilenceGap(set(addresses), range(min(starts), max(ends)))

    def _get_absence_start(self, source: LeafSource, number: int) -> int:
        """Return the earliest round from which `source` can have been silent until round `number`."""
        row = self._row
        heartbeat = self._get_last_heartbeat(number - row.stride)
        after_heartbeat = heartbeat + self._get_row(heartbeat).get_span()
        earliest = max(after_heartbeat, row.first_round) + row.stride - 1
        heard = self._get_last_heard(source, number - 1)
        return min(number, earliest if heard is None else max(earliest, heard + row.stride))

    def _get_last_heard(self, source: LeafSource, number: int) -> int | None:
        """Return the last round up to `number` in which `source` was heard, or None."""
        rounds = self._heard.get(source, [])
        index = bisect_right(rounds, number)
        return rounds[index - 1] if index else None

    def _get_last_heartbeat(self, number: int) -> int:
        """Return the first round of the last mandatory set of slots up to round `number`."""
        for start, row in reversed(self._timings):
            heartbeat = number - (number - row.first_round) % row.heartbeat
            if start <= min(number, heartbeat + row.get_span() - 1):
                break
            number = min(number, start - 1)
        return heartbeat

    def _get_row(self, number: int) -> JobRow:
        return next((row for start, row in reversed(self._timings) if start <= number), self._timings[0][1])
