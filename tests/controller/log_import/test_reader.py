"""Timestamped logs in long and wide format, and per-mote counters."""

import random
import re

import pytest

from controller.errors import InputError
from controller.log_import import reader
from controller.log_import.reader import read_readings
from controller.network.reading import parse_network

SQL = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 60s"
NODES = [{"id": 1}, {"id": 2, "attributes": {"name": "Wine cellar"}}, {"id": "attic"}]
NETWORK = parse_network({"base": 1, "radio": "flat", "nodes": NODES})
T0, T1 = "2020-01-01T10:00:00Z", "2020-01-01T10:01:00Z"
NS0, NS1 = 1577872800 * 10**9, 1577872860 * 10**9
FLUX = "#group,false,false,true,true,false,false,true,true,true\n#default,_result,,,,,,,,\n"
FLUX += ",result,table,_start,_stop,_time,_value,_field,_measurement,{}\n"


def make_flux_csv(tag, *rows):
    return FLUX.format(tag) + "".join(f",,0,{T0},{T1},{row}\n" for row in rows) + "\n"


@pytest.fixture
def read_log(write_file):
    return lambda text, sql=SQL, **options: read_readings(write_file(text), NETWORK, sql=sql, **options)


def get_values(readings, sensor="temperature"):
    return [[readings.get_value(mote, sensor, i) for i in range(readings.rounds)] for mote in (2, "attic")]


@pytest.mark.parametrize(
    ("text", "series"),
    [
        (f"time,node,temperature\n{T1},attic,23\n{T1},2,21\n{T0},attic,22\n{T0},2,20", []),
        (f"id,ts,device,temperature\n1,{T0},2,20\n2,{T0},attic,22\n3,{T1},2,21\n4,{T1},attic,23", []),
        (
            f"time,room,temperature\n{T0},Wine cellar,20\n{T0},Attic,22\n{T1},Wine cellar,21\n{T1},Attic,23",
            [],
        ),
        (
            f"time,node,temperature\n{T0},a,20\n{T0},b,22\n{T1},a,21\n{T1},b,23\n{T1},c,9",
            ["a=2", "b=attic", "c=-"],
        ),
        (
            f"time,node,sensor,value\n{T0},2,temperature,20\n{T0},2,rh,50\n{T0},attic,temperature,22\n"
            f"{T1},2,temperature,21\n{T1},attic,Temperature,23\n{T1},attic,mode,eco",
            [],
        ),
        ("Date;Time;2;Attic\n31.12.2019;23:59:30;20,0;22,0\n01.01.2020;00:00:30;21,0;23,0", []),
        ("Date,1 May\nTime (min),node2_temperature,Attic Temperature (°C)\n5,20,22\n6,21,23", []),
        (
            "Date,Time,2.00E+00,attic\n2020-01-01T00:00:00,23:59:00,20,22\n2020-01-02T00:00:00,00:00:00,21,23",
            [],
        ),
        (
            f"temperature,time,tags,name\n20,{NS0},id=2,a\n22,{NS0},id=attic,a\n21,{NS1},id=2,a\n23,{NS1},id=attic,a",
            [],
        ),
        ("name,time,note,temperature\n2,0,x,20\nattic,0,x,22\n2,60,y,21\nattic,60,x,23", []),
        ("millis temperature_2 temperature_attic\n1000 20 22\n61000 21 23", []),
        ("time,2,attic\ns,°C,°C\n0,20,22\n60,21,23", []),
        (
            f"entity_id,state,last_changed\nsensor.wine_cellar_temperature,20,{T0}\n"
            f"sensor.wine_cellar_temperature,21,{T1}\nsensor.attic_temperature,22,{T0}\n"
            f"sensor.attic_temperature,23,{T1}\nsun.sun,below_horizon,{T0}\nclimate.attic_mode,heat,{T0}",
            [],
        ),
        (
            "created_at,entry_id,field1,field2,field3,latitude,longitude,elevation,status\n"
            "2020-01-01 10:00:00 UTC,7,20,,nan,,,,\n2020-01-01 10:00:16 UTC,8,,22,,,,,ok\n"
            "2020-01-01 10:01:01 UTC,9,21,,,,,,\n2020-01-01 10:01:17 UTC,10,,23,,,,,",
            ["field1=2:temperature", "field2=attic:temperature"],
        ),
        (
            make_flux_csv(
                "node", f"{T0},20,temperature,air,2", f"{T1},21,temperature,air,2", f"{T0},5,rh,air,2"
            )
            + make_flux_csv(
                "location", f"{T0},22,value,temperature,attic", f"{T1},23,value,temperature,attic"
            ),
            [],
        ),
        (
            make_flux_csv(
                "entity_id",
                f"{T0},20,value,°C,wine_cellar_temperature",
                f"{T0},22,value,°C,attic_temperature",
            )
            + make_flux_csv(
                "entity_id",
                f"{T1},21,value,°C,wine_cellar_temperature",
                f"{T1},23,value,°C,attic_temperature",
            ),
            [],
        ),
        (
            f",result,table,_time,_measurement,node,temperature\n,_result,0,{T0},air,2,20\n"
            f",_result,0,{T1},air,2,21\n,_result,1,{T0},air,attic,22\n,_result,1,{T1},air,attic,23",
            [],
        ),
        (
            f'name,tags,time,temperature\nair,"floor=1,room=Wine\\ cellar",{NS0},20\n'
            f'air,"floor=1,room=Wine\\ cellar",{NS1},21\n\nname,tags,time,node,value\n'
            f"temperature,,{NS0},attic,22\ntemperature,,{NS1},attic,23",
            [],
        ),
        (
            f"name,time,node,temperature\nair,{NS0},2,20\nair,{NS0},attic,22\nair,{NS1},2,21\nair,{NS1},attic,23",
            [],
        ),
        (f"name,time,value\n2,{T0},20\nattic,{T0},22\n2,{T1},21\nattic,{T1},23", []),
        ("seq,node,temperature\n7,2,20\n500,attic,22\n8,2,21\n501,attic,23", []),
        (
            "time,seq,node,temperature\n10:00,900,2,20\n10:00,900,attic,22\n10:01,0,2,21\n10:01,901,attic,23",
            [],
        ),
    ],
    ids=lambda value: re.sub(r"\W+", "_", str(value))[:30],
)
def test_log_formats_yield_same_rounds(read_log, text, series):
    assert get_values(read_log(text, series=series)) == [[20, 21], [22, 23]]


def test_mote_names_match_across_unicode_normal_forms(write_file):
    network = parse_network({"base": 1, "nodes": [{"id": 1}, {"id": "K\u00fcche"}, {"id": 3}]})
    readings = read_readings(write_file("time,Ku\u0308che light\n0,5"), network)
    assert readings.get_value("K\u00fcche", "light", 0) == 5


def test_file_name_identifies_mote(write_file):
    paths = [
        write_file("time,temperature\n1 Jan 2020 10:00,20\n1 Jan 2020 10:01,21", "wine-cellar.csv"),
        write_file("time;temperature\n2020-01-01 10:01;23,5", "attic.csv"),
    ]
    assert get_values(read_readings(paths, NETWORK, sql=SQL)) == [[20, 21], [None, 23.5]]


@pytest.mark.parametrize("offset_s", [3, 15, 30, 45, 54])
def test_jitter_preserves_rounds_and_missing_row_is_null(read_log, offset_s):
    jitter = random.Random(offset_s)
    rows = [
        f"{1_600_000_000 + 60 * i + start + jitter.uniform(-2, 2):.2f},{mote},{i}"
        for i in range(50)
        for mote, start in ((2, 0), ("attic", offset_s))
        if (i, mote) != (20, 2)
    ]
    cellar, attic = get_values(read_log("time,node,temperature\n" + "\n".join(rows)))
    assert (cellar, attic) == ([*range(20), None, *range(21, 50)], list(range(50)))


def test_downsampling_keeps_latest_value_and_upsampling_holds_it(read_log):
    fast = "".join(f"{i},2,{i}\n" for i in range(0, 480, 20))
    slow = "".join(f"{i},attic,{i}\n" for i in (0, 120, 360))
    readings = read_log(f"time (s),node,temperature\n{fast}{slow}")
    assert get_values(readings) == [
        [40, 100, 160, 220, 280, 340, 400, 460],
        [0, 0, 120, 120, None, None, 360, 360],
    ]
    assert "discards 16 others" in "\n".join(readings.notices)


def test_home_assistant_state_is_held_until_it_changes(read_log):
    changes = [
        ("attic_door", "on", 0),
        ("attic_door", "unavailable", 2),
        ("attic_door", "off", 3),
        ("2_door", "off", 5),
    ]
    rows = "".join(f"binary_sensor.{name},{state},2020-01-01T10:0{i}:00Z\n" for name, state, i in changes)
    readings = read_log(f"entity_id,state,last_changed\n{rows}", SQL.replace("temperature", "door"))
    assert get_values(readings, "door") == [[None] * 5 + [0], [1, 1, None, 0, 0, 0]]


def test_period_defaults_to_median_step(read_log):
    text = "time,2\n10:00,1\n10:05,2\n10:10,3\n10:20,4"
    assert get_values(read_log(text, "SELECT MAX(temperature) FROM sensors ONCE"))[0] == [1, 2, 3, None, 4]


@pytest.mark.parametrize(
    ("counts", "values"),
    [
        ([0, 1, 2, 0, 1], [0, 1, 2, 3, 4]),
        ([254, 255, 0, 1, 2], [0, 1, 2, 3, 4]),
        ([3, 4, 0, 1, 2], [2, 3, 4, 0, 1]),
        ([4, 3, 2, 1, 0], [4, 3, 2, 1, 0]),
    ],
)
def test_counter_is_unwrapped_on_restart_and_sorted_if_unordered(read_log, counts, values):
    rows = "".join(f"{count},2,{i}\n" for i, count in enumerate(counts))
    assert get_values(read_log(f"seq,node,temperature\n{rows}"))[0] == values


def test_shared_counter_overrides_timestamps(read_log):
    text = "ts,seq,node,temperature\n1600000000,5,2,20\n1600000009,5,attic,22\n1600000031,6,2,21"
    assert get_values(read_log(text)) == [[20, 21], [22, None]]


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("time,2,attic,shed\n0,1,2,3", "skipped series that name no mote: 'shed'"),
        ("time,2,attic\n0,1,2", "its values are taken as temperature"),
        ("time,2,attic\n0,1,2", "taken as seconds"),
        ("time,attic_temperature\n0,1", "'attic_temperature' is read as temperature of mote 'attic'"),
        ("epoch,node,temperature\n0,2,1\n1,2,1\n500,attic,1\n501,attic,1", "a value in only 0% of"),
        (
            "time,2\n" + "".join(f"2024-10-27 02:{m},1\n" for m in (40, 50, "00", 10)),
            "line 4: the time decreases",
        ),
    ],
)
def test_assumptions_and_anomalies_produce_notices(read_log, text, notice):
    assert notice in "\n".join(read_log(text).notices)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("created_at,entry_id,field1\n10:00,1,20", {}, "--series 'field1=2:temperature'"),
        (f"entity_id,state,last_changed\nsensor.t,1,{T0}", {}, "--series 'sensor.t=2:temperature'"),
        ("time,2\n0,1", {"series": ["field1=2"]}, "no series in the log matches 'field1'"),
        ("time,2\n0,1", {"series": ["2=atic:t"]}, "did you mean 'attic'"),
        ("time,2\n0,1", {"series": ["2"]}, "--series needs NAME=MOTE:SENSOR"),
        ("time,2\n0,1", {"date_order": "dym"}, "--date-order is one of"),
        ("time,2\n0,1", {"sql": "SELECT MAX(a + b) FROM sensors ONCE"}, "select one with --series '*=:a'"),
        ("time,node,t\n10:00,2,1\nlater,2,1", {}, "line 3, column time: 'later' is not a time"),
        ("time,node,t\n10:00,rack_2,1", {}, "line 2, column node: unknown mote 'rack_2'"),
        ("time,node,t\n10:00,2,1\n,2,1", {}, "line 3, column time: the time is missing"),
        ("time,node,type,value\n0,2,t,1\n1,2,t,x", {}, "line 3, column value: 'x' is not a number"),
        (
            make_flux_csv("node", f"{T0},1,t,air,2", f"{T0},1,t,soil,2"),
            {},
            "'air/t' and 'soil/t' would be the same",
        ),
        (make_flux_csv("a", f"{T0},1,t,m,2") + make_flux_csv("b", "soon,1,t,m,2"), {}, "line 9, column time"),
    ],
)
def test_invalid_log_raises_input_error(read_log, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_log(text, **options)


def test_value_limit_is_checked_before_parsing(read_log, monkeypatch):
    text = "epoch,node,temperature,b\n0,2,1,1\n\n1,2,1,1\n2,2,{},1\n"
    monkeypatch.setattr(reader, "MAX_VALUES", 6)
    assert read_log(text.format(1)).rounds == 3
    monkeypatch.setattr(reader, "MAX_VALUES", 5)
    with pytest.raises(InputError, match="more readings than the limit of 5"):
        read_log(text.format("no number"))


@pytest.mark.parametrize(
    ("outliers", "first", "second"),
    [
        (["1970-01-01T00:00:05Z"], T0, T1),
        ([f"2000-01-01T00:0{minute}:00Z" for minute in range(5)], T0, T1),
        (["2036-02-07T06:28:16Z"], T0, T1),
        (["5"], NS0 // 10**9, NS1 // 10**9),
    ],
)
def test_unset_clock_rows_are_dropped_with_notice(read_log, outliers, first, second):
    rows = [f"{time},2,19" for time in outliers]
    rows += [f"{first},2,20", f"{first},attic,22", f"{second},2,21", f"{second},attic,23"]
    readings = read_log("\n".join(["time,node,temperature", *rows]))
    assert readings.rounds == 2 and get_values(readings) == [[20, 21], [22, 23]]
    assert any(re.search("skipped lines? 2.* clock that was not set", notice) for notice in readings.notices)


def test_equal_segments_years_apart_are_both_kept(read_log):
    assert read_log(f"time,node,temperature\n{T0},2,20\n2023-01-01T10:00:00Z,2,21").rounds > 10**6


def test_text_series_notice_names_column_and_line(read_log):
    readings = read_log(f"entity_id,state,last_changed,temperature\nclimate.attic,heat,{T0},21")
    assert any(
        "the column state for mote 'attic' ('heat' on line 2)" in notice for notice in readings.notices
    )


@pytest.mark.parametrize(
    ("header", "first", "second", "rounds"),
    [
        ("date;time", "15.3.2024;23.59", "16.3.2024;0.01", 2),
        ("date;time", "15.3.2024;23.59.00", "16.3.2024;00.01.00", 2),
        ("date;time", "2024-03-15;2359", "2024-03-16;1", 2),
        ("date;time", "20240315;235900", "20240316;000100", 2),
        ("date;time", "2024-03-15;0,5", "2024-03-16;0,125", 900),
        ("date;time", "3/15/2024;11 PM", "3/16/2024;1 AM", 120),
        ("date;heure", "15/03/2024;23h59", "16/03/2024;0h01", 2),
        ("date;time_utc", "2024-03-15;23:59", "2024-03-16;00:01", 2),
        ("date;time", "15-Mar;23:59", "16-Mar;00:01", 2),
        ("date;hour", "2024-03-15;23", "2024-03-16;1", 120),
        ("date;hour;minute", "2024-03-15;23;59", "2024-03-16;0;1", 2),
        ("date;time (s)", "2024-03-15;0", "2024-03-16;120", 2),
        ("date;timestamp", "2024-03-15;1710547140", "2024-03-16;1710547260", 2),
        ("date;hour", "2024-03-15 23:59;23", "2024-03-16 00:01;0", 2),
    ],
)
def test_date_and_time_columns_are_joined(read_log, header, first, second, rounds):
    readings = read_log(f"{header};node;temperature\n{first};2;20\n{second};2;21")
    assert [readings.get_value(2, "temperature", i) for i in (0, rounds)] == [20, 21]
    assert readings.get_value(2, "temperature", rounds - 1) != 21


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,time,node,temperature\n2024-03-15,13.75,2,20", "ambiguous times of day"),
        ("date,time,node,temperature\n2024-03-15,13,2,20", "ambiguous times of day"),
        ("date,time,node,temperature\n2024-03-15,13.01,2,20\n2024-03-15,NaN,2,20", "such as 'NaN'"),
        ("date,time (s),node,temperature\n2024-03-15,5,2,20\n2024-03-16,5,2,20", "restarts with each date"),
        ("date,time,node,temperature\n2024-03-15,13:00,2,20\n2024-03-15,,2,20", "the time is missing"),
        ("time,node,temperature\n10:00,2,20.5 °C", "if '°C' is a unit, move it"),
        ("time,node,temperature\n10:00,2,20\n10:01,2,ERR", "line 3, column temperature: 'ERR' is not"),
        ("time,node,temp\n10:00,2,20", "--series 'temp=:temperature'"),
    ],
)
def test_ambiguous_log_is_rejected_with_cause(read_log, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_log(text)


@pytest.mark.parametrize(("unit", "expected"), [("°F", True), ("degC", False)])
def test_mixed_units_produce_notice(read_log, unit, expected):
    readings = read_log(f"time,node2_temperature (°C),attic_temperature ({unit})\n10:00,20,68")
    assert any("different units" in notice for notice in readings.notices) == expected


@pytest.mark.parametrize("heading", ["date", "date_utc"])
@pytest.mark.parametrize(
    "day",
    [
        "3/{}/2024 12:00:00 AM",
        "Mar-{}-24",
        "199903{}",
        "2024-03-{} 00:00:00.000",
        "2024-03-{}T00:00:00Z",
        "2024-03-{}T00:00:00+01:00",
        "3/{}/2024 13:00",
        "453{}",
    ],
)
def test_date_column_is_used_with_time_of_day(read_log, heading, day):
    readings = read_log(
        f"{heading},time,node,temperature\n{day.format(15)},13:00,2,20\n{day.format(17)},13:00,2,21"
    )
    assert get_values(readings)[0].index(21) == 2 * 1440


def test_six_digit_date_requires_date_order(read_log):
    text = "date,time,node,temperature\n240315,13:00,2,20\n240317,13:00,2,21"
    assert get_values(read_log(text, date_order="ymd"))[0].index(21) == 2 * 1440
    with pytest.raises(InputError, match="--date-order"):
        read_log(text)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["2024-03-14T23:00:00Z,13:00"], "is not a time"),
        (["7,13:00"], "is not a time"),
        ([f"2024-03-15,{time}" for time in (0, 60, 120)], "such as '60'"),
        ([f"2024-03-15,{time}" for time in (0, 120, 240)], "ambiguous times of day"),
    ],
)
def test_incompatible_date_and_time_are_rejected(read_log, rows, message):
    with pytest.raises(InputError, match=message):
        read_log("date,time,node,temperature\n" + "".join(f"{row},2,20\n" for row in rows))


@pytest.mark.parametrize("times", [("13:00", "13:01"), ("0", "60")])
def test_sensor_named_data_is_not_a_date(read_log, times):
    readings = read_log("time,node,temperature,data\n{},2,20,45123\n{},2,21,45125".format(*times))
    assert get_values(readings, "data")[0] == [45123, 45125]


def test_notice_lists_joined_timestamp_columns(read_log):
    readings = read_log("date,hour,node,temperature,min\n2024-03-15,1,2,20,18")
    assert any("the columns date, hour, min" in notice for notice in readings.notices)


@pytest.mark.parametrize(
    ("heading", "days"), [("day", ("45366", "45367")), ("log_date", ("2024-03-15", "2024-03-16"))]
)
def test_date_column_is_detected_under_other_headings(read_log, heading, days):
    readings = read_log("{},time,node,temperature\n{},23:59,2,20\n{},00:00,2,21".format(heading, *days))
    expected = read_log("time,node,temperature\n2024-03-15 23:59,2,20\n2024-03-16 00:00,2,21")
    assert get_values(readings) == get_values(expected) and "day" not in readings.names


@pytest.mark.parametrize(
    "text",
    [
        "year,month,day,time,node,temperature\n2024,3,15,13:00,2,20\n2024,3,17,14:00,2,21",
        "day,time,node,temperature\nMon,13:00,2,20\nWed,14:00,2,21",
    ],
)
def test_partial_date_with_time_of_day_is_rejected(read_log, text):
    with pytest.raises(InputError, match="day is not a full date"):
        read_log(text)
