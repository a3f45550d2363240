"""`motewise update`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from controller.errors import InputError
from motewise.options import Url

_SIGNING_KEY = Path("motewise.signing.key")


def register(app: typer.Typer) -> None:
    app.command("update")(update_motes)


def update_motes(
    mote: Annotated[
        list[str] | None, Option(metavar="ID", help="Repeatable. Default: every live mote.")
    ] = None,
    extension: Annotated[
        str | None, Option(metavar="FILE", help="Replace the extension. Empty removes it.")
    ] = None,
    sensor: Annotated[
        list[str] | None,
        Option(metavar="SPEC", help="As for flash. Together they replace all sensors. Empty removes them."),
    ] = None,
    battery: Annotated[
        str | None, Option(metavar="SPEC", help="As for flash. Empty removes the gauge.")
    ] = None,
    signing_key: Annotated[Path, Option(metavar="FILE", help="Created by flash.")] = _SIGNING_KEY,
    cancel: Annotated[bool, Option("--cancel", help="Cancel the updates in progress.")] = False,
    url: Url = None,
) -> None:
    """Send this release's firmware through the running mesh. Run it again to resume after an interruption."""
    from controller.updates.signing_key import read_signing_key
    from hil.flashing.image import compile_extension
    from hil.flashing.release import ChangeSet
    from motewise.client import DaemonClient
    from motewise.update_campaign import UpdateCampaign, cancel_updates

    if cancel:
        cancel_updates(DaemonClient(url), mote or None, typer.echo)
        return
    compiled = compile_extension(Path(extension)) if extension else None if extension is None else b""
    changes = ChangeSet(tuple(filter(None, sensor)) if sensor else None, battery, compiled)
    changes.to_settings()  # Validate before any request is sent.
    if not signing_key.exists():
        raise InputError(
            f"there is no {signing_key}: `motewise flash` creates it next to the network key; "
            "run this there, or give --signing-key"
        )
    campaign = UpdateCampaign(DaemonClient(url), changes, read_signing_key(signing_key), typer.echo)
    if not campaign.run(mote or None):
        raise typer.Exit(1)
