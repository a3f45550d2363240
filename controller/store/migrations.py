"""Create a database, or migrate an older one to the current schema version."""

import logging
import sqlite3
from importlib.resources import files
from pathlib import Path

from controller.errors import InputError

VERSION = 3
_APPLICATION_ID = 0x4D6F7465  # "Mote"

_PAGE_BYTES = 512
"""A commit rewrites each page that it touches. At this size a round's pages fit one SD card block."""
_CHECKPOINT_PAGES = 4000
_MAX_WAL_BYTES = 8_000_000

_log = logging.getLogger("motewise")


def read_version(database: sqlite3.Connection, path: Path) -> int:
    """Return the schema version, or 0 for an empty file. Raise InputError if it is foreign or newer."""
    application_id, version, table_count = (
        int(database.execute(sql).fetchone()[0])
        for sql in ("PRAGMA application_id", "PRAGMA user_version", "SELECT COUNT(*) FROM sqlite_master")
    )
    if table_count and application_id != _APPLICATION_ID:
        raise InputError(f"{path} is another program's database; choose a different file")
    if version > VERSION:
        raise InputError(f"{path} has version {version} and this Motewise reads {VERSION}; upgrade it")
    return version if table_count else 0


def prepare_database(database: sqlite3.Connection, path: Path) -> None:
    """Create or migrate the schema. Each step is one transaction, so a failure or power cut undoes it."""
    version = read_version(database, path)
    database.execute("PRAGMA synchronous = FULL")  # Acknowledged data must survive a power cut.
    if not version:
        database.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        _run_script(database, "schema.sql", VERSION)
    for next_version in range((version or VERSION) + 1, VERSION + 1):
        _log.info("upgrading %s to version %d; a large file takes some minutes", path, next_version)
        _run_script(database, f"upgrade_to_{next_version}.sql", next_version)
    if database.execute("PRAGMA page_size").fetchone()[0] != _PAGE_BYTES:
        _shrink_pages(database, path)
    database.execute("PRAGMA journal_mode = WAL")
    database.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
    database.execute(f"PRAGMA journal_size_limit = {_MAX_WAL_BYTES}")


def _run_script(database: sqlite3.Connection, script: str, version: int) -> None:
    statements = files(__package__).joinpath(script).read_text()
    pragmas = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {version};"
    with database:
        database.executescript(f"BEGIN; {statements} {pragmas}")


def _shrink_pages(database: sqlite3.Connection, path: Path) -> None:
    try:
        database.execute("PRAGMA journal_mode = DELETE")
        database.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        database.execute("VACUUM")
    except sqlite3.OperationalError as error:  # VACUUM needs space for two copies, and no other reader.
        _log.warning(
            "%s keeps its page size until the next start, so SD card wear is higher: %s", path, error
        )
