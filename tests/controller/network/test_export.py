"""Export of a running site as a network file."""

import math

import pytest

from controller.daemon.config import read_config
from controller.daemon.views import schemas
from controller.errors import InputError
from controller.network.export import export_network
from controller.network.reading import read_network
from controller.network.sensors import SensorDevice
from testing.daemon import request_http, run_cli, run_emulated_daemon, wait_until
from testing.testbeds import COUNT_SQL, DIAMOND, make_mesh


def make_view(*motes, links):
    defaults = dict.fromkeys(("x", "y", "level", "days_left", "heard_ms", "remaining_j"))
    defaults |= {"gateway": False, "alive": True, "reachable": True, "attributes": {}}
    return schemas.Network.model_construct(
        motes=[
            schemas.Mote.model_construct(**defaults | {"address": i} | mote) for i, mote in enumerate(motes)
        ],
        links=[schemas.RadioLink.model_construct(a=a, b=b, quality=quality) for a, b, quality in links],
    ).model_dump()


def test_export_contains_live_motes_and_configured_radio(write_file, tmp_path, get_pdrs):
    site = make_view(
        {"id": "gate", "gateway": True},
        {
            "id": "shed",
            "remaining_j": 1234.5,
            "profile": "sx1262",
            "x": 3,
            "y": 4,
            "attributes": {"floor": 2},
        },
        {"id": "plug"},
        {"id": "gone", "alive": False, "remaining_j": 9},
        links=[("gate", "shed", 0.81), ("shed", "plug", 0.3), ("gate", "gone", 1)],
    )
    settings = (
        'min_link_quality = 0.3\nradio = {like = "esp32", drift_ppm = 7}\nmotes = [{id = 1, round_j = 0.5}]'
    )
    configured = read_config(write_file(settings, "motewise.toml")).file.model_dump(exclude_unset=True)
    notices = export_network(site, tmp_path / "n.json", configured).notices
    network = read_network(tmp_path / "n.json")
    assert (network.bases, network.radio.drift_ppm, network.min_link_quality) == (("gate",), 7, 0.3)
    assert [(m.id, m.energy_j, m.round_j, m.x, m.attributes) for m in network.motes] == [
        ("shed", 1234.5, 0.5, 3, {"floor": 2}),
        ("plug", math.inf, 0, None, {}),
    ]
    assert get_pdrs(network)["gate", "shed"] == get_pdrs(network)["shed", "gate"] == 0.9
    assert notices[1:] == ("omitted dead motes: 'gone'",)


@pytest.mark.parametrize(
    ("profiles", "radio", "notice"),
    [
        (("esp32-c3", "esp32-c3", None), "esp32-c3", "assumed to be symmetric"),
        (("esp32", "esp32", "esp32-c3"), "esp32-c3", "another is reported by 0, 1"),
        ((None, "mine", "mine"), "esp32", "no board has reported a built-in profile"),
    ],
)
def test_radio_defaults_to_profile_of_battery_motes(tmp_path, profiles, radio, notice):
    motes = [{"id": 0, "gateway": True}, {"id": 1}, {"id": 2, "remaining_j": 9}]
    reported = (mote | {"profile": profile} for mote, profile in zip(motes, profiles, strict=True))
    network = export_network(make_view(*reported, links=[(0, 1, 1), (0, 2, 1)]), tmp_path / "n.json")
    assert network.radio.name == radio and notice in network.notices[-1]


@pytest.mark.parametrize(
    ("site", "message"),
    [
        (make_view(links=[]), "no live gateway"),
        (make_view({"id": 0, "gateway": True}, {"id": 1}, links=[]), "no mote can reach the base 0"),
        ({"hello": 1}, "is the server a Motewise daemon"),
    ],
)
def test_unformed_network_is_not_exported(tmp_path, site, message):
    with pytest.raises(InputError, match=message):
        export_network(site, tmp_path / "n.json")
    assert not (tmp_path / "n.json").exists()


def test_plan_and_emulate_accept_exported_network(tmp_path, get_pdrs):
    file = tmp_path / "n.json"
    with run_emulated_daemon(make_mesh(DIAMOND, energy_j=1000), speed=100) as daemon:
        wait_until(lambda: len(request_http(f"{daemon.url}/api/v1/network")[1]["links"]) == len(DIAMOND))
        wait_until(
            lambda: all(
                mote["reachable"] for mote in request_http(f"{daemon.url}/api/v1/network")[1]["motes"]
            )
        )
        wait_until(
            lambda: all(mote["profile"] for mote in request_http(f"{daemon.url}/api/v1/network")[1]["motes"])
        )
        run_cli("export", "--network", file, "--url", daemon.url)
    assert read_network(file).radio == make_mesh(DIAMOND).radio
    assert {pair for pair in get_pdrs(read_network(file)) if pair[0] < pair[1]} == set(DIAMOND)
    assert "Lifetime" in run_cli("plan", file, "--sql", COUNT_SQL).stdout
    run_cli(
        "emulate", file, "--sql", COUNT_SQL, "--rounds", 1, "--lossless", "--results", tmp_path / "out.csv"
    )
    header, row = (line.split(",") for line in (tmp_path / "out.csv").read_text().splitlines())
    assert row[header.index("sources")] == "4"


def test_export_keeps_sensor_costs(tmp_path):
    cost = schemas.SensorCost(names=["soil"], duration_ms=750, awake_ms=30, current_ma=1.5)
    motes = {"id": 0, "gateway": True}, {"id": 1, "remaining_j": 9, "sensor_costs": [cost]}
    export_network(make_view(*motes, links=[(0, 1, 1)]), tmp_path / "n.json")
    assert read_network(tmp_path / "n.json").motes[0].sensors == (SensorDevice(("soil",), 750, 30, 1.5),)
