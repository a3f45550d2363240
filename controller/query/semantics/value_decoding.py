"""Decode the numbers in an answer's columns to text, mote ids and times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from controller.network.model import NodeId
from controller.query.parsing.nodes import Value
from controller.query.semantics.mote_references import MoteReferences, get_id_sort_key
from protocol.wire import FormatError


@dataclass(frozen=True)
class ColumnDecoder:
    """Decodes the values of one column. The default instance decodes plain numbers."""

    kind: str = "number"
    names: Mapping[Value, NodeId] | None = None
    zone: str = "UTC"

    def decode(self, value: float | None) -> Value:
        if isinstance(value, float):
            if self.kind == "text":
                raise FormatError(f"a text column has the non-integer index {value}")
            # Use the shortest decimal that round-trips as float32: 20.1, not 20.100000381469727.
            value = float(str(np.float32(value))) if math.isfinite(value) else None
        if value is None:
            return None
        if self.names is not None:
            return self.names.get(value, str(value) if self.kind == "id or number" else None)
        if self.kind == "time":
            try:
                return datetime.fromtimestamp(value, ZoneInfo(self.zone)).isoformat()
            except (ValueError, OverflowError, OSError):
                return None
        return value

    def get_sort_key(self, value: float | None, decoded: Value) -> Any:
        """Return the ORDER BY key of a non-NULL `value`."""
        if self.kind == "text":
            return decoded
        return get_id_sort_key(str(decoded)) if self.kind in ("id", "rank", "mote") else value


def build_decoder(kind: str, texts: Mapping[str, int], ids: MoteReferences, zone: str) -> ColumnDecoder:
    if kind == "text":
        return ColumnDecoder(kind, {index: text for text, index in texts.items()})
    if kind == "mote":
        return ColumnDecoder(kind, {address: id for id, address in ids.addresses.items()})
    if kind in ("id", "id or number", "rank") and ids.has_names:
        return ColumnDecoder(kind, {code: str(id) for id, code in ids.get_encoding(kind).items()})
    return ColumnDecoder("time", zone=zone) if kind == "time" else ColumnDecoder()
