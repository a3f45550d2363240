"""Export a running site, as returned by the daemon's `/network` view, to a network file."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from controller.errors import InputError
from controller.network.ids import format_list
from controller.network.model import Network, NodeId
from controller.network.radios import FALLBACK_RADIO, RADIOS
from controller.network.reachability import explain_unreachable, require_motes
from controller.network.reading import parse_network
from controller.network.schema import VERSION
from controller.network.writer import check_output_name, write_network

_SOURCE = "the running site"
_PDR_STEPS = 10_000


class _Mote(BaseModel):
    id: NodeId
    address: int
    gateway: bool
    alive: bool
    x: float | None
    y: float | None
    attributes: dict[str, int | float | str | None]
    remaining_j: float | None
    profile: str | None = None
    harvest_w: float = 0.0
    sensor_costs: list[dict[str, Any]] = Field(default=[])


class _Link(BaseModel):
    a: NodeId
    b: NodeId
    quality: float = Field(ge=0, le=1)


class _View(BaseModel):
    """The fields of the view that the export uses."""

    motes: list[_Mote]
    links: list[_Link]


def export_network(view: object, output: Path | str, settings: Mapping[str, Any] | None = None) -> Network:
    """Write the live motes with their remaining energy to `output`, and return the written network.

    `settings` holds the keys set in the daemon's settings file, which supply what `view` lacks.
    As in the daemon, a radio in `settings` overrides the profiles that the boards report.
    """
    check_output_name(output)
    try:
        site = _View.model_validate(view)
    except ValidationError:
        raise InputError("the response is not a network view; is the server a Motewise daemon?") from None
    live = {mote.id: mote for mote in site.motes if mote.alive and mote.remaining_j != 0}
    bases = [mote.id for mote in live.values() if mote.gateway]
    if not bases:
        raise InputError(f"{_SOURCE} has no live gateway; `motewise status` shows what the daemon waits for")
    config = settings or {}
    round_j = {mote["id"]: mote.get("round_j") for mote in config.get("motes", ())}
    radio, warnings = (config["radio"], []) if "radio" in config else _select_radio(live.values(), output)
    data: dict[str, Any] = {
        "version": VERSION,
        "base": bases if bases[1:] else bases[0],
        "radio": radio,
        **{key: config[key] for key in ("min_link_quality", "time_zone") if key in config},
        "nodes": [_build_node_entry(mote, round_j.get(mote.address)) for mote in live.values()],
        "links": [
            # Rounded up, so that a link at exactly `min_link_quality` stays usable.
            {"from": a, "to": b, "pdr": math.ceil(math.sqrt(link.quality) * _PDR_STEPS - 1e-9) / _PDR_STEPS}
            for link in site.links
            if link.a in live and link.b in live
            for a, b in ((link.a, link.b), (link.b, link.a))
        ],
    }
    network = parse_network(data, _SOURCE)
    require_motes(network, _SOURCE)
    write_network(data, output)
    summary = f"wrote {output}: {len(network.motes):,} reachable motes with their remaining energy"
    notices = [f"{summary}; each link is assumed to be symmetric", *warnings]
    if dead := [mote.id for mote in site.motes if mote.id not in live]:
        notices.append(f"omitted dead motes: {format_list(dead, 20)}")
    return replace(network, notices=(*notices, *explain_unreachable(network)))


def _select_radio(motes: Collection[_Mote], output: Path | str) -> tuple[str, list[str]]:
    """Return the most common profile among battery-powered motes, which limit the lifetime, and notices."""
    known = [mote for mote in motes if mote.profile in RADIOS]
    candidates = [mote for mote in known if mote.remaining_j is not None] or known
    if not candidates:
        cause = "no board has reported a built-in profile"
        return FALLBACK_RADIO, [f"{cause}, so the radio is {FALLBACK_RADIO!r}; set yours in {output}"]
    ((radio, _),) = Counter(str(mote.profile) for mote in candidates).most_common(1)
    if mismatched := [mote.id for mote in motes if mote.profile not in (None, radio)]:
        cause = f"a network file has one radio, here {radio!r}"
        return radio, [f"{cause}; another is reported by {format_list(mismatched, 20)}"]
    return radio, []


def _build_node_entry(mote: _Mote, round_j: float | None) -> dict[str, Any]:
    entry = {
        "id": mote.id,
        "x": mote.x,
        "y": mote.y,
        "energy_j": mote.remaining_j and float(f"{mote.remaining_j:.6g}"),
        "mains": (mote.remaining_j is None and not mote.gateway) or None,
        "round_j": round_j,
        "harvest_w": mote.harvest_w or None,
        "sensors": mote.sensor_costs or None,
        "attributes": mote.attributes or None,
    }
    return {key: value for key, value in entry.items() if value is not None}
