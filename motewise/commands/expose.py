"""`motewise expose`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import CONFIG_FILE, NetworkFile

if TYPE_CHECKING:
    from controller.network.model import Network

_MARKER = "# Written by `motewise expose`, which replaces this file unless this line is removed.\n"
_FALLBACK_FILE = Path("exposed.toml")


def register(app: typer.Typer) -> None:
    app.command("expose")(expose_network)


def expose_network(
    network_file: NetworkFile,
    mqtt: Annotated[str | None, Option(metavar="URL", help="Use this broker instead of ptys.")] = None,
    key_file: Annotated[Path, Option(metavar="FILE", help="Created if absent.")] = Path("motewise.key"),
    seed: Annotated[int, Option(metavar="N")] = 0,
) -> None:
    """Expose an emulated network's gateways. Print their ports, and write the daemon's settings."""
    from controller.keyfile import create_key, read_key
    from controller.network.reading import read_network
    from controller.transports.broker import BrokerConfig
    from hil.emulator.paced_world import PacedWorld
    from hil.gateway_bridges import MqttBridge, PtyBridge
    from motewise.launch import catch_signals

    network, stop = read_network(network_file), catch_signals()
    if create_key(key_file):
        print_notices(f"wrote a new key to {key_file}")
    paced = PacedWorld(network, read_key(key_file), seed=seed)
    with closing(MqttBridge(paced, BrokerConfig(mqtt)) if mqtt else PtyBridge(paced)) as exposed:
        ports = exposed.ports if isinstance(exposed, PtyBridge) else []
        with _link_ports(ports) as names, _write_config(network, key_file, names, mqtt) as settings:
            command = "motewise run" + f" --config {settings}" * (settings != CONFIG_FILE)
            print_notices(f"{settings} describes this network while it runs; start: {command}")
            for port in ports:
                typer.echo(port)
            while not stop.wait(0.2):
                pass


@contextmanager
def _link_ports(ports: list[str]) -> Iterator[list[str]]:
    """Yield temporary symlinks to `ports`. A pty's name is reused, and the daemon must not reopen it."""
    with TemporaryDirectory(prefix="motewise-") as directory:
        names = [Path(directory, f"gateway-{number}") for number in range(1, len(ports) + 1)]
        for name, port in zip(names, ports, strict=True):
            name.symlink_to(port)
        yield list(map(str, names))


@contextmanager
def _write_config(network: "Network", key_file: Path, ports: list[str], mqtt: str | None) -> Iterator[Path]:
    """Yield a settings file for the daemon. It is removed at exit, so that no real network uses it."""
    import tomli_w

    from controller.daemon.config import build_settings
    from controller.files.atomic import create_file

    def is_generated(path: Path) -> bool:
        return path.is_file() and path.read_bytes().startswith(_MARKER.encode())

    settings = {"key_file": str(key_file), "serial": ports, **({"mqtt": {"url": mqtt}} if mqtt else {})}
    try:
        path = CONFIG_FILE if is_generated(CONFIG_FILE) or not CONFIG_FILE.exists() else _FALLBACK_FILE
        if path == _FALLBACK_FILE:
            settings["state"] = str(path.with_suffix(".db"))
        if is_generated(path):
            path.unlink()
        text = _MARKER + tomli_w.dumps(build_settings(network) | settings)
        if not create_file(path, text, 0o600):
            raise InputError(f"{CONFIG_FILE} and {path} already exist; run this in another directory")
    except OSError as error:
        raise InputError(f"cannot write the daemon's settings here: {error.strerror}") from None
    try:
        yield path
    finally:
        with suppress(OSError):
            if path.read_bytes() == text.encode():
                path.unlink()
