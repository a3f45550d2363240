"""Follow the revisions of all queries. Consumers read them from the database, so they need no queue."""

import re

from controller.control import Answer
from controller.errors import InputError
from controller.store.reader import StoreReader

_START = "0"
_POSITION = re.compile(r"([0-9]{1,18}):([0-9]{1,18})")


class RevisionCursor:
    """The last revision that one consumer has received, for each query. Not thread-safe."""

    def __init__(self, reader: StoreReader, text: str | None = None) -> None:
        """Resume from `text`, which `str` has returned. With None, skip the revisions stored so far."""
        self._reader = reader
        self._positions = reader.read_last_revisions() if text is None else _parse_positions(text)

    def __str__(self) -> str:
        return ",".join(f"{query}:{revision}" for query, revision in self._positions.items()) or _START

    def read_page(self, limit: int) -> list[Answer]:
        """Return up to `limit` revisions after the cursor, without advancing it."""
        page: list[Answer] = []
        for query, last_revision in self._reader.read_last_revisions().items():
            if (position := self._positions.get(query, 0)) < last_revision and len(page) < limit:
                page += self._reader.read_revisions(query, position, limit - len(page))
        return page

    def advance_to(self, answer: Answer) -> None:
        self._positions[answer.query] = answer.revision


def _parse_positions(text: str) -> dict[int, int]:
    positions = {}
    for part in text.split(",") if text != _START else ():
        if not (match := _POSITION.fullmatch(part)):
            raise InputError(f"the cursor {text[:60]!r} must be 0, or QUERY:REVISION pairs such as 1:17,2:5")
        positions[int(match[1])] = int(match[2])
    return positions
