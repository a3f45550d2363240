"""Apply the user's units to the compiler's column metadata, for the API, charts and Home Assistant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.daemon.views import schemas
from controller.query.semantics.metadata import ColumnMetadata, Lineage, compute_digest
from controller.store.summary import SeriesLayout

UNITS = {
    "temperature": "°C",
    "humidity": "%",
    "pressure": "Pa",
    "voltage": "V",
    "analog": "V",
    "freeram": "B",
}
"""The units of the sensors that the firmware's drivers provide."""
_BUILT_IN_UNITS = {"battery": "%"}
"""A user's sensor with the same name may have any unit."""


@dataclass(frozen=True)
class ResultSchema:
    """Metadata of one query's result columns."""

    columns: tuple[schemas.Column, ...]
    layout: SeriesLayout
    numeric: tuple[bool, ...]
    """For each column: True if it can never be text."""
    is_delta: tuple[bool, ...]
    """For each column: True if it is a DELTA, so that NULL or an absent row means no change."""
    digests: tuple[str, ...]
    """For each column: a digest of its expression, independent of the query's id and period."""
    row_digest: str
    """A digest of the clauses that select rows, independent of the query's id and period."""
    key_attributes: tuple[str, ...]
    """The keys' names if all are plain mote attributes, which identify a missing mote's group."""

    @property
    def mote_column(self) -> int | None:
        """The index of the key column if it is the only key and identifies a mote, otherwise None."""
        keys = self.layout.keys
        return keys[0] if len(keys) == 1 and self.columns[keys[0]].mote else None


def _build_field(name: str, column: ColumnMetadata, units: Mapping[str, str]) -> schemas.Column:
    unit = {**(_BUILT_IN_UNITS if column.built_in else UNITS), **units}.get(column.sensor or "")
    sensor = None if column.dispersion else column.sensor
    return schemas.Column(name=name, key=column.key, mote=column.mote, sensor=sensor, unit=unit or None)


def build_result_schema(headings: Sequence[str], lineage: Lineage, units: Mapping[str, str]) -> ResultSchema:
    """`units` overrides the default unit of each sensor that it names."""
    columns, named = lineage.columns, list(zip(headings, lineage.columns, strict=True))
    keys, values = (
        tuple(i for i, column in enumerate(columns) if column.key == key) for key in (True, False)
    )
    return ResultSchema(
        tuple(_build_field(name, column, units) for name, column in named),
        SeriesLayout(keys, values, tuple(index for index in keys if columns[index].mote)),
        tuple(not column.may_be_text for column in columns),
        tuple(column.is_delta for column in columns),
        tuple(compute_digest(name.lower(), column.expression) for name, column in named),
        compute_digest(lineage.selection),
        tuple(lineage.key_attributes),
    )
