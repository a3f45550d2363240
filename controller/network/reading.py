"""Parse network files into `Network` objects."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.errors import InputError
from controller.files.documents import Document, KeyPath, read_document, suggest_match
from controller.files.text import format_value
from controller.network.geometry import find_links_in_range
from controller.network.ids import IdResolver, format_list
from controller.network.model import Links, Network, Node, NodeId
from controller.network.radios import RADIOS, HardwareRadio, Radio
from controller.network.schema import VERSION, LinkEntry, NetworkFile, NodeEntry, RadioEntry

DEFAULT_RADIO = "flat"


def read_network(path: Path | str) -> Network:
    return _build_network(read_document(path))


def parse_network(data: Mapping[str, Any], source: str = "network") -> Network:
    return _build_network(Document(source, data))


def parse_radio(value: object, source: str = "network") -> Radio:
    """Parse the value of a `radio` key: a profile name, or an object with custom parameters."""
    return _build_radio(Document(source, {"radio": value}), value)


def require_id(document: Document, key_path: KeyPath, ids: IdResolver, name: NodeId) -> NodeId:
    if (node := ids.find_id(name)) is None:
        raise document.make_error(key_path, ids.describe_unknown(name))
    return node


def require_ids(
    document: Document, key_path: KeyPath, ids: IdResolver, names: Iterable[NodeId]
) -> tuple[NodeId, ...]:
    return tuple(dict.fromkeys(require_id(document, key_path, ids, name) for name in names))


def _build_network(document: Document) -> Network:
    file = document.validate(NetworkFile, VERSION)
    notices = list(document.notices)
    if file.radio is None:
        notices.append(f"{document.source} names no radio, so {DEFAULT_RADIO!r} is used")
    radio = _build_radio(document, DEFAULT_RADIO if file.radio is None else file.radio)
    _check_unique_ids(document, file)
    ids = IdResolver(node.id for node in file.nodes)
    bases = require_ids(document, ("base",), ids, file.base)
    default_j = file.energy_j or radio.battery_j
    nodes = tuple(
        build_node(document, ("nodes", index), entry, default_j, is_base=entry.id in bases)
        for index, entry in enumerate(file.nodes)
    )
    if default_sensors := tuple(entry.to_device() for entry in file.sensors or ()):
        nodes = tuple(
            replace(node, sensors=default_sensors) if entry.sensors is None and node.id not in bases else node
            for node, entry in zip(nodes, file.nodes, strict=True)
        )
    if getattr(radio, "amplifier_j_m2", 0):
        _require_positions(document, nodes, f"radio {radio.name!r}, unlike 'flat', charges by distance and")
    if file.links is None:
        links = _derive_links(document, nodes, file.range_m)
    else:
        pdr = _parse_links(document, file.links, ids)
        notices += _mirror_links_into_bases(pdr, bases)
        links = _index_links(pdr, nodes)
    points = {
        point.id: require_ids(document, ("points", index, "motes"), ids, point.motes)
        for index, point in enumerate(file.points)
    }
    routing = file.base_relays, file.min_link_quality
    return Network(nodes, bases, links, radio, *routing, points, tuple(notices), file.time_zone)


def _build_radio(document: Document, value: object) -> Radio:
    if isinstance(value, str):
        return _get_profile(document, ("radio",), value)
    entry = document.validate_subtree(("radio",), value, RadioEntry)
    parameters = entry.model_dump(exclude_none=True, exclude={"like"})
    if entry.like is not None:
        model = _get_profile(document, ("radio", "like"), entry.like)
        if not isinstance(model, HardwareRadio):
            raise document.make_error(("radio", "like"), f"{model.name!r} is an ideal model; name a board")
        return replace(model, **parameters)
    parameters.setdefault("name", "custom")
    required = (field.name for field in fields(HardwareRadio) if field.default is MISSING)
    if missing := ", ".join(name for name in required if name not in parameters):
        raise document.make_error(("radio",), f"give {missing}, or take them from a radio with 'like'")
    return HardwareRadio(**parameters)


def _get_profile(document: Document, key_path: KeyPath, name: str) -> Radio:
    if (radio := RADIOS.get(name.strip().lower())) is None:
        hint = suggest_match(name, RADIOS) or f"; the radios are {', '.join(RADIOS)}"
        raise document.make_error(key_path, f"unknown radio {format_value(name)}{hint}")
    return radio


def _check_unique_ids(document: Document, file: NetworkFile) -> None:
    """Reject duplicate ids. Points and nodes share a namespace, since a host or demand may name either."""
    seen = IdResolver()
    declared = {"nodes": [node.id for node in file.nodes], "points": [point.id for point in file.points]}
    for key, names in declared.items():
        for index, name in enumerate(names):
            if (earlier := seen.find_id(name)) is not None:
                cause = f"duplicate id; {format_value(earlier)} is declared earlier"
                raise document.make_error((key, index), cause)
            seen.add_id(name)


def build_node(
    document: Document, key_path: KeyPath, entry: NodeEntry, default_j: float, *, is_base: bool
) -> Node:
    """Build a node from an entry of a network file's `nodes` or of the daemon's `motes`."""
    if (entry.x is None) != (entry.y is None):
        raise document.make_error(key_path, "a position needs both x and y")
    if entry.mains and entry.energy_j is not None:
        raise document.make_error(key_path, "a mote on mains has no energy_j; remove one of the two")
    if entry.mains and entry.harvest_w:
        raise document.make_error(key_path, "a mote on mains has no harvest_w; remove one of the two")
    if entry.energy_j == 0 and not is_base:
        raise document.make_error((*key_path, "energy_j"), "should be greater than 0")
    energy_j = math.inf if entry.mains else entry.energy_j or default_j
    sensors = tuple(sensor.to_device() for sensor in entry.sensors or ())
    node = Node(entry.id, energy_j, entry.x, entry.y, entry.attributes, entry.round_j)
    return replace(node, harvest_w=entry.harvest_w, sensors=sensors)


def _require_positions(document: Document, nodes: tuple[Node, ...], subject: str) -> None:
    if missing := [node.id for node in nodes if node.x is None]:
        cause = f"{subject} needs the position (x and y) of every node"
        raise document.make_error((), f"{cause}; there is none for {format_list(missing)}")


def _derive_links(document: Document, nodes: tuple[Node, ...], range_m: float | None) -> Links:
    if range_m is not None:
        _require_positions(document, nodes, "range_m")
    try:
        return find_links_in_range(np.array([(node.x or 0.0, node.y or 0.0) for node in nodes]), range_m)
    except InputError as error:
        raise document.make_error((), str(error)) from None


def _parse_links(
    document: Document, entries: list[LinkEntry], ids: IdResolver
) -> dict[tuple[NodeId, NodeId], float]:
    pdr: dict[tuple[NodeId, NodeId], float] = {}
    for index, entry in enumerate(entries):
        sender = require_id(document, ("links", index, "from"), ids, entry.sender)
        receiver = require_id(document, ("links", index, "to"), ids, entry.receiver)
        if sender == receiver:
            raise document.make_error(("links", index), f"a link from {format_value(sender)} to itself")
        if pdr.setdefault((sender, receiver), entry.pdr) != entry.pdr:
            cause = f"the link from {format_value(sender)} to {format_value(receiver)}"
            raise document.make_error(("links", index), f"{cause} is listed earlier with another pdr")
    return pdr


def _mirror_links_into_bases(pdr: dict[tuple[NodeId, NodeId], float], bases: tuple[NodeId, ...]) -> list[str]:
    """Add the missing reverse of each link into a base, and return the notices.

    A base that only listened during a survey has no outgoing links. An explicit PDR of 0 is kept.
    """
    base_ids = set(bases)
    mirrored = {
        (receiver, sender): ratio
        for (sender, receiver), ratio in pdr.items()
        if receiver in base_ids and ratio > 0 and (receiver, sender) not in pdr
    }
    pdr |= mirrored
    count = "1 link into a base has" if len(mirrored) == 1 else f"{len(mirrored):,} links into a base have"
    return [f"{count} no measured reverse; each is taken as symmetric"] if mirrored else []


def _index_links(pdr: dict[tuple[NodeId, NodeId], float], nodes: tuple[Node, ...]) -> Links:
    index = {node.id: i for i, node in enumerate(nodes)}
    sender = np.array([index[name] for name, _ in pdr], dtype=np.int64)
    receiver = np.array([index[name] for _, name in pdr], dtype=np.int64)
    ratio = np.array(list(pdr.values()), dtype=float)
    order = np.lexsort((receiver, sender))
    order = order[ratio[order] > 0]
    return Links(sender[order], receiver[order], ratio[order])
