"""MQTT payloads, and the topics of the latest readings: one per column of each mote or group."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from controller.control import Answer
from controller.daemon.views import schemas
from controller.daemon.views.column_metadata import ResultSchema
from controller.daemon.views.latest_readings import Reading
from controller.daemon.views.mote_names import MoteNames
from controller.query.semantics.metadata import compute_digest
from controller.store.summary import Key

MAX_GROUPS = 256
"""Limit per query. Grouping by a reading creates groups without bound, and each would be a device."""


@dataclass(frozen=True)
class TopicSeries:
    """A mote or a group, with its latest row of one query. Its topics do not depend on the query id."""

    address: int | None
    """The mote's address, or None for a group."""
    group: str | None
    """A digest of the query's row selection and `key`, or None for a mote."""
    key: Key
    named_key: Key
    """`key` with each address replaced by the mote's current name."""
    reading: Reading

    def get_topic(self, prefix: str, digest: str) -> str:
        owner = f"group/{self.group}" if self.group else f"mote/{self.address}"
        return f"{prefix}/{owner}/reading/{digest}"


def has_too_many_groups(schema: ResultSchema, readings: Mapping[Key, Reading]) -> bool:
    return schema.mote_column is None and len(readings) > MAX_GROUPS


def iter_series(
    schema: ResultSchema, readings: Mapping[Key, Reading], names: MoteNames
) -> Iterator[TopicSeries]:
    """Yield the series to publish, except forgotten motes'. Topics use addresses, so survive renames."""
    keys = schema.layout.keys
    if not keys or has_too_many_groups(schema, readings):
        return
    digests = [schema.digests[index] for index in keys]
    for key, reading in readings.items():
        if any(mote is not None and mote not in names for mote in schema.layout.get_motes(key)):
            continue
        named_key = schema.layout.map_motes(key, names.get_name)
        if schema.mote_column is not None and isinstance(key[0], int):
            yield TopicSeries(key[0], None, key, named_key, reading)
        else:
            group = compute_digest(schema.row_digest, sorted(zip(digests, map(str, key), strict=True)))
            yield TopicSeries(None, group, key, named_key, reading)


def format_result(answer: Answer, columns: Sequence[str]) -> str:
    return json.dumps({"columns": columns, **schemas.Result.from_answer(answer).model_dump()})


def build_payload(column: schemas.Column, value: schemas.Value, time_ms: int) -> dict[str, schemas.Value]:
    return {"column": column.name, "value": value, "unit": column.unit, "time_ms": time_ms}
