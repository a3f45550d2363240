"""Decide when to replan: reasons, hold-offs, rate limits, membership checks and the energy forecast."""

import math
from collections.abc import Iterable, Set
from dataclasses import replace

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.gateway_monitor import GatewayMonitor
from controller.control.model import events
from controller.control.model.committed_plan import CommittedPlan
from controller.control.plans import idle_backoff
from controller.control.plans.job_pinning import pin_statements
from controller.control.plans.join_debounce import JoinDebouncer
from controller.control.plans.plan_request import PlanRequest, PlanResult, get_used_links
from controller.control.plans.rollout import Rollout
from controller.control.plans.standby_jobs import find_confirmed_jobs, get_member_ids
from controller.deployment import Deployment
from controller.deployment.absent_sources import is_pinned_to_motes
from controller.network.model import Node, NodeId
from controller.planning.energy_breakdown import compute_consumption_j
from protocol.clock import NEVER


class ReplanPolicy:
    """Collects reasons to replan. Required plans are debounced; optional ones are rate-limited."""

    def __init__(
        self, context: ControlContext, monitor: GatewayMonitor, rollout: Rollout, debouncer: JoinDebouncer
    ) -> None:
        self.planning = False
        """Whether a `PlanRequest` is outstanding."""
        self._context, self._topology = context, context.topology
        self._bus = bus = context.bus
        self._monitor, self._rollout, self._debouncer = monitor, rollout, debouncer
        self._required_reason = self._optional_reason = ""
        self._new_motes: tuple[tuple[Node, NodeId], ...] = ()
        self._membership_check_due = True
        self._not_before_ms = self._optional_due_ms = self._failure_count = 0
        self._review_due_ms = NEVER
        self._forecast: dict[int, tuple[float, int]] = {}  # Remaining energy and its time, by address.
        self._pinned_ids: set[int] = set()  # The queries that the last request pinned.
        self._pin_check_ms = 0
        bus.subscribe(events.ReplanRequired, lambda event: self._require_replan(event.reason))
        bus.subscribe(events.ReplanSuggested, lambda event: self._suggest_replan(event.reason, event.urgent))
        bus.subscribe(events.TopologyChanged, self._schedule_membership_check)
        bus.subscribe(events.MoteDied, self._on_died)
        bus.subscribe(events.MoteReturned, self._on_returned)
        bus.subscribe(events.MoteForgotten, self._on_forgotten)
        bus.subscribe(events.DampingChanged, self._on_damping_changed)
        bus.subscribe(events.BatteryMeasured, self._check_forecast)
        bus.subscribe(events.ClockStepped, self._on_clock_step)

    def poll(self) -> tuple[PlanRequest | None, int]:
        """Return a request if the current motes and queries need a plan, and the next due time."""
        context, plan, now = self._context, self._context.plan, self._context.now
        if self.planning or not self._monitor.watermark_ms:
            return None, NEVER
        if plan and now >= self._pin_check_ms:
            self._pin_check_ms = now + plan.superframe.slotframe_ms
            self._check_pins(plan)
            self._check_standby_jobs(plan)
        idle_due_ms, _ = idle_backoff.get_next_step(plan, context.deploy_options)
        if now >= idle_due_ms:
            self._require_replan("the network has stayed idle")
        due_ms = max(self._not_before_ms, self._debouncer.get_deadline_ms())
        pending = self._required_reason or self._membership_check_due
        if plan and not (pending and self._rollout.can_supersede(plan)):
            due_ms = max(due_ms, plan.since_ms + 1)
        incremental = plan and plan.deployment.temp_children and not self._required_reason
        if now >= due_ms and (self._membership_check_due or incremental):
            self._check_membership()
        if not (self._membership_check_due or self._required_reason):
            limit_ms = self._optional_due_ms if self._optional_reason else self._review_due_ms
            due_ms = max(due_ms, min(limit_ms, idle_due_ms), plan.since_ms + 1 if plan else 0)
        if now < due_ms:
            return None, due_ms
        self._topology.expire_link_overrides(now, get_used_links(plan.deployment) if plan else set())
        network, addresses = replace(context.build_network(), sensors=None), dict(self._topology.addresses)
        if not (plan or network.motes):  # A plan would put the first motes to sleep as they join.
            return None, NEVER
        reason = self._required_reason or self._optional_reason or "half the planned lifetime has passed"
        optional, new_motes = not self._required_reason, self._new_motes if self._required_reason else ()
        self._required_reason = self._optional_reason = ""
        for query in context.queries.list_active():
            query.bind_names(addresses)
        statements = context.queries.get_statements(now) if network.sources else {}
        idle_ms = idle_backoff.get_idle_slotframe_ms(plan, context.deploy_options, now)
        options, pinned = replace(context.deploy_options, idle_slotframe_ms=idle_ms), pin_statements(context)
        self.planning, self._pinned_ids = True, set(pinned)
        started, confirmed = pin_statements(context, only_away=False), find_confirmed_jobs(context)
        request = PlanRequest(
            reason,
            network,
            statements,
            options,
            addresses,
            plan,
            optional,
            new_motes,
            pinned,
            started,
            confirmed,
        )
        return request, NEVER

    def on_plan_result(self, result: PlanResult) -> None:
        """End the outstanding request. A failed one is retried with exponential backoff."""
        self.planning = False
        if result.failure:
            self._require_replan(result.reason)
            delay_ms = min(tuning.PLAN_RETRY_MS << self._failure_count, tuning.MAX_PLAN_RETRY_MS)
            self._not_before_ms = self._context.now + delay_ms
            if not self._failure_count:
                self._bus.publish(events.Notification("warning", f"no plan can be made: {result.failure}"))
        elif not result.deployment:
            self._reset_forecast()
        self._failure_count = self._failure_count + 1 if result.failure else 0

    def on_plan_committed(self) -> None:
        self._reset_forecast()
        self._membership_check_due = True

    def on_resume(self, unchanged: bool) -> None:
        """Check the restored plan. `unchanged` is whether it matches the current settings and software."""
        plan, queries = self._context.plan, self._context.queries
        pinned_ids = set(pin_statements(self._context))
        self._pinned_ids = pinned_ids.union(s.id for s in (plan.statements if plan else ()) if s.pinned_job)
        required = pinned_ids.union(query.id for query in queries.list_active())
        options = self._context.deploy_options
        if plan and not (plan.deployment.jobs or options.idle_backoff):
            unchanged &= plan.deployment.round_ms == options.idle_slotframe_ms
        if not unchanged:
            self._require_replan("the settings or the software have changed")
        elif plan and dict(plan.first_rounds) != {key: queries.by_id[key].first_round for key in required}:
            self._require_replan("the queries have changed")
        self._reset_forecast()

    def on_gateway_heard(self) -> None:
        """Hold off if all gateways are dead: the fault was probably local, so the others return soon."""
        gateways = self._topology.get_gateways()
        if len(gateways) > 1 and not any(gateway.alive for gateway in gateways):
            self._not_before_ms = self._context.now + self._monitor.timeout_ms

    def _require_replan(self, reason: str, new_motes: tuple[tuple[Node, NodeId], ...] = ()) -> None:
        """Require a plan. If nothing else requires one, adding `new_motes` incrementally suffices."""
        self._new_motes = new_motes if self._new_motes or not self._required_reason else ()
        self._required_reason = self._required_reason or reason

    def _suggest_replan(self, reason: str, urgent: bool = False) -> None:
        self._optional_reason = self._optional_reason or reason
        if urgent:
            self._optional_due_ms = 0

    def _schedule_membership_check(self, _: object) -> None:
        self._membership_check_due = True

    def _on_died(self, event: events.MoteDied) -> None:
        """Without a listening mote, the others may live longer under another plan."""
        self._membership_check_due = True
        mote, plan = event.mote, self._context.plan
        listens = self._topology.is_rx_on_when_idle(mote) and not (mote.gateway or mote.flaps.damped)
        if plan and listens and mote.address in plan.tables and plan.deployment.has_assignments(mote.node.id):
            self._suggest_replan(f"the network has lost {mote.node.id}", urgent=True)

    def _on_returned(self, event: events.MoteReturned) -> None:
        self._membership_check_due = True
        if not (event.mote.flaps.damped or self._topology.is_rx_on_when_idle(event.mote)):
            self._debouncer.on_return(self._context.now)
            self._suggest_replan(f"{event.mote.label} is back")

    def _on_forgotten(self, event: events.MoteForgotten) -> None:
        self._membership_check_due = True
        mote, known = event.mote, self._topology.motes.keys()
        for query in self._context.queries.list_active():
            lost_last_source = mote.address in query.sources and known.isdisjoint(query.sources)
            if query.bind_names(self._topology.addresses) or lost_last_source:
                self._require_replan(f"mote {mote.node.id} was forgotten")

    def _on_damping_changed(self, event: events.DampingChanged) -> None:
        mote, plan = event.mote, self._context.plan
        if not mote.flaps.damped:
            self._membership_check_due = True
            if mote.alive:
                self._suggest_replan(f"mote {mote.node.id} is stable again")
        elif plan and any(mote.address in parents for parents in plan.parents.values()):
            self._require_replan(f"mote {mote.node.id} is flapping")

    def _on_clock_step(self, event: events.ClockStepped) -> None:
        """Replan when the motes have the new time. Without sleeping relays, it arrives with their tables."""
        self._require_replan("the clock has stepped")
        plan = self._context.plan
        relayed = self._context.superframe.beacon_period and (not plan or plan.has_sleeping_relays)
        delay_ms = event.propagation_ms // 4 if relayed else tuning.STEP_PROPAGATION_MS
        self._not_before_ms, self._pin_check_ms = self._context.now + delay_ms, 0
        self._reset_forecast()

    def _check_pins(self, plan: CommittedPlan) -> None:
        """When a job's sources are back, remove its stopped members, and let it share or change period."""
        released = self._pinned_ids and self._pinned_ids.difference(pin_statements(self._context))
        self._pinned_ids -= released
        for query_id in sorted(released.intersection(plan.query_ids)):
            if not self._context.queries.by_id[query_id].active:
                self._require_replan(f"query {query_id} was stopped")
            elif len(plan.deployment.jobs) > 1 or plan.get_query(query_id).lifetime_ms:
                self._suggest_replan(f"the sources of query {query_id} are back")

    def _check_standby_jobs(self, plan: CommittedPlan) -> None:
        """Activate the standby jobs once all are confirmed, or drop those whose queries have been pinned."""
        deployment = plan.deployment
        standby = {get_member_ids(deployment, job) for job in deployment.jobs if job.is_standby}
        if not standby or self._context.now < plan.since_ms:
            return
        if standby <= find_confirmed_jobs(self._context):
            self._require_replan("the motes have confirmed the new jobs")
        elif set().union(*standby).intersection(pin_statements(self._context)):
            self._require_replan("a source of the new jobs is away")

    def _check_membership(self) -> None:
        self._membership_check_due = False
        if (plan := self._context.plan) is None:
            self._require_replan("the network has formed")
            return
        network, deployment = self._context.build_network(), plan.deployment
        motes, addresses = self._topology.motes, self._topology.addresses
        reachable = (*network.bases, *(mote.id for mote in network.motes))
        present = {addresses[node]: node for node in reachable if node not in network.absent}
        lost = self._find_lost_nodes(plan, present.keys(), {addresses[node] for node in network.absent})
        # The plan was made without the operators that these have, or without their readings.
        returned = {
            a for a in plan.absent & present.keys() if _has_pinned_consumer(deployment, motes[a].node.id)
        }
        joined = [
            node for address, node in present.items() if address not in plan.tables or address in returned
        ]
        survey_end_ms = plan.since_ms + tuning.SURVEY_SLOTFRAMES * plan.superframe.get_uplink_ms()
        if lost:
            self._require_replan(f"the network has lost {_format_ids(lost)}")
        elif joined:
            attached = tuple(
                (child.node, motes[parent].node.id)
                for child in (motes[addresses[node]] for node in joined if network.is_duty_cycled(node))
                if child.attachment.is_temp_child and (parent := child.attachment.preferred_parent) in motes
            )
            reason = f"the network has gained {_format_ids(joined)}"
            self._require_replan(reason, attached if len(attached) == len(joined) else ())
        elif deployment.temp_children and self._context.now >= survey_end_ms:
            self._require_replan(f"{_format_ids(deployment.temp_children)} needs slots")

    def _find_lost_nodes(self, plan: CommittedPlan, present: Set[int], absent: Set[int]) -> list[NodeId]:
        """Return the nodes of `plan` that are not `present`, and without which it is not correct.

        A dead leaf or a cut-off subtree keeps its slots until the next plan. Its parent soon listens for it
        only occasionally, and if it returns it is included in the answers immediately.
        """
        deployment, network = plan.deployment, plan.deployment.network
        parents = {
            parent
            for child in present
            for parent in plan.parents.get(child, ())
            if child in plan.absent or parent not in plan.absent
        }
        lost = []
        for node in {*deployment.nodes, *network.absent}:
            if (address := deployment.addresses[node]) in present:
                continue
            listens, is_source = not network.is_duty_cycled(node), node in deployment.sources
            if address not in self._topology.motes:
                is_needed = (
                    is_source or not listens or node in network.bases or deployment.has_assignments(node)
                )
            elif node in network.absent:
                is_needed = False
            else:
                is_needed = _has_pinned_consumer(deployment, node)
                is_needed |= (
                    listens and is_source and (address not in absent or _has_mote_consumer(deployment, node))
                )
            if is_needed or address in parents:
                lost.append(node)
        return lost

    def _reset_forecast(self) -> None:
        """Restart the energy forecast and the replan timers, with the drain of the newest plan."""
        if (plan := self._context.plan) is None:
            return
        deployment, now, life_ms, self._forecast = plan.deployment, self._context.now, math.inf, {}
        consumption_j = compute_consumption_j(deployment.problem, deployment.plan)
        for mote in self._topology.motes.values():
            drain_w = consumption_j.get(mote.node.id, 0.0) * 1000 / deployment.round_ms
            mote.battery.set_drain(now, drain_w)
            self._forecast[mote.address] = mote.battery.get_remaining_j(now), now
            if drain_w and mote.alive and not mote.gateway:
                life_ms = min(life_ms, mote.battery.estimate_life_ms(now))
        min_gap_ms = tuning.MIN_GAP_SLOTFRAMES * deployment.workload.slotframe_ms
        max_gap_ms = tuning.MAX_GAP_SLOTFRAMES * deployment.workload.slotframe_ms
        gap_ms = max(min_gap_ms, min(life_ms / tuning.PLANS_PER_LIFETIME, max_gap_ms))
        self._optional_due_ms = now + int(gap_ms)
        reviewed = deployment.jobs and tuning.MIN_REVIEW_GAPS * min_gap_ms < life_ms < NEVER
        self._review_due_ms = now + int(life_ms / 2) if reviewed else NEVER

    def _check_forecast(self, event: events.BatteryMeasured) -> None:
        mote, battery, now = event.mote, event.mote.battery, self._context.now
        initial_j, start_ms = self._forecast.get(mote.address, (math.inf, 0))
        if math.isfinite(initial_j) and not mote.gateway:
            forecast_j = battery.extrapolate_charge_j(initial_j, now - start_ms)
            min_tolerance_j = tuning.MIN_FORECAST_TOLERANCE * battery.capacity_j
            tolerance_j = max(tuning.FORECAST_TOLERANCE * forecast_j, min_tolerance_j)
            if abs(battery.get_remaining_j(now) - forecast_j) > tolerance_j:
                self._suggest_replan(f"the energy of mote {mote.node.id} deviates from the forecast")


def _has_pinned_consumer(deployment: Deployment, node: NodeId) -> bool:
    """Return whether `node` is a source or the only host of an operator that the controller cannot run."""
    return any(
        node in job.sources[vertex.id] or vertex.hosts == (node,)
        for job in deployment.jobs
        for vertex in job.bundle.dag.vertices
        if is_pinned_to_motes(vertex, deployment.network)
    )


def _has_mote_consumer(deployment: Deployment, node: NodeId) -> bool:
    """Return whether an operator outside the controller waits for the readings of `node`."""
    return any(
        vertex.operands and node in job.sources[vertex.id]
        for job in deployment.jobs
        for vertex in job.bundle.dag.vertices
        if vertex.id not in job.assignments.get_controller_vertices(0)
    )


def _format_ids(nodes: Iterable[NodeId]) -> str:
    return ", ".join(sorted(map(str, nodes))[:5])
