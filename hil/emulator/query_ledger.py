"""The readings of one query that powered motes were due to take, and those that stored answers lack."""

import math
from collections.abc import Set

from controller.control import Answer
from controller.control.model.committed_plan import CommittedPlan, get_next_round
from controller.network.model import NodeId
from controller.query import Query
from hil.emulator.ground_truth import GroundTruth
from hil.emulator.query_timeline import QueryTimeline
from hil.emulator.row_counter import RowCounter, is_row_query
from hil.emulator.run_lengths import RunLengths
from hil.emulator.world import World


class QueryLedger:
    """A reading is one source in one round. All values by round are run-length encoded."""

    def __init__(
        self, world: World, truth: GroundTruth, timeline: QueryTimeline, query: Query, sources: Set[NodeId]
    ) -> None:
        """`sources` are those on the true network, whether or not the controller knows them."""
        self.timeline, self.query = timeline, query
        self.due_count = 0
        self.next_round = 0
        """The first round that `due_count` does not include."""
        self.undelivered, self.truncated = RunLengths(), RunLengths()
        self._world, self._truth = world, truth
        self._due_from = dict.fromkeys(sources, 0)
        self._planned_from: dict[NodeId, int] = {}
        self._end_round = math.inf  # Set by FOR and ONCE.
        self._row_counter = RowCounter(world) if is_row_query(query) and not world.network.points else None

    @property
    def interval_ms(self) -> int:
        """The longest time between two transmissions of a source."""
        query = self.query
        return self.timeline.timebase.period_ms * max(query.answer_rounds, query.batch, query.heartbeat)

    def record_plan(self, plan: CommittedPlan, query_id: int) -> None:
        first_round, query = self.timeline.record_plan(plan, query_id), plan.get_query(query_id)
        added = query.get_sources(query.dag.root) - self._planned_from.keys()
        for node in added:
            self._planned_from[node] = first_round
            self._due_from.setdefault(node, max(first_round, self.next_round))
        if self._row_counter:
            self._row_counter.add_motes(query, added)
        member = plan.query_ids.index(query_id)
        if round_count := next(job.rounds for job in plan.deployment.jobs if member in job.members):
            first_epoch = (
                get_next_round(plan.since_ms, plan.get_period_ms(query_id)) - plan.first_rounds[query_id]
            )
            self._end_round = first_round - first_epoch + round_count

    def get_stop_round(self, end_ms: float) -> int:
        """Return the end of the rounds before `end_ms` that are due an answer, without a partial window."""
        stop = min(math.ceil(self.timeline.timebase.to_round(end_ms)), self.timeline.stopped_from)
        remaining = max(0, int(min(stop, self._end_round)) - self.next_round)
        return self.next_round + remaining - remaining % self.query.answer_rounds

    def add_due_rounds(self, stop: int) -> None:
        """Count the readings of the rounds before `stop` as due, and as undelivered until `add_answer`."""
        for number in range(self.next_round, stop):
            count = len(self._find_due(number))
            self.due_count += count
            self.undelivered.set_value(number, count)
        self.next_round = max(self.next_round, stop)

    def skip_rounds(self, stopped: range, end_ms: float) -> None:
        """Exclude the rounds in which the query was `stopped`. Earlier ones before `end_ms` are due."""
        self.add_due_rounds(math.ceil(min(stopped.start, self.timeline.timebase.to_round(end_ms))))
        self.next_round = max(self.next_round, stopped.stop)

    def add_answer(self, number: int, answer: Answer) -> None:
        """Score `answer` as the stored answer of round `number`, in place of any earlier one."""
        self.add_due_rounds(number + 1)
        present = {node for node, first in self._planned_from.items() if first <= number}
        present.difference_update(answer.missing)
        due, time_ms = self._find_due(number), self.timeline.timebase.to_time_ms(number)
        is_unconfirmed = answer.confirmed_ms not in (None, answer.time_ms)
        lost_rows = 0
        if self._row_counter and (answer.truncated or is_unconfirmed):
            lost_rows = max(
                0, self._row_counter.count_rows(due & present, answer, time_ms) - len(answer.rows)
            )
        elif answer.truncated:
            present.clear()  # The readings behind the absent rows are unknown.
        elif is_unconfirmed:
            present &= self._truth.get_state(time_ms).reachable
        absent_count = self._count_absent(number, answer, due)
        for covered in range(max(0, number + 1 - self.query.answer_rounds), number + 1):
            readings = due if covered == number else self._find_due(covered)
            count = max(len(readings - present), absent_count) + lost_rows
            self.undelivered.set_value(covered, min(count, len(readings)))
            self.truncated.set_value(covered, answer.truncated)

    def count_undelivered(self) -> int:
        return sum(len(rounds) * count for rounds, count in self.undelivered.iter_nonzero())

    def _count_absent(self, number: int, answer: Answer, due: set[NodeId]) -> int:
        """Return the number of sources that `answer.sources` lacks, for losses that `missing` omits.

        A window at the base lacks a source for `lookback` rounds after each loss. If every transmitted
        round has an answer, `missing` has shown that loss already, and it must not count again.
        """
        query = self.query
        if query.lookback and query.answer_rounds == query.stride:
            return len(due) - answer.expected
        first_ms = self.timeline.timebase.to_time_ms(max(0, number - query.lookback))
        interrupted = self._truth.find_unpowered(first_ms, self.timeline.timebase.to_time_ms(number))
        return len(due - interrupted) - answer.sources

    def _find_due(self, number: int) -> set[NodeId]:
        powered = self._truth.get_state(self.timeline.timebase.to_time_ms(number)).powered
        return {node for node, first in self._due_from.items() if first <= number and node in powered}
