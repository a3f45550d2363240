"""Options that several commands share."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from controller.network.model import Network

CONFIG_FILE = Path("motewise.toml")

ConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE", help="The settings. Default: ./motewise.toml, if any.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
MqttUrl = Annotated[str | None, Option(metavar="URL", help="The broker: mqtt://HOST or mqtts://HOST.")]
NetworkFile = Annotated[Path, Argument(metavar="NETWORK", help="The network, in JSON or TOML.")]
RadioName = Annotated[
    str | None, Option("--radio", metavar="NAME", help="Override the file's radio profile, as with esp32.")
]
SensorModels = Annotated[
    list[str] | None,
    Option("--sensor", metavar="[NAME,...=]MODEL", help="A sensor on every mote, such as dht22. Repeatable."),
]
StateFile = Annotated[Path | None, Option("--state", metavar="FILE", help="The SQLite database.")]
Strategy = Annotated[str, Option(metavar="NAME", help="best, paper, tag or shortest.")]
Url = Annotated[
    str | None,
    Option("--url", envvar="MOTEWISE_URL", metavar="URL", help="The daemon. Default: from motewise.toml."),
]


def find_config_file(path: Path | None) -> Path | None:
    return path or (CONFIG_FILE if CONFIG_FILE.is_file() else None)


def add_sensors(network: "Network", models: list[str] | None) -> "Network":
    """Return `network` with the `--sensor` options on every mote. They override the file's by name."""
    from controller.errors import InputError
    from controller.network.sensors import check_unique_names, merge_devices, parse_sensor_model

    if not models:
        return network
    try:
        devices = [parse_sensor_model(model) for model in models]
        check_unique_names(devices)
    except ValueError as error:
        raise InputError(f"--sensor: {error}") from None
    nodes = (
        node if node.id in network.bases else replace(node, sensors=merge_devices(devices, node.sensors))
        for node in network.nodes
    )
    return replace(network, nodes=tuple(nodes))


def read_with_radio(path: Path, radio: str | None) -> "Network":
    """Read the network at `path` as if it named `radio`, whose profile then sets the default batteries."""
    from controller.files.documents import read_document
    from controller.network.reading import parse_network, parse_radio, read_network

    if radio is None:
        return read_network(path)
    parse_radio(radio, "--radio")
    document = read_document(path)
    data = document.data
    if isinstance(data, dict):
        data = {key: value for key, value in data.items() if key.strip().lower() != "radio"}
        data["radio"] = radio
    network = parse_network(data, document.source)
    return replace(network, notices=(*document.notices, *network.notices))
