"""The intermediate representation that the importers of all formats populate."""

import re
from dataclasses import dataclass, field
from typing import Any

from controller.files.text import format_value
from controller.network.ids import IdResolver, normalise_id, validate_id
from controller.network.importing.link_metrics import PdrConverter, Scale, Values
from controller.network.model import NodeId
from controller.network.reading import DEFAULT_RADIO
from controller.network.schema import MAX_LISTED_LINKS, MAX_NODES

Pair = tuple[NodeId, NodeId]

_PADDED = re.compile(r"\+|-?0[0-9]|-0")
_INVALID_IDS = ("", "-", "nan", "null", "n/a", "#n/a", "#ref!", "#value!", "#div/0!", "#name?")


@dataclass
class SiteSurvey:
    """The nodes and links read so far. Methods raise ValueError, to which the caller adds the location."""

    percent: bool | None = None
    """Whether PDR values without a % sign are percentages; None if the user has not specified it."""
    scale: Scale | None = None
    radio: str = DEFAULT_RADIO
    nodes: dict[NodeId, dict[str, Any]] = field(default_factory=dict)
    """Each node's entry in the network file, without its id."""
    pdr: dict[Pair, float] = field(default_factory=dict)
    repeats: dict[Pair, list[float]] = field(default_factory=dict)
    """All PDRs of each link that has several measurements."""
    estimate: str = ""
    """A description of how the PDRs were derived from another metric, if they were."""
    is_exhaustive: bool = False
    """Whether an unlisted link is known to have a PDR of 0."""
    in_metres: bool = False
    """Whether the file declares x and y to be lengths."""
    crs: str | None = None
    """The coordinate reference system of x and y, if the file names one."""
    bases: list[NodeId] = field(default_factory=list)
    """The nodes that the file marks as bases."""
    notices: list[str] = field(default_factory=list)
    ids: IdResolver = field(default_factory=IdResolver)
    _id_cache: dict[str, NodeId] = field(default_factory=dict)

    def ensure_node(self, text: str) -> NodeId:
        """Return the id of the node that `text` names, adding the node if it is new."""
        if text not in self._id_cache:
            self._id_cache[text] = self._resolve_or_add(text)
        return self._id_cache[text]

    def require_node(self, text: NodeId) -> NodeId:
        """Return the id of the node that `text` names, which the file must have declared."""
        if (node := self.ids.find_id(text)) is None:
            raise ValueError(self.ids.describe_unknown(text))
        return node

    def _resolve_or_add(self, text: str) -> NodeId:
        if text.lower() in _INVALID_IDS:
            raise ValueError(f"an id is missing{f', and {format_value(text)} is not an id' * bool(text)}")
        if (existing := self.ids.find_id(validate_id(text))) is not None:
            return existing
        if len(self.nodes) == MAX_NODES:
            raise ValueError(f"more nodes than the limit of {MAX_NODES:,}")
        # Store digits as an integer, unless it has leading zeros or exceeds JavaScript's safe range.
        key = normalise_id(text)
        node = key if isinstance(key, int) and not _PADDED.match(text) and abs(key) < 2**53 else text.strip()
        self.ids.add_id(node)
        self.nodes[node] = {}
        return node

    def make_converter(self, source: str, heading: str, values: Values = tuple) -> PdrConverter:
        converter = PdrConverter(source, heading, values, self.percent, self.scale, self.radio)
        self.estimate = converter.estimate or self.estimate
        return converter

    def add_link(self, sender: NodeId, receiver: NodeId, pdr: float) -> None:
        pair = sender, receiver
        if pair in self.pdr:
            self.repeats.setdefault(pair, [self.pdr[pair]]).append(pdr)
        elif sender != receiver:
            self.pdr[pair] = pdr
            if len(self.pdr) > MAX_LISTED_LINKS:
                raise ValueError(f"more links than the limit of {MAX_LISTED_LINKS:,}")

    def average_repeats(self, source: str) -> None:
        """Set the PDR of each link that has several measurements to their mean."""
        differing = {pair: ratios for pair, ratios in self.repeats.items() if min(ratios) < max(ratios)}
        self.pdr |= {pair: round(sum(ratios) / len(ratios), 6) for pair, ratios in differing.items()}
        if differing:
            sender, receiver = map(format_value, next(iter(differing)))
            example = f"{len(differing):,}, such as from {sender} to {receiver}"
            self.notices.append(f"{source}: took the mean for links with several values ({example})")

    def mirror_links(self, source: str, reason: str) -> None:
        """Add the reverse of each link that is listed in only one direction, with the same PDR."""
        missing = {(b, a): pdr for (a, b), pdr in self.pdr.items() if (b, a) not in self.pdr}
        self.pdr |= missing
        if missing:
            count = f"{len(missing):,} link{'s' * (len(missing) > 1)}"
            self.notices.append(f"{source}: {count} listed one way taken as symmetric, {reason}")

    def set_property(self, node: NodeId, name: str, value: int | float | str) -> None:
        """Set a position or energy key of `node`. Any other `name` becomes an attribute for queries."""
        entry = self.nodes[node]
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            value = int(value)
        if name in ("energy_j", "round_j") and (isinstance(value, str) or value < 0):
            raise ValueError(f"{name} is a number of joules, 0 or more, not {format_value(value)}")
        if name == "harvest_w" and (isinstance(value, str) or value < 0):
            raise ValueError(f"harvest_w is a number of watts, 0 or more, not {format_value(value)}")
        if name in ("x", "y", "energy_j", "round_j", "harvest_w", "mains"):
            entry[name] = value
        elif name != "nodeid":
            entry.setdefault("attributes", {})[name] = value
