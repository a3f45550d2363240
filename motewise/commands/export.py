"""`motewise export`."""

import math
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import CONFIG_FILE, Url


def register(app: typer.Typer) -> None:
    app.command("export")(export_data)


def export_data(
    query_id: Annotated[int | None, Argument(metavar="ID", min=1, max=2**31)] = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Default: stdout.")] = None,
    format: Annotated[
        str | None, Option(metavar="NAME", help="csv or jsonl. Default: from the file's suffix, or csv.")
    ] = None,
    after: Annotated[int, Option(metavar="EPOCH", min=-1, help="Only rounds after this epoch.")] = -1,
    since: Annotated[
        str | None, Option(metavar="TIME", help="From an ISO time, such as 2026-03-01T12:00, or an age: 7d.")
    ] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Up to this time, exclusive.")] = None,
    missing: Annotated[bool, Option("--missing", help="Add a CSV column of the missing motes.")] = False,
    gaps: Annotated[
        bool, Option("--gaps", help="Instead of results: the readings that are permanently missing.")
    ] = False,
    mote: Annotated[str | None, Option(metavar="ID", help="With --gaps: only those of this mote.")] = None,
    network: Annotated[
        Path | None, Option(metavar="FILE", help="Instead of ID: write the running site as a network file.")
    ] = None,
    url: Url = None,
) -> None:
    """Write a query's stored results or the gaps as CSV or JSON Lines, or the site as a network file."""
    from controller.durations import parse_time_ms, parse_timestamp_ms
    from controller.files.atomic import open_atomic
    from motewise.client import DaemonClient

    if (query_id is None and not gaps) == (network is None) or (network and (output or format)):
        raise InputError("give either the ID of a query or --gaps, or --network FILE alone")
    if mote is not None and not gaps:
        raise InputError("--mote applies only to --gaps")
    if missing and gaps:
        raise InputError("--missing applies to results, not to --gaps")
    if network:
        from controller.daemon.config import read_config
        from controller.network.export import export_network

        client, settings = DaemonClient(url), None
        # An emulated network takes neither its radio nor its motes from the settings.
        if url is None and CONFIG_FILE.is_file() and not client.request("GET", "/status").get("emulated"):
            settings = read_config(CONFIG_FILE).file.model_dump(exclude_unset=True, exclude_none=True)
        print_notices(*export_network(client.request("GET", "/network"), network, settings).notices)
        return
    format = format or ("jsonl" if output and output.suffix.lower() == ".jsonl" else "csv")
    if format not in ("csv", "jsonl"):
        raise InputError(f"the formats are csv and jsonl, not {format!r}")
    if output and output.suffix.lower() in (".db", ".key", ".toml"):
        raise InputError(f"{output} looks like one of the daemon's own files; choose another name")
    params: dict[str, object] = {"format": format, "after": after, **({"missing": "true"} if missing else {})}
    for name, text in (("since", since), ("until", until)):
        if text is not None:
            parse_time_ms(text, 0, f"--{name}")
            # A time without a zone is local to this machine. An age is relative to the daemon's clock.
            params[name] = text if (fixed := parse_timestamp_ms(text)) is None else f"{fixed:012d}"
    if since and until and (parse_timestamp_ms(since) or 0) > (parse_timestamp_ms(until) or math.inf):
        raise InputError(f"--since {since} is later than --until {until}")
    if query_id is None or gaps:
        params |= {name: value for name, value in (("query", query_id), ("mote", mote)) if value is not None}
        chunks = DaemonClient(url).export_gaps(params)
    else:
        chunks = DaemonClient(url).export_results(query_id, params)
    with open_atomic(output) if output else nullcontext(sys.stdout) as stream:
        stream.writelines(chunks)
