"""Compute a plan off the controller's thread, and decide whether it is worth deploying."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

from controller.control import tuning
from controller.control.model.committed_plan import CommittedPlan
from controller.control.model.topology import AddressPair, sort_pair
from controller.control.plans.standby_jobs import MemberIds, build_transition
from controller.deployment import Deployment, DeployOptions, Statement, deploy_queries
from controller.deployment.incremental_plan import extend_deployment
from controller.deployment.keepalive_costs import add_keepalive_costs
from controller.deployment.tables import ScheduledJob
from controller.errors import InputError
from controller.network.model import Network, Node, NodeId
from controller.planning.lifetime import PlanEnergyModel, compute_mean_lifetime
from controller.planning.plan import Choice, JobPlan, Variant
from protocol import frames, patch


@dataclass(frozen=True)
class PlanResult:
    """The result of a `PlanRequest`."""

    reason: str
    deployment: Deployment | None
    """None if the running plan is kept."""
    query_ids: tuple[int, ...] = ()
    statements: tuple[Statement, ...] = ()
    query_errors: Mapping[int, str] = field(default_factory=dict)
    """Error messages by id, for the queries that had to be omitted."""
    failure: str | None = None


@dataclass(frozen=True)
class PlanRequest:
    """The inputs of planning. It shares no mutable state with the controller: any thread may call it."""

    reason: str
    network: Network
    statements: Mapping[int, Statement]
    """Statements by query id, oldest first."""
    options: DeployOptions
    addresses: Mapping[NodeId, int]
    running: CommittedPlan | None
    optional: bool
    new_motes: tuple[tuple[Node, NodeId], ...] = ()
    """Joined motes with their temporary parents, if an incremental plan may suffice."""
    pinned: Mapping[int, Statement] = field(default_factory=dict)
    """By query id, the statements of the jobs that must keep their tags. Some may have been stopped."""
    started: Mapping[int, Statement] = field(default_factory=dict)
    """The same for all running jobs. Their queries move only to the standby jobs in `confirmed`."""
    confirmed: frozenset[MemberIds] = frozenset()

    def __call__(self) -> PlanResult:
        if (old := self.running) and self.new_motes:
            extended = extend_deployment(old.deployment, old.statements, self.new_motes, self.addresses)
            if extended:
                return PlanResult(self.reason, extended, old.query_ids, old.statements)
        ids, errors = list(self.statements), {}
        try:
            deployment, statements = self._deploy_queries(ids)
        except InputError:
            ids = []
            try:
                deployment, statements = self._deploy_queries(ids)
            except InputError as error:
                return PlanResult(self.reason, None, failure=str(error))
            for query_id in self.statements:  # Oldest first: a new query never displaces a running one.
                try:
                    deployment, statements = self._deploy_queries([*ids, query_id])
                    ids.append(query_id)
                except InputError as error:
                    errors[query_id] = str(error)
        query_ids = deployment.workload.query_ids
        previous = old.deployment if old and old.query_ids == query_ids else None
        if self.optional and previous and not _is_worth_deploying(previous, deployment):
            return PlanResult(self.reason, None, query_errors=errors)
        if transition := build_transition(deployment, statements, self.started, self.confirmed):
            with suppress(InputError):  # If the standby jobs do not fit, the queries move in one plan.
                deployment, statements = self._deploy_statements(transition)
        return PlanResult(self.reason, deployment, deployment.workload.query_ids, statements, errors)

    def _deploy_queries(self, ids: list[int]) -> tuple[Deployment, tuple[Statement, ...]]:
        """Plan the queries `ids` in their pinned jobs, or else, if those do not fit, in any jobs."""
        unpinned = {query_id: self.statements[query_id] for query_id in ids}
        jobs = {self.pinned[query_id].pinned_job for query_id in ids if query_id in self.pinned}
        if pinned := {
            key: statement for key, statement in self.pinned.items() if statement.pinned_job in jobs
        }:
            with suppress(InputError):
                return self._deploy_statements(_sort_statements(unpinned | pinned))
        return self._deploy_statements(_sort_statements(unpinned))

    def _deploy_statements(
        self, statements: tuple[Statement, ...]
    ) -> tuple[Deployment, tuple[Statement, ...]]:
        warm, addresses = self.running.deployment.plan if self.running else None, self.addresses
        deployment = deploy_queries(self.network, statements, self.options, addresses=addresses, warm=warm)
        if deployment.limit_violation:
            raise InputError(f"motes cannot hold this plan: {deployment.limit_violation}")
        return deployment, statements


def _sort_statements(by_id: Mapping[int, Statement]) -> tuple[Statement, ...]:
    return tuple(by_id[query_id] for query_id in sorted(by_id))


def get_used_links(deployment: Deployment) -> set[AddressPair]:
    addresses, slots = deployment.addresses, deployment.schedule.iter_slots()
    return {sort_pair(addresses[slot.sender], addresses[slot.receiver]) for slot in slots}


def _is_worth_deploying(running: Deployment, new: Deployment) -> bool:
    periods = zip(running.workload.periods_ms, new.workload.periods_ms, strict=True)
    if any(abs(after - before) > tuning.MIN_PERIOD_CHANGE * before for before, after in periods):
        return True  # A LIFETIME query must slow down, or can speed up.
    if running.sources != new.sources or not set(running.nodes).issuperset(new.nodes):
        return True
    if any(
        before.get_selectivity(name) != after.get_selectivity(name)
        for before, after in zip(running.queries, new.queries, strict=True)
        for name in after.programs
    ):
        return True  # The running plan's costs are wrong, which would bias the comparison in its favour.
    usable, nodes = new.network.usable, new.network.nodes
    gone = set(running.nodes).difference(new.nodes) | new.network.absent
    jobs = [_remove_senders(job, gone) for job in running.jobs]
    ends = zip(usable.sender.tolist(), usable.receiver.tolist(), strict=True)
    arcs = {(nodes[a].id, nodes[b].id) for a, b in ends}
    slots = (slot for slot in running.schedule.iter_slots() if gone.isdisjoint((slot.origin, slot.sender)))
    if any(slot.receiver in gone or (slot.sender, slot.receiver) not in arcs for slot in slots):
        return True
    workload = replace(running.workload, network=new.network)
    keepalives = running.plan.keepalives or workload.route_keepalives(jobs)
    problem = add_keepalive_costs(workload, workload.build_problem(new.problem.limits), keepalives)
    current_rounds = compute_mean_lifetime(problem.costs, PlanEnergyModel(problem, jobs).drain_j)
    push_j = _estimate_push_j(running, new)
    motes = (mote for mote in new.network.motes if mote.id not in gone)
    left_j = {mote.id: mote.energy_j - push_j[mote.id] for mote in motes}
    rounds = (left_j[node] / drain for node, drain in new.plan.drain_j.items() if node in left_j)
    life_ms = min(rounds, default=math.inf) * new.round_ms
    return life_ms > current_rounds * running.round_ms * (1 + tuning.MIN_GAIN)


def _remove_senders(job: ScheduledJob, nodes: set[NodeId]) -> JobPlan:
    """Return the plan of `job` without the routes that carry nothing if `nodes` send nothing."""

    def filter_routes(variant: Variant) -> Variant:
        routes = [route for route in variant.routes if route.nodes[0] not in nodes]
        edges = {(route.vertex, route.nodes[0]): route for route in routes if route.merged}
        used = {route for route in routes if not route.merged}
        for vertex, node in edges:
            edge = edges[vertex, node] if node in job.sources[vertex] else None
            while edge and edge not in used:
                used.add(edge)
                edge = edges.get((vertex, edge.nodes[-1]))
        return replace(variant, routes=tuple(route for route in routes if route in used))

    choices = (Choice(tuple(map(filter_routes, choice.variants))) for choice in job.plan.choices)
    return replace(job.plan, choices=tuple(choices))


def _estimate_push_j(running: Deployment, new: Deployment) -> dict[NodeId, float]:
    """Estimate each mote's energy for installing `new`: the table patches and their replies."""
    network, costs = new.network, new.problem.costs
    arcs = zip(costs.sender.tolist(), costs.receiver.tolist(), strict=True)
    arc_index = {arc: index for index, arc in enumerate(arcs)}
    payload_bytes = frames.get_payload_bytes(network.radio.frame_bytes)
    cost_j: dict[NodeId, float] = defaultdict(float)
    for node, table in new.tables.items():
        old = running.tables.get(node, b"")
        is_sent = old != table and node not in network.absent
        chunks = 1 + len(patch.create_patch(old, table)) // payload_bytes if is_sent else 0
        for a, b in pairwise(new.workload.control_tree.get_route(node) if chunks else ()):
            index = arc_index[network.index[a], network.index[b]]
            cost_j[a] += tuning.PUSH_COUNT * (chunks * costs.send_j[index] + costs.receive_j[index])
            cost_j[b] += tuning.PUSH_COUNT * (chunks * costs.receive_j[index] + costs.send_j[index])
    return cost_j
