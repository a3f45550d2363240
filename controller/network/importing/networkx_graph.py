"""Conversion of a `networkx` graph to a `Network`, by way of the network format."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np

from controller.errors import InputError
from controller.network.ids import format_list, validate_id
from controller.network.model import Network
from controller.network.reading import parse_network
from controller.network.schema import NetworkFile, NodeEntry

_SOURCE = "graph"
_STRUCTURE_KEYS = frozenset({"version", "nodes", "links"})
"""Top-level keys of the network format that are not settings."""


def convert_graph(graph: nx.Graph, settings: Mapping[str, Any]) -> Network:
    """Return the network of `graph`. `settings` are top-level keys, and override those of `graph.graph`."""
    if reserved := sorted(_STRUCTURE_KEYS.intersection(settings)):
        raise InputError(f"{_SOURCE}: {format_list(reserved)} cannot be given as a keyword argument")
    inherited = NetworkFile.model_fields.keys() - _STRUCTURE_KEYS
    data = _to_builtin({key: value for key, value in graph.graph.items() if key in inherited} | {**settings})
    if "base" not in data:
        raise InputError(f"{_SOURCE}: name the base station's node, as in load_network(graph, base=0)")
    ignored: set[str] = set()
    data["nodes"] = [_convert_node(node, values, ignored) for node, values in graph.nodes(data=True)]
    if graph.number_of_edges() or "range_m" not in data:
        data["links"] = _convert_edges(graph)
    notices = []
    if ignored:
        names = format_list(sorted(ignored))
        notices.append(f"{_SOURCE}: node attributes that are not finite numbers or text are ignored: {names}")
    if count := sum("pdr" not in values for *_, values in graph.edges(data=True)):
        total = graph.number_of_edges()
        notices.append(f"{_SOURCE}: edges without 'pdr' are taken as perfect: {count:,} of {total:,}")
    network = parse_network(data, _SOURCE)
    return replace(network, notices=(*network.notices, *notices))


def _to_builtin(value: Any) -> Any:
    """Replace the NumPy scalars and arrays in `value`, which the strict schema would reject."""
    if isinstance(value, Mapping):
        return {key: _to_builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_builtin(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _convert_node(node: object, node_data: Mapping[Any, Any], ignored: set[str]) -> dict[str, Any]:
    """Return the entry of `nodes`, and add the names of unusable attributes to `ignored`."""
    try:
        entry: dict[str, Any] = {"id": validate_id(_to_builtin(node))}
    except ValueError as error:
        advice = "see networkx.convert_node_labels_to_integers"
        raise InputError(f"{_SOURCE}, node {node!r}: {error}; {advice}") from None
    values = _to_builtin(node_data)
    if (position := values.pop("pos", None)) is not None:
        if not isinstance(position, list) or len(position) not in (2, 3):
            raise InputError(f"{_SOURCE}, node {node!r}: 'pos' must be (x, y) or (x, y, z), not {position!r}")
        values = dict(zip("xyz", position, strict=False)) | values
    if values.get("energy_j") == math.inf:
        values |= {"energy_j": None, "mains": True}
    attributes = {}
    for key, value in values.items():
        if key != "id" and key in NodeEntry.model_fields:
            entry[key] = value
        elif isinstance(value, str) or (isinstance(value, Real) and math.isfinite(value)):
            attributes[key] = value
        else:
            ignored.add(str(key))
    nested = entry.get("attributes", {})
    return entry | {"attributes": attributes | nested if isinstance(nested, dict) else nested}


def _convert_edges(graph: nx.Graph) -> list[dict[str, Any]]:
    links = []
    for edge in graph.edges(data="pdr", default=1.0):
        sender, receiver, pdr = _to_builtin(edge)
        location = f"{_SOURCE}, edge ({sender!r}, {receiver!r})"
        if sender == receiver:
            raise InputError(f"{location}: a self-loop is not a radio link")
        if not isinstance(pdr, int | float) or not 0 <= pdr <= 1:
            raise InputError(f"{location}: 'pdr' must be a number from 0 to 1, not {pdr!r}")
        links.append({"from": sender, "to": receiver, "pdr": pdr})
        if not graph.is_directed():
            links.append({"from": receiver, "to": sender, "pdr": pdr})
    return links
