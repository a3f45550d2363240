"""Renaming, positioning and removing motes on a running daemon."""

import json
from contextlib import closing

import pytest

from controller.errors import InputError
from controller.network.reading import read_network
from node_agent.settings import FIRMWARE
from testing.daemon import (
    BrokerProcess,
    observe_topics,
    request_http,
    run_bare_service,
    run_cli,
    serve_http,
    wait_until,
)
from testing.lockstep import run_lockstep_daemon
from testing.testbeds import DIAMOND, make_mesh

NAME = "<b>attic</b> & loft/#2"


def run_discovery_daemon(**kwargs):
    return run_lockstep_daemon(make_mesh(DIAMOND, energy_j=1000), 200, discover=True, **kwargs)


@pytest.fixture
def daemon():
    with run_discovery_daemon() as running:
        wait_until(lambda: running.service.get_status().motes_alive == 4)
        yield running


def run_mote_command(daemon, *arguments):
    return run_cli("mote", *arguments, "--url", daemon.url).stdout


def test_harvest_is_set_exported_and_removed(daemon, tmp_path):
    service = daemon.service
    service.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 10s")
    wait_until(lambda: service.get_mote(5).days_left)
    run_mote_command(daemon, "set", 5, "--harvest-w", "0.002")
    assert (service.get_mote(5).harvest_w, service.get_mote(5).days_left) == (0.002, None)
    run_cli("export", "--network", tmp_path / "site.json", "--url", daemon.url)
    assert {
        mote.id: mote.harvest_w for mote in read_network(tmp_path / "site.json").motes if mote.harvest_w
    } == {5: 0.002}
    run_mote_command(daemon, "set", 5, "--harvest-w", "0")
    assert service.get_mote(5).harvest_w == 0 and service.get_mote(5).days_left


def test_renamed_mote_keeps_query_and_gets_attributes(daemon):
    service = daemon.service
    query = service.add_query(
        "SELECT nodeid, COUNT(*) FROM sensors WHERE nodeid = 5 GROUP BY nodeid SAMPLE PERIOD 10s"
    )
    wait_until(lambda: service.get_results(query.id, None, 1))
    run_mote_command(
        daemon,
        "set",
        5,
        "--name",
        NAME,
        "--attribute",
        "floor=2",
        "--attribute",
        "code=007",
        "--position",
        "1.5,-3",
    )
    wait_until(lambda: service.get_results(query.id, None, 1)[0].rows in ([[NAME, 1]], [(NAME, 1)]))
    (mote,) = [
        entry for entry in json.loads(run_mote_command(daemon, "list", "--json")) if entry["address"] == 5
    ]
    assert (mote["id"], mote["attributes"], mote["x"], mote["y"]) == (
        NAME,
        {"floor": 2, "code": "007"},
        1.5,
        -3,
    )
    assert (
        mote["firmware"] == FIRMWARE
        and mote["energy_w"]["data"] > 0
        and NAME in run_mote_command(daemon, "list")
    )
    run_mote_command(daemon, "set", NAME, "--attribute", "code=")
    assert service.get_mote(NAME).attributes == {"floor": 2}


def test_renamed_mote_keeps_history_matches_new_attribute_and_switches_off(daemon):
    service = daemon.service

    def get_latest_keys(query):
        return {str(row[0]) for result in service.get_results(query.id, None, 1) for row in result.rows}

    unfiltered = service.add_query("SELECT nodeid, light FROM sensors SAMPLE PERIOD 10s")
    wait_until(lambda: "5" in get_latest_keys(unfiltered))
    run_mote_command(daemon, "set", 5, "--name", NAME, "--attribute", "room=lab")
    wait_until(lambda: get_latest_keys(unfiltered) == {"2", "3", "4", NAME})
    (series,) = request_http(f"{daemon.url}/api/v1/queries/{unfiltered.id}/history?mote=5")[1]["series"]
    assert series["key"] == [NAME] and series["values"]["light"]["mean"][0] is not None
    filtered = service.add_query("SELECT room, light FROM sensors WHERE room = 'lab' SAMPLE PERIOD 10s")
    assert [field.key for field in filtered.fields] == [True, False]
    wait_until(lambda: get_latest_keys(filtered) == {"lab"})
    service.switch_mote(NAME, False)
    wait_until(lambda: not service.get_mote(NAME).alive)


def test_edits_survive_restart_and_override_settings(tmp_path):
    declared = '[[motes]]\nid = 1\nname = "hall"\nattributes = { floor = 1 }'
    with run_bare_service(tmp_path, declared) as service, serve_http(service) as url:
        options = ["--attribute=floor=", "--attribute=Note=a=b", "--position", "-3,4.5"]
        run_cli("mote", "set", "hall", "--name", "porch", *options, "--url", url)
        service.loop.call(lambda controller: setattr(controller.topology.motes[1].battery, "spent_j", 400))
        assert service.get_mote(1).remaining_j == 600
        run_cli("mote", "battery", "porch", "--url", url)
    with run_bare_service(tmp_path, declared) as service:
        mote = service.get_mote(1)
    assert (mote.id, mote.x, mote.y, mote.attributes, mote.remaining_j) == (
        "porch",
        -3,
        4.5,
        {"note": "a=b"},
        1000,
    )


def test_invalid_edit_reports_cause_and_changes_nothing(daemon):
    run_mote_command(daemon, "set", 4, "--name", "cellar")
    daemon.service.add_query("SELECT MAX(gas) FROM sensors SAMPLE PERIOD 10s")
    wait_until(lambda: daemon.service.get_query(1).state == "running")
    for arguments, cause in (
        (("set", 5), "give --name"),
        (("set", 9, "--name", "x"), "unknown mote"),
        (("set", 5, "--name", "cellar", "--attribute", "a=1"), "named cellar already"),
        (("set", 5, "--name", "CELLAR"), "named cellar already"),
        (("set", 5, "--name", "7.0"), "a number cannot be a name"),
        (("set", 5, "--attribute", "a\tb=1"), "printable"),
        (("set", 5, "--name", "7"), "a number cannot be a name"),
        (("set", 5, "--name", "a\nb"), "printable"),
        (("set", 5, "--attribute", "nodeid=3"), "cannot be set"),
        (("set", 5, "--attribute", "floor"), "KEY=VALUE"),
        (("set", 5, "--position", "nan,1"), "position"),
        (("set", 5, "--position", "1e30,1"), "^position: should be less than"),
        (("set", 5, "--attribute", "a=1e300"), "^attributes: 'a' should be a finite number"),
        (("set", 5, "--attribute", "Voltage=3"), "would hide a sensor that every mote"),
        (("set", 5, "--attribute", "gas=3"), "would hide a sensor that query 1 reads"),
        (("battery", 1), "mains power"),
        (("forget", 1), "unplug it first"),
        (("open", "--seconds", 5), "can be opened for"),
    ):
        with pytest.raises(InputError, match=cause):
            run_mote_command(daemon, *arguments)
    for body, cause in (
        ({"nmae": "x"}, "unknown key 'nmae'"),
        ({"position": [1]}, "position has too few values"),
        ({"position": [1, "far"]}, "position: should be a number, not 'far'"),
        ([], "the request: should be an object with keys and values, not []"),
    ):
        assert request_http(f"{daemon.url}/api/v1/motes/5", "PATCH", body) == (422, {"error": cause})
    assert (daemon.service.get_mote(5).attributes, daemon.service.get_mote(5).x) == ({}, None)


def test_mote_list_is_sorted_with_status_and_sensor_names_are_reserved(tmp_path):
    declared = 'sensors = ["Light"]\n[[motes]]\nid = 10\n[[motes]]\nid = 1\nname = "hall"\n[[motes]]\nid = 9'
    with run_bare_service(tmp_path, declared) as service, serve_http(service) as url:
        mote = service.loop.call(lambda controller: controller.topology.motes[9])
        mote.board.firmware, mote.board.sensors, mote.battery.uncertain = 2, ["CO2"], True
        lines = run_cli("mote", "list", "--url", url).stdout.splitlines()
        assert [line.split()[0] for line in lines[1:4]] == ["9", "10", "hall"]
        assert "Battery in doubt after a restart: 9" in lines
        status = " ".join(run_cli("status", "--motes", "--url", url).stdout.split())
        assert "Firmware 2 on 1 board, unknown on 2 boards" in status and "9 unreachable 100% - 2" in status
        for arguments, cause in (
            (("set", 10, "--attribute", "co2=1"), "a sensor that mote 9 has"),
            (("set", 10, "--attribute", "light=1"), "a sensor that the settings list"),
            (("open",), "no gateway answers"),
        ):
            with pytest.raises(InputError, match=cause):
                run_cli("mote", *arguments, "--url", url)
        run_cli("mote", "set", 10, "--attribute", "light=", "--url", url)


def test_mqtt_requests_forget_mote_and_reset_battery(tmp_path):
    with (
        closing(BrokerProcess(tmp_path)) as server,
        run_discovery_daemon(mqtt=server.url) as daemon,
        observe_topics(server) as (client, last),
    ):
        service = daemon.service
        wait_until(lambda: service.get_status().motes_alive == 4)
        query = service.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 10s")
        wait_until(lambda: service.get_results(query.id, None, 1) and last("motewise/bridge/network"))
        service.switch_mote(5, False)
        wait_until(lambda: not service.get_mote(5).alive)
        for action, request in (
            ("mote/forget", {"id": 5}),
            ("mote/battery", {"id": 4}),
            ("joining", {"seconds": 60}),
        ):
            client.publish(f"motewise/bridge/request/{action}", json.dumps(request))
            assert (
                wait_until(lambda action=action: last(f"motewise/bridge/response/{action}"))["status"] == "ok"
            )
        wait_until(lambda: not service.get_results(query.id, None, 1)[0].missing)
        assert {"forgotten", "battery", "joining"} <= {event.kind for event in service.get_events(100)}
        assert sorted(mote.id for mote in service.get_network().motes) == [1, 2, 3, 4]
