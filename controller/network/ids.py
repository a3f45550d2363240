"""Node id normalisation: 1, "1" and "01" denote the same mote, as do "Door" and "door"."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from controller.errors import InputError
from controller.files.documents import suggest_match
from controller.files.text import format_value
from controller.network.model import Network, NodeId

MAX_ID_LENGTH = 100
_ID_HEADINGS = "nodeid node moteid mote sensorid deviceid id mac eui64 sensor device address name"
ID_COLUMNS = tuple(_ID_HEADINGS.split())
"""Aliases of a table's id column."""

_INTEGER = re.compile(r"([-+]?[0-9]{1,100})(?:[.,]0+)?")
_SCIENTIFIC = re.compile(r"[0-9](?:[.,][0-9]{1,16})?[eE]\+0[0-4]")
"""A small id in a spreadsheet's notation. Large ones are rounded, and 1e5 may be hexadecimal."""


def normalise_id(name: NodeId) -> NodeId:
    """Return the canonical key that all spellings of the id `name` share."""
    if isinstance(name, int):
        return name
    digits = unicodedata.normalize("NFKC", name.strip())
    if match := _INTEGER.fullmatch(digits):
        return int(match[1])
    if _SCIENTIFIC.fullmatch(digits) and (number := float(digits.replace(",", "."))).is_integer():
        return int(number)
    return unicodedata.normalize("NFC", name.strip()).casefold()


def validate_id(value: object) -> NodeId:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"an id is a whole number or text, not {format_value(value)}")
    if isinstance(value, int):
        if abs(value) >= 2**64:
            raise ValueError("an id this large must be written as text, in quotes")
        return value
    value = value.strip()
    if not 0 < len(value) <= MAX_ID_LENGTH or not value.replace("\xa0", " ").isprintable():
        raise ValueError(f"an id has 1 to {MAX_ID_LENGTH} printable characters, unlike {format_value(value)}")
    return value


def format_list(names: Sequence[NodeId], limit: int = 5) -> str:
    """Format the first `limit` of `names` for a message, followed by the count of the remainder."""
    suffix = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(format_value, names[:limit])) + suffix


class IdResolver:
    """Maps any spelling of an id to the declared id."""

    def __init__(self, declared: Iterable[NodeId] = ()) -> None:
        self._by_key = {normalise_id(name): name for name in declared}

    def find_id(self, name: NodeId) -> NodeId | None:
        return self._by_key.get(normalise_id(name))

    def add_alias(self, alias: NodeId, name: NodeId) -> None:
        """Map `alias` to `name`, unless `alias` is already mapped."""
        self._by_key.setdefault(normalise_id(alias), name)

    def add_id(self, name: NodeId) -> None:
        self._by_key[normalise_id(name)] = name

    def describe_unknown(self, name: NodeId, advice: str = "") -> str:
        """Return the error message for a `name` that `find_id` does not resolve."""
        names = list(dict.fromkeys(self._by_key.values()))
        hint = suggest_match(name, map(str, names)) if isinstance(name, str) and name != "" else ""
        if not hint or isinstance(normalise_id(name), int):
            hint = f"; the ids are {format_list(names)}"
        return f"unknown mote {format_value(name)}{advice}{hint}"


def resolve_id(network: Network, text: NodeId) -> NodeId:
    """Return the id of the node that `text` names. For repeated lookups, reuse an `IdResolver`."""
    ids = IdResolver(network.index)
    if (node := ids.find_id(text)) is None:
        raise InputError(ids.describe_unknown(text))
    return node
