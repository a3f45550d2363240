"""The mapping from the epochs of one query to the rounds of a run."""

import math

from controller.control import Answer
from controller.control.model.committed_plan import CommittedPlan, get_next_round
from hil.emulator.round_timebase import RoundTimebase
from hil.emulator.testbed import Testbed

LEAD_ROUNDS = 0.02
"""Kills and energy samples precede their round by this much, to be ahead of the earliest clock."""


class QueryTimeline:
    """Numbers a query's rounds consecutively, although its epochs restart or jump with a new controller."""

    def __init__(self, testbed: Testbed) -> None:
        self.timebase = RoundTimebase()
        self.last_round = -1
        """The newest round that has been answered."""
        self.stopped_from = math.inf
        """The first round without readings after the query was stopped."""
        self._testbed = testbed
        self._offsets = [(0, 0)]  # From each first epoch on, the round number of epoch 0.

    def record_plan(self, plan: CommittedPlan, query_id: int) -> int:
        """Return the first round of `plan`."""
        period_ms = plan.get_period_ms(query_id)
        first = get_next_round(plan.since_ms, period_ms)
        number = self._offsets[-1][1] + first - plan.first_rounds[query_id]
        self.timebase.record_plan(number, self._testbed.to_virtual_ms(first * period_ms), period_ms)
        return number

    def record_stop(self) -> None:
        if self.timebase:
            next_round = math.ceil(self.timebase.to_round(self._testbed.world.now) - LEAD_ROUNDS)
            self.stopped_from = min(self.stopped_from, next_round)

    def record_answer(self, answer: Answer) -> range:
        """Return the rounds since the previous answer in which the query was stopped. Usually empty."""
        testbed, offset = self._testbed, self._offsets[-1][1]
        if testbed.has_discontinuity and not testbed.has_stepped_back:
            by_time = self.get_nearest_round(testbed.to_virtual_ms(answer.time_ms))
            current = self.get_nearest_round(testbed.world.now)
            if abs(offset + answer.epoch - by_time) > 1 and self.last_round < by_time <= current:
                offset = by_time - answer.epoch
                earlier = [entry for entry in self._offsets if entry[0] < answer.epoch]
                self._offsets = [*earlier, (answer.epoch, offset)]
        number = offset + answer.epoch
        self.last_round = max(self.last_round, number)
        if number <= self.stopped_from:
            return range(0)
        # A restored or wiped controller runs the query again.
        stopped, self.stopped_from = range(int(self.stopped_from), number), math.inf
        return stopped

    def get_round(self, answer: Answer) -> int:
        """Return the round of a revision, or of an answer that `record_answer` has just been called with."""
        offsets = (offset for first, offset in reversed(self._offsets) if first <= answer.epoch)
        latest = self._offsets[-1][1]
        return answer.epoch + (next(offsets, latest) if answer.revision else latest)

    def get_nearest_round(self, time_ms: float) -> int:
        """Return the round nearest to `time_ms`, since motes sample at its start by skewed clocks."""
        return max(0, round(self.timebase.to_round(time_ms))) if self.timebase else 0
