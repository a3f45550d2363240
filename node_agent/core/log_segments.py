"""The reading log's part in flash: a ring of files, to which records are only appended.

A segment is its format, then length-prefixed records. littlefs commits an append atomically. A segment's name
is a time in seconds, before which all the rounds of the earlier segments began. An empty file beside the
segments records that the log has overflowed.
"""

from node_agent.settings import LOG_DIRECTORY
from protocol import config, overlay
from protocol.wire import FormatError, Reader

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Iterator

    from node_agent.board import Storage

_FORMAT = b"\1"
_OVERFLOW_FILE = "overflow"
_BLOCK_BYTES = 384  # Of one read, unless a record is longer.
_MAX_RECORD_BYTES = 5376  # Above a full run plus the largest value. A longer record is corrupt.


@overlay("segments")
def _get_path(name: int | str) -> str:
    return LOG_DIRECTORY + "/" + str(name)


@overlay("segments")
def list_segments(storage: "Storage") -> list[int]:
    return sorted([int(name) for name in storage.list_files(LOG_DIRECTORY) if name.isdigit()])


@overlay("compaction")
def append_records(storage: "Storage", records: bytes, bound_s: int) -> bool:
    """Append `records`, whose rounds began before `bound_s`. Return False if the write failed.

    In a full log, a new segment replaces the oldest.
    """
    segments, is_full = list_segments(storage), False
    size = storage.get_size(_get_path(segments[-1])) if segments else 0
    if not segments or size + len(records) > config.LOG_SEGMENT_BYTES:
        if len(segments) >= config.MIN_LOG_SEGMENTS:
            is_low = storage.get_free_bytes() < config.LOG_RESERVED_BYTES
            is_full = is_low or len(segments) >= config.LOG_SEGMENTS
        segments.append(max([bound_s] + [segment + 1 for segment in segments[-1:]]))
        size = 0
    path, data = _get_path(segments[-1]), records if size else _FORMAT + records
    while is_full or not storage.append(path, data):
        storage.append(_get_path(_OVERFLOW_FILE), b"")
        if len(segments) == 1:  # The file system is full of other files, or has failed.
            return False
        storage.remove(_get_path(segments.pop(0)))
        is_full = False
    return True


@overlay("backfill")
def get_dropped_until_s(storage: "Storage", bound_s: int) -> int:
    """Return a time before which rounds may have been dropped, or 0. All rounds began before `bound_s`."""
    if _OVERFLOW_FILE not in storage.list_files(LOG_DIRECTORY):
        return 0
    segments = list_segments(storage)
    return segments[0] if segments[1:] else bound_s


@overlay("compaction")
def remove_segments(storage: "Storage", watermark_s: int, bound_s: int) -> None:
    """Remove the segments whose rounds began before `watermark_s`. All rounds began before `bound_s`."""
    segments = list_segments(storage)
    for segment, end_s in zip(segments, segments[1:] + [bound_s]):
        if end_s <= watermark_s:
            storage.remove(_get_path(segment))
    if bound_s <= watermark_s:
        storage.remove(_get_path(_OVERFLOW_FILE))


@overlay("segments")
def iter_records(storage: "Storage", from_s: int, cursor: list[int]) -> "Iterator[bytes]":
    """Yield the records that may hold rounds from `from_s` on.

    Reading starts at `cursor`, a segment and an offset, which is kept at the record that was last yielded.
    """
    segments = list_segments(storage)
    for segment, end_s in zip(segments, segments[1:] + [from_s + 1]):
        path = _get_path(segment)
        if segment < cursor[0] or end_s <= from_s or storage.read_block(path, 0, 1) != _FORMAT:
            continue
        offset, size = cursor[1] if segment == cursor[0] else 1, _BLOCK_BYTES
        while size <= _MAX_RECORD_BYTES:
            reader, start = Reader(storage.read_block(path, offset, size)), 0
            try:
                while True:
                    record = reader.read_blob()
                    cursor[:], start = [segment, offset + start], reader.position
                    yield record
            except FormatError:  # The block ends, perhaps within a record.
                if len(reader.data) < size:
                    break
                offset, size = offset + start, _BLOCK_BYTES if start else size + _BLOCK_BYTES // 2
