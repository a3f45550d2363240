"""The reading log's files, on the emulator's storage."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from hil.emulator.peripherals import Storage
from node_agent.core import log_segments
from node_agent.core.reading_log import ReadingLog
from protocol import config
from protocol.wire import encode_blob
from testing.paths import RELEASED


@pytest.fixture
def storage():
    return Storage(Mock())


def append_record(storage, record, bound_s):
    return log_segments.append_records(storage, encode_blob(record), bound_s)


def fill_segments(storage, bounds_s):
    """Give each bound a segment with one record, which starts with that bound."""
    for bound_s in bounds_s:
        assert append_record(storage, (b"%d" % bound_s).ljust(5000), bound_s)
        path = f"log/{log_segments.list_segments(storage)[-1]}"
        storage.files[path] = storage.files[path].ljust(config.LOG_SEGMENT_BYTES, b"\0")


def list_bounds(storage, from_s=0):
    return [int(record) for record in log_segments.iter_records(storage, from_s, [0, 0]) if record]


def test_sample_of_format_1_is_read(storage):
    """It has two runs of channel 0 of job 300, with one of channel 1 between them."""
    storage.files["log/1767229200"] = (RELEASED / "log_segment_1.bin").read_bytes()
    log = ReadingLog(storage, SimpleNamespace(now=1_767_230_000_000), None, 2)
    log.on_clock_step()
    assert list(log.iter_values(300, 0, 5_890_752, 5_890_753, 300_000, [0, 0])) == [
        (5_890_753, b"\0\x20\1\1\x0c"),
        (5_890_754, b"\0\x20\1\1\x0c"),
        (5_890_758, b"\0\x20\1\1\x0e"),
    ]
    assert list(log.iter_values(300, 1, 5_890_752, 0, 300_000, [0, 0])) == [
        (5_890_753, b"\0\x20\1\1"),
        (5_890_755, b"\0\x20\1\1"),
    ]


def test_records_of_any_size_are_read_from_every_cursor(storage):
    records = [bytes([size % 251]) * size for size in (1, 127, 128, 378, 511, 512, 513, 2000, 5000) * 3]
    for record in records:
        append_record(storage, record, 100)
    assert sorted(storage.files) == ["log/100", "log/101"]
    cursor = [0, 0]
    for index, _ in enumerate(log_segments.iter_records(storage, 0, cursor)):
        assert list(log_segments.iter_records(storage, 0, cursor[:])) == records[index:]
    assert index == len(records) - 1


def test_segment_is_skipped_and_removed_once_its_successor_bounds_it(storage):
    fill_segments(storage, (90, 100, 110))
    assert [list_bounds(storage, from_s)[0] for from_s in (99, 100, 109, 110, 999)] == [
        90,
        100,
        100,
        110,
        110,
    ]
    for watermark_s, expected in ((99, [90, 100, 110]), (100, [100, 110]), (119, [110]), (120, [])):
        log_segments.remove_segments(storage, watermark_s, 120)
        assert list_bounds(storage) == expected


def test_order_is_kept_after_the_clock_steps_back(storage):
    fill_segments(storage, (100, 50, 60))
    assert list_bounds(storage) == [100, 50, 60]


def test_full_log_drops_its_oldest_segment_and_records_that(storage):
    fill_segments(storage, range(1, 33))
    assert log_segments.get_dropped_until_s(storage, 40) == 0
    fill_segments(storage, (33, 34))
    assert list_bounds(storage) == list(range(3, 35))
    assert log_segments.get_dropped_until_s(storage, 40) == 3
    log_segments.remove_segments(storage, 40, 40)
    assert storage.files == {}


def test_log_stops_growing_but_does_not_shrink_while_an_update_takes_the_reserve(storage):
    fill_segments(storage, range(1, 6))
    storage.get_free_bytes = lambda: 100_000
    fill_segments(storage, (6, 7))
    assert list_bounds(storage) == [3, 4, 5, 6, 7]


def test_later_format_and_corrupt_length_hide_no_other_segment(storage):
    fill_segments(storage, (1, 2, 3))
    storage.files["log/1"] = b"\2" + storage.files["log/1"][1:]
    storage.files["log/2"] = b"\1\xff\x70" + storage.files["log/2"][3:]
    assert list_bounds(storage) == [3]
