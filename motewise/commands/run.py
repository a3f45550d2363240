"""`motewise run`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import ConfigFile, MqttUrl, StateFile, find_config_file


def register(app: typer.Typer) -> None:
    app.command("run")(run_daemon)


def run_daemon(
    config: ConfigFile = None,
    serial: Annotated[list[str] | None, Option(metavar="PORT", help="A gateway's port. Repeatable.")] = None,
    mqtt: MqttUrl = None,
    emulate: Annotated[Path | None, Option(metavar="NETWORK", help="Run on an emulated network.")] = None,
    discover: Annotated[bool, Option("--discover", help="With --emulate: motes measure the links.")] = False,
    speed: Annotated[
        float, Option(metavar="X", min=0.1, max=1000, help="With --emulate: run X times as fast.")
    ] = 1.0,
    state: StateFile = None,
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="For the API and the dashboard.")] = None,
) -> None:
    """Run the base station, until SIGTERM or Ctrl-C. SIGHUP reloads the settings."""
    if emulate and serial:
        raise InputError("give --emulate or --serial, not both")
    if not emulate and (discover or speed != 1):
        raise InputError("--discover and --speed are for --emulate")
    if not speed > 0:
        raise InputError("--speed must be a number from 0.1 to 1000")

    from controller.daemon.config import Config, read_config
    from controller.network.reading import read_network
    from motewise import launch

    def read_settings() -> Config:
        settings = read_config(find_config_file(config))
        print_notices(*settings.notices)
        return settings

    settings = read_settings()
    emulation = launch.Emulation(read_network(emulate), discover, speed) if emulate else None
    if emulation:
        print_notices(*emulation.network.notices)
    launch.log_to_stderr()
    bind = _parse_address(listen) if listen else None
    start = partial(
        launch.start_daemon, serial=serial or (), mqtt=mqtt, emulation=emulation, state=state, listen=bind
    )
    launch.serve_until_stopped(
        start, settings, read_settings, lambda url: typer.echo(f"The dashboard and the API are at {url}")
    )


def _parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f"write --listen as HOST:PORT, such as 127.0.0.1:8642, not {text!r}")
    return host.strip("[]"), int(port)
