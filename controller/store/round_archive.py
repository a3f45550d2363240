"""The table `rounds`, which holds the rounds that late readings may still revise."""

import sqlite3
from importlib.resources import files

from controller.control import ArchivedRound, Effects


class SqliteRoundArchive:
    """Implements `RoundArchive` on `connection`."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    @classmethod
    def create_in_memory(cls) -> "SqliteRoundArchive":
        connection = sqlite3.connect(":memory:", check_same_thread=False, isolation_level=None)
        connection.executescript(files(__package__).joinpath("schema.sql").read_text())
        return cls(connection)

    def read_rounds(self, query: int, epochs: range) -> list[ArchivedRound]:
        sql = "SELECT * FROM rounds WHERE query = ? AND epoch >= ? AND epoch < ? ORDER BY epoch"
        rows = self.connection.execute(sql, (query, epochs.start, epochs.stop))
        return list(map(ArchivedRound._make, rows))

    def find_checkpoint(self, query: int, epoch: int) -> int | None:
        sql = "SELECT MAX(epoch) FROM rounds WHERE query = ? AND epoch <= ? AND checkpoint IS NOT NULL"
        checkpoint_epoch: int | None = self.connection.execute(sql, (query, epoch)).fetchone()[0]
        return checkpoint_epoch

    def write(self, effects: Effects) -> None:
        """Apply `effects.archived`, then `effects.released`, within the caller's transaction."""
        self.connection.executemany("REPLACE INTO rounds VALUES (?, ?, ?, ?)", effects.archived)
        self.connection.executemany(
            "DELETE FROM rounds WHERE query = ? AND epoch >= ? AND epoch < ?",
            ((query, epochs.start, epochs.stop) for query, epochs in effects.released),
        )
