"""Zigbee2MQTT's raw network map: the neighbour tables of the coordinator and the routers."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import AliasChoices, AliasPath, BaseModel, Field

from controller.files.documents import Document, KeyPath, Number
from controller.network.ids import format_list
from controller.network.importing.survey import SiteSurvey
from controller.network.model import NodeId
from controller.network.schema import MAX_LISTED_LINKS, MAX_NODES


class _Device(BaseModel):
    address: str = Field(alias="ieeeAddr")
    name: str | None = Field(None, alias="friendlyName")
    type: str | None = None


class _Neighbour(BaseModel):
    """The LQI with which `target` received `source`. The second alias of each field is for old versions."""

    source: str = Field(validation_alias=AliasChoices(AliasPath("source", "ieeeAddr"), "sourceIeeeAddr"))
    target: str = Field(validation_alias=AliasChoices(AliasPath("target", "ieeeAddr"), "targetIeeeAddr"))
    lqi: Number = Field(validation_alias=AliasChoices("linkquality", "lqi"))


class _Map(BaseModel):
    nodes: Annotated[list[_Device], Field(max_length=MAX_NODES, fail_fast=True)]
    links: Annotated[list[_Neighbour], Field(max_length=MAX_LISTED_LINKS, fail_fast=True)]


def find_map(document: Document) -> tuple[KeyPath, object] | None:
    """Return the key path and data of the map, which an MQTT response may wrap; None if there is none."""
    key_path: KeyPath = ()
    data = document.data
    for key in ("payload", "data", "value"):
        if isinstance(data, Mapping) and key in data:
            if data.get("type") in ("graphviz", "plantuml"):
                raise document.make_error(key_path, "this map is a drawing; request the type 'raw'")
            key_path, data = (*key_path, key), data[key]
    nodes = data.get("nodes") if isinstance(data, Mapping) else None
    is_map = isinstance(nodes, list) and any(isinstance(n, Mapping) and "ieeeAddr" in n for n in nodes)
    return (key_path, data) if is_map else None


def read_map(document: Document, key_path: KeyPath, data: object, survey: SiteSurvey) -> None:
    """Add the map to `survey`. A device's id is its friendly name, and its IEEE address is an alias."""
    network = document.validate_subtree(key_path, data, _Map)
    source = document.source
    converter = survey.make_converter(source, "lqi", lambda: (link.lqi for link in network.links))
    nodes: dict[str, NodeId] = {}
    unmapped: dict[str, None] = {}
    try:
        for index, device in enumerate(network.nodes):
            entry_path = (*key_path, "nodes", index)
            nodes[device.address.lower()] = _add_device(survey, device)
        for index, link in enumerate(network.links):
            entry_path = (*key_path, "links", index)
            if unknown := [end for end in (link.source, link.target) if end.lower() not in nodes]:
                unmapped[unknown[0]] = None
                continue
            pdr = converter.to_pdr(link.lqi, f"{link.lqi:g}")
            survey.add_link(nodes[link.source.lower()], nodes[link.target.lower()], pdr)
    except ValueError as error:
        raise document.make_error(entry_path, str(error)) from None
    survey.notices += converter.get_notices()
    survey.average_repeats(source)
    survey.mirror_links(source, "since a map has only the routers' neighbour tables")
    if unmapped:
        survey.notices.append(f"{source}: skipped links of unlisted devices: {format_list(list(unmapped))}")
    if routers := [node for node, entry in survey.nodes.items() if entry.get("mains")]:
        survey.notices.append(f"{source}: routers are taken to be on mains power: {format_list(routers)}")


def _add_device(survey: SiteSurvey, device: _Device) -> NodeId:
    has_unique_name = device.name and survey.ids.find_id(device.name) is None
    node = survey.ensure_node(device.name if device.name and has_unique_name else device.address)
    survey.ids.add_alias(device.address, node)
    survey.set_property(node, "ieee_address", device.address)
    if device.type == "Coordinator":
        survey.bases.append(node)
    elif device.type == "Router":
        survey.set_property(node, "mains", True)
    return node
