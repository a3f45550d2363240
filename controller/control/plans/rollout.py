"""Fix the time at which a new plan activates, and deliver each mote's table by then.

The protocol has one phase. A mote whose table is unchanged is not notified. One that misses the switch runs
its old table: its operands still count, and it finds a parent like any orphan. A pending plan can be
superseded by one with the same switch time, as long as the new tables can still arrive by then.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.messaging.requests import Request, TablePush
from controller.control.model import events
from controller.control.model.committed_plan import CommittedPlan, get_next_round
from controller.control.model.mote import Mote
from controller.control.plans.plan_request import PlanResult
from controller.network import energy
from protocol import frames
from protocol.messages import Ping
from protocol.table import compute_digest


class TableDigestRequest(Request):
    """Asks a mote which table it has."""

    max_attempts = 0


class Rollout:
    """Commits plans and pushes their tables."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._topology, self._dispatcher = context, context.topology, context.dispatcher
        self._urgent = False  # Whether no round is answered until the next plan activates.
        self._installed: dict[int, bytes] = {}  # By address, each mote's last confirmed table.
        self._locked_version = 0  # Version of the plan that can no longer be superseded.
        self._stored_digests: set[int] = set()  # Filled from a restart until the first new plan.
        context.bus.subscribe(events.ReportReceived, self._on_report)
        context.bus.subscribe(events.MoteReplaced, self._on_replaced)
        context.bus.subscribe(events.ClockStepped, self._on_clock_step)

    def resume_rollout(self, plans: Sequence[CommittedPlan], downtime_ms: int) -> None:
        """Resume the newest of `plans`. After a long downtime, query each mote before pushing its table."""
        motes, plan = self._topology.motes.values(), plans[-1]
        reported = {0, *(mote.table.digest for mote in motes)}
        self._stored_digests = reported.union(*(stored.digests.values() for stored in plans))
        for mote in motes:
            if downtime_ms < plan.superframe.packet_lifetime_ms:
                self._ensure_table(plan, mote)
            elif self._needs_push(plan, mote):
                self._dispatcher.send(mote.address, TableDigestRequest(Ping()))

    def commit_plan(self, result: PlanResult) -> CommittedPlan | None:
        """Fix the switch time. Return None if a pending plan activates before the tables can arrive."""
        previous, queries, now = self._context.plan, self._context.queries.by_id, self._context.now
        deployment, query_ids = result.deployment, result.query_ids
        assert deployment

        def build_plan(since_ms: int) -> CommittedPlan:
            periods = zip(query_ids, deployment.workload.periods_ms, strict=True)
            first_rounds = {
                query_id: get_next_round(since_ms, period_ms) - queries[query_id].get_next_epoch(since_ms)
                for query_id, period_ms in periods
            }
            # Derived from the clock, so that a controller that lost its state reuses no version.
            version = max(now // 1000, previous.version + 1 if previous else 0)
            return CommittedPlan(version, since_ms, deployment, result.statements, query_ids, first_rounds)

        tentative, connections = build_plan(now), self._context.connections.by_name.values()
        outdated = (address for address in self._find_outdated(tentative) if address not in tentative.absent)
        changed = {address: tentative.tables[address] for address in outdated}
        rtt_ms = max((connection.round_trip_ms for connection in connections), default=0.0)
        if previous and now < previous.since_ms:
            if self._estimate_arrival_ms(changed, rtt_ms) <= previous.since_ms:
                return build_plan(previous.since_ms)
            self._locked_version = previous.version
            return None
        urgent = previous is None or previous.query_ids != query_ids or _adds_sources(tentative, previous)
        urgent, self._urgent = urgent or self._urgent, False
        spare = tuning.URGENT_SPARE_SLOTFRAMES if urgent else tuning.SPARE_SLOTFRAMES
        # An incremental plan needs no spare slotframes: a late new mote merely starts later.
        since_ms = self._estimate_arrival_ms(changed, rtt_ms, 0 if deployment.original else spare)
        first_duty_cycled = not previous and tentative.superframe.beacon_period
        if first_duty_cycled and energy.is_collision_prone(self._topology.radio):
            since_ms = now + self._estimate_formation_ms(tentative, since_ms - now)
        if previous and previous.deployment.jobs:  # Let the last round of the old plan finish.
            slotframe_ms, end_ms = previous.superframe.slotframe_ms, previous.deployment.schedule.end_ms
            if 0 < since_ms % slotframe_ms <= end_ms:
                since_ms += end_ms + 1 - since_ms % slotframe_ms
        return build_plan(since_ms)

    def can_supersede(self, plan: CommittedPlan) -> bool:
        """Return whether another plan's tables could still arrive before `plan` activates."""
        if plan.version != self._locked_version and (
            not plan.superframe.beacon_period or self._estimate_arrival_ms(plan.tables) > plan.since_ms
        ):
            self._locked_version = plan.version
        return plan.version != self._locked_version

    def push_tables(self, plan: CommittedPlan, previous: CommittedPlan | None) -> int:
        """Push the tables of `plan` to the motes that lack them, and return their number."""
        motes, self._stored_digests = self._topology.motes, set()
        old_tables, old_digests = (previous.tables, previous.digests) if previous else ({}, {})
        for address, table in old_tables.items():
            self._dispatcher.cancel_requests(address, TablePush)
            if address in motes and motes[address].table.digest == old_digests[address]:
                self._installed[address] = table
        outdated = self._find_outdated(plan)
        for address in outdated:
            motes[address].table.installing |= address in old_tables and bool(self._get_patch_base(address))
            self._ensure_table(plan, motes[address])
        return len(outdated)

    def _on_report(self, event: events.ReportReceived) -> None:
        mote, plan = event.mote, self._context.plan
        mote.table.digest, mote.table.installing = event.report.table, False
        if plan and self._stored_digests and mote.table.digest not in self._stored_digests:
            # A backup was restored. Pushes would revert the motes one by one and break their slots.
            self._context.bus.publish(events.ReplanRequired("the motes run a later plan than was stored"))
        elif plan:
            self._ensure_table(plan, mote)

    def _on_replaced(self, event: events.MoteReplaced) -> None:
        event.mote.table.digest = 0

    def _on_clock_step(self, _: events.ClockStepped) -> None:
        """Without sleeping relays, each mote learns the new time only with its next table."""
        self._urgent |= bool((plan := self._context.plan) and not plan.has_sleeping_relays)

    def _ensure_table(self, plan: CommittedPlan, mote: Mote) -> None:
        """Push its table of `plan` to `mote`, unless it has the table or a push is in progress."""
        if not self._needs_push(plan, mote):
            return
        address, pending = mote.address, self._dispatcher.get_request(mote.address, TablePush)
        if not (isinstance(pending, TablePush) and pending.digest == plan.digests[address]):
            base, on_done = self._get_patch_base(address), partial(self._on_push_done, mote)
            push = TablePush(plan.tables[address], plan.since_ms, base, mote.board.install_id, on_done)
            self._dispatcher.send(address, push)

    def _needs_push(self, plan: CommittedPlan, mote: Mote) -> bool:
        return mote.alive and mote.address in plan.tables and plan.is_missing_on(mote)

    def _find_outdated(self, plan: CommittedPlan) -> list[int]:
        motes = self._topology.motes
        return [address for address in plan.tables if address in motes and plan.is_missing_on(motes[address])]

    def _get_patch_base(self, address: int) -> bytes:
        table = self._installed.get(address, b"")
        return table if table and compute_digest(table) == self._topology.motes[address].table.digest else b""

    def _on_push_done(self, mote: Mote, accepted: bool) -> None:
        self._installed.pop(mote.address, None)
        if not accepted:
            text = f"mote {mote.node.id} refuses its table: flash it again"
            self._context.bus.publish(events.Notification("warning", text, mote.node.id))
            self._context.bus.publish(events.TableRejected(mote))

    def _estimate_formation_ms(self, plan: CommittedPlan, delivery_ms: int) -> int:
        """Estimate the time for the first tables on a congested channel. A late one finds relays asleep."""
        motes = self._topology.motes
        if not all(motes[address].liveness.last_heard_ms for address in plan.tables.keys() & motes.keys()):
            delivery_ms += tuning.JOIN_TIME_FACTOR * delivery_ms
        return max(delivery_ms, min(len(plan.tables) * tuning.FIRST_TABLE_MS, tuning.MAX_FIRST_TABLES_MS))

    def _estimate_arrival_ms(self, tables: Mapping[int, bytes], rtt_ms: float = 0, spare: int = 0) -> int:
        """Return the time by which all `tables` will have arrived, allowing for `spare` slotframes."""
        topology, now = self._topology, self._context.now
        payload_bytes = frames.get_payload_bytes(topology.radio.frame_bytes)
        gateway_count = max(1, len(topology.get_gateways()))
        exchange_ms, queued_bytes, last_ms = 0.0, 0, 0
        for address, table in tables.items():
            mote = topology.motes.get(address)
            route = self._context.router.find_route(address, now) if mote and mote.alive else None
            if route and route.immediate:
                chunks = math.ceil(1.3 * len(table) / payload_bytes)
                exchange_ms += self._dispatcher.estimate_exchange_ms(route, chunks) / tuning.MAX_CONCURRENT
                bursts = math.ceil(chunks / tuning.BURST)
                exchange_ms += (tuning.ROUND_TRIPS_PER_BURST * bursts + chunks) * rtt_ms
            elif route:
                queued_bytes, last_ms = queued_bytes + len(table), max(last_ms, route.arrival_ms)
        if last_ms:
            slotframes = spare + queued_bytes // (gateway_count * tuning.GATEWAY_QUEUE_BYTES)
            last_ms += slotframes * self._context.superframe.get_uplink_ms()
        return max(now + int(exchange_ms / gateway_count), last_ms) + tuning.SWITCH_MARGIN_MS


def _adds_sources(plan: CommittedPlan, previous: CommittedPlan) -> bool:
    return plan.sources.intersection(plan.tables) > previous.sources.intersection(previous.tables)


def format_plan_event(reason: str, plan: CommittedPlan, push_count: int) -> str:
    rounds = plan.deployment.plan.lifetime_rounds
    life = f"{rounds:,.0f} rounds" if math.isfinite(rounds) else "no end"
    summary = f"a plan for {life}" if plan.deployment.jobs else "an idle plan"
    return f"{reason}: {summary}, with {push_count} of {len(plan.tables)} tables pushed"
