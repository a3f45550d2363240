"""A running query keeps its semantics when motes are edited or forgotten, and across an upgrade."""

import json
from dataclasses import replace

import pytest

from controller.control import RunningQuery
from controller.daemon.service.motes import MoteEdit, check_attribute_names
from controller.deployment import DeployOptions
from controller.errors import InputError
from controller.query import compile_query
from controller.query.analysis.scope import BUILT_INS
from hil.emulator.testbed import Testbed
from testing.sql_oracle.emulation import ScriptedReadings
from testing.sql_oracle.evaluator import build_network
from testing.testbeds import PERIOD_MS, get_answer_after, get_events

SITE = build_network({1: {"room": "lab"}, 2: {}}, has_link=lambda a, b: not (a and b))
LIGHT = frozenset({"light"})
READING = 7


def start_query(text, sensors=None, discover=False):
    options, readings = DeployOptions(sensors=sensors), ScriptedReadings(lambda *_: READING)
    testbed = Testbed(SITE, options, lossless=True, readings=readings, durable=True, discover=discover)
    testbed.add_query(f"{text} SAMPLE PERIOD 30s")
    return testbed


def collect_rows(testbed):
    return get_answer_after(testbed, 8).rows


def edit_mote(testbed, address, **changes):
    testbed.controller.admin.edit_mote(testbed.controller.topology.motes[address], **changes)


def forget_mote(testbed, address):
    testbed.world.set_power(address, False)
    testbed.controller.admin.forget_mote(testbed.controller.topology.motes[address])


def restart_from_version(testbed, version):
    """Restart the controller from the snapshot that an earlier release would have stored."""
    snapshot = testbed.controller.create_snapshot() | {"version": version}
    for entry in (
        *snapshot["queries"],
        *(statement for plan in snapshot["plans"] for statement in plan["statements"]),
    ):
        for name in ("star", "width", "built_ins", "lineage", *("names", "reported") * (version == 1)):
            entry.pop(name, None)
    testbed.stored = testbed.stored._replace(snapshot=json.dumps(snapshot))
    testbed.start_controller()


@pytest.mark.parametrize("version", [None, 1, 2])
def test_star_keeps_columns_when_attributes_change(version):
    testbed = start_query("SELECT 0, *, 1 FROM sensors", LIGHT)
    expected = collect_rows(testbed)
    edit_mote(testbed, 2, attributes={"floor": 2, "wing": "east"})
    if version:
        restart_from_version(testbed, version)
    assert collect_rows(testbed) == expected
    edit_mote(testbed, 1, attributes={"room": None})
    assert [row[4:] for row in collect_rows(testbed)] == [(None, READING, 1)] * 2
    assert {len(row) for answer in testbed.answers for row in answer.rows} == {7}


def test_star_excludes_gateway_only_attributes():
    site = replace(SITE, nodes=(replace(SITE.nodes[0], attributes={"rack": 4}), *SITE.nodes[1:]))
    testbed = Testbed(site, DeployOptions(sensors=LIGHT), discover=True)
    query = testbed.controller.add_query("SELECT * FROM sensors SAMPLE PERIOD 30s")
    assert query.columns == ("nodeid", "x", "y", "room", "light")


def test_star_before_first_join_includes_declared_attributes():
    testbed = start_query("SELECT * FROM sensors", LIGHT, discover=True)
    assert testbed.controller.queries.by_id[1].columns == ("nodeid", "x", "y", "room", "light")
    assert [row[3:] for row in collect_rows(testbed)] == [("lab", READING), (None, READING)]


def test_column_count_mismatch_suspends_query():
    testbed = start_query("SELECT * FROM sensors", LIGHT)
    collect_rows(testbed)
    testbed.controller.queries.by_id[1].columns, answer_count = ("one", "two"), len(testbed.answers)
    edit_mote(testbed, 1, name="hall")
    testbed.run_for(4 * PERIOD_MS)
    assert (testbed.controller.queries.by_id[1].state, testbed.answers[answer_count:]) == ("suspended", [])


@pytest.mark.parametrize("successor_first", [False, True])
def test_forgotten_mote_name_rebinds_to_successor(successor_first):
    testbed = start_query("SELECT address FROM sensors WHERE nodeid = 'kitchen'", discover=True)
    collect_rows(testbed)
    edit_mote(testbed, 1, name="kitchen")
    assert collect_rows(testbed) == [(1,)]
    if successor_first:
        edit_mote(testbed, 1, name="old")
        edit_mote(testbed, 2, name="kitchen")
        assert collect_rows(testbed) == [(1,)]
    forget_mote(testbed, 1)
    if not successor_first:
        assert collect_rows(testbed) == []
        edit_mote(testbed, 2, name="kitchen")
    assert collect_rows(testbed) == [(2,)]
    warnings = [
        event.text for event in get_events(testbed, "warning") if "query 1 has no sources" in event.text
    ]
    assert len(warnings) == (not successor_first)


@pytest.mark.parametrize(
    "clauses",
    [
        "FROM sensors WHERE name = 'hall'",
        "FROM sensors WHERE name IN ('loft', 'hall')",
        "FROM (SELECT name AS n, nodeid FROM sensors) WHERE n = 'hall'",
    ],
)
def test_name_binding_applies_when_no_mote_is_named(clauses):
    query = compile_query(f"SELECT nodeid {clauses} ONCE", SITE, names={"hall": 2})
    assert query.get_sources(query.dag.root) == {2}


@pytest.mark.parametrize(("sensors", "quote"), [(None, ""), (LIGHT, '"')])
def test_version_1_query_has_no_built_in_columns(sensors, quote):
    columns = ", ".join(f"{quote}{name}{quote}" for name in BUILT_INS)
    testbed = start_query(f"SELECT {columns} FROM sensors", sensors)
    restart_from_version(testbed, 1)
    testbed.start_controller()
    assert collect_rows(testbed) == [(READING,) * len(BUILT_INS)] * 2
    query = testbed.controller.queries.by_id[1]
    assert [(column.key, column.sensor) for column in query.lineage.columns] == [
        (False, name) for name in BUILT_INS
    ]


@pytest.mark.parametrize("name", BUILT_INS)
def test_attribute_cannot_shadow_built_in_column_in_use(name):
    controller = Testbed(replace(SITE, time_zone="UTC")).controller
    shadowing_edit = MoteEdit(attributes={name.upper(): "AA"})
    check_attribute_names(controller, shadowing_edit)
    controller.add_query(f"SELECT {name} FROM sensors SAMPLE PERIOD 30s")
    with pytest.raises(InputError, match="built-in column that query 1 reads"):
        check_attribute_names(controller, shadowing_edit)
    controller.stop_query(1)
    check_attribute_names(controller, shadowing_edit)


def get_roles(testbed):
    columns = testbed.controller.queries.by_id[1].lineage.columns
    return ["key" if column.key else column.sensor for column in columns]


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize(
    ("text", "roles"),
    [
        ("SELECT 0, * FROM sensors", [None, "key", None, None, None, "light"]),
        ("SELECT room, MAX(light) WHERE room = 'lab' GROUP BY room OUTPUT ACTION fan AT 2", ["key", "light"]),
    ],
)
def test_lineage_is_restored_or_derived(text, roles, stopped, version):
    testbed = start_query(text, LIGHT if "*" in text else None, discover=True)
    collect_rows(testbed)
    expected = testbed.controller.queries.by_id[1].lineage
    if stopped:
        testbed.controller.stop_query(1)
        forget_mote(testbed, 2)
    if version == 3:
        testbed.stored = testbed.stored._replace(snapshot=json.dumps(testbed.controller.create_snapshot()))
        testbed.start_controller()
    else:
        restart_from_version(testbed, version)
    assert get_roles(testbed) == roles
    assert testbed.controller.queries.by_id[1].lineage == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SELECT nodeid, soil ONCE", [(True, None), (False, "soil")]),
        ("SELECT nodeid, soil WHERE room + 1 > 2 ONCE", [(True, None), (False, "soil")]),
        ("SELECT nodeid, soil WHERE", [(False, None), (False, None)]),
    ],
)
def test_query_that_no_longer_compiles_gets_lineage(text, expected):
    query = RunningQuery(1, text, ("nodeid", "soil"), state="stopped")
    query.derive_lineage(SITE.nodes, LIGHT)
    assert [(column.key, column.sensor) for column in query.lineage.columns] == expected


def test_declared_attribute_is_key_before_its_mote_joins():
    assert get_roles(start_query("SELECT room, light FROM sensors", discover=True)) == ["key", "light"]


def test_lineage_follows_a_new_attribute_and_outlasts_its_removal():
    testbed = start_query("SELECT wing, light FROM sensors")
    assert get_roles(testbed) == ["wing", "light"]
    for value in ("east", None):
        edit_mote(testbed, 1, attributes={"wing": value})
        collect_rows(testbed)
        assert get_roles(testbed) == ["key", "light"]
