"""The schema of network files."""

from dataclasses import asdict
from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from controller.files.documents import Entry, Integer, Number, normalise_keys, suggest_match
from controller.files.text import format_value
from controller.network.ids import validate_id
from controller.network.model import NodeId
from controller.network.sensors import (
    MAX_CURRENT_MA,
    MAX_DURATION_MS,
    SensorDevice,
    check_unique_names,
    parse_sensor_model,
)

VERSION = 2
"""Version 2 adds `harvest_w` and `sensors`, so a file of version 1 is read as it is."""
MAX_NODES = 100_000
MAX_LISTED_LINKS = 500_000
MAX_LINKS_IN_RANGE = 5_000_000
MAX_SENSORS = 16
MAX_HARVEST_W = 1000
MAX_FLOAT32 = 3.4e38
"""Motes compute in single precision."""


def validate_attributes(value: object) -> dict[str, int | float | str]:
    if not isinstance(value, dict):
        raise ValueError(f"should be an object with keys and values, not {format_value(value)}")
    attributes = {name: item for name, item in normalise_keys(value).items() if item is not None}
    for name, item in attributes.items():
        if name == "nodeid":
            raise ValueError("'nodeid' is the mote's id and cannot be set as an attribute")
        is_text = isinstance(item, str) and item == item.encode(errors="replace").decode()
        if not is_text and not (isinstance(item, int | float) and abs(item) <= MAX_FLOAT32):
            cause = f"should be a finite number or text, not {format_value(item)}"
            raise ValueError(f"{format_value(name)} {cause}")
    return {name: int(item) if isinstance(item, bool) else item for name, item in attributes.items()}


def _validate_time_zone(value: object) -> str:
    zones = {name.lower(): name for name in available_timezones()}
    if not isinstance(value, str) or value.strip().lower() not in zones:
        hint = suggest_match(value, zones.values()) if isinstance(value, str) else ""
        raise ValueError(f"unknown time zone {format_value(value)}{hint or '; use one like Europe/Berlin'}")
    return zones[value.strip().lower()]


Attributes = Annotated[dict[str, int | float | str], PlainValidator(validate_attributes)]
TimeZone = Annotated[str, PlainValidator(_validate_time_zone)]
Id = Annotated[NodeId, PlainValidator(validate_id)]
IdList = Annotated[
    list[Id],
    Field(min_length=1),
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
]
Version = Annotated[Integer, Field(ge=1)]
NonNegative = Annotated[Number, Field(ge=0, le=1e15)]
Positive = Annotated[Number, Field(gt=0, le=1e15)]
Ratio = Annotated[Number, Field(ge=0, le=1)]
Metres = Annotated[Number, Field(ge=-1e9, le=1e9)]
HarvestPower = Annotated[Number, Field(ge=0, le=MAX_HARVEST_W)]
_Duration = Annotated[Number, Field(ge=0, le=MAX_DURATION_MS)]


class SensorEntry(Entry):
    """An entry of `sensors`: the readings of one device, and the cost of its measurement."""

    names: Annotated[
        list[Annotated[str, Field(pattern=r"^\P{C}{1,100}$")]],
        Field(min_length=1, max_length=MAX_SENSORS),
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    ]
    duration_ms: _Duration
    awake_ms: _Duration | None = None
    current_ma: Annotated[Number, Field(ge=0, le=MAX_CURRENT_MA)] = 0.0

    def to_device(self) -> SensorDevice:
        awake_ms = self.duration_ms if self.awake_ms is None else self.awake_ms
        return SensorDevice(tuple(map(str.lower, self.names)), self.duration_ms, awake_ms, self.current_ma)


def format_sensor_entry(device: SensorDevice) -> dict[str, Any]:
    return asdict(device) | {"names": list(device.names)}


def _expand_model(value: object) -> object:
    return format_sensor_entry(parse_sensor_model(value)) if isinstance(value, str) else value


def _validate_sensors(entries: list[SensorEntry]) -> list[SensorEntry]:
    check_unique_names(entry.to_device() for entry in entries)
    return entries


SensorList = Annotated[
    list[Annotated[SensorEntry, BeforeValidator(_expand_model)]],
    Field(max_length=MAX_SENSORS),
    AfterValidator(_validate_sensors),
]


class NodeEntry(Entry):
    """An entry of a network file's `nodes`."""

    id: Id
    x: Metres | None = None
    y: Metres | None = None
    energy_j: NonNegative | None = None
    mains: bool = False
    round_j: NonNegative = 0.0
    harvest_w: HarvestPower = 0.0
    sensors: SensorList | None = None
    attributes: Attributes = Field(default={})


class LinkEntry(Entry):
    """An entry of a network file's `links`: the PDR in one direction."""

    sender: Id = Field(alias="from")
    receiver: Id = Field(alias="to")
    pdr: Ratio = 1.0


class PointEntry(Entry):
    """An entry of a network file's `points`: a point of interest and the motes that can serve it."""

    id: Id
    motes: IdList


class RadioEntry(Entry):
    """The fields of `HardwareRadio`."""

    like: str | None = None
    name: Annotated[str, Field(pattern=r"^[\w .+/()-]{1,40}$")] | None = None
    send_w: Positive | None = None
    listen_w: Positive | None = None
    sleep_w: NonNegative | None = None
    wake_j: NonNegative | None = None
    preamble_ms: Annotated[Number, Field(ge=0, le=60_000)] | None = None
    byte_ms: Annotated[Number, Field(gt=0, le=1000)] | None = None
    turnaround_ms: Annotated[Integer, Field(ge=0, le=60_000)] | None = None
    frame_bytes: Annotated[Integer, Field(ge=48, le=255)] | None = None
    drift_ppm: Annotated[Number, Field(ge=0, le=100_000)] | None = None
    duty_cycle: Annotated[Number, Field(gt=0, le=1)] | None = None
    battery_j: Positive | None = None
    sleeps: bool | None = None
    processor_w: NonNegative | None = None
    deep_sleep_w: NonNegative | None = None
    boot_j: NonNegative | None = None
    boot_ms: Annotated[Integer, Field(ge=0, le=60_000)] | None = None
    sample_boot_ratio: Ratio | None = None
    romfs: bool | None = None


class NetworkFile(Entry):
    """The top-level keys of a network file, with their defaults."""

    version: Version = VERSION
    base: IdList
    radio: Any = None
    base_relays: bool = True
    range_m: Positive | None = None
    min_link_quality: Ratio = 0.1
    energy_j: Positive | None = None
    sensors: SensorList | None = None
    time_zone: TimeZone | None = None
    nodes: list[NodeEntry] = Field(min_length=1, max_length=MAX_NODES, fail_fast=True)
    links: Annotated[list[LinkEntry], Field(max_length=MAX_LISTED_LINKS, fail_fast=True)] | None = None
    points: list[PointEntry] = Field(default=[], max_length=MAX_NODES, fail_fast=True)
