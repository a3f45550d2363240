"""Link estimation from surveys, traffic counters and reports of broken links."""

import math
from collections import Counter
from collections.abc import Iterable

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.membership.failure_detector import FailureDetector
from controller.control.model import events
from controller.control.model.mote import Mote
from controller.control.model.topology import AddressPair, sort_pair
from controller.control.plans.plan_request import get_used_links
from protocol.config import PACKET_LIFETIME_ROUNDS
from protocol.messages import Report, SurveyResult


class LinkEstimator:
    """Updates the topology's links from the motes' measurements."""

    def __init__(self, context: ControlContext, detector: FailureDetector) -> None:
        self._context, self._topology, self._bus = context, context.topology, context.bus
        self._detector = detector
        self._failures: Counter[AddressPair] = Counter()
        self._bus.subscribe(events.MoteForgotten, self._on_forgotten)

    def on_report(self, mote: Mote, report: Report, time_ms: int) -> None:
        topology, address, parent = self._topology, mote.address, mote.attachment.preferred_parent
        now, surveyed = self._context.now, not self._context.settings.known_network
        if parent is not None and surveyed and topology.confirm_link(address, parent):
            self._bus.publish(events.TopologyChanged())
        for peer, frames, acks in _iter_triples(report.traffic):
            if peer in topology.motes and topology.update_link_estimate(address, peer, frames, acks, now):
                reason = f"the link between {mote.node.id} and {topology.motes[peer].node.id} has changed"
                self._bus.publish(events.ReplanSuggested(reason))
        for peer in report.broken_links:
            if peer in topology.motes:
                self._on_broken_link(mote, topology.motes[peer], time_ms)

    def on_survey_result(self, mote: Mote, survey: SurveyResult) -> None:
        topology, address, plan = self._topology, mote.address, self._context.plan
        neighbours = topology.get_neighbours(address)
        previous = {peer for peer in neighbours if topology.get_link_quality(address, peer)}
        current = {*survey.beacons[::3], *survey.probes[::3]}
        for sender, received, sent in _iter_triples(survey.beacons):
            topology.set_link_pdr(sender, address, _estimate_pdr(received, sent))
        for peer, received, sent in _iter_triples(survey.probes):
            for link in ((address, peer), (peer, address)):
                topology.set_link_pdr(*link, math.sqrt(_estimate_pdr(received, sent)))
        for node in filter(None, map(topology.motes.get, (address, *current))):
            parent = node.attachment.preferred_parent
            if parent is not None and address in (node.address, parent):
                topology.confirm_link(node.address, parent)
        if survey.fresh and plan and address in plan.tables:
            lost = previous - current - {mote.attachment.preferred_parent}
            # A beacon may be lost, so unheard neighbours are removed only if the mote was moved.
            if current - previous and 2 * len(lost) >= len(previous):
                topology.remove_links(address, lost)
                self._bus.publish(events.ReplanRequired(f"mote {mote.node.id} has other neighbours now"))
        self._bus.publish(events.TopologyChanged())
        self._bus.publish(events.ReplanSuggested("links were measured again"))

    def _on_broken_link(self, mote: Mote, peer: Mote, time_ms: int) -> None:
        """Handle a report that `mote` cannot reach `peer`. If `peer` is healthy, the link has failed."""
        topology, plan, link = self._topology, self._context.plan, sort_pair(mote.address, peer.address)
        if not (peer.alive and plan) or peer.flaps.damped:
            return
        if peer.flaps.times_ms and time_ms < peer.flaps.times_ms[-1] + plan.superframe.packet_lifetime_ms:
            return  # The peer was off, and has returned.
        max_silence_ms = PACKET_LIFETIME_ROUNDS // 2 * plan.superframe.get_uplink_ms()
        if not peer.gateway and peer.liveness.last_heard_ms < time_ms - max_silence_ms:
            self._detector.suspect_mote(peer, time_ms, ping=True)
            if peer.address in plan.sources:
                return
        # Also override a link that the plan no longer uses, or the next plan would select it again.
        if not topology.has_link_failed(*link):
            self._failures[link] += 1
            ttl_factor = min(2 ** (self._failures[link] - 1), tuning.MAX_OVERRIDE_TTL_FACTOR)
            topology.override_link_quality(*link, 0.0, time_ms, ttl_factor)
            fault = "has failed" if self._failures[link] == 1 else "keeps failing, and is held down"
            reason = f"the link between {mote.node.id} and {peer.node.id} {fault}"
            self._bus.publish(events.Notification("link", reason, peer.node.id))
            if link in get_used_links(plan.deployment):
                self._bus.publish(events.ReplanSuggested(reason, urgent=True))

    def _on_forgotten(self, event: events.MoteForgotten) -> None:
        for link in [link for link in self._failures if event.mote.address in link]:
            del self._failures[link]


def _estimate_pdr(received: int, sent: int) -> float:
    """Return `received / sent`, capped below 1: no finite survey proves a link perfect."""
    return min(received / sent, sent / (sent + 0.5))


def _iter_triples(numbers: Iterable[int]) -> Iterable[tuple[int, int, int]]:
    iterator = iter(numbers)
    return zip(iterator, iterator, iterator, strict=True)
