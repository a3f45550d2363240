"""`motewise doctor`: diagnose a board or its port."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.console import print_stderr

_SLEEP_S = 20
_SLEEP_RANGE_S = (1, 500)  # After ten minutes at the REPL the watchdog would restart the board.


def register(app: typer.Typer) -> None:
    app.command("doctor")(run_doctor)


def run_doctor(
    port: Annotated[str | None, Option(help="Default: the only connected board.")] = None,
    key_file: Annotated[
        Path | None, Option(metavar="FILE", help="The expected network key. Default: motewise.key.")
    ] = None,
    calibrate: Annotated[
        bool, Option("--calibrate", help="Measure its timing instead, and print the profile to use.")
    ] = False,
    peer: Annotated[
        str | None, Option(metavar="PORT", help="The gateway or another board, which echoes the pings.")
    ] = None,
    sleep_s: Annotated[float | None, Option(help="Sleep time for measuring drift. Default: 20.")] = None,
) -> None:
    """Check a board's port, MicroPython, files, key, radio and sensors, and suggest fixes.

    The board is stopped and restarted. The exit status is 1 if there is a problem.
    """
    from controller.keyfile import DEFAULT_KEY_FILE, read_key
    from hil.flashing.diagnosis import run_checks
    from hil.flashing.ports import choose_ports

    if calibrate:
        _run_calibration(port, peer, _SLEEP_S if sleep_s is None else sleep_s)
        return
    if peer is not None or sleep_s is not None:
        raise InputError("--peer and --sleep-s are for --calibrate")
    key = read_key(key_file or DEFAULT_KEY_FILE) if key_file or DEFAULT_KEY_FILE.exists() else None
    [port] = choose_ports([port] if port else [], use_all=False)
    typer.echo(port)
    healthy = True
    for severity, text in run_checks(port, key, print_stderr):
        typer.echo(f"{severity:8} {text}")
        healthy &= severity != "problem"
    if not healthy:
        raise typer.Exit(1)


def _run_calibration(port: str | None, peer: str | None, sleep_s: float) -> None:
    from hil.flashing.calibration import calibrate_board, format_profile
    from hil.flashing.ports import choose_ports
    from motewise.reports.calibration import format_calibration

    if not _SLEEP_RANGE_S[0] <= sleep_s <= _SLEEP_RANGE_S[1]:
        raise InputError(f"--sleep-s {sleep_s:g}: it must be from {_SLEEP_RANGE_S[0]} to {_SLEEP_RANGE_S[1]}")
    [port] = choose_ports([port] if port else [], use_all=False)
    if peer is not None and Path(peer).resolve() == Path(port).resolve():
        raise InputError("--peer must be the port of a second board")
    result = calibrate_board(port, peer, sleep_s, print_stderr)
    for line in format_calibration(result):
        typer.echo(line)
    typer.echo(f"profile     {format_profile(result.derive_profile())}")
    print_stderr("Pass it to `motewise flash --update --profile` for every board, and to the controller.")
    if result.ping_count and not result.round_trips_ms:
        raise typer.Exit(1)
