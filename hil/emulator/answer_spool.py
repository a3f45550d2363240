"""Answers that a revision may still replace, in a temporary database so that memory stays bounded."""

import pickle
import sqlite3
from collections.abc import Iterator

from controller.control import Answer


class AnswerSpool:
    """Orders answers by a position, such as their round, and then by query."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")  # SQLite deletes the file on close.
        self._database.execute("CREATE TABLE answers (position INTEGER, query INTEGER, answer BLOB)")
        self._database.execute("CREATE INDEX by_position ON answers (position, query)")

    def add_answer(self, position: int, answer: Answer, replaces: bool) -> None:
        key = position, answer.query
        if replaces:
            self._database.execute("DELETE FROM answers WHERE position = ? AND query = ?", key)
        self._database.execute("INSERT INTO answers VALUES (?, ?, ?)", (*key, pickle.dumps(answer)))

    def pop_answers(self, stop: float) -> Iterator[Answer]:
        """Yield and remove the answers with a position below `stop`."""
        select = (
            "SELECT rowid, answer FROM answers WHERE position < ? ORDER BY position, query, rowid LIMIT 1"
        )
        while row := self._database.execute(select, (stop,)).fetchone():
            self._database.execute("DELETE FROM answers WHERE rowid = ?", row[:1])
            yield pickle.loads(row[1])

    def close(self) -> None:
        self._database.close()
