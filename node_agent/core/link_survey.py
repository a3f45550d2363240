"""Measures the PDR of the links to the neighbours. Times are local.

Awake motes count each other's numbered beacons, so each direction is measured by its receiver. A sleeping
neighbour is polled a few times after its beacon, which keeps it awake for a third of a second.
"""

from node_agent.core.mac import Exchange
from protocol import config, frames, link, overlay
from protocol.clock import NEVER
from protocol.messages import SurveyResult
from protocol.packets import MAX_HOPS
from protocol.superframe import compute_survey_gap_ms
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable, Sequence

    from node_agent.board import Storage
    from node_agent.core.beacons import BeaconSender
    from node_agent.core.mac import Mac
    from protocol.clock import Clock
    from protocol.messages import Beacon

_FILE = "links"
_FILE_FORMAT = b"\1"
_GATEWAY_BONUS = 256  # Ranks a gateway before any mote.


@overlay("survey")
class _Probe(Exchange):
    """One poll of a series."""

    def __init__(self, survey: "LinkSurvey", peer: int, sent: int, received: int) -> None:
        super().__init__(frames.POLL, peer, 1)
        self._survey, self._sent, self._received = survey, sent + 1, received

    def build_datagram(self) -> bytes:
        self.keep_awake = self._sent < config.PROBES
        return b""

    def on_end(self, status: int | None) -> None:
        self._survey.on_probe(self.peer, self._sent, self._received + (status == link.ACCEPTED))


@overlay("survey")
def _group_by_address(flat: "Sequence[int]") -> dict[int, list[int]]:
    return {flat[index]: list(flat[index : index + 3]) for index in range(0, len(flat), 3)}


class LinkSurvey:
    """Counts beacons and probes, then reports and stores the result."""

    @overlay("startup")
    def __init__(
        self,
        mac: "Mac",
        clock: "Clock",
        beacons: "BeaconSender",
        storage: "Storage",
        report: "Callable[[SurveyResult], None]",
    ) -> None:
        self._mac = mac
        self._clock = clock
        self._beacons = beacons
        self._storage = storage
        self._report = report
        self._counts: dict[int, int] = {}  # Packed: is a gateway, received, sent, last sequence number.
        self._probed: dict[int, int] = {}
        self._initiated = self._remaining = self._sent = self._sequence = 0
        self._fresh = False
        self._send_local_ms = self._report_local_ms = NEVER
        self._probe_until = 0

    def is_active(self) -> bool:
        return self._report_local_ms != NEVER or bool(self._probe_until)

    @overlay("survey")
    def load_result(self) -> SurveyResult | None:
        data = self._storage.read(_FILE) or b""
        try:
            return SurveyResult.decode(data[1:]) if data[:1] == _FILE_FORMAT else None
        except FormatError:
            return None

    @overlay("survey")
    def start(self, probing_ms: int) -> None:
        """Measure all links again. Sleeping neighbours are probed for `probing_ms`."""
        self._initiated, self._fresh = config.SURVEY_BEACONS, True
        self._probe_until = probing_ms and self._clock.local + probing_ms
        self._schedule_beacons(config.SURVEY_BEACONS)

    @overlay("survey")
    def probe_link(self, gateway: int) -> None:
        if not self.is_active():
            self._probe_until = self._clock.local + config.PROBING_ATTEMPTS * self._mac.get_attempt_ms()
            self._mac.start_exchange(_Probe(self, gateway, 0, 0))

    @overlay("survey")
    def estimate_etx(self, peer: int) -> int:
        """Estimate the link ETX of `peer` from its beacons so far, assuming a symmetric link."""
        counts = self._counts.get(peer, 0)
        received, sent = counts >> 16 & 255, counts >> 8 & 255
        return config.ETX_DIVISOR * (sent + 2) ** 2 // (received + 1) ** 2

    def on_beacon(self, sender: int, beacon: "Beacon") -> None:
        if self._probe_until and not beacon.awake and beacon.depth < MAX_HOPS and sender not in self._probed:
            self._probed[sender] = 0
            self._mac.start_exchange(_Probe(self, sender, 0, 0))
        if beacon.sequence and self._mac.is_awake():
            self._count_beacon(sender, beacon)

    @overlay("survey")
    def _count_beacon(self, sender: int, beacon: "Beacon") -> None:
        if beacon.remaining:
            self._schedule_beacons(min(beacon.remaining, config.SURVEY_BEACONS) + 1)
        has_space = sender in self._counts or len(self._counts) < config.MAX_SURVEYED
        if self._report_local_ms != NEVER and has_space:
            counts = self._counts.get(sender, 0)
            received, sent = counts >> 16 & 255, counts >> 8 & 255
            gap = (beacon.sequence - counts) % 256 if received else 1
            if 0 < gap < 256 - sent:
                counts = received + 1 << 16 | sent + gap << 8 | beacon.sequence & 255
                self._counts[sender] = (not beacon.depth) << 24 | counts
            self._schedule_report()

    @overlay("survey")
    def on_probe(self, peer: int, sent: int, received: int) -> None:
        if not received and sent >= config.MAX_UNANSWERED:
            self._probed.pop(peer, None)
        elif sent < config.PROBES:
            self._mac.start_exchange(_Probe(self, peer, sent, received))
        else:
            self._probed[peer] = received

    def poll(self) -> int:
        local = self._clock.local
        if local >= self._send_local_ms:
            self._send_beacon(local)
        if self._probe_until and local >= self._probe_until:
            self._probe_until = 0
            self._report_local_ms = min(self._report_local_ms, local)
        if local >= self._report_local_ms and not self._remaining:
            self._report_result()
        report_local_ms = NEVER if self._remaining else self._report_local_ms
        return min(self._send_local_ms, report_local_ms, self._probe_until or NEVER)

    @overlay("survey")
    def _get_gap_ms(self) -> int:
        return compute_survey_gap_ms(self._mac.airtime_ms, len(self._counts))

    @overlay("survey")
    def _schedule_beacons(self, count: int) -> None:
        if count > self._remaining:
            if not self._remaining:
                self._send_local_ms = self._clock.local + self._mac.randrange(self._get_gap_ms())
            self._remaining = count
            self._schedule_report()

    @overlay("survey")
    def _send_beacon(self, local: int) -> None:
        step = 1 + (len(self._counts) > config.DENSE_NEIGHBOURS)
        self._remaining, self._initiated = max(0, self._remaining - step), max(0, self._initiated - step)
        self._sent += 1
        self._sequence = self._sequence % 255 + 1
        self._beacons.send_beacon(self._sequence, self._initiated)
        gap_ms = self._get_gap_ms()
        self._send_local_ms = local + gap_ms // 2 + self._mac.randrange(gap_ms) if self._remaining else NEVER
        self._schedule_report()

    @overlay("survey")
    def _schedule_report(self) -> None:
        """Report after the neighbours have finished. The radio stays on until then."""
        gap_ms = self._get_gap_ms()
        delay_ms = config.SETTLE_GAPS * gap_ms + self._mac.randrange(4 * gap_ms)
        self._report_local_ms = self._clock.local + delay_ms
        self._mac.keep_awake_until(self._report_local_ms)

    @overlay("survey")
    def _report_result(self) -> None:
        self._report_local_ms = NEVER
        ranked = []
        for peer, counts in self._counts.items():
            received = counts >> 16 & 255
            sent = max(counts >> 8 & 255, min(self._sent, config.SURVEY_BEACONS))
            score = (counts >> 24) * _GATEWAY_BONUS + 255 * received // sent
            ranked.append((-score, self._mac.randrange(255), peer, received, sent))
        result = SurveyResult(fresh=self._fresh and not self._probe_until)
        best = sorted(ranked)[: config.MAX_REPORTED if self._beacons.depth else config.MAX_SURVEYED]
        result.beacons = [number for entry in best for number in entry[2:]]
        probed = [(peer, count, config.PROBES) for peer, count in sorted(self._probed.items()) if count]
        result.probes = [number for entry in probed for number in entry]
        self._report(result)
        if not self._probe_until:  # Otherwise these counts also go into the final result.
            self._store_result(result)
            self._counts, self._probed, self._fresh, self._sent = {}, {}, False, 0

    @overlay("survey")
    def _store_result(self, result: SurveyResult) -> None:
        """Store `result` in flash, for a controller that has lost its database."""
        old = SurveyResult() if self._fresh else self.load_result() or SurveyResult()
        merged = []
        for old_counts, new_counts in ((old.beacons, result.beacons), (old.probes, result.probes)):
            entries = _group_by_address(old_counts)
            entries.update(_group_by_address(new_counts))
            peers = sorted(entries)[: config.MAX_SURVEYED]
            merged.append([number for peer in peers for number in entries[peer]])
        self._storage.write(_FILE, _FILE_FORMAT + SurveyResult(beacons=merged[0], probes=merged[1]).encode())
