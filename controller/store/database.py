"""Write results, events and the controller's state to the daemon's SQLite file."""

import json
import math
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from controller.control import Answer, Controller, Effects, JournalEntry
from controller.errors import InputError
from controller.files.numbers import nullify_infinite
from controller.network.ids import normalise_id
from controller.network.model import NodeId
from controller.store import rollups
from controller.store.gaps import write_gaps
from controller.store.migrations import prepare_database
from controller.store.name_history import parse_address, record_names
from controller.store.results import StoredResult
from controller.store.round_archive import SqliteRoundArchive


class Store:
    """The only writer of a database, whose exclusive lock it holds. Not thread-safe."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._topology_revision = -1
        with ExitStack() as stack:
            stack.enter_context(closing(lock_database(path)))
            try:
                self.connection = stack.enter_context(closing(sqlite3.connect(path, check_same_thread=False)))
                prepare_database(self.connection, path)
            except sqlite3.Error as error:
                raise InputError(f"{path}: cannot open the database: {error}") from None
            self._resources = stack.pop_all()
        self._archive = SqliteRoundArchive(self.connection)

    def close(self) -> None:
        self._resources.close()

    def read_state(self) -> tuple[SqliteRoundArchive, Any, Any, list[JournalEntry]]:
        """Return the archive, the snapshot, the progress and the journal, as arguments for `Controller`."""
        snapshot = self._read_json("SELECT json FROM state WHERE name = 'snapshot'")
        progress = self._read_json("SELECT body FROM journal WHERE id = 0")
        rows = self.connection.execute("SELECT time_ms, sender, body FROM journal WHERE id > 0 ORDER BY id")
        self._topology_revision = -1
        return self._archive, snapshot, progress, [JournalEntry(*row) for row in rows]

    def write(self, effects: Effects, controller: Controller) -> None:
        """Store `effects` in one transaction. On sqlite3.Error nothing is stored."""
        progress = controller.get_progress()
        with self.connection as database:
            write_results(database, effects.answers, effects.revisions)
            write_gaps(database, effects.gaps)
            for event in effects.events:
                address = self._find_address(event.node, controller)
                database.execute(
                    "INSERT INTO events (time_ms, kind, node, text, address) VALUES (?, ?, ?, ?, ?)",
                    (event.time_ms, event.kind, _to_sql_id(event.node), event.text, address),
                )
            database.execute(
                "DELETE FROM journal WHERE id > 0 AND time_ms NOT BETWEEN :journal_from_ms AND :time_ms",
                progress,
            )
            progress_json = json.dumps(progress, separators=(",", ":"))
            database.execute("REPLACE INTO journal VALUES (0, 0, 0, ?)", (progress_json,))
            database.executemany("INSERT INTO journal VALUES (NULL, ?, ?, ?)", effects.journal)
            self._archive.write(effects)
            if effects.must_save:
                self._write_state(database, controller)
        if effects.must_save:
            self._topology_revision = controller.topology.revision

    def _read_json(self, sql: str) -> Any:
        return next((json.loads(text) for (text,) in self.connection.execute(sql)), None)

    def _find_address(self, node: NodeId | None, controller: Controller) -> int | None:
        """Return the address of `node`, which may be present, just forgotten, or heard but not admitted."""
        if node is None or node in controller.topology.addresses:
            return None if node is None else controller.topology.addresses[node]
        sql = "SELECT address FROM motes WHERE id = ?"
        rows = self.connection.execute(sql, (_to_sql_id(node),)).fetchall()
        return rows[0][0] if rows else parse_address(node)

    def _write_state(self, database: sqlite3.Connection, controller: Controller) -> None:
        topology, motes = controller.topology, controller.topology.motes.values()
        snapshot, queries = controller.create_snapshot(), controller.queries.by_id.values()
        database.execute("REPLACE INTO state VALUES ('snapshot', ?)", (json.dumps(snapshot),))
        database.executemany(
            "REPLACE INTO queries VALUES (?, ?, ?, ?, ?)",
            ((q.id, q.text, json.dumps(q.columns), q.state, q.error) for q in queries),
        )
        database.executemany(
            "REPLACE INTO motes VALUES (?, ?, ?, ?, ?)",
            (
                (m.address, _to_sql_id(m.node.id), m.gateway, m.alive, m.liveness.last_heard_ms or None)
                for m in motes
            ),
        )
        database.executemany(
            "INSERT OR IGNORE INTO energy VALUES (?, ?, ?, ?)",
            (
                (
                    m.address,
                    m.liveness.last_heard_ms,
                    m.battery.get_remaining_j(m.liveness.last_heard_ms),
                    m.battery.level,
                )
                for m in motes
                if m.report.boot_count and not m.gateway and math.isfinite(m.node.energy_j)
            ),
        )
        record_names(database, controller)
        if topology.revision != self._topology_revision:
            _release_names(database, topology.addresses)
            database.execute("DELETE FROM links")
            links = ((*pair, pdr) for pair, pdr in topology.pdr.items())
            database.executemany("INSERT INTO links VALUES (?, ?, ?)", links)
        if committed := controller.plan:
            deployment, query_ids = committed.deployment, json.dumps(list(committed.first_rounds))
            plan = deployment.plan
            row = committed.version, committed.since_ms, plan.strategy, query_ids, deployment.round_ms
            lifetimes = nullify_infinite(plan.lifetime_rounds), nullify_infinite(plan.bound_rounds)
            database.execute("INSERT OR IGNORE INTO plans VALUES (?, ?, ?, ?, ?, ?, ?)", (*row, *lifetimes))


def write_results(
    database: sqlite3.Connection, answers: Iterable[Answer], revisions: Sequence[Answer] = ()
) -> None:
    """Within the caller's transaction, store the `answers` whose rounds have none, and then `revisions`."""
    target = "INTO results VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
    database.executemany(f"INSERT OR IGNORE {target}", map(StoredResult.from_answer, answers))
    rollups.mark_stale(database, ((answer.query, answer.epoch) for answer in revisions))
    database.executemany(f"REPLACE {target}", map(StoredResult.from_answer, revisions))


def _release_names(database: sqlite3.Connection, present: Mapping[NodeId, int]) -> None:
    """Rename to its address each forgotten mote whose name now belongs to a mote in `present`."""
    owners = {normalise_id(name): address for name, address in present.items()}
    stored = database.execute("SELECT address, id FROM motes").fetchall()
    database.executemany(
        "UPDATE motes SET id = address WHERE address = ?",
        [(address,) for address, name in stored if owners.get(normalise_id(name), address) != address],
    )


def _to_sql_id(node: int | str | None) -> int | str | None:
    """Convert an id to text if it overflows SQLite's signed 64-bit integers, as an EUI-64 can."""
    return str(node) if isinstance(node, int) and abs(node) >= 2**63 else node


def lock_database(path: Path) -> sqlite3.Connection:
    """Take an exclusive lock, which the operating system releases however the process exits."""
    name = f"{path.resolve()}.lock"
    try:
        lock = sqlite3.connect(name, timeout=0, check_same_thread=False)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot open the database: {error}") from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"another daemon is running on {path}; stop it, or change --state") from None
        raise InputError(f"{name}: cannot lock the database: {error}") from None
    return lock
