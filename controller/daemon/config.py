"""Read and validate the settings file, motewise.toml."""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from controller.control import Settings
from controller.deployment import DeployOptions
from controller.files.documents import Document, Entry, Integer, Number, read_document
from controller.network.addresses import assign_addresses
from controller.network.ids import IdResolver
from controller.network.model import Network, Node
from controller.network.radios import FALLBACK_RADIO, RADIOS
from controller.network.reading import build_node, parse_radio
from controller.network.schema import Id, NodeEntry, Positive, Ratio, TimeZone, Version, format_sensor_entry
from controller.planning.problem import Limits
from controller.transports.broker import BrokerConfig
from protocol.frames import MAX_ADDRESS
from protocol.table import MAX_TABLE_BYTES

VERSION = 2
"""Version 2 adds `harvest_w` and `sensors` to `motes`, so a file of version 1 is read as it is."""

DEFAULT_RADIO = {"like": FALLBACK_RADIO, "drift_ppm": 3300}
"""Most boards have no 32 kHz crystal, so their clocks drift heavily during sleep."""

Count = Annotated[Integer, Field(ge=1, le=100_000)]
_INITIAL_IDLE_PERIOD_S = 10


class MoteEntry(NodeEntry):
    """An entry of `motes`: a node as in a network file, identified by its address."""

    id: Annotated[Integer, Field(ge=0, le=MAX_ADDRESS)]
    name: Id | None = None


class LimitsEntry(Entry):
    """The `[limits]` section: bounds on plan size and planning time."""

    variants: Count = Limits.variants
    depth: Count = Limits.depth
    transfers: Count = Limits.transfers
    table_bytes: Annotated[Integer, Field(ge=64, le=MAX_TABLE_BYTES)] = DeployOptions.table_bytes
    planning_s: Positive = 60.0


class HttpEntry(Entry):
    """The `[http]` section: the API's listen address and bearer token."""

    host: str = "127.0.0.1"
    port: Annotated[Integer, Field(ge=0, le=65535)] = 8642
    token: str | None = None


class MqttEntry(Entry):
    """The `[mqtt]` section: the broker, the credentials and the enabled features."""

    url: str | None = None
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    prefix: str = "motewise"
    home_assistant: bool = True
    requests: bool = True


class ConfigFile(Entry):
    """The keys of motewise.toml, with their defaults."""

    version: Version = VERSION
    key_file: str = "motewise.key"
    state: str = "motewise.db"
    retention_days: Annotated[Number, Field(ge=0, le=1e6)] = 0
    serial: list[str] = Field(default=[], max_length=64)
    radio: Any = DEFAULT_RADIO
    energy_j: Positive | None = None
    min_link_quality: Ratio = 0.1
    time_zone: TimeZone | None = None
    sensors: list[str] | None = None
    units: dict[str, Annotated[str, Field(max_length=20, pattern=r"^\P{C}*$")]] = Field(default={})
    strategy: Literal["best", "paper", "tag", "shortest"] = "best"
    idle_period_s: Annotated[Integer, Field(ge=1, le=3600)] | None = None
    limits: LimitsEntry = LimitsEntry()
    http: HttpEntry = HttpEntry()
    mqtt: MqttEntry = MqttEntry()
    motes: list[MoteEntry] = Field(default=[], max_length=MAX_ADDRESS, fail_fast=True)


@dataclass(frozen=True)
class Config:
    """A parsed settings file, and the controller settings derived from it."""

    file: ConfigFile
    directory: Path
    """The base directory for relative paths in the file."""
    settings: Settings
    notices: tuple[str, ...]

    @property
    def units(self) -> dict[str, str]:
        return {sensor.lower(): unit for sensor, unit in self.file.units.items()}

    def resolve_path(self, name: str) -> Path:
        return self.directory / Path(name).expanduser()

    def get_broker_config(self, url: str | None) -> BrokerConfig | None:
        mqtt = self.file.mqtt
        if not (url := url or mqtt.url):
            return None
        names = mqtt.ca_file, mqtt.cert_file, mqtt.key_file
        ca, cert, key = (self.resolve_path(name) if name else None for name in names)
        return BrokerConfig(url, mqtt.username, mqtt.password, ca, cert, key, mqtt.prefix)


def read_config(path: Path | None) -> Config:
    """Read the settings file at `path`, or return the defaults if `path` is None."""
    document = read_document(path) if path else Document("the defaults", {})
    file = document.validate(ConfigFile, VERSION)
    radio, limits = parse_radio(file.radio, document.source), file.limits
    declared: dict[int, Node] = {}
    names = IdResolver()
    for index, mote in enumerate(file.motes):
        name = mote.id if mote.name is None else mote.name
        if mote.id in declared or names.find_id(name) is not None:
            raise document.make_error(("motes", index), "duplicate id or name: it is declared earlier")
        names.add_id(name)
        node = build_node(document, ("motes", index), mote, file.energy_j or radio.battery_j, is_base=False)
        declared[mote.id] = replace(node, id=name)
    options = DeployOptions(
        file.strategy,
        time_limit_s=limits.planning_s,
        limits=Limits(limits.variants, limits.depth, limits.transfers),
        table_bytes=limits.table_bytes,
        sensors=file.sensors and frozenset(name.lower() for name in file.sensors),
        idle_slotframe_ms=1000 * (file.idle_period_s or _INITIAL_IDLE_PERIOD_S),
        idle_backoff=file.idle_period_s is None,
    )
    settings = Settings(
        radio,
        options,
        declared,
        file.energy_j,
        min_link_quality=file.min_link_quality,
        time_zone=file.time_zone,
        radio_fixed="radio" in file.model_fields_set,
    )
    return Config(file, path.parent if path else Path(), settings, document.notices)


def build_settings(network: Network) -> dict[str, Any]:
    """Return the contents of a settings file that declares the motes of `network`, without links."""
    radio, addresses, motes = network.radio, assign_addresses(network), []
    for node in network.nodes:
        entry = {
            "id": addresses[node.id],
            "name": None if node.id == addresses[node.id] else node.id,
            "x": node.x,
            "y": node.y,
            **({"mains": True} if math.isinf(node.energy_j) else {"energy_j": node.energy_j}),
            "round_j": node.round_j or None,
            "harvest_w": node.harvest_w or None,
            "sensors": list(map(format_sensor_entry, node.sensors)) or None,
            "attributes": dict(node.attributes) or None,
        }
        motes.append({key: value for key, value in entry.items() if value is not None})
    return {
        "version": VERSION,
        "radio": radio.name if RADIOS.get(radio.name) == radio else asdict(radio),
        "min_link_quality": network.min_link_quality,
        **({"time_zone": network.time_zone} if network.time_zone else {}),
        "motes": motes,
    }
