"""The stored snapshot: a released database resumes, and no key or field is lost."""

import json
from contextlib import closing
from dataclasses import MISSING, fields, is_dataclass, replace
from operator import attrgetter

import pytest

from controller.control import Controller, Settings
from controller.control.snapshot import VERSION, migrate_snapshot
from controller.daemon.views.column_metadata import build_result_schema
from controller.deployment import DeployOptions
from controller.errors import InputError
from controller.store.database import Store
from controller.store.round_archive import SqliteRoundArchive
from hil.emulator.testbed import PersistedState, Testbed
from testing.paths import ROOT
from testing.released_samples import write_sample
from testing.testbeds import DIAMOND, PERIOD_MS, get_events, make_mesh

# The network, key and sensors with which the second release wrote its sample database.
NETWORK = make_mesh((*DIAMOND, (3, 6)), energy_j=1000)
KEY = bytes(range(32))
OPTIONS = DeployOptions(sensors=("temperature", "humidity", "light"))
SETTINGS = Settings.from_network(NETWORK, OPTIONS, discover=True)


@pytest.fixture
def released(tmp_path):
    """The snapshot, progress and journal of the second release's database."""
    write_sample(tmp_path / "old.db", "second_release")
    with closing(Store(tmp_path / "old.db")) as store:
        return store.read_state()[1:]


def resume_and_write(snapshot, progress, journal=()):
    """Return a controller resumed from a copy of `snapshot`, and the snapshot that it would store."""
    copy = json.loads(json.dumps(snapshot))
    controller = Controller(
        SETTINGS, KEY, progress["time_ms"], SqliteRoundArchive.create_in_memory(), copy, progress, journal
    )
    return controller, json.loads(json.dumps(controller.create_snapshot()))


def remove_added_plan_keys(written, stored):
    """Remove from the plans of `written` the keys that `stored` predates. They must have their defaults."""
    for plan, old in zip(written["plans"], stored["plans"], strict=True):
        assert [plan.pop(key) for key in ("absent", "keepalives", "rhythm")] == [[], None, [0, 0]]
        for statement, old_statement in zip(plan["statements"], old["statements"], strict=True):
            assert not any(statement.pop(key) for key in statement.keys() - old_statement.keys())


def test_released_snapshot_is_written_back_unchanged(released):
    stored, progress, journal = released
    _, written = resume_and_write(stored, progress, journal)
    for mote in stored["motes"]:  # Resuming accounts for the planned drain since the last update.
        battery = mote["battery"]
        drained_j = battery["drain_w"] * (progress["time_ms"] - battery["at_ms"]) / 1000
        battery.update({key: pytest.approx(battery[key] + drained_j) for key in ("spent_j", "counted_j")})
        battery["at_ms"] = progress["time_ms"]
    added_keys = written["queries"][0].keys() - stored["queries"][0].keys()
    for query in written["queries"]:
        for key in added_keys:
            del query[key]
    remove_added_plan_keys(written, stored)
    assert all(stored[key] for key in ("motes", "links", "queries", "plans", "memories", "attendance"))
    del written["omitted"]  # An added key.
    assert written == stored | {"version": VERSION, "ended_plans": []}


@pytest.mark.parametrize(("position", "replanned"), [({}, False), ({"x": 1.0, "y": 2.0}, True)])
def test_released_plan_is_kept_unless_settings_change(released, position, replanned):
    stored, progress, journal = released
    network = replace(NETWORK, nodes=tuple(replace(node, **position) for node in NETWORK.nodes))
    testbed = Testbed(network, OPTIONS, discover=True, start_ms=progress["time_ms"], key=KEY)
    for mote in network.motes:  # New boards would join afresh. The gateway suffices to start planning.
        testbed.world.set_power(mote.id, False)
    testbed.stored = PersistedState(json.dumps(stored), json.dumps(progress), tuple(journal))
    testbed.start_controller()
    testbed.run_for(PERIOD_MS // 2)
    reasons = [event.text.partition(":")[0] for event in get_events(testbed, "plan")]
    assert reasons == ["the settings or the software have changed"] * replanned
    assert (testbed.controller.plan.version != stored["plans"][0]["version"]) == replanned


# For each stored key: the attribute that it restores, and a distinct value other than the default.
MOTE = {
    "address": ("address", 9),
    "gateway": ("gateway", True),
    "alive": ("alive", False),
    "heard_ms": ("liveness.last_heard_ms", 101),
    "sampled_ms": ("liveness.last_sample_ms", 102),
    "died_ms": ("liveness.died_ms", 103),
    "kept_until_ms": ("liveness.retained_until_ms", 104),
    "lapses_ms": ("flaps.times_ms", [105, 106]),
    "unsteady": ("flaps.damped", True),
    "installation": ("board.install_id", 107),
    "board": ("board.chip_id", "0a0b"),
    "firmware": ("board.firmware", 108),
    "profile": ("board.profile", "esp32"),
    "sensors": ("board.sensors", ["wind"]),
    "mains": ("board.mains", True),
    "edits": ("edits", {"name": "shed", "position": [1.5, 2.5], "attributes": {"floor": 3}}),
    "battery_in_doubt": ("battery.uncertain", True),
    "boot": ("report.boot_count", 109),
    "serial": ("report.serial", 110),
    "reported_ms": ("report.received_ms", 111),
    "turnaround_ms": ("report.turnaround_ms", 112),
    "rejected": ("report.rejected_count", 113),
    "table": ("table.digest", 114),
    "installing": ("table.installing", True),
    "uplink": ("attachment.preferred_parent", 115),
    "guest": ("attachment.is_temp_child", True),
    "awake_until_ms": ("attachment.awake_until_ms", 116),
    "waits_until_ms": ("attachment.reply_wait_until_ms", 117),
    "updating_ms": ("updating_ms", 118),
}
BATTERY = {
    "declared_j": ("declared_j", 1000.0),
    "first_level": ("first_level", 0.9),
    "level": ("level", 0.7),
    "spent_j": ("spent_j", 201.0),
    "counted_j": ("counter_j", 202.0),
    "at_ms": ("updated_ms", 203),
    "drain_w": ("drain_w", 0.25),
    "capacity_j": ("capacity_j", 950.0),
}
COLUMN_FLAGS = ("key", "mote", "attribute", "built_in", "dispersion", "is_delta", "may_be_text")
COLUMN = {"expression": "room", "sensor": "light", **dict.fromkeys(COLUMN_FLAGS, True)}
LINEAGE = {"columns": [COLUMN], "selection": "['sensors']", "key_attributes": ["room"]}
SCHEMA = {"attributes": {"floor": [2]}, "texts": ["lab", "loft"]}
QUERY = {
    "id": ("id", 7),
    "text": ("text", "SELECT light FROM sensors SAMPLE PERIOD 30s"),
    "columns": ("columns", ("light",)),
    "definitions": ("definitions", ("a definition",)),
    "state": ("state", "stopped"),
    "error": ("error", "an error"),
    "started_ms": ("started_ms", 301),
    "stopped_ms": ("stopped_ms", 302),
    "period_ms": ("period_ms", 303),
    "first_round": ("first_round", 304),
    "observed": ("observed", {"join": 305}),
    "sources": ("sources", [306]),
    "names": ("name_bindings", {"shed": 307}),
    "reported": ("reported_sensors", ["rain"]),
    "star": ("star", ["nodeid"]),
    "built_ins": ("built_ins", ["hour"]),
    "notices": ("notices", ["a notice"]),
}
STATEMENT = {  # Replaces values of the sample's `SELECT *` that do not affect its tables.
    "definitions": ("definitions", ("CREATE STORAGE POINT p SIZE 2 AS (SELECT light FROM sensors ONCE)",)),
    "observed": ("observed", {"join": 401}),
    "age_ms": ("age_ms", 402),
    "id": ("id", 2),
    "names": ("name_bindings", {"shed": 403}),
    "reported": ("reported_sensors", ["humidity", "light", "temperature"]),
    "width": ("column_count", 8),
    "pinned_job": ("pinned_job", 404),
    "pinned_period_ms": ("pinned_period_ms", 405),
}
UPDATE = (
    '{"version":1,"state":"sending","reason":"a reason","cost":{"frames":4,"payload_bytes":90},"asked":3,'
    '"heard":2,"description":"0a","description_tag":"0b","package":"0001","held":[[0,1]],"trial_replies":1}'
)


def to_stored(layout):
    return json.loads(json.dumps({key: value for key, (_, value) in layout.items()}))


def assert_restored(record, layout):
    assert {key: (name, attrgetter(name)(record)) for key, (name, _) in layout.items()} == layout


def find_default_fields(record):
    """Return the names of the fields of `record`, and of its parts, that have their default value."""
    names = set()
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value) and field.name != "node":
            names |= find_default_fields(value)
        elif value == (field.default if field.default_factory is MISSING else field.default_factory()):
            names.add(field.name)
    return names


@pytest.mark.parametrize("flag", ["gateway", "unsteady", "mains", "battery_in_doubt", "installing", "guest"])
def test_mote_flags_are_stored_independently(released, flag):
    stored, progress, _ = released
    stored["plans"], entry = [], stored["motes"][1]
    flags = {key: (name, key == flag) for key, (name, value) in MOTE.items() if value is True}
    entry.update(to_stored(flags))
    controller, written = resume_and_write(stored, progress)
    assert_restored(controller.topology.motes[entry["address"]], flags)
    assert to_stored(flags).items() <= written["motes"][1].items()


def test_every_key_of_motes_queries_links_and_updates_survives_round_trip(released):
    stored, progress, _ = released
    _, current = resume_and_write(stored, progress)
    mains_battery = current["motes"][0]["battery"]
    snapshot = current | {
        "motes": [
            to_stored(MOTE) | {"battery": mains_battery, "sensor_costs": [[["wind"], 30, 20, 1.5]]},
            current["motes"][1] | {"battery": to_stored(BATTERY), "battery_in_doubt": True},
        ],
        "links": [[3, 9, 0.5], [9, 3, 0.75]],
        "overruled": [[3, 9, 0.125, 501]],
        "queries": [current["queries"][1] | to_stored(QUERY) | {"vocabulary": SCHEMA, "lineage": LINEAGE}],
        "updates": {"9": UPDATE},
        "plans": [],
        "omitted": {},
        "attendance": {},
    }
    controller, written = resume_and_write(snapshot, progress)
    assert written == snapshot
    motes, query = controller.topology.motes, controller.queries.by_id[7]
    assert_restored(motes[9], MOTE)
    assert_restored(motes[3].battery, BATTERY)
    assert_restored(query, QUERY)
    assert (query.pinned_schema.attribute_samples, query.pinned_schema.string_table) == tuple(SCHEMA.values())
    # A field without a stored key would keep its default. Only a suspicion is meant to be dropped.
    assert find_default_fields(motes[9]) == {"suspected_ms", "first_level", "level", "harvest_w"}
    assert find_default_fields(motes[3].battery) == {"harvest_w"}  # It comes from the settings or `edits`.
    assert find_default_fields(query) == set()
    assert find_default_fields(query.lineage.columns[0]) == set()


def test_every_key_of_plan_statements_survives_round_trip(released):
    stored, progress, _ = released
    entry = stored["plans"][0]["statements"][0]
    entry.update(to_stored(STATEMENT))
    entry["vocabulary"]["texts"] = SCHEMA["texts"]
    controller, written = resume_and_write(stored, progress)
    remove_added_plan_keys(written, stored)
    assert written["plans"] == stored["plans"]
    assert_restored(controller.plan.statements[0], STATEMENT)
    assert find_default_fields(controller.plan.statements[0]) == set()


def test_firmware_1_migrates_to_undescribed(released):
    stored = released[0]
    stored["motes"][1]["firmware"] = 1
    assert [mote["firmware"] for mote in migrate_snapshot(stored)["motes"]] == [2, 0, 2, 2, 2, 2]


@pytest.mark.parametrize("version", [0, VERSION + 1])
def test_unknown_version_is_rejected(version):
    with pytest.raises(InputError, match=f"has version {version},"):
        migrate_snapshot({"version": version})


def test_released_queries_keep_their_fields(released):
    served = json.loads((ROOT / "tests/data/released/second_release_queries.json").read_text())
    _, written = resume_and_write(*released)
    for snapshot in (released[0], written):  # Derived, and then read back.
        queries = resume_and_write(snapshot, *released[1:])[0].queries.by_id
        schemas = {id: build_result_schema(query.columns, query.lineage, {}) for id, query in queries.items()}
        fields = {id: [column.model_dump() for column in schema.columns] for id, schema in schemas.items()}
        assert fields == {query["id"]: query["fields"] for query in served}
