"""`motewise import`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from motewise.console import print_notices


def register(app: typer.Typer) -> None:
    app.command("import")(run_import)


def run_import(
    output: Annotated[Path, Option("--output", "-o", metavar="NETWORK", help="The JSON file to write.")],
    links: Annotated[
        Path | None,
        Option(metavar="FILE", help="Table of from, to, pdr|rssi|lqi; or K7, GraphML, Zigbee2MQTT, Cooja."),
    ] = None,
    base: Annotated[list[str] | None, Option(metavar="ID", help="The base station. Repeatable.")] = None,
    positions: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of id with x and y or latitude and longitude, or GeoJSON."),
    ] = None,
    range_m: Annotated[
        float | None, Option(metavar="M", help="Instead of --links: the radio range in metres.")
    ] = None,
    radio: Annotated[str, Option(metavar="NAME", help="The radio profile, such as esp32-c3.")] = "flat",
    energy_j: Annotated[
        float | None, Option(metavar="J", help="Each battery, in joules. Default: the radio profile's.")
    ] = None,
    min_link_quality: Annotated[
        float | None, Option(metavar="Q", min=0, max=1, help="Minimum forward x reverse PDR. Default: 0.1.")
    ] = None,
    percent: Annotated[
        bool | None, Option("--percent/--ratio", help="Whether PDR is from 0 to 100, or from 0 to 1.")
    ] = None,
    scale: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="The values for PDR 0 and 1, such as -95:-80.")
    ] = None,
    symmetric: Annotated[bool, Option("--symmetric", help="Mirror links listed in one direction.")] = False,
    crs: Annotated[
        str | None, Option(metavar="NAME", help="Coordinate system, such as EPSG:3857, or metres.")
    ] = None,
    link_columns: Annotated[
        str | None, Option(metavar="NAMES", help="The link table's columns in order, such as to,from,-,pdr.")
    ] = None,
    position_columns: Annotated[
        str | None, Option(metavar="NAMES", help="The position table's columns, such as id,x,y,floor.")
    ] = None,
    channel: Annotated[int | None, Option(metavar="N", help="Use only channel N. Default: the mean.")] = None,
    pdr_key: Annotated[str | None, Option(metavar="NAME", help="The GraphML edge key, if not pdr.")] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of non-Unicode files, such as cp1251.")
    ] = None,
) -> None:
    """Turn measured links and positions into a network file."""
    from controller.network.importing.writing import import_network

    network = import_network(
        links,
        output,
        base=base or (),
        positions=positions,
        radio=radio,
        energy_j=energy_j,
        min_link_quality=min_link_quality,
        percent=percent,
        link_columns=link_columns,
        position_columns=position_columns,
        channel=channel,
        pdr_key=pdr_key,
        encoding=encoding,
        scale=scale,
        symmetric=symmetric,
        range_m=range_m,
        crs=crs,
    )
    print_notices(*network.notices)
    typer.echo(
        f"Wrote {output}: {len(network.nodes):,} nodes, {len(network.motes):,} reachable motes, "
        f"{len(network.usable.sender) // 2:,} usable two-way links",
        # If the network is written to a pipe, the summary must not follow it.
        err=not output.is_file(),
    )
