"""Conversion of queries and their periods to the planner's problem."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from controller.deployment.absent_sources import remove_absent_sources
from controller.deployment.control_tree import ControlTree
from controller.deployment.rhythm import Rhythm, list_rhythms
from controller.deployment.sensor_costs import add_sensor_costs
from controller.errors import InputError
from controller.network import energy
from controller.network.model import Network, NodeId
from controller.planning.costs import WakeTiming, costs_of
from controller.planning.plan import Choice, JobPlan, Plan, Route, Variant
from controller.planning.problem import Dag, Job, Limits, Problem
from controller.query import Bundle, PinnedSchema, Query, bundle_queries, compile_query
from protocol import frames
from protocol.config import MAX_SLOTFRAME_MS
from protocol.operators import Operator

MAX_QUERIES = 16
MAX_VERTICES = 256
RETAINED_BYTES = 1400
"""RTC memory available for operator state and operands, after the agent's own state."""

_RELAYED_UPLINK_MS = 600_000
"""Rendezvous interval behind sleeping relays, if the motes wake anyway. In an hour clocks drift by seconds,
and a batch that missed its slot would overflow the queue before the next rendezvous.
"""
_VALUE_BYTES = 6
_TYPICAL_SUBTREE_SIZE = 3  # Sources per relay, used to estimate the fraction of idle slots.


@dataclass(frozen=True)
class Statement:
    """A query's text, with what is needed to compile it the same way again."""

    text: str
    definitions: tuple[str, ...] = ()
    """The storage points that existed when the query was submitted."""
    observed: Mapping[str, int] = field(default_factory=dict)
    age_ms: int = 0
    """Elapsed run time, which counts towards LIFETIME."""
    id: int = 0
    """Distinguishes the query's operator state from that of another query with the same text."""
    name_bindings: Mapping[str, int] = field(default_factory=dict)
    """The addresses of the motes that the query names, pinned at submission."""
    reported_sensors: Sequence[str] | None = None
    """The sensors that the boards reported, pinned at submission to keep the query's meaning."""
    star: Sequence[str] = ()
    """The columns that `*` expands to, as in `Query`."""
    column_count: int | None = None
    """The column count of the stored results."""
    pinned_schema: PinnedSchema = field(default_factory=PinnedSchema)
    pinned_job: int = 0
    """If not 0, the query shares its job with exactly the queries that have the same value.

    It is negative in the second statement of a query, for a standby job. Those follow all other statements.
    """
    pinned_period_ms: int = 0
    """If not 0, the period of a query whose text leaves it to the planner."""


def compile_statements(
    network: Network,
    statements: Sequence[Statement],
    sensors: Collection[str] | None,
    addresses: Mapping[NodeId, int],
) -> tuple[Query, ...]:
    if (count := sum(statement.pinned_job >= 0 for statement in statements)) > MAX_QUERIES:
        raise InputError(f"at most {MAX_QUERIES} queries can run at once, not {count}")
    queries = tuple(
        compile_query(
            statement.text,
            network
            if statement.reported_sensors is None
            else replace(network, sensors=frozenset(statement.reported_sensors)),
            definitions=statement.definitions,
            sensors=sensors,
            addresses=addresses,
            observed=statement.observed,
            names=statement.name_bindings,
            star=statement.star,
            pinned_schema=statement.pinned_schema,
        )
        for statement in statements
    )
    if not all(query.selects for query in queries):
        raise InputError("there is no SELECT to run")
    for statement, query in zip(statements, queries, strict=True):
        if statement.column_count not in (None, len(query.columns)):
            raise InputError(
                f"the query now compiles to {len(query.columns)} columns, but its stored results have "
                f"{statement.column_count}; stop it and add it again"
            )
    return queries


@dataclass(frozen=True)
class Task:
    """Queries that share transmissions at one period, and form one planner job."""

    bundle: Bundle
    members: tuple[int, ...]
    period_ms: int
    rounds: int

    @property
    def slot_ms(self) -> int:
        """Interval between the task's sets of slots."""
        return self.period_ms * max(self.bundle.stride, self.bundle.batch)

    @property
    def max_silence_ms(self) -> int:
        """Maximum interval between transmissions of each source."""
        return max(self.slot_ms, self.period_ms * self.bundle.heartbeat)

    @property
    def sources(self) -> frozenset[NodeId]:
        return self.bundle.get_sources(self.bundle.dag.root)


@dataclass(frozen=True, eq=False)
class Workload:
    """All the compiled queries that one network is to run, each with its period."""

    network: Network
    queries: tuple[Query, ...]
    periods_ms: tuple[int, ...]
    idle_slotframe_ms: int
    query_ids: tuple[int, ...]
    pinned_jobs: Mapping[int, int] = field(default_factory=dict)
    """`Statement.pinned_job` by index into `queries`."""
    rhythm: Rhythm = field(default_factory=Rhythm)

    @cached_property
    def round_ms(self) -> int:
        """The planner's round, of which every period is a multiple."""
        return math.gcd(*self.periods_ms) or self.idle_slotframe_ms

    @cached_property
    def slotframe_ms(self) -> int:
        divisor = -(-self.round_ms // MAX_SLOTFRAME_MS)
        while self.round_ms % divisor:
            divisor += 1
        return self.round_ms // divisor

    def count_rounds(self, index: int) -> int:
        """Return the number of rounds that query `index` runs; 0 for unlimited."""
        query = self.queries[index]
        if query.once:
            return query.stride
        return max(1, -(-query.duration_ms // self.periods_ms[index])) if query.duration_ms else 0

    @cached_property
    def tasks(self) -> tuple[Task, ...]:
        groups = defaultdict(list)
        for index, period_ms in enumerate(self.periods_ms):
            # A finite query counts its own rounds, and LIFETIME changes the period: neither is shared.
            unshared = self.count_rounds(index) or self.queries[index].lifetime_ms
            groups[period_ms, index if unshared else -1, self.pinned_jobs.get(index, 0)].append(index)
        tasks = []
        for (period_ms, *_), indices in groups.items():
            for bundle in bundle_queries([self.queries[index] for index in indices]):
                if (count := len(bundle.dag.vertices)) > MAX_VERTICES:
                    raise InputError(f"the query needs {count} operators; the limit is {MAX_VERTICES}")
                members = tuple(indices[member] for member in bundle.members)
                tasks.append(
                    Task(
                        self.rhythm.apply_limits(bundle, period_ms),
                        members,
                        period_ms,
                        self.count_rounds(members[0]),
                    )
                )
        return tuple(tasks)

    @cached_property
    def control_tree(self) -> ControlTree:
        return ControlTree(self.network)

    @cached_property
    def _has_sleeping_relays(self) -> bool:
        network, tree = self.network, self.control_tree
        relays = (relay for mote in network.motes for relay in tree.get_route(mote.id)[1:-1])
        return any(map(network.is_duty_cycled, relays))

    @cached_property
    def uplink_slotframes(self) -> int:
        """Slotframes between parent rendezvous: the shortest `Task.max_silence_ms`, at most an hour."""
        limit_ms = _RELAYED_UPLINK_MS if self._has_sleeping_relays else MAX_SLOTFRAME_MS
        silence_ms = min((task.max_silence_ms for task in self.tasks), default=0)
        return max(1, min(limit_ms, silence_ms) // self.slotframe_ms)

    @property
    def uplink_ms(self) -> int:
        return self.uplink_slotframes * self.slotframe_ms

    @cached_property
    def slot_ms(self) -> int:
        """Interval between transmission opportunities."""
        return min([self.uplink_ms, *(task.slot_ms for task in self.tasks)])

    @cached_property
    def keepalive_job(self) -> int | None:
        """Index of the job whose slots are in the uplink slotframes, and act as its sources' keep-alives."""
        matching = [i for i, task in enumerate(self.tasks) if task.max_silence_ms == self.uplink_ms]
        return max(matching, key=lambda i: len(self.tasks[i].sources), default=None)

    def find_unplanned_sources(self, plans: Sequence[JobPlan]) -> frozenset[NodeId]:
        """Return the reachable sources to which `plans` assign neither a route nor an operator."""
        planned: set[NodeId] = set()
        for plan in plans:
            planned.update(plan.placement.values())
            for variant in (variant for choice in plan.choices for variant in choice.variants):
                planned.update(variant.placement.values(), *(route.nodes for route in variant.routes))
        sources = frozenset[NodeId]().union(*(task.sources for task in self.tasks))
        return sources.difference(planned, self.network.points, self.network.unreachable)

    def find_keepalive_motes(self, plans: Sequence[JobPlan] | None = None) -> frozenset[NodeId]:
        """Return the motes that need a dedicated slot for time synchronisation and downlink messages.

        Without `plans`, return those that are no sources of `keepalive_job`.
        """
        if not self.network.radio.drift_ppm:
            return frozenset()
        covered = frozenset() if self.keepalive_job is None else self.tasks[self.keepalive_job].sources
        if plans and self.keepalive_job is not None:
            covered &= find_upward_senders(plans[self.keepalive_job], self.network.bases)
        if plans:
            covered |= self.find_unplanned_sources(plans)
        return frozenset(mote.id for mote in self.network.motes) - covered

    def route_keepalives(self, plans: Sequence[JobPlan] | None = None) -> Choice:
        """Return the keep-alives of `find_keepalive_motes` on the control tree."""
        motes, tree = self.find_keepalive_motes(plans), self.control_tree
        hops = ((mote.id, tree.get_route(mote.id)[-2]) for mote in self.network.motes if mote.id in motes)
        return Choice((Variant(1, tuple(Route("", hop, 1) for hop in hops)),))

    def get_keepalives(self, plan: Plan) -> Choice:
        return plan.keepalives or self.route_keepalives(plan.jobs)

    def list_rhythms(self) -> list["Workload"]:
        """Return this workload in each rhythm to consider. Without keep-alives, sending later is cheapest."""
        declared = replace(self, rhythm=Rhythm())
        if not (self.network.radio.drift_ppm and self.network.motes):
            return [declared]
        jobs = [(task.bundle, task.period_ms) for task in declared.tasks]
        _, *others = list_rhythms(jobs, (_RELAYED_UPLINK_MS, MAX_SLOTFRAME_MS))
        return [declared, *(replace(self, rhythm=rhythm) for rhythm in others)]

    def build_problem(self, limits: Limits) -> Problem:
        """Build the planner's problem, without keep-alives."""
        costs = costs_of(self.network, self.timing, self._estimate_frame_bytes())
        costs = add_sensor_costs(costs, ((task.bundle, task.period_ms) for task in self.tasks), self.round_ms)
        payload = frames.get_payload_bytes(self.network.radio.frame_bytes)
        dags = (remove_absent_sources(_scale_to_batch(t.bundle, payload), self.network) for t in self.tasks)
        jobs = (Job(dag, task.slot_ms // self.round_ms) for dag, task in zip(dags, self.tasks, strict=True))
        return Problem(costs, tuple(jobs), limits)

    @cached_property
    def guard_ms(self) -> int:
        """The bound on the clock offset of two sleeping motes, one uplink period after synchronisation."""
        network = self.network
        radios = {network.radio, *(mote.board or network.radio for mote in network.motes)}
        return energy.compute_guard_ms(network.radio, self.uplink_ms, self.timing.get_sleep_ms(*radios))

    @cached_property
    def timing(self) -> WakeTiming:
        tasks = self.tasks
        wake_ms = min([self.uplink_ms, *(task.period_ms for task in tasks)])
        active = max((_estimate_activity(task) for task in tasks), default=1.0)
        state_bytes = sum(_count_state_bytes(task.bundle) + _count_batch_bytes(task.bundle) for task in tasks)
        deep_sleep = state_bytes <= RETAINED_BYTES
        # A relay, which limits the lifetime, listens in every slot, also if its children are silent.
        slot_share = wake_ms / self.slot_ms * (1.0 if self._has_sleeping_relays else active)
        sample_share = 1 - min(1.0, max(slot_share, wake_ms / self.uplink_ms))
        return WakeTiming(
            self.round_ms, wake_ms, self.slot_ms, self.uplink_ms, active, deep_sleep, sample_share
        )

    def _estimate_frame_bytes(self) -> int:
        """Return the frame size of the value that most motes send."""
        sizes = [(0, 0)]
        for task in self.tasks:
            for vertex in task.bundle.dag.vertices:
                if vertex.distributed:
                    size_bytes = vertex.distributed.count_bytes(list(vertex.distributed.keys)[:3])
                    sizes.append((len(vertex.distributed.keys), size_bytes))
                elif not vertex.operands:
                    sizes.append((1, task.bundle.get_size_bytes(vertex.id)))
        rounds = max((count_batch_rounds(task.bundle) for task in self.tasks), default=1)
        return min(max(sizes)[1] * rounds + frames.DATA_OVERHEAD_BYTES, self.network.radio.frame_bytes)


def filter_upward_routes(routes: Sequence[Route], bases: Collection[NodeId]) -> list[Route]:
    """Return the `routes` of one vertex in one variant that reach a base, directly or through a tree."""
    parents = {route.nodes[0]: route.nodes[-1] for route in routes if route.merged}

    def find_root(node: NodeId) -> NodeId:
        while node in parents and node not in bases:
            node = parents[node]
        return node

    return [r for r in routes if (find_root(r.nodes[-1]) if r.merged else r.nodes[-1]) in bases]


def find_upward_senders(plan: JobPlan, bases: Collection[NodeId]) -> frozenset[NodeId]:
    """Return the motes that send towards a gateway in every round."""
    motes: set[NodeId] = set()
    for choice in plan.choices:
        senders = []
        for variant in choice.variants:
            by_vertex = defaultdict(list)
            for route in variant.routes:
                by_vertex[route.vertex].append(route)
            upward = (route for routes in by_vertex.values() for route in filter_upward_routes(routes, bases))
            senders.append({node for route in upward for node in route.nodes[:-1]})
        motes |= set.intersection(*senders)
    return frozenset(motes)


def _estimate_activity(task: Task) -> float:
    """Return the fraction of slots in which a mote or its subtree has data to send."""
    bundle = task.bundle
    if not bundle.heartbeat:
        return 1.0
    selectivity = max(bundle.get_selectivity(v.id) for v in bundle.dag.vertices if not v.operands)
    silent = (1 - selectivity) ** (_TYPICAL_SUBTREE_SIZE * count_batch_rounds(bundle))
    return 1 - silent * (1 - task.slot_ms / task.max_silence_ms)


def count_batch_rounds(bundle: Bundle) -> int:
    return max(1, bundle.batch // bundle.stride)


def _count_state_bytes(bundle: Bundle) -> int:
    """Return the size of the operator state that a source keeps between rounds."""
    leaves = (vertex.id for vertex in bundle.dag.vertices if vertex.stateful and not vertex.operands)
    operators = (Operator(bundle.programs[leaf].get_code(None)) for leaf in leaves)
    return _VALUE_BYTES * sum(operator.estimate_state_size() for operator in operators)


def _count_batch_bytes(bundle: Bundle) -> int:
    """Return the size of the operands that a source buffers for the next batch."""
    leaves = (vertex.id for vertex in bundle.dag.vertices if not vertex.operands)
    return (count_batch_rounds(bundle) - 1) * sum(map(bundle.get_size_bytes, leaves))


def _scale_to_batch(bundle: Bundle, payload: int) -> Dag:
    """Return the DAG with the sizes of a complete batch. Each round adds one header byte."""
    rounds = count_batch_rounds(bundle)
    if rounds == 1:
        return bundle.dag
    vertices = []
    for vertex in bundle.dag.vertices:
        if value := vertex.distributed:
            header_bytes = value.header_bytes + rounds
            value = replace(value, row_bytes=rounds * value.row_bytes, header_bytes=header_bytes)
            size = value.count_packets(list(value.keys)[:1])
        else:
            size = math.ceil(rounds * bundle.get_size_bytes(vertex.id) / payload)
        vertices.append(replace(vertex, distributed=value, size=size if vertex.size else 0))
    return replace(bundle.dag, vertices=tuple(vertices))
