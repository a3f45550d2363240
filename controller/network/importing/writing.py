"""Read a survey, validate it as a network, and write the network file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.errors import InputError
from controller.files.atomic import check_no_overwrite
from controller.files.workbooks import read_text_or_sheet
from controller.network.ids import format_list
from controller.network.importing.coordinates import convert_to_metres
from controller.network.importing.formats import import_links, import_positions
from controller.network.importing.link_metrics import parse_scale
from controller.network.importing.link_table import LINK_SCHEMA
from controller.network.importing.position_table import POSITION_SCHEMA
from controller.network.importing.survey import SiteSurvey
from controller.network.model import Network, NodeId
from controller.network.reachability import SUSPECT_PDR, explain_no_motes, explain_unreachable
from controller.network.reading import DEFAULT_RADIO, parse_network
from controller.network.schema import VERSION
from controller.network.writer import check_output_name, write_network


def import_network(
    links: Path | str | None,
    output: Path | str,
    *,
    base: NodeId | Sequence[NodeId] = (),
    positions: Path | str | None = None,
    radio: str = DEFAULT_RADIO,
    energy_j: float | None = None,
    min_link_quality: float | None = None,
    percent: bool | None = None,
    link_columns: Sequence[str] | None = None,
    position_columns: Sequence[str] | None = None,
    channel: int | None = None,
    pdr_key: str | None = None,
    encoding: str | None = None,
    scale: str | None = None,
    symmetric: bool = False,
    range_m: float | None = None,
    crs: str | None = None,
) -> Network:
    """Write `output` and return the network that it contains. Nothing is written on error.

    The arguments are the options of `motewise import`.
    """
    if (links is None) == (range_m is None) or not (links or positions):
        raise InputError("give either --links, or --positions with --range-m")
    check_no_overwrite(output, (links, positions))
    check_output_name(output)
    survey = SiteSurvey(percent, None if scale is None else parse_scale(scale), radio.lower())
    if links is not None:
        import_links(read_text_or_sheet(links, LINK_SCHEMA, encoding), survey, link_columns, channel, pdr_key)
        if not any(survey.pdr.values()):
            raise _make_error(f"{links}: no link has a PDR above 0", survey)
        if symmetric:
            survey.mirror_links(str(links), "as --symmetric asks")
    if positions is not None:
        text = read_text_or_sheet(positions, POSITION_SCHEMA, encoding)
        import_positions(text, survey, position_columns, crs)
    convert_to_metres(survey, str(positions or links), crs)
    bases = _resolve_bases(survey, [base] if isinstance(base, int | str) else base)
    node_entries, link_entries = _build_entries(survey, bases)
    data = {
        "version": VERSION,
        "base": bases if len(bases) > 1 else bases[0],
        "radio": survey.radio,
        "energy_j": energy_j,
        "min_link_quality": min_link_quality,
        "range_m": range_m,
        "nodes": node_entries,
        "links": link_entries if links else None,
    }
    data = {key: value for key, value in data.items() if value is not None}
    network = parse_network(data, "the imported network")
    dead_links = [pair for pair, pdr in survey.pdr.items() if not pdr]
    if cause := explain_no_motes(network, dead_links, survey.estimate):
        raise _make_error(f"{links or positions}: {cause}{_suggest_fix(survey)}", survey)
    write_network(data, output)
    if positions is not None and (missing := [node.id for node in network.nodes if node.x is None]):
        survey.notices.append(f"{positions} has no position for {format_list(missing)}")
    unreachable = explain_unreachable(network, dead_links, survey.estimate)
    return replace(network, notices=(*survey.notices, *network.notices, *unreachable))


def _make_error(cause: str, survey: SiteSurvey) -> InputError:
    """Return an error for `cause` with the survey's notices, since an assumption may have caused it."""
    return InputError("\n".join((cause, *(f"notice: {notice}" for notice in survey.notices))))


def _suggest_fix(survey: SiteSurvey) -> str:
    if 0 < max(survey.pdr.values(), default=0) < SUSPECT_PDR:
        return "; --scale 0:0.01 reads 0.01 as a perfect link"
    if survey.pdr and not survey.is_exhaustive and not any((b, a) in survey.pdr for a, b in survey.pdr):
        return "; if each row applies to both directions, add --symmetric"
    return ""


def _resolve_bases(survey: SiteSurvey, names: Sequence[NodeId]) -> list[NodeId]:
    if not (names or survey.bases):
        raise InputError(f"--base: name the base station; the ids are {format_list(list(survey.nodes))}")
    try:
        return list(dict.fromkeys(map(survey.require_node, names))) or survey.bases
    except ValueError as error:
        raise InputError(f"--base: {error}") from None


def _build_entries(survey: SiteSurvey, bases: list[NodeId]) -> tuple[list[dict[str, Any]], ...]:
    """Return the `nodes` and `links` entries, sorted so that they do not depend on the input order."""
    nodes = sorted(survey.nodes, key=lambda node: (isinstance(node, str), node))
    rank = {node: index for index, node in enumerate(nodes)}
    # Keep a measured 0 from a base; otherwise the link into the base would be mirrored.
    pairs = [pair for pair, pdr in survey.pdr.items() if pdr or pair[0] in bases]
    if survey.is_exhaustive:
        pairs += [(to, sender) for sender, to in pairs if to in bases and (to, sender) not in survey.pdr]
    pairs.sort(key=lambda pair: (rank[pair[0]], rank[pair[1]]))
    links = [{"from": pair[0], "to": pair[1], "pdr": survey.pdr.get(pair, 0.0)} for pair in pairs]
    return [{"id": node, **survey.nodes[node]} for node in nodes], links
