"""Back up and restore the database. A plain file copy would miss the write-ahead log's contents."""

import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from controller.errors import InputError
from controller.store.database import lock_database
from controller.store.migrations import read_version

_SIDECAR_SUFFIXES = ("-wal", "-shm", "-journal")
_FIRST_VERSION_WITH_HOLES = 3


@contextmanager
def reserve_temp_path(target: Path) -> Iterator[Path]:
    """Yield a temporary path in the directory of `target`. Its file is removed on exit unless renamed."""
    temp_path = target.with_name(f".motewise-{secrets.token_hex(6)}.tmp")
    try:
        yield temp_path
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        for suffix in ("", *_SIDECAR_SUFFIXES):
            if os.path.exists(f"{temp_path}{suffix}"):
                os.unlink(f"{temp_path}{suffix}")


def copy_database(source: Path, target: Path) -> None:
    """Write a consistent single-file snapshot of `source` to `target`, without blocking writers."""
    target.touch()
    with _open_read_only(source) as database, closing(sqlite3.connect(target)) as copy:
        database.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")


def verify_backup(path: Path, name: Path) -> int:
    """Return the number of results in `path`. If it is corrupt, raise an InputError that cites `name`."""
    with _open_read_only(path, name) as database:
        if (check := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise InputError(f"{name} is damaged: {' '.join(check.split())}")
        return int(database.execute("SELECT COUNT(*) FROM results").fetchone()[0])


def is_replaceable(path: Path) -> bool:
    """Return whether `path` is an empty file or a backup. Unlike those, a live database is in WAL mode."""
    try:
        with _open_read_only(path) as database:
            return bool(database.execute("PRAGMA journal_mode").fetchone()[0] != "wal")
    except InputError:
        return path.is_file() and not path.stat().st_size


def restore_backup(backup: Path, state: Path) -> tuple[int, Path | None]:
    """Replace `state` with `backup`. Return the result count and the old database's new path, if any."""
    state = state.resolve()
    with closing(lock_database(state)), reserve_temp_path(state) as temp_path:
        copy_database(backup, temp_path)
        result_count, old_path = verify_backup(temp_path, backup), None
        _mark_as_backup(temp_path, backup)
        if state.exists():
            candidates = (Path(f"{state}.replaced-{number}") for number in count(1))
            old_path = next(path for path in candidates if not path.exists())
            status = state.stat()
            temp_path.chmod(status.st_mode)
            if os.geteuid() == 0:  # Under sudo, the service's user must still be able to write it.
                os.chown(temp_path, status.st_uid, status.st_gid)
        # A leftover write-ahead log would be applied to the restored file.
        for suffix in ("", *_SIDECAR_SUFFIXES):
            if (source := Path(f"{state}{suffix}")).exists():
                source.rename(f"{old_path}{suffix}") if old_path else source.unlink()
        temp_path.rename(state)
    return result_count, old_path


def _mark_as_backup(path: Path, name: Path) -> None:
    """Tell the controller that motes may have discarded readings that the database at `path` lacks."""
    with closing(sqlite3.connect(path)) as database, database:
        if read_version(database, name) >= _FIRST_VERSION_WITH_HOLES:
            database.execute("UPDATE journal SET body = json_set(body, '$.is_backup', 1) WHERE id = 0")


@contextmanager
def _open_read_only(path: Path, name: Path | None = None) -> Iterator[sqlite3.Connection]:
    name = name or path
    if not path.is_file():
        raise InputError(f"there is no database in {name}")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            if not read_version(database, name):
                raise InputError(f"{name} is empty")
            yield database
    except sqlite3.Error as error:
        raise InputError(f"cannot copy {name}: {error}") from None
