"""Parsing of date, time and time zone formats."""

import re
from datetime import UTC, datetime

import pytest

from controller.errors import InputError
from controller.files.timestamps.parser import TimestampParser, get_time_zone

TIMESTAMP = datetime(2024, 1, 31, 15, 4, 30, tzinfo=UTC).timestamp()


def parse_times(*cells, **options):
    parser = TimestampParser(lambda: cells, **options)
    return [parser.parse_seconds(cell) for cell in cells]


def get_offsets(*cells, **options):
    times = parse_times(*cells, **options)
    return [time - times[0] for time in times[1:]]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T15:04:30Z",
        "2024-01-31T15:04:30.000000000Z",
        "2024-01-31 15:04:30",
        "2024-01-31 15:04:30 UTC",
        "2024-01-31 16:04:30 CET",
        "2024-01-31 10:04:30 EST",
        "2024-01-31 20:34:30 +0530",
        "2024-01-31T07:04:30-08:00",
        "2024-01-31 16:04:30 +0100 CET",
        "2024-01-31 16:04:30 GMT+1",
        "2024-01-31 12:04:30 UTC-03:00",
        "2024-01-31T16:04:30+01:00[Europe/Berlin]",
        "2024-01-31 16:04:30 Europe/Berlin",
        "2024/01/31 15:04:30",
        "2024.01.31-15.04.30",
        "20240131T150430Z",
        "20240131150430",
        "31.01.2024 15:04:30",
        "31.1.24, 15:04:30,0",
        "31/01/2024 15:04:30",
        "1/31/2024 3:04:30 PM",
        "1/31/24, 3:04:30\u202fp.m.",
        "31-Jan-2024 15:04:30",
        "January 31, 2024 at 03:04:30PM",
        "Wed, 31 Jan 2024 15:04:30 GMT",
        "Wed Jan 31 16:04:30 CET 2024",
        "Wed Jan 31 2024 16:04:30 GMT+0100 (Central European Standard Time)",
        "31/Jan/2024:15:04:30 +0000",
        "15:04:30 31.01.2024",
        "31.01.2024 15.04.30",
        "31.1.2024 klo 15.04.30",
        "31.01.24 17.04.30 +02:00",
        "31 Jan 2024 15.04.30",
        "31-01-2024_15-04-30",
        "31/01/2024 150430",
        "mercredi 31/01/2024 à 15h04m30s",
        "Mi., 31.01.2024 um 16:04:30 Uhr MEZ",
        "31/01/2024 3:04:30 p.\xa0m.",
        "31/01/2024 下午 3:04:30",
        "2024. 1. 31. 오후 3:04:30",
        "31/01/2024 15:04:30:000",
        "16:04:30 31.01.2024 CET",
        "1/31/2024 3:04:30 PM Greenwich Mean Time",
        "1706713470",
        "1706713470000",
        "1706713470000000",
        "1706713470000000000",
        "1.70671347E+12",
        "45322.628125",
        "45322 15:04:30",
        "1,706,713,470",
    ],
)
def test_formats_parse_to_same_timestamp(cell):
    assert parse_times(cell) == [pytest.approx(TIMESTAMP, abs=1e-3)]


def test_date_order_is_inferred_or_set_by_option():
    day = 86_400
    assert get_offsets("01/02/2024", "13/02/2024") == [12 * day]
    assert get_offsets("01/02/2024", "01/13/2024") == [11 * day]
    assert get_offsets("01.02.2024", "02.02.2024") == [day]
    assert get_offsets("01/02/2024 10:00", "01/02/2024 10:01") == [60]
    assert get_offsets("01/02/2024", "02/02/2024", date_order="mdy") == [31 * day]
    with pytest.raises(ValueError, match="add --date-order dmy or mdy"):
        parse_times("01/02/2024", "02/02/2024")


def test_dst_and_midnight_preserve_intervals():
    autumn = [f"2024-10-27 {clock}" for clock in ("01:50", "02:20", "02:50", "02:20", "02:50", "03:20")]
    berlin = get_time_zone("Europe/Berlin")
    assert get_offsets(*autumn, zone=berlin) == [1800, 3600, 5400, 7200, 9000]
    assert get_offsets(*(f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)), zone=berlin) == [
        3600,
        7200,
        10_800,
    ]
    assert get_offsets("2024-10-27 02:50 CEST", "2024-10-27 02:20 CET") == [1800]
    assert get_offsets("11:59 PM", "12:01 AM", "12:01 PM") == [120, 120 + 12 * 3600]


@pytest.mark.parametrize(
    ("clock", "minutes"),
    [("13h01", 781), ("13 h 01", 781), ("13h", 780), ("13.01", 781), ("1 PM", 780), ("12 a. m.", 0)],
)
def test_short_time_of_day_is_parsed(clock, minutes):
    assert get_offsets("3/15/2024", f"3/15/2024 {clock}") == [60 * minutes]


def test_zone_option_resolves_abbreviations():
    cells = "2024-03-15 13:00 UTC", "2024-03-15 21:00 CST"
    assert get_offsets(*cells, zone=get_time_zone("Asia/Shanghai")) == [0]
    assert get_offsets(*cells, zone=get_time_zone("Europe/Berlin")) == get_offsets(*cells) == [14 * 3600]


def test_numeric_times_use_heading_unit():
    assert get_offsets("0", "30.5") == [30.5]
    assert get_offsets("2000000000", "2000030000", unit="ms") == [30]
    assert get_offsets("1706713470000", "1706713500000", unit="ms") == [30]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["noon"], "'noon' is not a time"),
        (["2024-02-30 10:00"], "is not a time"),
        (["2024-01-31 25:00"], "is not a time"),
        (["March 10:00"], "is not a time"),
        (["15/03/2024 banana0"], "is not a time"),
        (["15/03/2024 NOON"], "is not a time"),
        (["15/03/2024 7"], "is not a time"),
        (["15/03/2024 1:00 evening"], "is not a time"),
        (["15/03/2024 25.00"], "is not a time"),
        (["31/31/2024"], "is not a date"),
        (["2024-01-31 10:00Z", "2024-01-31 11:00"], "name the zone with --timezone"),
        (["2024-01-31 10:00 IST", "2024-01-31 11:00 IDT"], "name the zone with --timezone"),
        (["2024-01-31 10:00", "1706713470"], "use one format"),
    ],
)
def test_invalid_timestamp_raises_value_error(cells, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse_times(*cells)


@pytest.mark.parametrize("name", ["Berlin", "../x", "Europe"])
def test_unknown_zone_raises_input_error(name):
    with pytest.raises(InputError, match="unknown time zone"):
        get_time_zone(name)


@pytest.mark.parametrize(
    ("cell", "minutes"),
    [
        ("Mar-15-24", 0),
        ("Mar.15.24", 0),
        ("Mar-15-24 13.01", 781),
        ("15-MAR-24 01.01.00.000000 PM", 781),
        ("15/03/2024 13:01hs", 781),
        ("15/03/2024 13:01 local", 781),
        ("2024-03-15 13:01 local", 781),
        ("15.03.2024 \u0433., 13:01:00 ч.", 781),
    ],
)
def test_words_around_date_do_not_affect_time_of_day(cell, minutes):
    assert get_offsets("2024-03-15", cell) == [60 * minutes]
