"""Serialises the agent's state for the RTC memory that is retained through deep sleep.

A value is a varint whose low three bits give its type. Only the firmware that wrote it reads it, since
flashing and updating both clear that memory.
"""

import struct

from protocol import overlay
from protocol.clock import NEVER
from protocol.wire import Reader, append_varint

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_POSITIVE = 0
_NEGATIVE = 1
_BYTES = 2
_LIST = 3
_TUPLE = 4
_FLOAT = 5
_SPECIAL = 6
_SPECIALS = (None, NEVER, -NEVER)


@overlay("suspend")
def get_retained_fields(layer: "Any") -> "list[Any]":
    """Return the values of the attributes listed in `layer.RETAINED`."""
    return [getattr(layer, name) for name in layer.RETAINED.split()]


@overlay("parser")
def set_retained_fields(layer: "Any", values: "list[Any]") -> None:
    for name, value in zip(layer.RETAINED.split(), values):
        setattr(layer, name, value)


@overlay("suspend")
def pack_value(out: bytearray, value: "Any") -> None:
    kind = type(value)
    if kind is float:
        single = struct.pack("<f", value) if abs(value) < 3e38 else b""
        data = single if single and struct.unpack("<f", single)[0] == value else struct.pack("<d", value)
        append_varint(out, len(data) << 3 | _FLOAT)
        out.extend(data)
    elif kind is bytes:
        append_varint(out, len(value) << 3 | _BYTES)
        out.extend(value)
    elif kind is list or kind is tuple:
        append_varint(out, len(value) << 3 | (_LIST if kind is list else _TUPLE))
        for item in value:
            pack_value(out, item)
    elif value in _SPECIALS:
        out.append(_SPECIALS.index(value) << 3 | _SPECIAL)
    else:
        append_varint(out, -value << 3 | _NEGATIVE if value < 0 else value << 3 | _POSITIVE)


@overlay("parser")
def unpack_value(reader: Reader) -> "Any":
    head = reader.read_varint()
    kind, number = head & 7, head >> 3
    if kind <= _NEGATIVE:
        return -number if kind else number
    if kind == _BYTES:
        return reader.read(number)
    if kind == _FLOAT:
        return struct.unpack("<f" if number == 4 else "<d", reader.read(number))[0]
    if kind == _SPECIAL:
        return _SPECIALS[number]
    items = [unpack_value(reader) for _ in range(number)]
    return items if kind == _LIST else tuple(items)
