"""`motewise status`."""

import json
from typing import Annotated

import typer
from typer import Option

from motewise.options import Json, Url


def register(app: typer.Typer) -> None:
    app.command("status")(show_status)


def show_status(
    motes: Annotated[bool, Option("--motes", help="List every mote too.")] = False,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Show the status of the daemon and its network."""
    from motewise.client import DaemonClient
    from motewise.reports.answers import format_cell
    from motewise.reports.columns import align_columns
    from motewise.reports.motes import (
        format_backlogs,
        format_days,
        format_firmware,
        format_mote_table,
        sort_by_urgency,
    )

    client = DaemonClient(url)
    state = client.request("GET", "/status")
    mote_list = client.request("GET", "/network")["motes"] if motes or not as_json else []
    if as_json:
        typer.echo(json.dumps(state | ({"mote_list": mote_list} if motes else {})))
        return
    alive = f"{state['motes_alive']:,} of {state['motes']:,} alive"
    rows = [
        *(("ALARM", format_cell(alarm)) for alarm in state["alarms"]),
        ("Activity", state["activity"] + " (emulated)" * state["emulated"]),
        ("Motes", f"{alive}, {state['gateways_alive']} gateway(s)"),
        *format_backlogs(state["backlogs"]),
        ("Queries", f"{state['queries_active']} active, {state['answers']:,} answers since the start"),
        ("Life left", format_days(state["days_left"])),
        ("Storage", f"FAILING: {state['storage_error']}" if state["storage_error"] else "working"),
        ("Frames", f"{state['frames']:,} received, {state['frames_rejected']:,} rejected"),
        *(
            ("Link", format_cell(f"{link['name']}: {link['detail']}, {link['dropped']:,} dropped"))
            for link in state["links"]
        ),
        ("Firmware", format_firmware(mote_list)),
    ]
    typer.echo("\n".join(align_columns(rows, "<<", "")))
    if motes:
        typer.echo("\n" + format_mote_table(sort_by_urgency(mote_list)))
