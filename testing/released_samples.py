"""Restore the samples of released formats."""

import json
import sqlite3
import tarfile
from contextlib import closing

from testing.paths import RELEASED


def write_sample(path, name):
    """Create the database `path` from the dump `name`.sql of a released version."""
    with closing(sqlite3.connect(path)) as database:
        database.executescript((RELEASED / f"{name}.sql").read_text())
        database.execute("PRAGMA journal_mode = WAL")


def read_board_files(name, udp_endpoint, **settings):
    """Return by path the files that firmware 2 flashed as the board `name`, with `settings` replaced."""
    with tarfile.open(RELEASED / f"{name}_2.tar.xz") as archive:
        files = {f"/{member.name}": archive.extractfile(member).read() for member in archive}
    settings = json.loads(files["/motewise/settings.json"]) | settings
    settings["radio"]["port"] = int(udp_endpoint.partition(":")[2])
    return files | {"/motewise/settings.json": json.dumps(settings).encode()}
