"""The outputs that only this mote can produce, retained until the controller's receipt covers them.

The log is in RAM, and in RTC memory during a deep sleep. It is written to flash only when it outgrows that,
or when receipts are overdue. It consists of runs, each a `protocol.series` of one channel. In flash a run is:

    tag | channel | the job's first round | period in ms | stride | first round | end round | series
"""

from node_agent.core import log_segments
from node_agent.settings import LOG_DIRECTORY
from protocol import config, overlay, series, sources
from protocol.clock import NEVER
from protocol.packets import MAX_HOPS
from protocol.receipt import DEFAULT_TAG, decode_watermarks, get_issue_ms, is_excepted
from protocol.wire import FormatError, Reader, encode_blob, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterator

    from node_agent.board import Storage
    from node_agent.core.table_store import TableStore
    from protocol.clock import Clock
    from protocol.packets import PartialResult
    from protocol.table import JobRow

# A run in RAM is the three items of `series.append_value`, and then these.
_KEY = 3  # The fields that precede the first round in flash.
_FIRST = 4
_END = 5
_RUN_OVERHEAD_BYTES = 40
_MAX_RUN_BYTES = 400  # Each append copies its run, and a fragmented heap has few larger gaps.


@overlay("log")
def _decode_key(reader: Reader) -> list[int]:
    return [reader.read_varint() for _ in range(5)]


@overlay("log")
def _encode_run(run: "list[Any]") -> bytes:
    record: bytes = run[_KEY] + encode_varints(run[_FIRST], run[_END]) + run[0]
    return record


class ReadingLog:
    """Appends outputs, discards those that are acknowledged, and reads the others back."""

    RETAINED = "_runs size _receipt _check_bytes _overdue_ms _flush_ms _bound_s"

    @overlay("parser")
    def __init__(self, storage: "Storage", clock: "Clock", tables: "TableStore", address: int) -> None:
        self.size = 0  # Of the runs in RAM.
        self._storage, self._clock, self._tables, self._address = storage, clock, tables, address
        self._runs: list[list[Any]] = []
        self._receipt = b""  # The newest that does not except this mote.
        self._check_bytes = 0  # The size at which the receipt is next applied.
        self._overdue_ms = self._flush_ms = NEVER  # Local times.
        self._bound_s = 0  # All rounds in flash began before this; 0 if there are none.

    def append_output(self, job: "JobRow", round: int, output: "PartialResult") -> None:
        assert self._tables.current
        period_ms = job.period * self._tables.current.superframe.slotframe_ms
        key = encode_varints(job.tag, output.channel, job.first_round, period_ms, job.stride)
        if self._flush_ms == NEVER or not (self._runs or self._bound_s):
            self._set_deadline(0)
        for run in self._runs:
            if run[_END] == round and run[_KEY] == key and len(run[0]) < _MAX_RUN_BYTES:
                break
        else:
            run = [b"", b"", 0, key, round, round]
            self._runs.append(run)
            self.size += _RUN_OVERHEAD_BYTES
        self.size -= len(run[0])
        series.append_value(run, sources.encode(output.sources, self._address) + output.operand)
        self.size += len(run[0])
        run[_END] += job.stride

    def on_receipt(self, receipt: bytes) -> None:
        if receipt > self._receipt and not is_excepted(receipt, self._address):
            self._receipt = receipt
            self._set_deadline(self._clock.now - get_issue_ms(receipt))

    @overlay("clock")
    def on_clock_step(self) -> None:
        """This includes the setting of the clock after a cold boot."""
        self._receipt = b""
        if self._storage.list_files(LOG_DIRECTORY):
            self._bound_s = max(self._bound_s, self._clock.now // 1000 + config.LOG_MARGIN_S)

    def poll(self) -> None:
        """Call it between slots, since the mote hears nothing while it writes."""
        if self.size > self._check_bytes or (self._runs and self._clock.local >= self._flush_ms):
            self.compact(0 if self._clock.local >= self._flush_ms else config.LOG_RAM_BYTES)

    @overlay("compaction")
    def compact(self, max_bytes: int) -> None:
        """Discard what the receipt covers. If more than `max_bytes` remain in RAM, move all to flash.

        If that fails and `max_bytes` is 0, what fits RAM stays there, since it may be an unsent batch.
        """
        local, bound_s = self._clock.local, self._clock.now // 1000 + config.LOG_MARGIN_S
        try:
            watermarks = decode_watermarks(self._receipt)
        except FormatError:  # There is no receipt yet.
            watermarks = {DEFAULT_TAG: 0}
        self._discard_acknowledged(watermarks)
        watermark_s = min(watermarks.values()) // 1000
        if self._bound_s and (self._bound_s <= watermark_s or self.size > max_bytes):
            log_segments.remove_segments(self._storage, watermark_s, self._bound_s)
            if self._bound_s <= watermark_s:
                self._bound_s = 0
        if self.size > max_bytes:
            records = b"".join([encode_blob(_encode_run(run)) for run in self._runs])
            self._bound_s = max(bound_s, self._bound_s)
            is_written = log_segments.append_records(self._storage, records, bound_s)
            if is_written or self.size > (max_bytes or config.LOG_RAM_BYTES):
                self._runs, self.size = [], 0
        if local >= self._flush_ms:
            interval_ms = (local - self._overdue_ms) // config.LOG_FLUSH_DIVISOR
            self._flush_ms = local + min(max(interval_ms, config.MIN_LOG_FLUSH_MS), config.MAX_LOG_FLUSH_MS)
        self._check_bytes = min(self.size + config.LOG_CHECK_BYTES, config.LOG_RAM_BYTES)

    @overlay("backfill")
    def get_dropped_until_s(self) -> int:
        """Return a time before which unacknowledged rounds may have been dropped, or 0."""
        return self._bound_s and log_segments.get_dropped_until_s(self._storage, self._bound_s)

    @overlay("log")
    def iter_values(
        self, tag: int, channel: int, job_first_round: int, round: int, period_ms: int, cursor: list[int]
    ) -> "Iterator[tuple[int, bytes]]":
        """Yield the rounds and values of a channel in ascending order, from `round` on.

        `cursor` is that of `log_segments.iter_records`. A clock step renumbers the rounds, and changes the
        job's first round by as much. So a run with another one than `job_first_round` is ignored.
        """
        groups: list[Any] = [map(_encode_run, self._runs)]
        from_s, prefix = round * period_ms // 1000, encode_varints(tag, channel)
        last_round = self._clock.now // period_ms + 1  # Later ones are from before a step back.
        if round > last_round:  # No bound in flash applies to them.
            from_s, last_round = 0, NEVER
        if self._bound_s > from_s:
            groups.insert(0, log_segments.iter_records(self._storage, from_s, cursor))
        for records in groups:
            for record in records:
                if not record.startswith(prefix):
                    continue
                try:
                    reader = Reader(record)
                    key, number, end = _decode_key(reader), reader.read_varint(), reader.read_varint()
                    if key[2] == job_first_round and end > round and number <= last_round:
                        for value in series.iter_values(reader.read_remaining()):
                            if number >= round:
                                round = number + 1
                                yield number, value
                            number += key[4]
                except FormatError:
                    pass  # The controller reports the rounds of a corrupt record as a gap.

    def _set_deadline(self, receipt_age_ms: int) -> None:
        """Write to flash unless a newer receipt arrives in the time that one takes to get here."""
        if table := self._tables.current:
            superframe = table.superframe
            interval_ms = max(superframe.get_uplink_ms(), superframe.get_slot_interval_ms())
            timeout_ms = ((table.row.max_depth or MAX_HOPS) + config.RECEIPT_SLOTFRAMES) * interval_ms
            deadline_ms = self._clock.local + max(timeout_ms, config.MIN_LOG_FLUSH_MS) - receipt_age_ms
            self._overdue_ms = self._flush_ms = deadline_ms

    @overlay("compaction")
    def _discard_acknowledged(self, watermarks: dict[int, int]) -> None:
        runs, self._runs, self.size = self._runs, [], 0
        for run in runs:
            tag, _, _, period_ms, stride = _decode_key(Reader(run[_KEY]))
            needed = -(-watermarks.get(tag, watermarks[DEFAULT_TAG]) // period_ms)
            if run[_END] - stride < needed:
                continue
            if run[_FIRST] < needed:
                values, run[:3] = series.iter_values(run[0]), [b"", b"", 0]
                for value in values:
                    if run[_FIRST] < needed:
                        run[_FIRST] += stride
                    else:
                        series.append_value(run, value)
            self._runs.append(run)
            self.size += _RUN_OVERHEAD_BYTES + len(run[0])
