"""A plan whose switch time is fixed. Its life cycle:

PENDING    tables are being delivered, and the previous plan runs
ACTIVE     its rounds are being sampled
DRAINING   a later plan is active, and late operands of this plan's last rounds are awaited
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from controller.control.model.mote import Mote
from controller.deployment import Deployment, Statement
from controller.query import Query
from protocol.shares import select_variant
from protocol.superframe import Superframe
from protocol.table import JobRow, compute_digest

Rendezvous = tuple[int, int, int]
"""The offset in the slotframe, and the addresses of the two nodes."""


def get_next_round(time_ms: int, period_ms: int) -> int:
    """Return the first round that starts at `time_ms` or later."""
    return -(-time_ms // period_ms)


def count_step_rounds(step_ms: int, period_ms: int) -> int:
    """Return by how many rounds a clock step renumbers those of `period_ms`: the nearest whole number."""
    return (step_ms + period_ms // 2) // period_ms


@dataclass(frozen=True, eq=False)
class CommittedPlan:
    """A plan that answers the rounds that start between its `since_ms` and the next plan's."""

    version: int
    since_ms: int
    deployment: Deployment
    statements: tuple[Statement, ...]
    query_ids: tuple[int, ...]
    """Query ids, in the order of `deployment.queries`. The members of standby jobs are repeated last."""
    first_rounds: Mapping[int, int]
    """By query id: the round, counted from 1970 at the query's period, that is its epoch 0."""

    def get_query(self, query_id: int) -> Query:
        return self.deployment.queries[self.query_ids.index(query_id)]

    def get_period_ms(self, query_id: int) -> int:
        return self.deployment.workload.periods_ms[self.query_ids.index(query_id)]

    @cached_property
    def max_silence_ms(self) -> int:
        """The longest time for which any of the queries lets a healthy source send nothing."""
        periods = zip(self.deployment.queries, self.deployment.workload.periods_ms, strict=True)
        return max(
            (ms * max(query.answer_rounds, query.batch, query.heartbeat) for query, ms in periods), default=0
        )

    @cached_property
    def job_rows(self) -> tuple[JobRow, ...]:
        """The timing of each job, as it appears in the motes' tables."""
        jobs, slotframe_ms = self.deployment.jobs, self.deployment.workload.slotframe_ms
        firsts = [self.first_rounds[query_id] for query_id in self.query_ids]
        return tuple(job.build_row(slotframe_ms, min(firsts[index] for index in job.members)) for job in jobs)

    @cached_property
    def superframe(self) -> Superframe:
        return self.deployment.build_superframe([row.first_round for row in self.job_rows])

    @cached_property
    def tables(self) -> dict[int, bytes]:
        """Encoded tables by mote address."""
        tables = self.deployment.encode_tables([row.first_round for row in self.job_rows])
        return {self.deployment.addresses[node]: table for node, table in tables.items()}

    @cached_property
    def digests(self) -> dict[int, int]:
        return {address: compute_digest(table) for address, table in self.tables.items()}

    @cached_property
    def sources(self) -> frozenset[int]:
        """The addresses of the motes that this plan samples, including absent ones."""
        return frozenset(self.deployment.addresses[node] for node in self.deployment.sources)

    @cached_property
    def absent(self) -> frozenset[int]:
        """The addresses of the motes that were dead or cut off when the plan was made."""
        return frozenset(self.deployment.addresses[node] for node in self.deployment.network.absent)

    @cached_property
    def parents(self) -> dict[int, set[int]]:
        """By address, the nodes that each mote sends to in any round."""
        addresses, parents = self.deployment.addresses, defaultdict(set)
        for slot in self.deployment.schedule.iter_slots():
            parents[addresses[slot.sender]].add(addresses[slot.receiver])
        return dict(parents)

    @cached_property
    def has_sleeping_relays(self) -> bool:
        deployment = self.deployment
        receivers = (slot.receiver for slot in deployment.schedule.iter_slots())
        return bool(deployment.temp_children) or any(map(deployment.network.is_duty_cycled, receivers))

    def is_missing_on(self, mote: Mote) -> bool:
        """Return whether `mote` has yet to report its table of this plan."""
        return mote.table.digest != self.digests[mote.address] or mote.table.installing

    def get_query_sources(self, query_id: int) -> frozenset[int]:
        query = self.get_query(query_id)
        return frozenset(self.deployment.addresses[node] for node in query.get_sources(query.dag.root))

    def list_rendezvous(self, slotframe: int) -> list[Rendezvous]:
        """Return the mandatory rendezvous of `slotframe`, in time order."""
        deployment, is_uplink = self.deployment, self.superframe.next_uplink_slotframe(slotframe) == slotframe
        slots = list(deployment.schedule.keepalives[self._select_keepalives(slotframe)]) if is_uplink else []
        for job, row in zip(deployment.jobs, self.job_rows, strict=True):
            epoch = slotframe // row.period - row.first_round
            if slotframe % row.period == 0 and row.has_slots(epoch) and not row.may_be_silent(epoch):
                for index, choice in enumerate(job.plan.choices):
                    weights = [variant.weight for variant in choice.variants]
                    selected = select_variant(weights, row.get_sequence(epoch))
                    slots += job.schedule.slots.get((index, selected), ())
        addresses = deployment.addresses
        return sorted((slot.start_ms, addresses[slot.sender], addresses[slot.receiver]) for slot in slots)

    def _select_keepalives(self, slotframe: int) -> int:
        """Return the index of the keep-alives' variant in the uplink slotframe `slotframe`."""
        row = self.deployment.build_keepalive_row([row.first_round for row in self.job_rows])
        weights = [variant.weight for variant in self.deployment.keepalives.variants]
        return select_variant(weights, row.get_sequence(slotframe // row.period - row.first_round))
