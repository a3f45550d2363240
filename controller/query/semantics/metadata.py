"""What a query's result columns mean. The controller stores these classes' fields with each query."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ColumnMetadata:
    """The origin and role of one column."""

    expression: str
    """Its canonical expression over `sensors`. MQTT topics and Home Assistant ids are digests of it."""
    key: bool = False
    """Whether it distinguishes the rows of one answer."""
    mote: bool = False
    attribute: bool = False
    sensor: str | None = None
    """The sensor, or the built-in column, whose unit it has."""
    built_in: bool = False
    dispersion: bool = False
    """It has the unit of `sensor`, but not its quantity: a deviation of 1 °C is not 33.8 °F."""
    is_delta: bool = False
    """It is a DELTA, so that NULL or an absent row means no change."""
    may_be_text: bool = False


@dataclass(frozen=True)
class Lineage:
    """The origins of a SELECT's columns and rows, independent of the query's id and period."""

    columns: Sequence[ColumnMetadata] = ()
    selection: str = ""
    """The canonical form of the clauses that select its rows."""
    key_attributes: Sequence[str] = ()
    """The keys' names if all are plain mote attributes, which identify a missing mote's group."""


def compute_digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
