"""`motewise backup` and `motewise restore`."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

from controller.errors import InputError
from motewise.console import print_notices
from motewise.options import ConfigFile, StateFile, Url, find_config_file

_BACKUP_TIMEOUT_S = 3600
"""The daemon responds only after making its copy, which is slow on an SD card."""


def register(app: typer.Typer) -> None:
    app.command("backup")(backup_database)
    app.command("restore")(restore_database)


def backup_database(
    file: Annotated[Path, Argument(metavar="FILE", help="The backup to write. It replaces an earlier one.")],
    config: ConfigFile = None,
    state: StateFile = None,
    url: Url = None,
) -> None:
    """Back up the database, even while the daemon runs. Keep the key and the settings with the backup."""
    from controller.daemon.config import read_config
    from controller.store import backup as copies
    from motewise.client import DaemonClient

    settings = read_config(find_config_file(config))
    database, explicit = state or settings.resolve_path(settings.file.state), bool(state or config)
    target = Path(os.path.realpath(file))
    stem = str(target).removesuffix("-wal").removesuffix("-shm").removesuffix(".lock")
    if stem == os.path.realpath(database):
        raise InputError(f"{file} is the database itself; choose another name")
    if target.exists() and not copies.is_replaceable(target):
        raise InputError(f"{file} exists and is not an earlier backup; choose another name")
    with copies.reserve_temp_path(target) as temporary_path:
        if explicit or (not url and database.exists()):
            copies.copy_database(database, temporary_path)
        else:
            with temporary_path.open("xb") as stream:
                stream.writelines(DaemonClient(url).iter_chunks("/backup", _BACKUP_TIMEOUT_S))
                stream.flush()
                os.fsync(stream.fileno())
        results = copies.verify_backup(temporary_path, file)
        temporary_path.replace(target)
    typer.echo(f"Wrote {file}, with {results:,} results.")
    key = settings.resolve_path(settings.file.key_file)
    print_notices(f"keep {key} and the settings with it. Without the key, every board must be flashed again.")


def restore_database(
    file: Annotated[Path, Argument(metavar="FILE", help="A file that `motewise backup` wrote.")],
    config: ConfigFile = None,
    state: StateFile = None,
) -> None:
    """Replace the database with a backup, while the daemon is stopped. The old database is kept."""
    from controller.daemon.config import read_config
    from controller.store import backup as copies

    settings = read_config(find_config_file(config))
    database = state or settings.resolve_path(settings.file.state)
    if file.exists() and database.exists() and file.samefile(database):
        raise InputError(f"{file} is the database itself")
    results, previous = copies.restore_backup(file, database)
    typer.echo(f"Restored {results:,} results to {database}.")
    if previous:
        print_notices(f"the previous database is now {previous}")
    if not (key := settings.resolve_path(settings.file.key_file)).exists():
        print_notices(f"restore the network's key to {key} too; the boards would reject a new one")
