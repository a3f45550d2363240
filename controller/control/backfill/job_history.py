"""Which of a job's answered rounds lack which outputs, and how to evaluate those rounds again."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

from controller.control.backfill.round_set import RoundSet
from controller.control.results.result_stream import ResultStream
from controller.control.results.round_evaluator import SeriesId
from protocol.clock import NEVER

StreamsById = Mapping[tuple[int, int], ResultStream]
"""By plan version and job index."""


class JobIdentity(NamedTuple):
    """What the plans of one history have in common. Motes identify its rounds by the first two fields."""

    tag: int
    first_round: int
    period_ms: int
    stride: int
    members: tuple[tuple[int, int], ...]
    """The id of each query, and the round that is its epoch 0."""

    @classmethod
    def from_stream(cls, stream: ResultStream) -> "JobIdentity":
        members = tuple((query, stream.plan.first_rounds[query]) for query in stream.job_key[1:])
        return cls(stream.job.tag, stream.row.first_round, stream.job.period_ms, stream.row.stride, members)

    def get_archive_key(self, number: int) -> tuple[int, int]:
        """Return the query and the epoch under which round `number` is archived."""
        query, first_round = self.members[0]
        return query, number - first_round

    def get_round_number(self, epoch: int) -> int:
        """Return the round that is archived under `epoch`."""
        return self.members[0][1] + epoch

    @property
    def archive_query(self) -> int:
        return self.members[0][0]


@dataclass(eq=False)
class JobHistory:
    """Consecutive answered rounds of one job, under all plans. A round of a set spans `stride` numbers.

    A job that returns after its queries have run in other jobs gets a new history. So no two histories have
    an archive key in common.
    """

    job: JobIdentity
    start: int
    """The first round that may be archived."""
    end: int
    """The first round without an answer."""
    holes: dict[SeriesId, RoundSet] = field(default_factory=dict)
    """The rounds that are to be requested."""
    presumed: dict[SeriesId, int] = field(default_factory=dict)
    """Under HEARTBEAT, the round since which silence has been presumed, but not confirmed."""
    streams: list[tuple[int, ResultStream]] = field(default_factory=list)
    """Ascending first rounds, each with a stream that can evaluate the rounds from then on."""
    checkpoint: int = 0
    """The last archived round that has the operators' state."""
    has_live_state: bool = False
    """Whether the job runs with operator state, which a restart rebuilds from the last checkpoint."""
    shift_ms: int = 0
    """The sum of the later clock steps."""
    step_rounds: int = 0
    """If it begins with a clock step, by how much that has renumbered the rounds."""
    unstepped: dict[SeriesId, int] = field(default_factory=dict)
    """The next round that a mote may have logged under the earlier number, not yet knowing of that step."""
    ambiguous: dict[SeriesId, int] = field(default_factory=dict)
    """The next round that a mote may have sampled without its table for that step, and so cannot identify."""
    retried: dict[SeriesId, int] = field(default_factory=dict)
    """After a later step back, the first round of the next request. It is not stored."""
    has_ended: bool = False
    """Whether no round will follow."""

    @property
    def is_complete(self) -> bool:
        return not (self.holes or self.presumed or self.has_live_state or self.unstepped)

    @property
    def epochs(self) -> range:
        """The epochs under which its rounds are archived."""
        _, first_round = self.job.members[0]
        return range(self.start - first_round, self.end - first_round)

    @property
    def is_stateful(self) -> bool:
        return any(stream.is_stateful for _, stream in self.streams)

    def get_oldest_needed(self) -> int:
        return min([self.end, *self.presumed.values(), *(rounds.bounds[0] for rounds in self.holes.values())])

    def get_renumbering(self, series: SeriesId) -> int:
        """Return what to subtract from the round numbers of the next request for `series`."""
        return self.step_rounds if self.unstepped.get(series) == self.holes[series].bounds[0] else 0

    def get_stream(self, number: int) -> ResultStream:
        return self.streams[max(0, bisect_right(self.streams, number, key=itemgetter(0)) - 1)][1]

    def use_stream(self, stream: ResultStream) -> None:
        """Evaluate the rounds from `end` on with `stream`, and also earlier ones if it is equivalent."""
        if not self.streams or self.streams[-1][1] is not stream:
            if self.streams and self.streams[-1][1].is_equivalent(stream):
                self.streams[-1] = self.streams[-1][0], stream
            else:
                self.streams.append((self.end, stream))

    def prune_unstepped(self) -> None:
        """Remove the entries whose round has arrived, has been abandoned, or will never be answered."""
        before = NEVER if self.has_ended else self.end
        self.unstepped = {
            series: number
            for series, number in self.unstepped.items()
            if number >= before or number in self.holes.get(series, ()) or series in self.presumed
        }

    def release_before(self, number: int) -> None:
        self.start = number
        del self.streams[: max(0, bisect_right(self.streams, number, key=itemgetter(0)) - 1)]

    def add_hole(self, series: SeriesId, start: int, end: int) -> None:
        if start < end:
            self.holes.setdefault(series, RoundSet()).add(start, end)

    def remove_hole(self, series: SeriesId, start: int, end: int) -> None:
        self.holes[series].remove(start, end)
        if not self.holes[series]:
            del self.holes[series]

    def iter_holes(self, before: int) -> Iterator[tuple[SeriesId, range]]:
        """Yield the parts of the holes that precede round `before`. The caller may remove them."""
        for series, rounds in list(self.holes.items()):
            for span in rounds:
                if missing := range(span.start, min(span.stop, before), self.job.stride):
                    yield series, missing

    def to_json(self) -> dict[str, Any]:
        return {
            "job": self.job,
            "rounds": [self.start, self.end],
            "holes": [[*series, rounds.bounds] for series, rounds in self.holes.items()],
            "presumed": [[*series, number] for series, number in self.presumed.items()],
            "streams": [[start, stream.plan.version, stream.index] for start, stream in self.streams],
            "checkpoint": self.checkpoint,
            "live": self.has_live_state,
            "shift_ms": self.shift_ms,
            "step_rounds": self.step_rounds,
            "unstepped": [[*series, number] for series, number in self.unstepped.items()],
            "ambiguous": [[*series, number] for series, number in self.ambiguous.items()],
            "ended": self.has_ended,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], streams: StreamsById) -> "JobHistory":
        """A stream whose plan could not be restored is omitted, so a later one evaluates its rounds."""
        tag, first_round, period_ms, stride, members = saved["job"]
        start, end = saved["rounds"]
        return cls(
            JobIdentity(tag, first_round, period_ms, stride, tuple(map(tuple, members))),
            start,
            end,
            {SeriesId(channel, address): RoundSet(bounds) for channel, address, bounds in saved["holes"]},
            {SeriesId(channel, address): number for channel, address, number in saved["presumed"]},
            [(first, streams[v, index]) for first, v, index in saved["streams"] if (v, index) in streams],
            saved["checkpoint"],
            saved["live"],
            saved["shift_ms"],
            saved["step_rounds"],
            {SeriesId(channel, address): number for channel, address, number in saved["unstepped"]},
            {SeriesId(channel, address): number for channel, address, number in saved.get("ambiguous", ())},
            has_ended=saved["ended"],
        )
