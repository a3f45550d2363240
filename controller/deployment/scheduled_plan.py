"""A deployment: a plan that is scheduled, assigned to nodes and encoded as tables."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from controller.deployment.node_assignments import NodeAssignments
from controller.deployment.schedule import Schedule, Slot, build_schedule
from controller.deployment.tables import ScheduledJob, TableWriter, compute_job_tag
from controller.deployment.workload import Workload
from controller.network import energy
from controller.network.model import Network, NodeId
from controller.planning.custom.interface import StrategyFunction
from controller.planning.plan import Choice, Plan
from controller.planning.problem import Limits, Problem
from controller.query import Query
from protocol.config import ETX_DIVISOR, PACKET_LIFETIME_ROUNDS
from protocol.packets import MAX_HOPS
from protocol.superframe import Superframe
from protocol.table import MAX_TABLE_BYTES, JobRow, TableRow

MAX_BUFFERED_BYTES = 16_384
"""Operand bytes that one mote may buffer per round, sized for the smallest ESP32's heap."""

IDLE_REPORT_UPLINKS = 16
"""Uplink slotframes between the reports of a sleeping non-source mote: its only liveness signal."""

_REPORTS_PER_LIFETIME = 16
_REPORT_EXPONENTS = (5, 10)  # 32 to 1,024 slotframes; a power of two seldom changes on replanning.
_PLACEHOLDER_ROUND = 1 << 27  # Has the same encoded size as a job's actual first round.


@dataclass(frozen=True)
class DeployOptions:
    """The strategy and the limits for planning queries and building their tables."""

    strategy: str | StrategyFunction = "best"
    gap: float | None = None
    time_limit_s: float | None = None
    limits: Limits = field(default_factory=Limits)
    table_bytes: int = 4096
    sensors: Collection[str] | None = None
    """The sensors' names, if they are known."""
    idle_slotframe_ms: int = 20_000
    """Slotframe period while no query runs. A new query reaches all motes in one; a second is margin."""
    idle_backoff: bool = True
    """Whether the controller lengthens that period while the network stays idle."""
    permit_join: bool = False
    """Whether motes that are not in the plan should measure their links and request to join."""
    shift: float = 0.0
    """Relative offset of this network's slots in the slotframe, from 0 to 1."""


def build_base_superframe(workload: Workload, permit_join: bool) -> Superframe:
    """Return a superframe with the fields that do not depend on the plan."""
    radio, slot_ms = workload.network.radio, workload.slot_ms
    return Superframe(
        slotframe_ms=workload.slotframe_ms,
        uplink_period=workload.uplink_slotframes,
        beacon_period=energy.get_beacon_interval(radio, workload.uplink_ms),
        wander_ppm=math.ceil(1e6 * workload.guard_ms / workload.uplink_ms),
        drift_ppm=math.ceil(2 * radio.drift_ppm),
        packet_lifetime_ms=PACKET_LIFETIME_ROUNDS * slot_ms,
        permit_join=permit_join,
    )


def _group_by_node(slots: Sequence[Slot]) -> dict[NodeId, list[Slot]]:
    by_node: dict[NodeId, list[Slot]] = defaultdict(list)
    for slot in slots:
        by_node[slot.sender].append(slot)
        by_node[slot.receiver].append(slot)
    return by_node


@dataclass(frozen=True, eq=False)
class Deployment:
    """A plan for a workload, with the slots and the tables that implement it."""

    workload: Workload
    options: DeployOptions
    addresses: Mapping[NodeId, int]
    problem: Problem
    plan: Plan
    notices: tuple[str, ...] = ()
    original: "Deployment | None" = None
    """For an incremental plan, the deployment without the added motes. The others keep its tables."""

    @property
    def network(self) -> Network:
        return self.workload.network

    @property
    def queries(self) -> tuple[Query, ...]:
        return self.workload.queries

    @property
    def round_ms(self) -> int:
        return self.workload.round_ms

    @property
    def all_notices(self) -> tuple[str, ...]:
        """The notices of the queries, the plan and the deployment."""
        query_notices = (notice for query in self.queries for notice in query.notices)
        return (*query_notices, *self.plan.notices, *self.notices)

    @cached_property
    def keepalives(self) -> Choice:
        return self.workload.get_keepalives(self.plan)

    @cached_property
    def schedule(self) -> Schedule:
        return build_schedule(self.workload, self.plan.jobs, self.keepalives, self.options.shift)

    @cached_property
    def jobs(self) -> tuple[ScheduledJob, ...]:
        workload, bases = self.workload, frozenset(self.network.bases)
        jobs: list[ScheduledJob] = []
        for task, plan, slots in zip(workload.tasks, self.plan.jobs, self.schedule.jobs, strict=True):
            bundle, members = task.bundle, task.members
            ids = [workload.query_ids[member] for member in members]
            tag = compute_job_tag(bundle, ids, [self.queries[m].text for m in members], task.period_ms)
            while any(job.tag == tag for job in jobs):
                tag = (tag + 1) & 0xFFFF
            steps = NodeAssignments(bundle.dag, plan, slots, bases)
            job = ScheduledJob(bundle, members, ids[0], tag, task.period_ms, task.rounds, plan, slots, steps)
            jobs.append(replace(job, is_standby=workload.pinned_jobs.get(members[0], 0) < 0))
        return tuple(jobs)

    @cached_property
    def sources(self) -> frozenset[NodeId]:
        """The motes that are a source of at least one query."""
        return frozenset[NodeId]().union(*(job.sources[job.bundle.dag.root] for job in self.jobs))

    @property
    def temp_children(self) -> frozenset[NodeId]:
        """The motes that an incremental plan added."""
        return frozenset(self.nodes) - frozenset(self.original.nodes) if self.original else frozenset()

    def build_superframe(self, first_rounds: Sequence[int]) -> Superframe:
        if self.original:
            return self.original.build_superframe(first_rounds)
        workload = self.workload
        superframe = build_base_superframe(workload, self.options.permit_join)
        # Quantised, so that a small change of plan does not change every table.
        step_ms = 1 << max(0, self.schedule.end_ms.bit_length() - 3)
        superframe.active_ms = min(-(-self.schedule.end_ms // step_ms) * step_ms, workload.slotframe_ms)
        superframe.start_ms = self.schedule.start_ms
        if (index := workload.keepalive_job) is not None:
            row = self.jobs[index].build_row(workload.slotframe_ms, first_rounds[index])
            send_round = row.first_round + row.get_span() - 1
            superframe.phase = send_round * row.period % workload.uplink_slotframes
        return superframe

    def build_keepalive_row(self, first_rounds: Sequence[int]) -> JobRow:
        """Return the timing of rotating keep-alives: a job that has ended, and so has only its slots.

        It has the sequence numbers of `Workload.keepalive_job`, so equal weights select matching variants.
        """
        if self.original:
            return self.original.build_keepalive_row(first_rounds)
        workload, tags = self.workload, {job.tag for job in self.jobs}
        tag = next(tag for tag in range(len(tags) + 1) if tag not in tags)
        if (index := workload.keepalive_job) is None:
            return JobRow(tag=tag, period=workload.uplink_slotframes, rounds=1)
        row = self.jobs[index].build_row(workload.slotframe_ms, first_rounds[index])
        return JobRow(
            tag=tag,
            period=row.period,
            first_round=row.first_round,
            rounds=1,
            stride=row.get_span(),
            heartbeat=row.heartbeat,
        )

    def encode_tables(self, first_rounds: Sequence[int]) -> dict[NodeId, bytes]:
        """Return the table of every reachable node, gateways and idle motes included."""
        superframe = self.build_superframe(first_rounds).encode()
        keepalives = [_group_by_node(slots) for slots in self.schedule.keepalives]
        weights = [variant.weight for variant in self.keepalives.variants]
        tables = self.original.encode_tables(first_rounds) if self.original else {}
        for node in (node for node in self.nodes if node not in tables):
            writer, row = TableWriter(node, self.network, self.addresses), self._build_header(node)
            jobs = [
                writer.encode_job(job, job.build_row(self.workload.slotframe_ms, first))
                for job, first in zip(self.jobs, first_rounds, strict=True)
                if node in job.assignments.steps
            ]
            variants = [writer.encode_keepalives(by_node[node]) for by_node in keepalives]
            if len(variants) == 1:
                row.keepalives = variants[0]
            elif any(variants):
                jobs.append(
                    writer.encode_keepalive_job(self.build_keepalive_row(first_rounds), weights, variants)
                )
            row.superframe, row.jobs = superframe, jobs
            tables[node] = row.encode()
        return tables

    @cached_property
    def nodes(self) -> tuple[NodeId, ...]:
        """The nodes that get a table."""
        return (*self.network.bases, *(mote.id for mote in self.network.motes))

    @cached_property
    def tables(self) -> dict[NodeId, bytes]:
        """The encoded tables, with a placeholder for each job's first round."""
        return self.encode_tables([_PLACEHOLDER_ROUND] * len(self.jobs))

    @cached_property
    def limit_violation(self) -> str | None:
        """A description of the first mote limit that the plan violates, or None."""
        node, table = max(self.tables.items(), key=lambda item: len(item[1]))
        limit = min(self.options.table_bytes, MAX_TABLE_BYTES)
        if len(table) > limit:
            return f"the table of node {node} has {len(table):,} bytes, and the limit is {limit:,}"
        buffered: Counter[NodeId] = Counter()
        for job in self.jobs:
            for node, variants in job.assignments.steps.items():
                max_bytes: Counter[int] = Counter()
                for (choice, _), steps in variants.items():
                    size = sum(slot.size_bytes for slot in steps.receives)
                    max_bytes[choice] = max(max_bytes[choice], size)
                buffered[node] += max_bytes.total()
        for node, size in buffered.most_common(1):
            if size > MAX_BUFFERED_BYTES:
                return f"node {node} would buffer {size:,} bytes a round; the limit is {MAX_BUFFERED_BYTES:,}"
        for node in self.nodes:
            if (hops := len(self.workload.control_tree.get_route(node)) - 1) > MAX_HOPS:
                return f"mote {node} is {hops} hops from a gateway, and the limit is {MAX_HOPS}"
        return None

    def has_assignments(self, node: NodeId) -> bool:
        is_parent = any(slot.receiver == node for slots in self.schedule.keepalives for slot in slots)
        return is_parent or any(node in job.assignments.steps for job in self.jobs)

    def compute_report_interval(self, node: NodeId) -> int:
        """Return the number of slotframes between the reports of `node`."""
        workload = self.workload
        if self.network.is_duty_cycled(node) and node not in self.sources:
            return IDLE_REPORT_UPLINKS * workload.uplink_slotframes
        lifetime = min(self.plan.lifetime_rounds, 1e9) * (self.round_ms // workload.slotframe_ms)
        low, high = _REPORT_EXPONENTS
        return 1 << min(max(round(math.log2(lifetime / _REPORTS_PER_LIFETIME + 1)), low), high)

    @cached_property
    def _max_depths(self) -> dict[NodeId, int]:
        """For each sleeping mote, the maximum hop count of its time synchronisation path."""
        max_depths: dict[NodeId, int] = defaultdict(int)
        for job in self.schedule.jobs:
            for slots in job.slots.values():
                depth: dict[NodeId, int] = {}
                for slot in sorted(slots, key=lambda slot: -slot.start_ms):
                    depth[slot.sender] = max(depth.get(slot.sender, 0), depth.get(slot.receiver, 0) + 1)
                    max_depths[slot.sender] = max(max_depths[slot.sender], depth[slot.sender])
        data_depths = dict(max_depths)
        for keepalives in self.schedule.keepalives if self.plan.keepalives else ():
            depth = {}
            for slot in keepalives:  # Parents come first.
                depth[slot.sender] = 1 + depth.get(slot.receiver, data_depths.get(slot.receiver, 0))
                max_depths[slot.sender] = max(max_depths[slot.sender], depth[slot.sender])
        return max_depths

    def _build_header(self, node: NodeId) -> TableRow:
        network, tree, addresses = self.network, self.workload.control_tree, self.addresses
        board, parent = network.nodes[network.index[node]].board or network.radio, tree.get_parent(node)
        depth, sleeps = len(tree.get_route(node)) - 1, network.is_duty_cycled(node)
        return TableRow(
            report_slotframes=self.compute_report_interval(node),
            parent=0 if parent is None else 1 + addresses[parent],
            depth=depth,
            max_depth=max(depth, self._max_depths[node]) if network.radio.drift_ppm else 0,
            etx=ETX_DIVISOR * round(tree.get_etx(node)),
            rx_on_when_idle=not sleeps,
            is_temp_child=node in self.temp_children,
            deep_sleep_ms=energy.get_min_deep_sleep_ms(board, self.workload.timing.sample_share)
            if sleeps
            else 0,
            radio_idle_ms=energy.get_max_idle_listen_ms(board),
            parent_set=[
                number
                for neighbour, etx in tree.get_parent_set(node)
                for number in (addresses[neighbour], round(ETX_DIVISOR * etx))
            ],
        )
