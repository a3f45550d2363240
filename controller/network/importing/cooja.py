"""Import the motes of a Cooja simulation (.csc) and the links of its radio medium at full power."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.special import expit

from controller.arrays import Floats
from controller.errors import InputError
from controller.files.text import format_value
from controller.files.xml_tree import XmlElement, get_text, make_xml_error
from controller.network.geometry import find_links_in_range
from controller.network.importing.positions import PositionRecord, add_positions
from controller.network.importing.survey import SiteSurvey
from controller.network.schema import MAX_LISTED_LINKS

_NOISE_POINTS = 41
"""Order of the Gauss-Hermite quadrature that averages the PDR over the noise of LogisticLoss."""


def read_cooja_motes(source: str, root: XmlElement, survey: SiteSurvey) -> None:
    """Add the motes, which older files list under `simulation` and newer ones under `motetype`."""
    simulation = _require_child(source, root, "simulation")
    motes = simulation.findall("mote") + simulation.findall("motetype/mote")
    if not motes:
        raise InputError(f"{source}: the simulation has no motes")
    survey.in_metres = True
    add_positions(source, [_read_mote(source, mote) for mote in motes], survey)


def _read_mote(source: str, mote: XmlElement) -> PositionRecord:
    configs = {get_text(child).rpartition(".")[2]: child for child in mote.findall("interface_config")}
    ids = [child for name in configs if name.endswith("ID") for child in configs[name].findall("id")]
    if not ids or "Position" not in configs:
        raise make_xml_error(source, mote, f"the mote has no {'position' if ids else 'id'}")
    # Newer files give the coordinates as attributes of <pos>, and older ones as child elements.
    position = next(configs["Position"].iterchildren("pos"), configs["Position"])
    x, y, z = (_read_number(source, position, axis, 0 if axis == "z" else None) for axis in "xyz")
    values: dict[str, int | float | str] = {"x": x, "y": y, "z": z} if z else {"x": x, "y": y}
    return PositionRecord(f"line {mote.sourceline}", get_text(ids[0]), values)


def read_cooja_links(source: str, root: XmlElement, survey: SiteSurvey) -> None:
    """Add the links of the radio medium to `survey`, which must already contain the motes."""
    medium = _require_child(source, _require_child(source, root, "simulation"), "radiomedium")
    name = get_text(medium).rpartition(".")[2]
    if name == "DirectedGraphMedium":
        _read_edges(source, medium, survey)
    else:
        _add_links_in_range(source, survey, *_read_pdr_model(source, medium, name))
    survey.is_exhaustive = True
    survey.notices.append(f"{source}: the links are those of Cooja's {name}, without its interference")


def _read_pdr_model(source: str, medium: XmlElement, name: str) -> tuple[float, Callable[[Floats], Floats]]:
    """Return the range, and the PDR as a function of distance / range. The defaults are Cooja's."""

    def get_setting(tag: str, default: float) -> float:
        return _read_number(source, medium, tag, default)

    tx_ratio = get_setting("success_ratio_tx", get_setting("success_ratio", 1))
    rx_ratio, range_m = get_setting("success_ratio_rx", 1), get_setting("transmitting_range", 50)
    if not (0 <= tx_ratio <= 1 and 0 <= rx_ratio <= 1):
        raise make_xml_error(source, medium, "a success ratio is from 0 to 1")
    if name == "UDGM":
        return range_m, lambda distance: tx_ratio * (1 - distance**2 * (1 - rx_ratio))
    if name == "UDGMConstantLoss":
        return range_m, lambda distance: np.full_like(distance, tx_ratio * rx_ratio)
    if name != "LogisticLoss" or not medium.findall("transmitting_range"):
        cause = f"the links of the medium {format_value(name)} cannot be derived from the file"
        raise make_xml_error(source, medium, f"{cause}; give it as --positions, with --links or --range-m")
    edge_db = get_setting("rx_sensitivity", -100) - get_setting("rssi_inflection_point", -92)
    noise, weights = np.polynomial.hermite_e.hermegauss(_NOISE_POINTS)

    def compute_logistic_pdr(distance: Floats) -> Floats:
        margin_db = edge_db - 10 * get_setting("path_loss_exponent", 3) * np.log10(np.maximum(distance, 1e-9))
        pdrs = expit(margin_db[:, None] + get_setting("awgn_sigma", 3) * noise)
        return np.asarray(tx_ratio * pdrs @ weights / weights.sum())

    return range_m, compute_logistic_pdr


def _add_links_in_range(
    source: str, survey: SiteSurvey, range_m: float, pdr_model: Callable[[Floats], Floats]
) -> None:
    if range_m <= 0:
        raise InputError(f"{source}: the transmitting range is {range_m:g}, so there are no links")
    nodes = list(survey.nodes)
    entries = survey.nodes.values()
    positions = np.array([(e["x"], e["y"], e.get("attributes", {}).get("z", 0)) for e in entries], float)
    links = find_links_in_range(positions, range_m)
    if len(links.pdr) > MAX_LISTED_LINKS:
        raise InputError(f"{source}: more links than the limit of {MAX_LISTED_LINKS:,}")
    distances_m = np.linalg.norm(positions[links.sender] - positions[links.receiver], axis=1)
    pdrs = pdr_model(np.minimum(distances_m / range_m, 1)).tolist()
    for sender, receiver, pdr in zip(links.sender, links.receiver, pdrs, strict=True):
        survey.add_link(nodes[sender], nodes[receiver], round(pdr, 6))


def _read_edges(source: str, medium: XmlElement, survey: SiteSurvey) -> None:
    for edge in medium.findall("edge"):
        target = _require_child(source, edge, "dest")
        ends = _require_child(source, edge, "source"), _require_child(source, target, "radio")
        ratio = _read_number(source, target, "ratio", 1)
        try:
            if not 0 <= ratio <= 1:
                raise ValueError(f"a ratio is from 0 to 1, not {ratio:g}")
            sender, receiver = (survey.require_node(get_text(end)) for end in ends)
            survey.add_link(sender, receiver, ratio)
        except ValueError as error:
            raise make_xml_error(source, edge, error) from None
    survey.average_repeats(source)


def _require_child(source: str, parent: XmlElement, tag: str) -> XmlElement:
    children = parent.findall(tag)
    if len(children) != 1:
        raise make_xml_error(source, parent, f"<{parent.tag!s}> needs one <{tag}>, and has {len(children)}")
    return children[0]


def _read_number(source: str, parent: XmlElement, name: str, default: float | None = None) -> float:
    """Return the number in the attribute or child element `name` of `parent`."""
    if name in parent.attrib:
        element, text = parent, parent.attrib[name]
    elif default is not None and not parent.findall(name):
        return default
    else:
        text = get_text(element := _require_child(source, parent, name))
    with suppress(ValueError):
        if abs(float(text)) <= 1e9:
            return float(text)
    raise make_xml_error(source, element, f"<{name}> should be a number, not {format_value(text)}")
