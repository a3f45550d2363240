from dataclasses import replace

import pytest

from controller.daemon.views.column_metadata import build_result_schema
from controller.network.reading import read_network
from controller.query import PinnedSchema, compile_query
from testing.paths import EXAMPLES

BUILDING = read_network(EXAMPLES / "building.json")


def compile_schema(text, sensors=None, reported=None, units=()):
    text = text if "PERIOD" in text else f"{text} SAMPLE PERIOD 30s"
    query = compile_query(text, replace(BUILDING, sensors=reported), sensors=sensors)
    return build_result_schema(query.columns, query.lineage, {"light": "lx", **dict(units)})


def describe_columns(text, sensors=None, **kwargs):
    return " ".join(
        ("mote" if column.mote else "key") if column.key else f"{column.sensor or ''}[{column.unit or ''}]"
        for column in compile_schema(text, sensors, **kwargs).columns
    )


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ((EXAMPLES / "building.sql").read_text(), "key key temperature[°C] temperature[°C] []"),
        ("SELECT Temperature, NodeId, floor, light FROM sensors", "temperature[°C] mote [] light[lx]"),
        ("WITH w (m, v) AS (SELECT nodeid, LAG(light) FROM sensors) SELECT v, m FROM w", "light[lx] mote"),
        ("SELECT time, PERCENTILE(light, 95) FILTER (WHERE floor = 1)", "[] light[lx]"),
        ("SELECT name, hour, light FROM sensors", "mote [] light[lx]"),
        ("SELECT address, nodeid, battery FROM sensors", "mote [] battery[%]"),
        ("SELECT room, floor, pressure FROM sensors", "key key pressure[Pa]"),
        ("SELECT AVG(humidity), floor / 2 AS half FROM sensors s GROUP BY half", "humidity[%] key"),
        ("SELECT (floor/2), s.room, SUM(light) FROM sensors s GROUP BY 1, room", "key key []"),
        ("SELECT floor AS f, MAX(nodeid) FROM sensors GROUP BY floor", "key []"),
        ("SELECT temperature * 1.8 + 32, STDDEV(temperature) FROM sensors GROUP BY 1", "key [°C]"),
        (
            "SELECT AVG(temperature) * 1.8 + 32, ROUND(AVG(EXPAVG(0.2, light)), 1) FROM sensors",
            "[] light[lx]",
        ),
        (
            "SELECT nodeid, WINAVG(1 min, 30s, voltage), DELTA(2, noise) FROM sensors",
            "mote voltage[V] noise[]",
        ),
        ("SELECT t, m FROM (SELECT nodeid AS m, temperature AS t FROM sensors)", "temperature[°C] mote"),
        ("SELECT * FROM (SELECT floor, MIN(light) AS l FROM sensors GROUP BY floor)", "key light[lx]"),
        (
            "SELECT a.nodeid, b.nodeid, b.light FROM sensors a, sensors b WHERE a.room = b.room",
            "mote mote light[lx]",
        ),
        (
            "CREATE BUFFER recent SIZE 3 (mote uint16, lux float);"
            "SELECT nodeid, light FROM sensors SAMPLE PERIOD 10s INTO recent;"
            "SELECT mote, MIN(lux), COUNT(*) FROM recent GROUP BY mote SAMPLE PERIOD 20s",
            "mote light[lx] []",
        ),
    ],
)
def test_keys_and_units(text, columns):
    assert describe_columns(text) == columns


@pytest.mark.parametrize(
    ("text", "kwargs", "columns"),
    [
        ("SELECT MIN(battery) FROM sensors", {"sensors": ["light"]}, "battery[%]"),
        ("SELECT MIN(battery) FROM sensors", {"sensors": ["Battery"]}, "battery[]"),
        ("SELECT b FROM (SELECT battery AS b FROM sensors)", {"reported": {"battery"}}, "battery[]"),
        ("SELECT battery FROM sensors", {"sensors": ["battery"], "units": {"battery": "V"}}, "battery[V]"),
        ('SELECT battery, "battery", "name", "time" FROM sensors', {}, "battery[%] battery[] name[] time[]"),
        ('SELECT "name", "battery" FROM sensors', {"reported": {"light"}}, "mote battery[%]"),
        ("SELECT voltage AS battery, ROUND(battery) FROM sensors", {}, "voltage[V] voltage[V]"),
        ("SELECT voltage AS battery, s.battery FROM sensors s", {}, "voltage[V] battery[%]"),
        ("SELECT light AS battery, battery AS b", {"sensors": ["light", "battery"]}, "light[lx] battery[]"),
        (
            "SELECT light AS battery, battery AS b FROM (SELECT light, battery FROM sensors)",
            {},
            "light[lx] battery[%]",
        ),
        ("SELECT light AS address, address AS a FROM sensors", {}, "light[lx] light[lx]"),
        ("SELECT nodeid, room AS name, MAX(light) GROUP BY nodeid, name", {}, "mote key light[lx]"),
    ],
)
def test_shadowing_column_inherits_no_built_in_metadata(text, kwargs, columns):
    assert describe_columns(text, **kwargs) == columns


def test_shadowing_attribute_inherits_no_built_in_metadata():
    attributes = PinnedSchema({"battery": [1], "name": [""]})
    query = compile_query("SELECT nodeid, battery, name FROM sensors ONCE", None, pinned_schema=attributes)
    schema = build_result_schema(query.columns, query.lineage, {})
    assert [(column.mote, column.unit) for column in schema.columns] == [
        (True, None),
        (False, None),
        (False, None),
    ]


def test_column_is_numeric_only_if_never_text():
    columns = (
        "nodeid, room, floor, 'a', CASE room WHEN 'lab' THEN 1 ELSE 2 END, CASE WHEN light > 1 THEN 'on' END"
    )
    assert compile_schema(f"SELECT {columns} FROM sensors").numeric == (
        False,
        False,
        True,
        False,
        True,
        False,
    )
    assert compile_schema("SELECT name, time, hour FROM sensors").numeric == (False, False, True)


def test_star_expands_to_mote_columns():
    assert describe_columns("SELECT 1, *, 2 FROM sensors", ["light"]) == "[] mote [] [] [] [] light[lx] []"


def test_digests_ignore_period_and_formatting():
    original, equivalent, different = (
        compile_schema(
            "SELECT floor, AVG(light) AS v FROM sensors WHERE floor < 4 GROUP BY floor SAMPLE PERIOD 1s"
        ),
        compile_schema(
            "select FLOOR, avg( light ) as v from sensors where (floor<4) group by floor SAMPLE PERIOD 1h"
        ),
        compile_schema(
            "SELECT floor, MAX(light) AS v FROM sensors WHERE floor < 3 GROUP BY floor SAMPLE PERIOD 1s"
        ),
    )
    assert (original.digests, original.row_digest) == (equivalent.digests, equivalent.row_digest)
    assert original.digests[1] != different.digests[1] and original.row_digest != different.row_digest
    plain, filtered = (
        compile_schema(f"SELECT AVG(light) {clause} AS v") for clause in ("", "FILTER (WHERE floor = 1)")
    )
    assert plain.digests != filtered.digests
