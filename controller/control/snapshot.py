"""Serialise the controller's state to JSON and back. A plan's routes are stored; its tables are rebuilt."""

import copy
import hashlib
import math
from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from controller.control.context import ControlContext
from controller.control.model import mote as parts
from controller.control.model.battery import BatteryEstimate
from controller.control.model.committed_plan import CommittedPlan
from controller.control.model.mote import LivenessState, Mote
from controller.control.model.query_registry import RunningQuery
from controller.control.model.topology import find_board_profile
from controller.deployment import Deployment, Statement, restore_deployment
from controller.deployment.rhythm import Rhythm
from controller.errors import InputError
from controller.files.numbers import nullify_infinite
from controller.network.model import Links, Network, Node
from controller.network.sensors import SensorDevice
from controller.planning.plan import Choice, JobPlan, Plan, Route, Variant
from controller.query import PinnedSchema, Query
from controller.query.analysis.scope import BUILT_INS
from controller.query.semantics.metadata import ColumnMetadata, Lineage
from controller.query.semantics.sensor_table import SAMPLE_COSTS
from protocol.machine import BATTERY

VERSION = 3

Json = Mapping[str, Any]


class _Layout:
    """The stored keys of one record. They are a released format: only an attribute may be renamed."""

    def __init__(self, entries: str) -> None:
        """Each of the `entries` is `key` or `key=attribute`."""
        self._attributes = {entry.split("=")[0]: entry.split("=")[-1] for entry in entries.split()}

    def write(self, record: object) -> dict[str, Any]:
        return {key: getattr(record, name) for key, name in self._attributes.items()}

    def read(self, entry: Json) -> dict[str, Any]:
        """Return the values by attribute. One whose key was added after `entry` was stored is omitted."""
        return {name: entry[key] for key, name in self._attributes.items() if key in entry}


# A stored mote is flat: it has the keys of `_MOTE` to `_TABLE`, and those that `_write_mote` adds.
_MOTE = _Layout("address gateway edits updating_ms")
_LIVENESS = _Layout(
    "heard_ms=last_heard_ms sampled_ms=last_sample_ms died_ms kept_until_ms=retained_until_ms"
)
_FLAPS = _Layout("lapses_ms=times_ms unsteady=damped")
_BOARD = _Layout("installation=install_id board=chip_id firmware profile sensors mains")
_REPORT = _Layout("boot=boot_count serial reported_ms=received_ms turnaround_ms rejected=rejected_count")
_ATTACHMENT = _Layout(
    "uplink=preferred_parent guest=is_temp_child awake_until_ms waits_until_ms=reply_wait_until_ms"
)
_TABLE = _Layout("table=digest installing")
_BATTERY = _Layout(
    "declared_j first_level level spent_j counted_j=counter_j at_ms=updated_ms drain_w capacity_j"
)
_QUERY = _Layout(
    """id text columns definitions state error started_ms stopped_ms period_ms first_round observed sources
    names=name_bindings reported=reported_sensors star built_ins notices"""
)
_STATEMENT = _Layout(
    """text definitions observed age_ms id names=name_bindings reported=reported_sensors star
    width=column_count pinned_job pinned_period_ms"""
)
_PINNED_SCHEMA = _Layout("attributes=attribute_samples texts=string_table")  # Under the key `vocabulary`.
_LINEAGE = _Layout("selection key_attributes")  # With `columns`, under the key `lineage` of a query.
_COLUMN = _Layout("expression key mote attribute sensor built_in dispersion is_delta may_be_text")


def migrate_snapshot(stored: Json) -> Json:
    """Return `stored` in the current version. `plans` is None if the stored ones cannot be resumed."""
    if (version := stored["version"]) not in range(1, VERSION + 1):
        raise InputError(f"the stored state has version {version}, and this Motewise reads 1 to {VERSION}")
    if version == VERSION:
        return stored
    defaults: Json = {"updates": {}, "memories": {}, "attendance": {}, "ended_plans": []}
    data = {**defaults, **copy.deepcopy(stored), "version": VERSION}
    if version == 1:
        data["plans"] = None  # They are for another protocol.
        for mote in data["motes"]:
            mote.update(firmware=0, died_ms=0 if mote["alive"] else mote["heard_ms"], battery_in_doubt=False)
        for query in data["queries"]:  # There were no built-in columns, so their names denote sensors.
            query["reported"] = sorted({*SAMPLE_COSTS, *BUILT_INS} - {BATTERY})
    for mote in data["motes"]:
        if mote["firmware"] == 1:
            mote["firmware"] = 0  # Its description is requested again once it has been flashed.
    for plan in data["plans"] or ():
        names = (node[0] for node in plan["nodes"])
        plan.setdefault("known", list(zip(names, plan["addresses"], strict=True)))
    return data


def write_snapshot(context: ControlContext, retained: Mapping[int, CommittedPlan]) -> dict[str, Any]:
    """`retained` has by version the plans that revisions need. Some may have ended."""
    ended = retained.keys() - {plan.version for plan in context.plans}
    topology, queries = context.topology, context.queries
    return {
        "version": VERSION,
        "motes": [_write_mote(mote) for mote in topology.motes.values()],
        "links": [[*link, pdr] for link, pdr in topology.pdr.items()],
        "overruled": [[*link, *entry] for link, entry in topology.overrides.items()],
        "queries": [
            _write_query(_QUERY, query) | {"lineage": _write_lineage(query.lineage)}
            for query in queries.by_id.values()
        ],
        "definitions": list(queries.definitions),
        "plans": [_write_plan(plan) for plan in context.plans],
        "ended_plans": [_write_plan(retained[version]) for version in sorted(ended)],
    }


def read_ended_plans(data: Json, context: ControlContext) -> list[CommittedPlan]:
    return list(filter(None, (_read_plan(entry, context) for entry in data["ended_plans"])))


def read_snapshot(data: Json, context: ControlContext) -> tuple[list[CommittedPlan], bool]:
    """Restore the topology and queries. Return the plans, and whether they match what the motes run."""
    settings, topology, motes = context.settings, context.topology, context.topology.motes
    for entry in data["motes"]:
        if entry["address"] in motes or not settings.known_network:
            topology.add_mote(_read_mote(entry, topology.ensure_mote(entry["address"]).node))
    overrides = {(a, b): (quality, expiry_ms) for a, b, quality, expiry_ms in data["overruled"]}
    topology.restore_links({(a, b): pdr for a, b, pdr in data["links"]}, overrides)
    context.queries.definitions = tuple(data["definitions"])
    for entry in data["queries"]:
        context.queries.by_id[entry["id"]] = RunningQuery(**_read_query(_QUERY, entry, "columns"))
    starless = [query for query in context.queries.list_active() if query.star is None]
    for query in starless:
        query.recover_star(context.build_network(), settings.options.sensors, topology.addresses)
    nodes = {**settings.declared, **{address: mote.node for address, mote in motes.items()}}.values()
    for entry, query in zip(data["queries"], context.queries.by_id.values(), strict=True):
        if "lineage" in entry:
            query.lineage = _read_lineage(entry["lineage"])
        else:  # Versions 1 and 2.
            query.derive_lineage(nodes, settings.options.sensors)
    plans = list(filter(None, (_read_plan(entry, context) for entry in data["plans"] or ())))
    if data["plans"] is None or len(plans) < len(data["plans"]):
        return [], False
    return plans, not any(query.star for query in starless) and all(
        address in motes and replace(motes[address].node, energy_j=node.energy_j) == node
        for plan in plans[-1:]
        for node in plan.deployment.network.nodes
        for address in (plan.deployment.addresses[node.id],)
    )


def _write_mote(mote: Mote) -> dict[str, Any]:
    entry = _MOTE.write(mote) | _LIVENESS.write(mote.liveness) | _FLAPS.write(mote.flaps)
    entry |= _BOARD.write(mote.board) | _REPORT.write(mote.report)
    entry |= _ATTACHMENT.write(mote.attachment) | _TABLE.write(mote.table)
    if mote.board.sensor_costs:
        entry["sensor_costs"] = list(map(astuple, mote.board.sensor_costs))
    battery = {key: nullify_infinite(value) for key, value in _BATTERY.write(mote.battery).items()}
    return entry | {"alive": mote.alive, "battery_in_doubt": mote.battery.uncertain, "battery": battery}


def _read_mote(entry: Json, node: Node) -> Mote:
    battery = _BATTERY.read(entry["battery"])
    battery |= {name: _none_to_inf(battery[name]) for name in ("declared_j", "capacity_j")}
    status = LivenessState.ALIVE if entry["alive"] else LivenessState.DEAD
    return Mote(
        node=node,
        battery=BatteryEstimate(**battery, uncertain=entry["battery_in_doubt"]),
        liveness=parts.Liveness(status, **_LIVENESS.read(entry)),
        flaps=parts.FlapStatus(**_FLAPS.read(entry)),
        board=parts.BoardInfo(
            **_BOARD.read(entry), sensor_costs=_read_devices(entry.get("sensor_costs", []))
        ),
        report=parts.LastReport(**_REPORT.read(entry)),
        attachment=parts.AttachmentStatus(**_ATTACHMENT.read(entry)),
        table=parts.TableStatus(**_TABLE.read(entry)),
        **_MOTE.read(entry),
    )


def _write_lineage(lineage: Lineage) -> dict[str, Any]:
    return _LINEAGE.write(lineage) | {"columns": list(map(_COLUMN.write, lineage.columns))}


def _read_lineage(entry: Json) -> Lineage:
    columns = tuple(ColumnMetadata(**_COLUMN.read(column)) for column in entry["columns"])
    return Lineage(columns, entry["selection"], tuple(entry["key_attributes"]))


def _write_query(layout: _Layout, query: RunningQuery | Statement) -> dict[str, Any]:
    return layout.write(query) | {"vocabulary": _PINNED_SCHEMA.write(query.pinned_schema)}


def _read_query(layout: _Layout, entry: Json, tuple_field: str) -> dict[str, Any]:
    """Return the fields of a query or statement. `definitions` and `tuple_field` become tuples."""
    schema = PinnedSchema(**_PINNED_SCHEMA.read(entry.get("vocabulary", {})))
    fields: dict[str, Any] = layout.read(entry) | {"pinned_schema": schema}
    return fields | {name: tuple(fields.get(name, ())) for name in ("definitions", tuple_field)}


def _none_to_inf(value: float | None) -> float:
    return math.inf if value is None else value


def _write_node(node: Node) -> list[Any]:
    energy_j, board = nullify_infinite(node.energy_j), node.board and node.board.name
    optional = [node.harvest_w, list(map(astuple, node.sensors))] if node.harvest_w or node.sensors else []
    return [node.id, energy_j, node.x, node.y, dict(node.attributes), node.round_j, board, *optional]


def _read_node(entry: list[Any]) -> Node:
    name, energy_j, x, y, attributes, round_j, profile, *optional = entry
    harvest_w, devices = optional or (0.0, [])
    board, sensors = find_board_profile(profile), tuple(_read_devices(devices))
    return Node(name, _none_to_inf(energy_j), x, y, attributes, round_j, board, harvest_w, sensors)


def _read_devices(entries: list[list[Any]]) -> list[SensorDevice]:
    return [SensorDevice(tuple(names), *figures) for names, *figures in entries]


def _compute_digest(deployment: Deployment) -> str:
    """Hash everything that determines what the motes send, and how it is decoded."""
    schemas = ", ".join(map(_format_schema, deployment.queries))
    return hashlib.sha256(b"".join(deployment.tables.values()) + f"[{schemas}]".encode()).hexdigest()


def _format_schema(query: Query) -> str:
    """Return the text that stored digests cover. It is a released format, independent of class names."""
    decoders = ", ".join(
        f"({index}, Labels(kind={decoder.kind!r}, names={decoder.names!r}, zone={decoder.zone!r}))"
        for index, decoder in sorted(query.decoders.items())
    )
    return f"({query.columns!r}, [{decoders}])"


def _write_plan(committed: CommittedPlan) -> dict[str, Any]:
    deployment = committed.deployment
    network, plan = deployment.network, deployment.plan
    rounds = plan.lifetime_rounds, plan.fractional_rounds, plan.bound_rounds
    return {
        "version": committed.version,
        "since_ms": committed.since_ms,
        "digest": _compute_digest(deployment),
        "query_ids": list(committed.query_ids),
        "first_rounds": [committed.first_rounds[query_id] for query_id in committed.query_ids],
        "statements": [_write_query(_STATEMENT, statement) for statement in committed.statements],
        "periods_ms": list(deployment.workload.periods_ms),
        "round_ms": deployment.round_ms,
        "nodes": [_write_node(node) for node in network.nodes],
        "addresses": [deployment.addresses[node.id] for node in network.nodes],
        "known": list(deployment.addresses.items()),  # Includes dead motes, which a query may name.
        "turnaround_ms": network.radio.turnaround_ms,
        "bases": list(network.bases),
        "absent": [node.id for node in network.nodes if node.id in network.absent],
        "links": [network.links.sender.tolist(), network.links.receiver.tolist(), network.links.pdr.tolist()],
        "strategy": plan.strategy,
        "rounds": [nullify_infinite(count) for count in rounds],
        "drain_j": list(plan.drain_j.items()),
        "prices": list(plan.prices.items()),
        "jobs": [_write_job(job) for job in plan.jobs],
        "keepalives": plan.keepalives and _write_choice(plan.keepalives),
        "rhythm": list(deployment.workload.rhythm),
    }


def _write_job(job: JobPlan) -> dict[str, Any]:
    return {"placement": dict(job.placement), "choices": list(map(_write_choice, job.choices))}


def _read_job(entry: Json) -> JobPlan:
    return JobPlan(entry["placement"], tuple(map(_read_choice, entry["choices"])))


def _write_choice(choice: Choice) -> list[list[Any]]:
    def write_variant(variant: Variant) -> list[Any]:
        routes = [[route.vertex, route.nodes, route.packets, route.merged] for route in variant.routes]
        return [variant.weight, routes, dict(variant.placement)]

    return list(map(write_variant, choice.variants))


def _read_choice(entry: list[list[Any]]) -> Choice:
    def read_variant(weight: int, routes: list[list[Any]], placement: Json) -> Variant:
        parsed = (Route(vertex, tuple(nodes), packets, merged) for vertex, nodes, packets, merged in routes)
        return Variant(weight, tuple(parsed), placement)

    return Choice(tuple(read_variant(*variant) for variant in entry))


def _read_plan(entry: Json, context: ControlContext) -> CommittedPlan | None:
    """Rebuild a plan. Return None if the current settings and software yield different tables."""
    settings, (sender, receiver, pdr) = context.settings, entry["links"]
    network = Network(
        tuple(map(_read_node, entry["nodes"])),
        tuple(entry["bases"]),
        Links(np.array(sender, np.int64), np.array(receiver, np.int64), np.array(pdr, float)),
        replace(context.topology.radio, turnaround_ms=entry["turnaround_ms"]),
        settings.base_relays,
        settings.min_link_quality,
        time_zone=settings.time_zone,
        absent=frozenset(entry.get("absent", ())),
    )
    lifetime, fractional, bound = map(_none_to_inf, entry["rounds"])
    jobs = tuple(map(_read_job, entry["jobs"]))
    drain_j, prices, addresses = dict(entry["drain_j"]), dict(entry["prices"]), dict(entry["known"])
    keepalives = _read_choice(entry["keepalives"]) if entry.get("keepalives") else None
    plan = Plan(entry["strategy"], jobs, lifetime, fractional, bound, drain_j, prices, keepalives=keepalives)
    rhythm = Rhythm(*entry.get("rhythm", ()))
    statements = tuple(Statement(**_read_query(_STATEMENT, stored, "star")) for stored in entry["statements"])
    periods_ms, round_ms, options = entry["periods_ms"], entry["round_ms"], context.deploy_options
    try:
        deployment = restore_deployment(
            network, statements, periods_ms, round_ms, rhythm, plan, options, addresses
        )
        if _compute_digest(deployment) != entry["digest"]:
            return None
    except (LookupError, ValueError):  # The plan names a link or a vertex that no longer exists.
        return None
    query_ids = tuple(entry["query_ids"])
    first_rounds = dict(zip(query_ids, entry["first_rounds"], strict=True))
    return CommittedPlan(entry["version"], entry["since_ms"], deployment, statements, query_ids, first_rounds)
