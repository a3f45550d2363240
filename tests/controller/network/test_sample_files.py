"""Small files in the formats of other tools, with manually computed expected results."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import motewise
from controller.errors import InputError
from controller.network.importing.writing import import_network
from controller.network.reachability import explain_unreachable
from motewise.cli import app

CASES = Path(__file__).parent / "cases"
AVERAGE = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 60s"


@pytest.fixture
def import_case(tmp_path):
    def run(links, positions=None, base=1, **options):
        positions = positions and CASES / positions
        return import_network(CASES / links, tmp_path / "n.json", base=base, positions=positions, **options)

    return run


def mirror_links(links):
    return links | {(b, a): pdr for (a, b), pdr in links.items()}


@pytest.mark.parametrize(
    ("name", "links", "notice"),
    [
        ("01_health_reports.k7", mirror_links({(1, 2): 0.98, (1, 3): 0.98}), "health reports"),
        ("02_filler_rows.k7", mirror_links({(0, 1): 1, (0, 2): 1, (1, 2): 1}), "filler"),
        ("05_lqi.csv", {(1, 2): 1, (2, 1): 1, (1, 3): 23 / 50, (3, 1): 32 / 50}, "from 0 at 0 to 1 at 50"),
        ("05_lqi.graphml", mirror_links({(1, 2): 1}), "LQI, linearly from 0 at 0 to 1 at 3"),
        ("05_rssi.csv", mirror_links({(1, 2): 1}), "from 0 at -90 dBm to 1 at -85 dBm"),
        ("06_over_100.csv", {(1, 2): 0.9625, (2, 1): 1}, "capped 1 value of over 100% (up to 100.625%)"),
        ("12_repeated.csv", {(1, 2): 0.85, (2, 1): 0.9}, "took the mean"),
    ],
)
def test_import_yields_links_and_notice(import_case, get_pdrs, name, links, notice):
    network = import_case(name)
    assert get_pdrs(network) == links
    assert network.unreachable == ()
    assert notice in "\n".join(network.notices)


def test_unit_row_is_not_a_mote(import_case):
    assert [node.id for node in import_case("14_units_row.csv").nodes] == [1, 2]


def test_misscaled_trace_is_rejected_with_valid_hint(import_case, get_pdrs, tmp_path):
    with pytest.raises(InputError, match=r"(?s)best link delivers 0\.009 .*--scale 0:0\.01.* 2 channels"):
        import_case("03_scaled_by_100.k7", base=0)
    assert not (tmp_path / "n.json").exists()
    assert get_pdrs(import_case("03_scaled_by_100.k7", base=0, scale="0:0.01")) == mirror_links({(0, 1): 0.9})


def test_plan_rejects_network_without_reachable_motes(write_file):
    links = [{"from": a, "to": 1 - a, "pdr": 0.009} for a in (0, 1)]
    network = write_file({"base": 0, "radio": "flat", "nodes": [{"id": 0}, {"id": 1}], "links": links})
    with pytest.raises(InputError, match=r"no mote can reach the base 0; the best link delivers 0\.009"):
        CliRunner().invoke(app, ["plan", str(network), "--sql", AVERAGE], catch_exceptions=False)


@pytest.mark.parametrize("name", ["04_metres.csv", "04_latlon_header.csv", "04_qgis_xy.csv"])
def test_degrees_and_metres_yield_equal_lifetime(import_case, name):
    network = import_case("links.csv", name, radio="paper")
    assert motewise.plan(network, AVERAGE).lifetime_rounds == 200


def test_degrees_without_header_require_column_order(import_case):
    with pytest.raises(InputError, match=r"look like degrees.*--position-columns id,latitude,longitude"):
        import_case("links.csv", "04_latlon_headless.csv")
    first, second, _ = import_case(
        "links.csv", "04_latlon_headless.csv", position_columns="id,latitude,longitude"
    ).nodes
    assert (second.x - first.x, second.y - first.y) == pytest.approx((0, 221.2), abs=0.05)
    assert import_case("links.csv", "04_latlon_headless.csv", crs="metres").nodes[0].x == 10.5


@pytest.mark.parametrize("options", [{}, {"link_columns": "from,to,pdr"}])
def test_percent_option_is_rejected_for_lqi(import_case, options):
    with pytest.raises(InputError, match="holds LQI"):
        import_case("05_lqi.csv", percent=True, **options)


def test_zigbee_coordinator_becomes_base(import_case, get_pdrs):
    network = import_case("10_z2m.json", base=())
    assert (network.bases, get_pdrs(network)) == (("0x01",), mirror_links({("0x01", "0x02"): 1}))


def test_missing_reverse_link_is_reported(import_case):
    (reason,) = explain_unreachable(import_case("11_one_way.csv"))
    assert reason.startswith("unreachable from the base: 3 (its link has no reverse")
    assert import_case("11_one_way.csv", symmetric=True).unreachable == ()


@pytest.mark.parametrize(
    ("name", "series", "averages"),
    [
        ("07_reboot.csv", [], [21, 21, 21.5]),
        ("08_timestamps.csv", [], [21, 22]),
        ("08_wide.csv", [], [21, 22]),
        ("08_home_assistant.csv", ["cellar=2", "attic=3"], [16.5, 20.5]),
        ("09_global_counter.csv", [], [25, 25, 25]),
        ("09_own_counters.csv", [], [25, 25, 25]),
        ("09_unix_epoch_one_row.csv", [], [21]),
    ],
)
def test_logs_yield_expected_averages(name, series, averages):
    answers = []
    network = motewise.load_network(CASES / "net.json")
    motewise.emulate(
        network, AVERAGE, rounds=len(averages), readings=CASES / name, series=series, on_answer=answers.append
    )
    assert [answer.rows[0][0] for answer in answers] == averages


def test_emulate_command_forwards_log_options(write_file, tmp_path):
    # Berlin's clocks went from 02:00 to 03:00 that night, so these rows are a minute apart.
    logs = [
        write_file(f"time,field1\n03/31/24 01:59,{t}\n03/31/24 03:00,{t + 1}", f"{t}.csv") for t in (20, 22)
    ]
    arguments = ["emulate", CASES / "net.json", "--sql", AVERAGE, "--rounds", 2, "--json"]
    arguments += ["--readings", logs[0], "--readings", logs[1], "--results", tmp_path / "out.csv"]
    arguments += ["--series", "20.csv=2", "--series", "22.csv=3", "--series", "field1=:temperature"]
    arguments += ["--timezone", "Europe/Berlin", "--date-order", "mdy"]
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert json.loads(result.stdout)
    header, *rows = (line.split(",") for line in (tmp_path / "out.csv").read_text().splitlines())
    index = next(index for index, name in enumerate(header) if "temperature" in name)
    assert [float(row[index]) for row in rows] == [21, 22]
