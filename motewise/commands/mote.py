"""`motewise mote list|set|battery|forget|open`."""

import json
import math
from typing import Annotated, Any
from urllib.parse import quote

import typer
from typer import Argument, Option

from controller.errors import InputError
from motewise.options import Json, Url

MoteId = Annotated[str, Argument(metavar="ID", help="The mote's id or name.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="List, rename, position and remove the daemon's motes.", no_args_is_help=True)
    group.command("list")(list_motes)
    group.command("set")(edit_mote)
    group.command("battery")(reset_battery)
    group.command("forget")(forget_mote)
    group.command("open")(open_network)
    app.add_typer(group, name="mote")


def list_motes(as_json: Json = False, url: Url = None) -> None:
    """List the motes, with the details that their boards report."""
    from motewise.reports.motes import format_mote_table

    motes = _request(url, "GET", "/network")["motes"]
    typer.echo(json.dumps(motes) if as_json else format_mote_table(motes, detailed=True))


def edit_mote(
    mote: MoteId,
    name: Annotated[str | None, Option(metavar="TEXT", help="Its history and queries are kept.")] = None,
    attribute: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="Repeat for several. KEY= removes one.")
    ] = None,
    position: Annotated[str | None, Option(metavar="X,Y", help="In metres.")] = None,
    harvest_w: Annotated[
        float | None,
        Option(metavar="WATTS", help="A solar panel's mean power, over day and night. 0 for none."),
    ] = None,
    url: Url = None,
) -> None:
    """Change a mote's name, attributes, position or harvest."""
    if name is None and position is None and harvest_w is None and not attribute:
        raise InputError("give --name, --attribute, --position or --harvest-w")
    if harvest_w is not None and not 0 <= harvest_w < math.inf:
        raise InputError(f"--harvest-w is a number of watts, 0 or more, not {harvest_w:g}")
    body = {
        "name": name,
        "attributes": dict(map(_parse_attribute, attribute or ())),
        "position": None if position is None else _parse_position(position),
        **({} if harvest_w is None else {"harvest_w": harvest_w}),
    }
    typer.echo(f"mote {_request(url, 'PATCH', _to_path(mote), body)['id']} is changed", err=True)


def reset_battery(mote: MoteId, url: Url = None) -> None:
    """Record that a mote has a new battery."""
    mote_id = _request(url, "POST", _to_path(mote) + "/battery")["id"]
    typer.echo(f"mote {mote_id} has a full battery", err=True)


def forget_mote(mote: MoteId, url: Url = None) -> None:
    """Remove a mote. Its results are kept, and it rejoins if it transmits again."""
    typer.echo(f"mote {_request(url, 'DELETE', _to_path(mote))['id']} is forgotten", err=True)


def open_network(
    seconds: Annotated[int, Option(metavar="N", help="From 60 to 3,600.")] = 300, url: Url = None
) -> None:
    """Have all motes listen for new motes, which then join at once. A minute costs a mote about 20 J."""
    from controller.durations import format_duration

    opened = _request(url, "POST", "/joining", {"seconds": seconds})
    wait_s = max(0, opened["from_ms"] - _request(url, "GET", "/status")["time_ms"]) // 1000
    start = f"in {format_duration(1000 * wait_s)}" if wait_s else "now"
    typer.echo(f"the network opens {start}, for {format_duration(1000 * seconds)}", err=True)


def _request(url: str | None, method: str, path: str, body: object = None) -> Any:
    from motewise.client import DaemonClient

    return DaemonClient(url).request(method, path, body)


def _to_path(mote: str) -> str:
    return f"/motes/{quote(mote, safe='', errors='replace')}"


def _parse_attribute(text: str) -> tuple[str, int | float | str | None]:
    """Parse KEY=VALUE. VALUE is a number only if it is a JSON number, so `007` stays a string."""
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise InputError(f"write an attribute as KEY=VALUE, not {text!r}")
    try:
        number = json.loads(value, parse_constant=str) if value[:1] in "-0123456789" else None
    except ValueError:
        number = None
    return key, number if isinstance(number, int | float) else value or None


def _parse_position(text: str) -> list[float]:
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        x = y = math.nan
    if not (math.isfinite(x) and math.isfinite(y)):
        raise InputError(f"write a position as X,Y in metres, such as 12.5,3, not {text!r}")
    return [x, y]
