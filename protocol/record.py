"""Records whose field declaration defines both their encoder and their decoder.

A subclass declares its fields with defaults, and lists them in LAYOUT in wire order. A field is a varint,
or by its suffix a blob (`:bytes`), counted varints (`:ints`) or counted blobs (`:blobs`). Missing trailing
fields keep their defaults and unknown ones are ignored, so a release may append fields.
"""

from protocol.wire import Reader, append_varint

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterable, Self, dataclass_transform
else:

    def dataclass_transform(**_):
        return lambda cls: cls


_layout_cache: dict[str, tuple[tuple[str, ...], ...]] = {}


def _split_field(field: str) -> tuple[str, str]:
    name, _, kind = field.partition(":")
    return name, kind


def _parse_layout(layout: str) -> "Iterable[tuple[str, ...]]":
    """Return each field's name and kind. The cache holds them by column, which saves heap."""
    if layout not in _layout_cache:
        _layout_cache[layout] = tuple(zip(*[_split_field(field) for field in layout.split()]))
    return zip(*_layout_cache[layout])


@dataclass_transform(kw_only_default=True)
class Record:
    """Base class of all messages and table rows."""

    LAYOUT = ""

    def __init__(self, **fields: "Any") -> None:
        for name in fields:
            setattr(self, name, fields[name])

    def encode(self) -> bytes:
        out = bytearray()
        for name, kind in _parse_layout(self.LAYOUT):
            value = getattr(self, name)
            append_varint(out, len(value) if kind else int(value))
            if kind == "bytes":
                out.extend(value)
            elif kind:
                for item in value:
                    append_varint(out, item if kind == "ints" else len(item))
                    if kind == "blobs":
                        out.extend(item)
        return bytes(out)

    @classmethod
    def decode(cls, data: bytes) -> "Self":
        record, reader, size = cls(), Reader(data), len(data)
        for name, kind in _parse_layout(cls.LAYOUT):
            if reader.position >= size:
                break
            if not kind:
                value: Any = reader.read_varint()
            elif kind == "blobs":
                value = [reader.read_blob() for _ in range(reader.read_count())]
            else:
                value = reader.read_varints() if kind == "ints" else reader.read_blob()
            setattr(record, name, value)
        record.validate()
        return record

    def validate(self) -> None:
        """Raise FormatError for field values that no correct sender encodes."""
