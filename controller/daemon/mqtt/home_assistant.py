"""Home Assistant MQTT discovery: sensors for batteries and for the columns of motes, groups and queries.

User-supplied text appears only in names, never in a topic, an id or a template.
"""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

from controller.daemon.mqtt.topics import TopicSeries
from controller.daemon.views import schemas
from controller.daemon.views.column_metadata import ResultSchema
from controller.daemon.views.latest_readings import get_expiry_ms

DISCOVERY_PREFIX = "homeassistant/sensor"
STATUS_TOPIC = "homeassistant/status"
"""Home Assistant publishes `online` to this topic when it has started."""

_PRESSURE_UNITS = ("Pa", "hPa", "kPa", "mbar", "bar", "psi", "mmHg", "inHg")
DEVICE_CLASS_BY_UNIT = {"°C": "temperature", "°F": "temperature", "K": "temperature", "lx": "illuminance"}
DEVICE_CLASS_BY_UNIT |= {"V": "voltage", "mV": "voltage", "A": "current", "mA": "current", "W": "power"}
DEVICE_CLASS_BY_UNIT |= {"B": "data_size", **dict.fromkeys(_PRESSURE_UNITS, "pressure")}
DEVICE_CLASS_BY_SENSOR = {
    ("humidity", "%"): "humidity",
    ("battery", "%"): "battery",
    ("moisture", "%"): "moisture",
    ("co2", "ppm"): "carbon_dioxide",
    ("noise", "dB"): "sound_pressure",
    ("noise", "dBA"): "sound_pressure",
}
"""Device classes by (sensor, unit), for units that several quantities share."""

_MAX_NAME_LENGTH = 100
_SERIES_ENTITY = re.compile(
    r"(?:mote_(?P<address>[0-9]{1,9})|group_\w+_(?P<selection>\w+))_(?P<digest>[0-9a-f]{12})"
)


def make_node_id(prefix: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", prefix)


class DiscoveryBuilder:
    """Collects the entities that should exist. `configs` maps their topics to retained payloads."""

    def __init__(self, prefix: str, motes: Iterable[schemas.Mote]) -> None:
        self.configs: dict[str, str] = {}
        self._prefix, self._node_id = prefix, make_node_id(prefix)
        self._motes = {mote.address: mote for mote in motes}
        self._expiries_s: dict[str, int] = {}
        self._expected_series: set[tuple[str | None, str]] = set()
        self._pending_entities: set[str] = set()
        for address, mote in self._motes.items():
            if mote.level is not None:
                self._add_entity(
                    f"mote_{address}_battery",
                    (f"mote_{address}", f"Mote {mote.id}"),
                    f"mote/{address}/availability",
                    name="Battery",
                    device_class="battery",
                    unit_of_measurement="%",
                    state_class="measurement",
                    state_topic=f"{prefix}/mote/{address}",
                    value_template="{{ value_json.battery }}",
                )

    def add_query(self, query: schemas.Query, schema: ResultSchema, all_series: list[TopicSeries]) -> None:
        """Add the entities of an active query. An entity that queries share gets the longest expiry."""
        selection = None if schema.mote_column is not None else schema.row_digest
        if schema.layout.keys:
            self._expected_series |= {(selection, schema.digests[index]) for index in schema.layout.values}
        if not (max_age_ms := get_expiry_ms(query)):
            return
        expiry_s = math.ceil(max_age_ms / 1000)
        if not schema.layout.keys or (len(all_series) == 1 and all_series[0].reading.single_row):
            self._add_columns(query, schema, expiry_s)
        elif not all_series:
            self._pending_entities |= {f"query_{query.id}_{index}" for index in range(len(query.columns))}
        for series in all_series:
            if series.group:
                cells = zip(schema.layout.keys, series.named_key, strict=True)
                label = ", ".join(f"{query.columns[i]} {'none' if v is None else v}" for i, v in cells)
                owner, availability = f"group_{series.group}_{schema.row_digest}", "bridge/network"
            elif series.address not in self._motes:
                continue
            else:
                label = f"Mote {self._motes[series.address].id}"
                owner, availability = f"mote_{series.address}", f"mote/{series.address}/availability"
            for index in schema.layout.values:
                entity = f"{owner}_{schema.digests[index]}"
                self._expiries_s[entity] = max(expiry_s, self._expiries_s.get(entity, 0))
                self._add_entity(
                    entity,
                    (owner, label),
                    availability,
                    **_describe_column(schema, index),
                    state_topic=series.get_topic(self._prefix, schema.digests[index]),
                    value_template="{{ value_json.value }}",
                    expire_after=self._expiries_s[entity],
                )

    def is_pending(self, topic: str) -> bool:
        """Return whether the entity at `topic`, which has had no reading since startup, may still get one."""
        entity = topic.split("/")[-2]
        if not (match := _SERIES_ENTITY.fullmatch(entity)):
            return entity in self._pending_entities
        known = match["address"] is None or int(match["address"]) in self._motes
        return known and (match["selection"], match["digest"]) in self._expected_series

    def _add_columns(self, query: schemas.Query, schema: ResultSchema, expiry_s: int) -> None:
        # The entity has a value only if the answer is complete and has exactly one row.
        condition = "value_json.rows | length == 1 and not value_json.partial"
        for index in range(len(query.columns)):
            self._add_entity(
                f"query_{query.id}_{index}",
                (f"query_{query.id}", f"Query {query.id}"),
                "bridge/network",
                **_describe_column(schema, index),
                state_topic=f"{self._prefix}/query/{query.id}",
                value_template=f"{{{{ value_json.rows[0][{index}] if {condition} else None }}}}",
                expire_after=expiry_s,
            )

    def _add_entity(self, entity: str, device: tuple[str, str], availability: str, **fields: Any) -> None:
        """`device` is the id and the display name of the entity's device."""
        device_id, name = f"{self._node_id}_{device[0]}", device[1][:_MAX_NAME_LENGTH]
        config = {
            "unique_id": f"{self._node_id}_{entity}",
            "device": {"identifiers": [device_id], "name": name, "manufacturer": "Motewise"},
            "availability": [
                {"topic": f"{self._prefix}/{topic}", "value_template": "{{ value_json.state }}"}
                for topic in ("bridge/state", availability)
            ],
            "availability_mode": "all",
        }
        self.configs[f"{DISCOVERY_PREFIX}/{self._node_id}/{entity}/config"] = json.dumps(config | fields)


def _describe_column(schema: ResultSchema, index: int) -> dict[str, str]:
    """Return a column's entity fields. Only numeric ones may have a unit or a state class."""
    column = schema.columns[index]
    fields = {"name": column.name[:_MAX_NAME_LENGTH]}
    if schema.numeric[index] and not column.key:
        fields["state_class"] = "measurement"
        if unit := column.unit:
            fields["unit_of_measurement"] = unit
            default_class = DEVICE_CLASS_BY_UNIT.get(unit)
            if column.sensor and (name := DEVICE_CLASS_BY_SENSOR.get((column.sensor, unit), default_class)):
                fields["device_class"] = name
    return fields
