"""`motewise init`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import CONFIG_FILE, MqttUrl

BY_ID = Path("/dev/serial/by-id")
_NO_PORTS = "\nserial = []\n"
_NO_BROKER = '\n# [mqtt]\n# url = "mqtt://localhost"\n'


def register(app: typer.Typer) -> None:
    app.command("init")(init_project)


def init_project(
    directory: Annotated[Path, Argument(help="The directory for the network's files.")] = Path(),
    serial: Annotated[
        list[str] | None, Option(metavar="PORT", help="A gateway's port. Repeatable. Default: autodetect.")
    ] = None,
    mqtt: MqttUrl = None,
) -> None:
    """Write the settings, the network's key and a systemd unit. Files that exist are kept."""
    from getpass import getuser
    from importlib.resources import files

    from controller.files.atomic import create_file
    from controller.keyfile import DEFAULT_KEY_FILE, create_key
    from controller.transports.broker import Broker, BrokerConfig

    if mqtt:
        Broker(BrokerConfig(mqtt))  # It checks the URL, and connects to nothing.
    templates, config = files("motewise") / "templates", directory / CONFIG_FILE
    paths = {"python": _quote_unit(sys.executable), "config": _quote_unit(str(config.resolve()))}
    unit = (templates / "motewise.service").read_text("utf-8").format(user=getuser(), **paths)
    settings = (templates / "motewise.toml").read_text("utf-8")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        created = {
            config: create_file(config, settings, 0o600),  # It may contain passwords.
            directory / DEFAULT_KEY_FILE: create_key(directory / DEFAULT_KEY_FILE),
            directory / "motewise.service": create_file(directory / "motewise.service", unit, 0o644),
        }
    except OSError as error:
        raise InputError(f"cannot write in {directory}: {error.strerror}") from None
    changed = _configure_gateways(config, serial or [], mqtt)
    for path, new in created.items():
        typer.echo(f"{'Wrote' if new or (changed and path == config) else 'Kept '} {path}")


def _configure_gateways(config: Path, ports: list[str], mqtt: str | None) -> bool:
    """Set the port and broker where `config` still has the template's lines. Return whether it changed."""
    import tomli_w

    from controller.daemon.config import read_config
    from controller.files.atomic import open_atomic
    from controller.files.text import read_text

    try:
        file = read_config(config).file
    except InputError as error:
        if ports or mqtt:
            raise
        print_notices(str(error))
        return False
    text = before = read_text(config).content
    if not (ports or mqtt or file.serial or file.mqtt.url) and _NO_PORTS in text:
        ports = _find_gateway()
    ports = list(dict.fromkeys(map(_get_stable_path, ports)))
    changes = [
        (ports, file.serial, _NO_PORTS, "\n" + tomli_w.dumps({"serial": ports}), "serial"),
        (mqtt, file.mqtt.url, _NO_BROKER, "\n" + tomli_w.dumps({"mqtt": {"url": mqtt or ""}}), "[mqtt] url"),
    ]
    for requested, current, placeholder, filled, key in changes:
        if requested and requested != current:
            if current or placeholder not in text or (key != "serial" and "mqtt" in file.model_fields_set):
                raise InputError(f"{config} has been edited and is kept; set {key} there")
            text = text.replace(placeholder, filled, 1)
    if text != before:
        with open_atomic(config) as stream:
            stream.write(text)
    return text != before


def _find_gateway() -> list[str]:
    from hil.flashing.ports import find_boards

    boards = find_boards()
    port_list = ", ".join(f"{port} ({vendor})" for port, vendor in boards.items())
    if len(boards) == 1:
        print_notices(f"the gateway is assumed to be {port_list}; if it is not, change `serial`")
        return list(boards)
    problem = f"there are several boards: {port_list}" if boards else "no board is plugged in"
    advice = "before you start the service, run `motewise init` again with --serial PORT or --mqtt URL"
    print_notices(f"{problem}; {advice}")
    return []


def _get_stable_path(port: str) -> str:
    """Return an absolute by-id path: ttyUSB numbers and a service's working directory can differ."""
    if not os.path.exists(port) and not port.startswith("."):
        return port
    if not Path(port).is_symlink():
        aliases = [link for link in sorted(BY_ID.glob("*")) if link.resolve() == Path(port).resolve()]
        port = str(aliases[0]) if aliases else port
    return os.path.abspath(port)


def _quote_unit(word: str) -> str:
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("%", "%%"), ("$", "$$")):
        word = word.replace(plain, escaped)
    return f'"{word}"'
