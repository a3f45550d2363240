"""Issue the receipts that `protocol.receipt` reads."""

from collections.abc import Mapping, Set
from itertools import starmap

from controller.control import tuning
from controller.control.backfill.hole_tracker import HoleTracker
from controller.control.context import ControlContext
from controller.control.results.collector import ResultCollector
from protocol.receipt import TIME_BYTES
from protocol.wire import encode_blob, encode_varints


class ReceiptIssuer:
    """Keeps the receipt of each gateway connection current."""

    def __init__(self, context: ControlContext, collector: ResultCollector, tracker: HoleTracker) -> None:
        self._context, self._collector, self._tracker = context, collector, tracker
        self._issue_s = 0

    def issue_receipt(self) -> None:
        """The receipt leaves in frames, and so only after the effects that it reflects have been stored."""
        context = self._context
        if self._issue_s == context.now // 1000:
            return
        self._issue_s, watermarks, receipt = context.now // 1000, self._collector.get_watermarks(), b""
        if watermarks is not None and context.clock.synchronised and not self._is_step_pending():
            excepted: set[int] = set()
            for history in self._tracker.histories:
                job = history.job
                excepted.update(series.address for series in (*history.holes, *history.unstepped))
                if history.presumed:
                    presumed_ms = min(history.presumed.values()) * job.period_ms
                    watermarks[job.tag] = min(presumed_ms, watermarks.get(job.tag, presumed_ms))
            receipt = encode_receipt(context.now, watermarks, excepted, context.topology.motes.keys())
        for connection in context.connections.by_name.values():
            connection.link.set_receipt(receipt)

    def _is_step_pending(self) -> bool:
        """Return whether a watermark would cover rounds that were sampled by a clock that had not stepped."""
        return any(starmap(self._tracker.follows_step, self._collector.iter_open_rounds()))


def encode_receipt(now: int, watermarks: Mapping[int, int], excepted: Set[int], addresses: Set[int]) -> bytes:
    """`watermarks` has by job tag the time in ms from which rounds are still needed from every mote."""
    issue_s = now // 1000
    lags = sorted((max(0, issue_s - time_ms // 1000), tag) for tag, time_ms in watermarks.items())
    default = lags[max(0, len(lags) - 1 - tuning.MAX_RECEIPT_JOBS)][0] if lags else 0
    fields = [field for lag, tag in lags if lag > default for field in (tag, lag)]
    bitmap = _build_filter(excepted, addresses, issue_s) if excepted else b""
    return issue_s.to_bytes(TIME_BYTES, "big") + encode_blob(bitmap) + encode_varints(default, *fields)


def _build_filter(excepted: Set[int], addresses: Set[int], issue_s: int) -> bytes:
    """Return the shortest exact filter. If none fits, vary the length, so that no false positive lasts."""
    lengths, others = range(1, tuning.MAX_RECEIPT_FILTER_BYTES + 1), addresses - excepted
    for length in (*lengths, lengths[-1 - hash((issue_s,)) % (len(lengths) // 2)]):
        bits = {address % (8 * length) for address in excepted}
        if bits.isdisjoint(address % (8 * length) for address in others):
            break
    return sum(1 << bit for bit in bits).to_bytes(length, "little")
