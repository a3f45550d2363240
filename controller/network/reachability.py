"""Explain why motes cannot reach a base."""

from collections import defaultdict
from collections.abc import Iterable

from controller.errors import InputError
from controller.files.text import format_value
from controller.network.ids import format_list
from controller.network.model import Network, NodeId

_MAX_LISTED = 20
SUSPECT_PDR = 0.02
"""If a site's best PDR is below this, its values were probably divided by 100 once too often."""


def explain_unreachable(
    network: Network, dead_links: Iterable[tuple[NodeId, NodeId]] = (), estimate: str = ""
) -> list[str]:
    """Return one message per cause, listing the motes that it makes unreachable.

    `dead_links` are the links that a survey lists with a PDR of 0, which `network` therefore omits.
    `estimate` describes how the PDRs were derived, if they were not measured.
    """
    isolated = {network.index[mote] for mote in network.unreachable}
    if not isolated:
        return []
    links = network.links
    triples = zip(links.sender.tolist(), links.receiver.tolist(), links.pdr.tolist(), strict=True)
    linked: set[int] = set()
    crossing: defaultdict[int, defaultdict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for sender, receiver, pdr in triples:
        linked |= {sender, receiver}
        if (sender in isolated) != (receiver in isolated):
            mote, peer = (sender, receiver) if sender in isolated else (receiver, sender)
            crossing[mote][peer].append(pdr)
    pairs = [(network.index[a], network.index[b]) for a, b in dead_links]
    severed = {a if a in isolated else b for a, b in pairs if (a in isolated) != (b in isolated)}
    severed |= {end for pair in pairs for end in pair} - linked
    advice = f"; {estimate}" * bool(estimate)
    by_cause: defaultdict[str, list[NodeId]] = defaultdict(list)
    for index in sorted(isolated):
        if any(len(pdrs) == 2 for pdrs in crossing[index].values()):
            cause = f"the forward PDR times the reverse PDR is below {network.min_link_quality:g}{advice}"
        elif index in severed:
            cause = f"its listed links have a PDR of 0{' in one direction' * bool(crossing[index])}{advice}"
        elif crossing[index]:
            cause = "its link has no reverse, which the acknowledgement needs"
        else:
            cause = "it has links only to other unreachable motes" if index in linked else "it has no link"
        by_cause[cause].append(network.nodes[index].id)
    return [
        f"unreachable from the base: {format_list(ids, _MAX_LISTED)} ({'for each, ' * (len(ids) > 1)}{cause})"
        for cause, ids in by_cause.items()
    ]


def explain_no_motes(
    network: Network, dead_links: Iterable[tuple[NodeId, NodeId]] = (), estimate: str = ""
) -> str | None:
    """Return why no mote reaches a base, or None if one does. Arguments are as for `explain_unreachable`."""
    if network.motes:
        return None
    if not network.unreachable:
        return "there is no mote besides the base"
    causes = [f"no mote can reach the base {format_list(network.bases)}"]
    links = network.links
    if len(links.pdr) and (best := links.pdr.max()) ** 2 < network.min_link_quality:
        i = links.pdr.argmax()
        sender, receiver = (format_value(network.nodes[end[i]].id) for end in (links.sender, links.receiver))
        hint = ", so the values may be 100 times too small" if best < SUSPECT_PDR else ""
        causes.append(f"the best link delivers {best:.3g} (from {sender} to {receiver}){hint}")
    return "; ".join(causes + explain_unreachable(network, dead_links, estimate))


def require_motes(network: Network, source: str) -> None:
    """Raise InputError if no mote reaches a base, because the lifetime would then be infinite."""
    if cause := explain_no_motes(network):
        raise InputError(f"{source}: {cause}")
