"""Join mote positions to the nodes of a link survey."""

from collections.abc import Iterable
from typing import NamedTuple

from controller.errors import InputError
from controller.files.text import format_value
from controller.network.ids import format_list
from controller.network.importing.survey import SiteSurvey
from controller.network.model import NodeId

_FOOTERS = ("total", "totals", "sum", "average", "mean")


class PositionRecord(NamedTuple):
    """A mote's entry in a position file."""

    location: str
    """The location in the file, for messages, such as `line 7`."""
    name: str
    values: dict[str, int | float | str]
    """The coordinates, if any (x and y, or latitude and longitude), and the mote's other attributes."""


def add_positions(source: str, motes: Iterable[PositionRecord], survey: SiteSurvey) -> None:
    linked = set(survey.nodes)
    seen: dict[NodeId, str] = {}
    for location, name, values in motes:
        try:
            node = survey.ensure_node(name)
            if node in seen:
                raise ValueError(f"duplicate id; {format_value(node)} is also on {seen[node]}")
            seen[node] = location
            has_position = "x" in values or "latitude" in values
            if node not in linked and (not has_position or str(node).lower() in _FOOTERS):
                raise ValueError(f"unknown mote {format_value(node)}: no link names it; remove the row")
            for key, value in values.items():
                survey.set_property(node, key, value)
        except ValueError as error:
            raise InputError(f"{source}, {location}: {error}") from None
    if not seen:
        raise InputError(f"{source}: there are no rows under the header")
    unlinked = [node for node in seen if node not in linked] if linked else []
    if len(unlinked) == len(seen):
        ids, link_ids = format_list(unlinked, 3), format_list(list(survey.nodes)[: len(linked)], 3)
        raise InputError(f"{source}: none of its ids ({ids}) is among those of the links ({link_ids})")
    if unlinked:
        location = f"{source}, {seen[unlinked[0]]}"
        survey.notices.append(f"{location}: motes with a position but no link: {format_list(unlinked)}")
