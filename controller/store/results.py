"""Convert between an `Answer` and a row of the table `results`."""

import json
from dataclasses import MISSING, fields
from typing import Any, NamedTuple

from controller.control import Answer

OPTIONAL_FIELDS = {
    field.name: field.default
    for field in fields(Answer)
    if field.default is not MISSING and field.name not in ("missing", "revision")
}
"""Defaults by field name. A new `Answer` field with a default is stored and exported automatically."""


class StoredResult(NamedTuple):
    """A row of `results`. `rows`, `missing` and `details` are JSON, which exports copy without decoding."""

    query: int
    epoch: int
    time_ms: int
    sources: int
    expected: int
    truncated: int
    rows: str
    missing: str | None
    details: str | None
    revision: int

    @classmethod
    def from_answer(cls, answer: Answer) -> "StoredResult":
        details = {
            name: value
            for name, default in OPTIONAL_FIELDS.items()
            if (value := getattr(answer, name)) != default
        }
        return cls(
            answer.query,
            answer.epoch,
            answer.time_ms,
            answer.sources,
            answer.expected,
            int(answer.truncated),
            json.dumps(answer.rows),
            json.dumps(answer.missing) if answer.missing else None,
            json.dumps(details) if details else None,
            answer.revision,
        )

    def get_optional_fields(self) -> dict[str, Any]:
        stored = json.loads(self.details) if self.details else {}
        return {name: stored.get(name, default) for name, default in OPTIONAL_FIELDS.items()}

    def to_answer(self) -> Answer:
        return Answer(
            self.query,
            self.epoch,
            self.time_ms,
            list(map(tuple, json.loads(self.rows))),
            self.sources,
            self.expected,
            bool(self.truncated),
            missing=tuple(json.loads(self.missing or "[]")),
            revision=self.revision,
            **self.get_optional_fields(),
        )
