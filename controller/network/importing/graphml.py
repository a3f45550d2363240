"""Import GraphML. networkx merges duplicate ids, creates undeclared nodes and has no line numbers."""

from controller.errors import InputError
from controller.files.numbers import NumberParser, is_number, strip_percent
from controller.files.tables import normalise_name
from controller.files.text import format_value
from controller.files.xml_tree import XmlElement, get_text, make_xml_error
from controller.network.ids import format_list
from controller.network.importing.coordinates import LATITUDES, LONGITUDES
from controller.network.importing.link_metrics import METRIC_ALIASES, get_signal_type
from controller.network.importing.survey import SiteSurvey

_NUMERIC_TYPES = ("int", "long", "float", "double")
_NUMERIC_KEYS = ("x", "y", "energy_j", "round_j", "harvest_w", *LATITUDES, *LONGITUDES)


_Data = dict[str, str]
"""The text of a node's or an edge's data, by key id."""


class _Keys:
    """The data keys that are declared for nodes, or for edges."""

    def __init__(self, root: XmlElement, tag: str) -> None:
        self.names: dict[str, str] = {}
        self.types: dict[str, str] = {}
        self.defaults: dict[str, str] = {}
        for key in root.findall("key"):
            if key.get("for", "all") in (tag, "all") and "yfiles.type" not in key.attrib:
                key_id = key.get("id", "")
                self.names[key_id] = normalise_name(key.get("attr.name", key_id))
                self.types[key_id] = key.get("attr.type", "string")
                if default := key.findtext("default", "").strip():
                    self.defaults[key_id] = default


def read_graphml(source: str, root: XmlElement, survey: SiteSurvey, pdr_key: str | None = None) -> None:
    """Add the graph to `survey`. Undirected edges become symmetric links; nested graphs are flattened."""
    for element in root.iterfind(".//graph/hyperedge"):
        raise make_xml_error(source, element, "a hyperedge is not a radio link; write an edge for each pair")
    nodes, edges = _collect_items(source, root, "node"), _collect_items(source, root, "edge")
    node_keys, edge_keys = _Keys(root, "node"), _Keys(root, "edge")
    pdr_ids = _find_pdr_keys(source, edge_keys, next(iter(edges.values()), {}), pdr_key, survey)
    cells = [cell for data in (*nodes.values(), *edges.values()) for cell in data.values()]
    numbers = NumberParser(source, lambda: cells, survey.notices)
    links = []
    try:
        for element, data in nodes.items():
            _add_node(survey, element.get("id", ""), data, node_keys, numbers)
        for element, data in edges.items():
            sender, receiver = (survey.require_node(element.get(end, "")) for end in ("source", "target"))
            links.append((element, sender, receiver, *_read_metric(data, pdr_ids, edge_keys, numbers)))
        heading = edge_keys.names[pdr_ids[0]] if pdr_ids else ""
        converter = survey.make_converter(source, heading, lambda: (value for *_, value, _ in links))
        for element, sender, receiver, value, cell in links:
            survey.add_link(sender, receiver, pdr := converter.to_pdr(value, cell))
            default = next(element.iterancestors()).get("edgedefault") != "undirected"
            if element.get("directed", str(default)).lower() in ("false", "0"):
                survey.add_link(receiver, sender, pdr)
    except InputError:
        raise
    except ValueError as error:
        raise make_xml_error(source, element, error) from None
    survey.notices += converter.get_notices()
    numeric = {edge_keys.names[key] for key, kind in edge_keys.types.items() if kind in _NUMERIC_TYPES}
    if get_signal_type(heading) and (unused := sorted(name for name in numeric if not get_signal_type(name))):
        survey.notices.append(f"{source}: the estimate does not use {format_list(unused)}; see --pdr-key")
    survey.average_repeats(source)


def _collect_items(source: str, root: XmlElement, tag: str) -> dict[XmlElement, _Data]:
    declared = {key.get("id") for key in root.findall("key")}
    items: dict[XmlElement, _Data] = {}
    for element in root.iterfind(f".//graph/{tag}"):
        children = element.iterchildren("data")
        items[element] = {child.get("key", ""): text for child in children if (text := get_text(child))}
        if unknown := [key for key in items[element] if key not in declared]:
            raise make_xml_error(source, element, f"no key has the id {format_value(unknown[0])}")
    return items


def _find_pdr_keys(
    source: str, keys: _Keys, first_edge: _Data, requested: str | None, survey: SiteSurvey
) -> list[str]:
    """Return the ids of the metric's keys. networkx writes one per type, as for 1 and for 0.9."""
    for name in METRIC_ALIASES if requested is None else [normalise_name(requested).replace("_", "")]:
        if matches := [key for key, key_name in keys.names.items() if key_name.replace("_", "") == name]:
            return matches
    available = format_list(sorted(set(keys.names.values())))
    if requested is not None:
        cause = f"edges have no key {format_value(requested)}; they have {available or 'none'}"
        raise InputError(f"{source}: {cause}")
    # Some tools declare every key as text. Labels and ids are often numeric, but are not metrics.
    texts = [key for key, name in keys.names.items() if name not in ("id", "label", "name", "edge_label")]
    has_numeric_key = any(kind in _NUMERIC_TYPES for kind in keys.types.values())
    if has_numeric_key or any(is_number(first_edge.get(key, "")) for key in texts):
        raise InputError(f"{source}: edges have no key 'pdr'; select one of {available} with --pdr-key")
    survey.notices.append(f"{source}: edges have no key 'pdr', so every link is taken as perfect")
    return []


def _add_node(survey: SiteSurvey, name: str, data: _Data, keys: _Keys, numbers: NumberParser) -> None:
    if survey.ids.find_id(name) is not None:
        raise ValueError(f"duplicate id; {format_value(name)} is declared earlier")
    node = survey.ensure_node(name)
    for key, cell in (keys.defaults | data).items():
        if not keys.names.get(key):
            continue
        if keys.types[key] == "boolean":
            survey.set_property(node, keys.names[key], cell.lower() in ("true", "1"))
        elif keys.types[key] in _NUMERIC_TYPES or keys.names[key] in _NUMERIC_KEYS:
            survey.set_property(node, keys.names[key], numbers.parse(cell))
        else:
            survey.set_property(node, keys.names[key], cell)


def _read_metric(edge: _Data, pdr_ids: list[str], keys: _Keys, numbers: NumberParser) -> tuple[float, str]:
    """Return the metric of `edge` as a number and as text."""
    if not pdr_ids:
        return 100.0, "100%"
    cells = [data[key] for data in (edge, keys.defaults) for key in pdr_ids if key in data]
    if not cells:
        raise ValueError(f"the edge has no {keys.names[pdr_ids[0]]}, and the key has no default")
    return numbers.parse(strip_percent(cells[0])), cells[0]
