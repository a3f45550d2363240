"""Collect the daemon's metrics and the latest readings for Prometheus."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from controller.control import Answer
from controller.daemon.service.service import Service
from controller.daemon.views.latest_readings import get_expiry_ms

Labels = tuple[tuple[str, object], ...]

_RESERVED_LABELS = ("query", "column", "unit", "mote", "job", "instance")


@dataclass
class MetricsCollector(Collector):
    """Reads the metrics from `service` at each scrape."""

    service: Service

    def collect(self) -> list[Metric]:
        return [*_collect_daemon_metrics(self.service), *_collect_query_metrics(self.service)]


def _build_metric(name: str, help_text: str, samples: Mapping[Labels, float | None]) -> Metric:
    """A `name` that ends in `_total` is a counter. Samples and labels whose value is None are omitted."""
    kind = "counter" if name.endswith("_total") else "gauge"
    metric = Metric(f"motewise_{name.removesuffix('_total')}", f"{help_text}.", kind)
    for labels, value in samples.items():
        if value is not None:
            metric.add_sample(f"motewise_{name}", {k: str(v) for k, v in labels if v is not None}, value)
    return metric


def _make_label_names(columns: Iterable[str]) -> list[str]:
    """Return a valid label name for each of `columns`, distinct from the others and from reserved ones."""
    names = list(_RESERVED_LABELS)
    for column in columns:
        name = re.sub("[^a-z0-9]+", "_", column.lower()).strip("_")
        while name in names or not name[:1].isalpha():
            name = f"key_{name}"
        names.append(name)
    return names[len(_RESERVED_LABELS) :]


def _collect_query_metrics(service: Service) -> Iterator[Metric]:
    """Yield the query metrics. Expired readings are omitted, so that Prometheus marks them stale."""
    values: dict[Labels, float | None] = {}
    answers: dict[Labels, Answer] = {}
    motes = service.get_names()
    for query, schema in service.list_active_queries():
        if answer := service.readings.get_answer(query.id):
            answers[(("query", query.id),)] = answer
        by_mote, keys = schema.mote_column is not None, schema.layout.keys
        names = ["mote"] if by_mote else _make_label_names(query.columns[index] for index in keys)
        oldest_ms = service.loop.now_ms - (get_expiry_ms(query) or 0)
        for key, reading in service.readings.get_readings(query.id).items():
            named_key = schema.layout.map_motes(key, motes.get_name)
            for index in schema.layout.values if reading.time_ms >= oldest_ms else ():
                if not isinstance(value := reading.row[index], str):
                    column = schema.columns[index]
                    labels = ("query", query.id), ("column", column.name), ("unit", column.unit)
                    values[(*labels, *zip(names, named_key, strict=True))] = value
    yield _build_metric("reading", "The latest value of a query's column, for a mote or a group", values)
    for name, help_text, samples in (
        ("sources", "Motes in the latest answer", {k: v.sources for k, v in answers.items()}),
        ("expected", "Motes in a complete answer", {k: v.expected for k, v in answers.items()}),
        ("missing", "Motes missing from the latest answer", {k: len(v.missing) for k, v in answers.items()}),
        ("timestamp_seconds", "Time of the latest answer", {k: v.time_ms / 1000 for k, v in answers.items()}),
    ):
        yield _build_metric(f"query_{name}", help_text, samples)


def _collect_daemon_metrics(service: Service) -> Iterator[Metric]:
    status, network = service.get_status(), service.get_network()
    links = {(("link", link.name),): link for link in status.links}
    motes = {(("mote", mote.id),): mote for mote in network.motes}
    backlogs: dict[Labels, int] = {(("mote", entry.mote),): entry.readings for entry in status.backlogs}
    catching_up_count = sum(backlog.catching_up for backlog in status.backlogs)
    seconds_left = None if status.days_left is None else status.days_left * 86_400
    families: list[tuple[str, str, Mapping[Labels, float | None]]] = [
        ("alarms", "Dead gateways, a silent network and a failing database", {(): len(status.alarms)}),
        ("network_online", "0 while no mote is reachable", {(): status.online}),
        ("motes_alive", "Motes that are alive", {(): status.motes_alive}),
        ("motes_catching_up", "Motes that are alive and have a backlog", {(): catching_up_count}),
        ("gateways_alive", "Gateways that are responsive", {(): status.gateways_alive}),
        ("queries_active", "Queries that are waiting, running or suspended", {(): status.queries_active}),
        ("life_left_seconds", "Time until the first battery is empty", {(): seconds_left}),
        ("storage_failing", "1 while the database cannot be written", {(): bool(status.storage_error)}),
        ("frames_total", "Frames from gateways", {(): status.frames}),
        ("frames_overrun_total", "Frames dropped by a full input queue", {(): status.frames_overrun}),
        ("frames_rejected_total", "Frames forged, damaged or replayed", {(): status.frames_rejected}),
        ("answers_total", "Rounds answered and stored", {(): status.answers}),
        ("revisions_total", "Revisions stored", {(): status.revisions}),
        ("link_connected", "1 if a port or broker is connected", {k: v.connected for k, v in links.items()}),
        ("link_dropped_total", "Outgoing messages dropped", {k: v.dropped for k, v in links.items()}),
        ("mote_reachable", "1 if a mote is alive with a route", {k: v.reachable for k, v in motes.items()}),
        ("mote_backlog_readings", "Readings that a mote has yet to deliver", backlogs),
        ("mote_remaining_joules", "Remaining battery energy", {k: v.remaining_j for k, v in motes.items()}),
    ]
    return (_build_metric(*family) for family in families)
