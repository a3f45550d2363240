"""Detect a file's format from its content, not its name, and dispatch to that format's importer."""

from collections.abc import Mapping, Sequence

from controller.errors import InputError
from controller.files.documents import parse_document
from controller.files.text import Text, format_value
from controller.files.xml_tree import make_xml_error, parse_xml
from controller.network.importing.cooja import read_cooja_links, read_cooja_motes
from controller.network.importing.geojson import read_geojson
from controller.network.importing.graphml import read_graphml
from controller.network.importing.k7 import read_k7, split_k7_header
from controller.network.importing.link_table import read_links
from controller.network.importing.position_table import read_positions
from controller.network.importing.survey import SiteSurvey
from controller.network.importing.zigbee2mqtt import find_map, read_map


def import_links(
    text: Text, survey: SiteSurvey, columns: Sequence[str] | None, channel: int | None, pdr_key: str | None
) -> None:
    source, first_character = text.source, text.content.lstrip()[:1]
    options = {"--link-columns": columns, "--channel": channel, "--pdr-key": pdr_key, "--scale": survey.scale}
    if split_k7_header(text):
        _check_options(text, "a K7 trace", options, "--channel", "--scale")
        read_k7(text, survey, channel)
    elif first_character == "{":
        document = parse_document(text)
        if (match := find_map(document)) is None:
            raise InputError(f"{source}: {_describe_unsupported_json(document.data)}")
        _check_options(text, "a Zigbee2MQTT map", options, "--scale")
        survey.notices += text.notices
        read_map(document, *match, survey)
    elif first_character == "<":
        root = parse_xml(text)
        survey.notices += text.notices
        if root.tag == "graphml":
            _check_options(text, "GraphML", options, "--pdr-key", "--scale")
            read_graphml(source, root, survey, pdr_key)
        elif root.tag == "simconf":
            _check_options(text, "a Cooja simulation", options)
            read_cooja_motes(source, root, survey)
            read_cooja_links(source, root, survey)
        else:
            cause = f"this is XML, but its root is {format_value(root.tag)}"
            raise make_xml_error(source, root, f"{cause} and not 'graphml' or Cooja's 'simconf'")
    else:
        _check_options(text, "a table", options, "--link-columns", "--channel", "--scale")
        read_links(text, survey, columns, channel)


def import_positions(text: Text, survey: SiteSurvey, columns: Sequence[str] | None, crs: str | None) -> None:
    if (first_character := text.content.lstrip()[:1]) not in ("{", "<"):
        read_positions(text, survey, columns, crs)
        return
    _check_options(text, "not a table", {"--position-columns": columns})
    survey.notices += text.notices
    if first_character == "{":
        read_geojson(parse_document(text), survey)
    elif (root := parse_xml(text)).tag == "simconf":
        read_cooja_motes(text.source, root, survey)
    else:
        cause = f"positions must be a table, GeoJSON or a Cooja simulation, not {format_value(root.tag)}"
        raise InputError(f"{text.source}: {cause}")


def _check_options(text: Text, kind: str, options: Mapping[str, object], *allowed: str) -> None:
    for option, value in options.items():
        if value is not None and option not in allowed:
            raise InputError(f"{option} does not apply to {text.source}, which is {kind}")


def _describe_unsupported_json(data: dict[str, object]) -> str:
    if "features" in data:
        return "this is GeoJSON, which holds positions; give it as --positions, with --links or --range-m"
    if {"base", "nodes"} <= data.keys():
        return "this is a network file already; `plan` and `emulate` read it as it is"
    return "this is JSON, but neither a Zigbee2MQTT network map nor a K7 trace (one line of JSON, then CSV)"
