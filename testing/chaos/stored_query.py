"""A model of what the database holds of one query, and the checks of each write."""

import copy
import math
from bisect import bisect_right
from collections import defaultdict
from operator import attrgetter
from typing import NamedTuple

from controller.control.model.committed_plan import get_next_round
from testing.chaos.queries import PERIOD_MS, ROWS, SUMS, compute_stamp

_get_content = attrgetter("rows", "sources", "missing", "truncated")


class PlanSpan(NamedTuple):
    """How one plan runs the query, from `first_epoch` until the next span."""

    first_epoch: int
    since_tick: int
    """The first round of the plan, which follows the rounds that it has adopted."""
    tag: int
    first_round: int
    sources: frozenset[int]


class StoredQuery:
    """Motes are identified by their ids, which equal their addresses."""

    def __init__(self, query, compiled, first_tick):
        self.query, self.first_tick = query, first_tick
        self.stride, self.answer_rounds = compiled.stride, compiled.answer_rounds
        self.lookback = compiled.lookback
        self.spans, self.answers = [], {}
        self.tags = set()
        """Of all jobs that have had the query. A copy shares them, as motes keep their tables."""
        self.gaps = defaultdict(dict)
        """The causes by epoch, then by mote."""
        self.stop_tick = self.last_answer = None
        self.step_epoch = math.inf
        """The first epoch after a clock step that no plan has followed yet. The next plan adopts it."""
        self.undated_epoch = math.inf
        """The first epoch whose tick is unknown, because the network has lost its time."""
        self._last_revision = 0

    def copy(self):
        copied = copy.copy(self)
        copied.spans, copied.answers = list(self.spans), dict(self.answers)
        copied.gaps = copy.deepcopy(self.gaps)
        return copied

    def get_tick(self, epoch):
        return self.first_tick + epoch * self.query.period_ticks

    def get_epoch(self, tick):
        """Return the first epoch at or after `tick`."""
        return math.ceil((tick - self.first_tick) / self.query.period_ticks)

    def get_span(self, epoch):
        return self.spans[max(0, bisect_right(self.spans, epoch, key=attrgetter("first_epoch")) - 1)]

    def record_plan(self, plan, query_id, sources):
        member, first_round = plan.query_ids.index(query_id), plan.first_rounds[query_id]
        tag = next(job.tag for job in plan.deployment.jobs if member in job.members)
        first_epoch = get_next_round(plan.since_ms, self.query.period_ticks * PERIOD_MS) - first_round
        since_tick = self.get_tick(first_epoch)
        first_epoch, self.step_epoch = max(0, min(first_epoch, self.step_epoch)), math.inf
        self.spans = [span for span in self.spans if span.first_epoch < first_epoch]
        self.tags.add(tag)
        self.spans.append(PlanSpan(first_epoch, since_tick, tag, first_round, frozenset(sources)))

    def store_answer(self, answer):
        previous = self.last_answer
        assert not previous or answer.epoch > previous.epoch, f"repeated epoch: {answer}"
        assert answer.epoch not in self.answers, f"a revision has preceded the first answer: {answer}"
        self.last_answer = self.answers[answer.epoch] = answer
        self._check_stamps(answer)

    def store_revision(self, answer):
        assert answer.revision > self._last_revision, f"the revision does not increase: {answer}"
        if previous := self.answers.get(answer.epoch):
            assert answer.time_ms == previous.time_ms, f"the revision changes time_ms of {previous}: {answer}"
            assert _get_content(answer) != _get_content(previous), f"the revision changes nothing: {answer}"
            is_presumed = previous.confirmed_ms not in (None, previous.time_ms)
            assert is_presumed or {*answer.missing} <= {*previous.missing}, f"{previous} had more: {answer}"
        self._last_revision, self.answers[answer.epoch] = answer.revision, answer
        self._check_stamps(answer)

    def store_gap(self, gap):
        end = min(gap.last_epoch + 1, self.undated_epoch)
        assert 0 <= gap.first_epoch <= gap.last_epoch and end < 10_000, f"wrong epochs: {gap}"
        for epoch in range(gap.first_epoch + (-1 - gap.first_epoch) % self.stride, end, self.stride):
            self.gaps[epoch][gap.node] = gap.cause

    def get_claimed(self, answer):
        """Return the motes whose readings are in `answer`, of SUMS or ROWS."""
        if self.query is ROWS:
            return {row[0] for row in answer.rows}
        bits = int(answer.rows[0][0] or 0) if answer.rows else 0
        return {node for node in range(bits.bit_length()) if bits >> node & 1}

    def _check_stamps(self, answer):
        """Check an answer that may be partial. Only those of SUMS and ROWS identify their readings."""
        if self.query not in (SUMS, ROWS) or answer.epoch >= self.undated_epoch:
            return
        claimed, tick = self.get_claimed(answer), self.get_tick(answer.epoch)
        if self.query is SUMS:
            ((_, count, total),) = answer.rows or [(None, 0, None)]  # A single source finalises it.
            is_correct = (total or 0) == sum(compute_stamp(node, tick) for node in claimed)
        else:
            count = len(answer.rows)
            is_correct = all(row[1] == compute_stamp(row[0], tick) for row in answer.rows)
        assert is_correct, f"wrong values for the claimed sources: {answer}"
        assert len(claimed) == count == answer.sources <= answer.expected, f"wrong source count: {answer}"
        assert claimed.isdisjoint(answer.missing), f"a source is listed as missing: {answer}"
        assert len(answer.missing) >= answer.expected - answer.sources, f"missing is too short: {answer}"
