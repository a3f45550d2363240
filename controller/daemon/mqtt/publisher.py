"""Publish results, readings and state to MQTT, following Zigbee2MQTT's topic layout."""

import json
import logging
import threading
import time
from collections import deque

from controller.control import Controller, Effects
from controller.daemon.mqtt import home_assistant, topics
from controller.daemon.mqtt.revision_publisher import RevisionPublisher
from controller.daemon.service.service import Service
from controller.daemon.views import schemas
from controller.daemon.views.column_metadata import ResultSchema
from controller.daemon.views.latest_readings import get_expiry_ms
from controller.errors import InputError
from controller.store.summary import Key
from controller.transports.broker import Broker

_REFRESH_S = 60
"""Interval of the periodic state refresh. Battery levels change without any event."""
_SUBSCRIBE_DELAY_S = 2
"""Home Assistant subscribes to an entity's topic shortly after it discovers the entity."""
_MAX_STALE_TOPICS = 100_000

_QuerySeries = tuple[schemas.Query, ResultSchema, list[topics.TopicSeries]]

_log = logging.getLogger("motewise")


class Publisher:
    """Publishes the daemon's results and state to MQTT.

    Results are published in order from the event loop; revisions and all else from two other threads.
    """

    def __init__(self, broker: Broker, service: Service, *, discovery: bool) -> None:
        self._broker, self._service, self._discovery = broker, service, discovery
        self._retained: dict[str, str | None] = {}
        """The broker's retained payloads by topic. None means that the payload is unknown."""
        self._stale_topics: deque[str] = deque(maxlen=_MAX_STALE_TOPICS)
        self._published: dict[int, dict[Key, int]] = {}
        """The epoch of the last published reading, by query id and key."""
        self._entity_inputs: dict[int, tuple[frozenset[tuple[Key, bool]], int | None]] = {}
        """The inputs from which each query's entities were last built, by query id."""
        self._warned_queries: set[int] = set()
        self._refresh_due_s = self._republish_due_s = float("inf")
        self._reconnected = self._closing = False
        self._wakeup = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._revision_publisher = RevisionPublisher(broker, service)
        broker.add_connect_callback(self._on_connect)
        if discovery:
            node = home_assistant.make_node_id(broker.prefix)
            broker.subscribe(f"{home_assistant.DISCOVERY_PREFIX}/{node}/+/config", self._on_entity_config)
            broker.subscribe(home_assistant.STATUS_TOPIC, lambda *_: self._schedule_republish())

    def start(self) -> None:
        self._service.loop.listeners.append(self._on_effects)
        self._thread.start()
        self._revision_publisher.start()

    def close(self) -> None:
        self._revision_publisher.close()
        self._service.loop.listeners.remove(self._on_effects)
        self._closing = True
        self._wakeup.set()
        self._thread.join()

    def _on_effects(self, effects: Effects, controller: Controller) -> None:
        queries, prefix = controller.queries.by_id, self._broker.prefix
        for answers, stored in ((effects.provisional, False), (effects.answers, True)):
            for answer in answers:
                payload = topics.format_result(answer, queries[answer.query].columns)
                topic = f"{prefix}/{'query' if stored else 'provisional'}/{answer.query}"
                self._broker.publish(topic, payload, reliable=stored, retain=stored)
        for event in map(schemas.EventView.from_event, effects.events):
            self._broker.publish(f"{prefix}/bridge/event", event.model_dump_json())
        if effects.events or effects.must_save:
            self._refresh_due_s = 0
        self._wakeup.set()

    def _on_connect(self) -> None:
        self._reconnected = True
        self._wakeup.set()

    def _on_entity_config(self, topic: str, payload: bytes, retained: bool) -> None:
        """Queue a retained config for review: it may be from an earlier run whose query or mote is gone."""
        if retained and payload and topic not in self._retained:
            self._stale_topics.append(topic)
            self._wakeup.set()

    def _schedule_republish(self) -> None:
        """Republish readings for a new subscriber. They are not retained, or stale ones would look new."""
        self._republish_due_s = time.monotonic() + _SUBSCRIBE_DELAY_S
        self._wakeup.set()

    def _run(self) -> None:
        while not self._closing:
            self._wakeup.clear()
            try:
                if self._broker.state.connected:
                    self._publish_changes()
            except InputError:
                pass  # The daemon is stopping.
            except Exception:
                _log.exception("publishing failed")
            due_s = min(self._refresh_due_s, self._republish_due_s) - time.monotonic()
            self._wakeup.wait(min(due_s, _REFRESH_S) if due_s > 0 else _SUBSCRIBE_DELAY_S)

    def _publish_changes(self) -> None:
        service, now_s = self._service, time.monotonic()
        stale = now_s >= self._refresh_due_s or self._reconnected or bool(self._stale_topics)
        if stale:
            self._refresh_due_s = now_s + _REFRESH_S
        if self._reconnected:  # A restarted broker may have lost its retained messages.
            self._reconnected, self._retained = False, dict.fromkeys(self._retained)
        while self._stale_topics:
            self._retained.setdefault(self._stale_topics.popleft(), None)
        if now_s >= self._republish_due_s:
            self._republish_due_s, self._published = float("inf"), {}
        active, names = service.list_active_queries(), service.get_names()
        entries, inputs = [], {}
        for query, schema in active:
            readings = service.readings.get_readings(query.id)
            all_series = list(topics.iter_series(schema, readings, names))
            entries.append((query, schema, all_series))
            keys = frozenset((series.key, series.reading.single_row) for series in all_series)
            inputs[query.id] = keys, query.silence_ms
            if topics.has_too_many_groups(schema, readings) and query.id not in self._warned_queries:
                self._warned_queries.add(query.id)
                _log.warning("query %d has over %d groups, so none has a topic", query.id, topics.MAX_GROUPS)
        if stale or inputs != self._entity_inputs:
            self._entity_inputs = inputs
            self._publish_state(entries)
        self._published = {entry[0].id: self._publish_readings(entry) for entry in entries}

    def _publish_readings(self, entry: _QuerySeries) -> dict[Key, int]:
        query, schema, all_series = entry
        published = self._published.get(query.id, {})
        oldest_ms = self._service.loop.now_ms - (get_expiry_ms(query) or 0)
        for series in all_series:
            reading = series.reading
            is_new = reading.epoch > published.get(series.key, -1)
            ignore_age = series.key in published  # Publish a late reading, but never repeat a stale one.
            if is_new and reading.complete and (ignore_age or reading.time_ms >= oldest_ms):
                published[series.key] = reading.epoch
                for index in schema.layout.values:
                    payload = topics.build_payload(schema.columns[index], reading.row[index], reading.time_ms)
                    topic = series.get_topic(self._broker.prefix, schema.digests[index])
                    self._broker.publish(topic, json.dumps(payload))
        return {series.key: published[series.key] for series in all_series if series.key in published}

    def _publish_state(self, entries: list[_QuerySeries]) -> None:
        prefix, service = self._broker.prefix, self._service
        status, motes = service.get_status(), service.get_network().motes
        state = {
            f"{prefix}/bridge/info": status.model_dump_json(),
            f"{prefix}/bridge/network": _format_state(status.online, alarms=status.alarms),
            f"{prefix}/bridge/queries": json.dumps([query.model_dump() for query in service.list_queries()]),
        }
        for mote in motes:
            percent = mote.level and round(100 * mote.level)
            days = mote.days_left and float(f"{mote.days_left:.3g}")
            fields = {"id": mote.id, "gateway": mote.gateway, "battery": percent, "days_left": days}
            state[f"{prefix}/mote/{mote.address}"] = json.dumps(fields)
            state[f"{prefix}/mote/{mote.address}/availability"] = _format_state(mote.reachable)
        entities = home_assistant.DiscoveryBuilder(prefix, motes if self._discovery else ())
        for query, schema, all_series in entries if self._discovery else ():
            entities.add_query(query, schema, all_series)
        state |= entities.configs
        for topic in {**state, **self._retained}:
            payload = state.get(topic, "")
            if payload == self._retained.get(topic, "") or (not payload and entities.is_pending(topic)):
                continue
            if not self._broker.publish(topic, payload, reliable=True, retain=True):
                self._refresh_due_s = min(self._refresh_due_s, time.monotonic() + _SUBSCRIBE_DELAY_S)
                return  # The queue is full; the next refresh publishes the remainder.
            if not payload:
                del self._retained[topic]
                continue
            if topic in entities.configs and not self._retained.get(topic):
                self._schedule_republish()
            self._retained[topic] = payload


def _format_state(online: bool, **fields: object) -> str:
    return json.dumps({"state": "online" if online else "offline", **fields})
