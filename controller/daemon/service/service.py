"""The thread-safe interface of a running daemon."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from controller.control import Controller, Effects, RunningQuery
from controller.control.model.mote import Mote
from controller.daemon.alarms import AnswerTiming, get_answer_timings
from controller.daemon.event_loop import EventLoop
from controller.daemon.service import queries
from controller.daemon.service.motes import Joining, MoteEdit, Opened, check_attribute_names, require_mote
from controller.daemon.service.updates import UpdateService
from controller.daemon.views import schemas
from controller.daemon.views.builders import (
    build_backlog_views,
    build_network_view,
    build_plan_view,
    estimate_days_left,
)
from controller.daemon.views.column_metadata import ResultSchema, build_result_schema
from controller.daemon.views.history import build_battery_history, build_history
from controller.daemon.views.latest_readings import LatestReadings
from controller.daemon.views.mote_names import MoteNames
from controller.deployment import Statement, deploy_queries
from controller.durations import parse_time_ms
from controller.errors import InputError, NotFoundError
from controller.network.ids import IdResolver, normalise_id
from controller.network.model import NodeId
from controller.query import ExplainError, QueryError
from controller.query.semantics.metadata import Lineage
from controller.store.gaps import GapFilter
from controller.store.name_history import NameHistory
from controller.store.reader import ALL_TIME, StoreReader
from controller.store.rollups import Period
from controller.store.summary import SeriesLayout

_PREVIEW_TIMEOUT_S = 10.0
_PRELOADED_ROUNDS = 12
"""Stored rounds read at startup, so that the latest readings are known before the next round."""


def build_error_view(error: InputError) -> schemas.Mistake:
    names = ("reason", "line", "column", "start", "end", "suggestions")
    details = {name: getattr(error, name) for name in names if isinstance(error, QueryError)}
    return schemas.Mistake(error=str(error), explain=isinstance(error, ExplainError) or None, **details)


class Service:
    """The operations that users can request of the daemon. The HTTP and MQTT APIs both call it."""

    def __init__(
        self, loop: EventLoop, units: Mapping[str, str], set_power: Callable[[int, bool], None] | None = None
    ) -> None:
        """Call before `loop` starts. `set_power(address, on)` switches an emulated mote's power."""
        self.loop, self.reader, self.readings = loop, StoreReader(loop.store.path), LatestReadings()
        self.updates = UpdateService(loop)
        self._set_power = set_power
        self._planning_lock = threading.Lock()  # One preview at a time, since they compete with replanning.
        self._add_query_lock = threading.Lock()
        self._cached_plan: tuple[int, schemas.Plan] | None = None
        self._timings: dict[int, AnswerTiming] = {}
        self._name_histories: dict[int, NameHistory] = {}
        self.set_units(units)
        loop.call(self._preload_readings)
        loop.listeners.append(self._on_effects)

    def set_units(self, units: Mapping[str, str]) -> None:
        self._units = units
        self._schemas: dict[int, tuple[Lineage, ResultSchema]] = {}

    def get_status(self) -> schemas.Status:
        loop, alarms = self.loop, self.loop.alarms

        def build_status(controller: Controller) -> schemas.Status:
            nodes = controller.topology.motes.values()
            lifetimes = (estimate_days_left(mote, controller.now) for mote in nodes)
            storage = [f"the database cannot be written: {loop.storage_error}"] if loop.storage_error else []
            return schemas.Status(
                activity=controller.activity,
                time_ms=controller.now,
                emulated=self._set_power is not None,
                motes=sum(not mote.gateway for mote in nodes),
                motes_alive=0 if alarms.offline else sum(mote.alive and not mote.gateway for mote in nodes),
                gateways_alive=self._count_live_gateways(controller),
                queries_active=sum(query.active for query in controller.queries.by_id.values()),
                days_left=min((days for days in lifetimes if days is not None), default=None),
                storage_error=loop.storage_error,
                alarms=[*storage, *(alarm.text for alarm in alarms.active)],
                online=not (alarms.offline or storage),
                links=[schemas.TransportView(**vars(transport.state)) for transport in loop.transports],
                frames=loop.frame_count,
                frames_overrun=loop.overrun_count,
                frames_rejected=controller.rejected_count + sum(mote.report.rejected_count for mote in nodes),
                answers=loop.answer_count,
                revisions=loop.revision_count,
                backlogs=list(build_backlog_views(controller, alarms).values()),
            )

        return loop.call(build_status)

    def get_network(self) -> schemas.Network:
        return self.loop.call(lambda controller: build_network_view(controller, self.loop.alarms))

    def get_plan(self) -> schemas.Plan | None:
        plan = self.loop.call(lambda controller: controller.plan)
        with self._planning_lock:
            if plan and (not self._cached_plan or self._cached_plan[0] != plan.version):
                self._cached_plan = plan.version, build_plan_view(plan.deployment)
            return self._cached_plan[1] if plan and self._cached_plan else None

    def preview_plan(self, text: str) -> schemas.Plan:
        """Plan the query `text` together with the running queries, without installing the plan."""
        network, statements, options, addresses = self.loop.call(
            lambda controller: (
                controller.build_network(),
                [
                    *controller.queries.get_statements(controller.now).values(),
                    Statement(text, controller.queries.definitions),
                ],
                replace(controller.settings.deploy_options, time_limit_s=_PREVIEW_TIMEOUT_S),
                dict(controller.topology.addresses),
            )
        )
        if not network.bases:
            raise InputError("no gateway has answered yet, so there is no network to plan for")
        with self._planning_lock:
            return build_plan_view(deploy_queries(network, statements, options, addresses=addresses))

    def list_queries(self) -> list[schemas.Query]:
        return list(map(self._build_view, self._copy_queries().values()))

    def get_query(self, query_id: int) -> schemas.Query:
        return self._build_view(self._copy_query(query_id))

    def list_active_queries(self) -> list[tuple[schemas.Query, ResultSchema]]:
        active = (query for query in self._copy_queries().values() if query.active)
        return [(self._build_view(query), self._get_schema(query)) for query in active]

    def get_layouts(self) -> dict[int, SeriesLayout]:
        return {query.id: self._get_schema(query).layout for query in self._copy_queries().values()}

    def add_query(self, text: str) -> schemas.Query | None:
        """Return the new query, or None if `text` only defines or drops."""
        with self._add_query_lock:
            query = queries.add_query(self.loop, text)
        return self._build_view(query) if query else None

    def stop_query(self, query_id: int) -> schemas.Query:
        self.get_query(query_id)
        self.loop.call(lambda controller: controller.stop_query(query_id), commit=True)
        return self.get_query(query_id)

    def parse_period(self, since: str | None, until: str | None) -> Period:
        """Parse the times `since` and `until`. Ages are relative to the daemon's clock."""
        now_ms = self.loop.now_ms
        period = Period(
            ALL_TIME.since_ms if since is None else max(1, parse_time_ms(since, now_ms, "since")),
            ALL_TIME.until_ms if until is None else parse_time_ms(until, now_ms, "until"),
        )
        if period.since_ms > period.until_ms:
            raise InputError(f"since ({since}) is later than until ({until})")
        return period

    def get_results(
        self, query_id: int, after: int | None, limit: int, period: Period = ALL_TIME
    ) -> list[schemas.Result]:
        answers = self.reader.read_results(self._copy_query(query_id).id, after, limit, period)
        return list(map(schemas.Result.from_answer, answers))

    def get_revisions(self, query_id: int, after: int | None, limit: int) -> list[schemas.Result]:
        answers = self.reader.read_revisions(self._copy_query(query_id).id, after, limit)
        return list(map(schemas.Result.from_answer, answers))

    def iter_gaps(
        self,
        query_id: int | None,
        mote: NodeId | None,
        after: int | None,
        period: Period,
        limit: int = -1,
        offset: int = 0,
    ) -> Iterator[schemas.GapView]:
        """Read the matching gaps now, by start time, and build their views lazily. -1 means no limit."""
        if query_id is not None:
            self._copy_query(query_id)
        names = self._get_all_names()
        selection = GapFilter(query_id, None if mote is None else names.get_address(mote), after, period)
        gaps = self.reader.read_gaps(selection, limit, offset)
        return (schemas.GapView.from_gap(gap, names.get_name(gap.address)) for gap in gaps)

    def get_latest_result(self, query_id: int) -> schemas.Result | None:
        """Return the newest result, which may be provisional. Only an ended query's can be a revision."""
        answer = self.readings.get_answer(query_id)
        if not (answer or self._copy_query(query_id).active):
            return next(iter(self.get_results(query_id, None, 1)), None)
        answer = answer or self.reader.read_last_unrevised(query_id)
        return schemas.Result.from_answer(answer) if answer else None

    def get_history(
        self, query_id: int, period: Period, points: int, series: slice, mote: NodeId | None
    ) -> schemas.History:
        query, names = self._copy_query(query_id), self._get_all_names()
        address = None if mote is None else names.get_address(mote)
        if period.until_ms == ALL_TIME.until_ms:
            period = period._replace(until_ms=max(period.since_ms, self.loop.now_ms + 1))
        view, schema = self._build_view(query), self._get_schema(query)
        return build_history(self.reader, view, schema, names, period, points, series, address)

    def get_battery_history(self, mote: NodeId, period: Period, points: int) -> list[schemas.BatteryPoint]:
        """Return the reports of `mote`, then the current estimate. Empty for a mains-powered mote."""
        address = self.get_address(mote)

        def read_battery(controller: Controller) -> tuple[int, float, float | None, float]:
            record = require_mote(controller, address)
            remaining_j = math.inf if record.gateway else record.battery.get_remaining_j(controller.now)
            return controller.now, remaining_j, record.battery.level, record.battery.capacity_j

        now_ms, remaining_j, gauge, capacity_j = self.loop.call(read_battery)
        if math.isinf(remaining_j):
            return []
        past = period._replace(until_ms=min(period.until_ms, now_ms))
        reports = self.reader.read_battery_reports(address, past)
        current = [(now_ms, remaining_j, gauge)] * (period.since_ms <= now_ms < period.until_ms)
        return build_battery_history(reports + current, capacity_j, points)

    def get_events(
        self, limit: int, period: Period = ALL_TIME, mote: NodeId | None = None
    ) -> list[schemas.EventView]:
        address = None if mote is None else self._get_all_names().get_address(mote)
        return list(map(schemas.EventView.from_event, self.reader.read_events(limit, period, address)))

    def get_names(self) -> MoteNames:
        return MoteNames(self._get_present_names())

    def get_address(self, name: NodeId) -> int:
        """Resolve `name` as a mote's name, or failing that as its address."""
        return self.get_names().get_address(name)

    def switch_mote(self, name: NodeId, on: bool) -> None:
        if self._set_power is None:
            raise InputError("only an emulated mote's power can be switched")
        self._set_power(self.get_address(name), on)

    def get_mote(self, name: NodeId) -> schemas.Mote:
        return self._get_mote_view(self.get_address(name))

    def edit_mote(self, name: NodeId, edit: MoteEdit) -> schemas.Mote:
        def apply_edit(controller: Controller, mote: Mote) -> None:
            new_name = edit.name
            if new_name is not None:
                owner = IdResolver(controller.topology.addresses).find_id(new_name)
                if owner not in (None, mote.node.id):
                    raise InputError(f"another mote is named {owner} already")
                new_name = str(key if isinstance(key := normalise_id(new_name), int) else new_name)
            check_attribute_names(controller, edit)
            controller.admin.edit_mote(mote, new_name, edit.attributes, edit.position, edit.harvest_w)

        address = self._modify_mote(name, apply_edit)
        return self._get_mote_view(address)

    def reset_battery(self, name: NodeId) -> schemas.Mote:
        address = self._modify_mote(name, lambda controller, mote: controller.admin.reset_battery(mote))
        return self._get_mote_view(address)

    def forget_mote(self, name: NodeId) -> schemas.Mote:
        """Remove the mote `name`, and return its last state."""
        mote = self.get_mote(name)
        self._modify_mote(name, lambda controller, record: controller.admin.forget_mote(record))
        return mote

    def open_for_joining(self, joining: Joining) -> Opened:
        duration_ms = 1000 * joining.seconds

        def open_network(controller: Controller) -> int:
            if not self._count_live_gateways(controller):
                raise InputError("no gateway answers, so the network cannot be opened")
            return controller.admin.open_join_window(duration_ms)

        from_ms = self.loop.call(open_network)
        return Opened(from_ms=from_ms, until_ms=from_ms + duration_ms)

    def _count_live_gateways(self, controller: Controller) -> int:
        silent = self.loop.alarms.silent_gateways
        responsive = sum(mote.address not in silent for mote in controller.topology.get_gateways())
        return min(controller.count_responsive_gateways(), responsive)

    def _modify_mote(self, name: NodeId, change: Callable[[Controller, Mote], None]) -> int:
        """Apply `change` to the mote `name`, commit, and return the mote's address."""
        address = self.get_address(name)
        self.loop.call(lambda controller: change(controller, require_mote(controller, address)), commit=True)
        return address

    def _get_mote_view(self, address: int) -> schemas.Mote:
        for mote in self.get_network().motes:
            if mote.address == address:
                return mote
        raise NotFoundError(f"mote {address} was forgotten during the request")

    def _get_present_names(self) -> dict[int, NodeId]:
        return self.loop.call(
            lambda controller: {mote.address: mote.node.id for mote in controller.topology.motes.values()}
        )

    def _get_all_names(self) -> MoteNames:
        """Return the names of present motes, and of forgotten ones, whose results and events are kept."""
        present, stored = self._get_present_names(), self.reader.read_mote_names()
        forgotten = {address: name for address, name in stored.items() if address not in present}
        return MoteNames(present, forgotten)

    def _copy_queries(self, only_id: int | None = None) -> dict[int, RunningQuery]:
        def read_queries(controller: Controller) -> dict[int, RunningQuery]:
            self._timings |= get_answer_timings(controller)
            by_id = controller.queries.by_id
            return {query.id: replace(query) for query in by_id.values() if only_id in (None, query.id)}

        return self.loop.call(read_queries)

    def _copy_query(self, query_id: int) -> RunningQuery:
        if not (queries := self._copy_queries(query_id)):
            raise NotFoundError(f"there is no query {query_id}")
        return queries[query_id]

    def _get_schema(self, query: RunningQuery) -> ResultSchema:
        cache = self._schemas
        if (entry := cache.get(query.id)) is None or entry[0] is not query.lineage:
            schema = build_result_schema(query.columns, query.lineage, self._units)
            entry = cache[query.id] = query.lineage, schema
        return entry[1]

    def _build_view(self, query: RunningQuery) -> schemas.Query:
        timing = self._timings.get(query.id)
        return schemas.Query(
            **{
                name: getattr(query, name)
                for name in ("id", "text", "columns", "state", "error", "period_ms", "notices")
            },
            interval_ms=timing.interval_ms if timing else query.period_ms,
            silence_ms=timing.silence_ms if timing else query.period_ms,
            fields=list(self._get_schema(query).columns),
        )

    def _get_name_history(self, query_id: int) -> NameHistory:
        """Return the query's cached name history. Call only on the event loop, its sole writer."""
        if query_id not in self._name_histories:
            self._name_histories[query_id] = NameHistory.read(self.loop.store.connection, query_id)
        return self._name_histories[query_id]

    def _preload_readings(self, controller: Controller) -> None:
        for query in controller.queries.list_active():
            for answer in self.reader.read_results(query.id, None, _PRELOADED_ROUNDS):
                effects = Effects(revisions=[answer]) if answer.revision else Effects(answers=[answer])
                self._on_effects(effects, controller)
        self._on_effects(Effects(must_save=True), controller)

    def _on_effects(self, effects: Effects, controller: Controller) -> None:
        queries, topology = controller.queries.by_id, controller.topology

        def find_mote(name: NodeId) -> Mote | None:
            return topology.motes.get(topology.addresses.get(name, -1))

        if effects.must_save:
            self._name_histories.clear()
        for answer in effects.revisions:
            if (query := queries[answer.query]).active:
                self.readings.add_revision(answer, self._get_schema(query), self._get_name_history(query.id))
        for answer in (*effects.provisional, *effects.answers):
            if (query := queries[answer.query]).active:
                self.readings.add(
                    answer, self._get_schema(query), self._get_name_history(query.id), find_mote
                )
        if effects.must_save:
            for query in queries.values():
                if query.active:
                    self.readings.retain_motes(query.id, self._get_schema(query), topology.motes)
                else:
                    self.readings.remove_query(query.id)
