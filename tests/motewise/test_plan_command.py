"""End-to-end tests of `motewise plan`."""

import json
import sys
from collections import Counter

import pytest

from motewise.cli import main

AVG = "SELECT AVG(temperature) FROM sensors SAMPLE PERIOD 30s"
POSITIONS = {0: (0, 0), 1: (10, 5), "[b]$x^": (10, -5), 3: (20, 0), 4: (90, 90)}
"""A diamond with the base at one tip, and a mote out of range. One id looks like markup."""


@pytest.fixture
def plan(tmp_path, monkeypatch, capsys):
    nodes = [{"id": name, "x": x, "y": y} for name, (x, y) in POSITIONS.items()]
    vertices = [
        {"id": "A", "size": 5, "hosts": [3]},
        {"id": "F", "size": 1, "operands": ["A"]},
        {"id": "R", "size": 0, "operands": ["F"]},
    ]
    files = {
        "net.json": {"base": 0, "radio": "flat", "range_m": 12, "nodes": nodes},
        "esp.json": {
            "base": 0,
            "radio": "esp32-c3",
            "nodes": [{"id": 0}, {"id": 3}],
            "links": [{"from": 3, "to": 0, "pdr": 1}],
        },
        "dag.json": {"root": "R", "vertices": vertices},
        "far.json": [{"from": 3, "to": 0}],
        "lost.json": [{"from": 4, "to": 0}],
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    monkeypatch.chdir(tmp_path)

    def run_plan(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["motewise", "plan", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        out, err = capsys.readouterr()
        assert exit_info.value.code == code, err
        return err if code else json.loads(out) if "--json" in arguments else out

    return run_plan


def test_json_has_placement_and_lifetime_packet_totals(plan):
    result = plan("net.json", "--dag", "dag.json", "--strategy", "paper", "--json")
    assert (result["lifetime_rounds"], result["unreachable"]) == (20_000, [4])
    assert result["placement"] == {"A": 3, "F": 3, "R": 0}
    assert {path["nodes"][1]: path["packets"] for path in result["paths"]} == {1: 10_000, "[b]$x^": 10_000}
    assert sum(row["rounds_per_joule"] * row["energy_j"] for row in result["bottlenecks"]) == pytest.approx(
        20_000
    )


def test_summary_lists_bottlenecks(plan):
    text = plan("net.json", "--demands", "far.json", "--strategy", "shortest", "--period", "1min")
    assert "10,000 rounds of 60s (6.9 days)" in text
    assert "20,000.0 rounds for any plan; this plan reaches 50.0%" in text
    assert text.partition("rounds for one more joule\n")[2].split("\n")[0].split()[1:] == [
        "1",
        "J",
        "100",
        "uJ",
        "10,000",
    ]
    assert "3 > [b]$x^ > 0" in plan("net.json", "--demands", "far.json")


def test_compare_shows_every_strategy(plan):
    rows = plan("net.json", "--dag", "dag.json", "--compare", "--json")["compare"]
    lifetimes = {row["strategy"]: row["lifetime_rounds"] for row in rows}
    assert lifetimes == {"best": 20_000, "paper": 20_000, "tag": 2000, "shortest": 10_000}
    table = plan("net.json", "--dag", "dag.json", "--compare").partition("Strategies compared")[2]
    assert [line.split()[:3] for line in table.splitlines() if "tag" in line] == [["tag", "2,000", "10.0%"]]


def test_additional_query_reduces_lifetime(plan):
    other = "SELECT light FROM sensors WHERE nodeid = 3 SAMPLE PERIOD 60s"
    single = plan("net.json", "--sql", AVG, "--strategy", "tag", "--json")
    both = plan("net.json", "--sql", AVG, "--sql", other, "--strategy", "tag", "--json")
    assert (single["lifetime_rounds"], both["lifetime_rounds"], both["round_ms"]) == (10_000, 6666, 30_000)


def test_query_without_sources_has_no_traffic(plan):
    sql = "SELECT light FROM sensors WHERE nodeid < 0 SAMPLE PERIOD 30s"
    result = plan("esp.json", "--sql", sql, "--json")
    assert result["paths"] == []
    assert 0 < result["lifetime_days"] < 27_000 / 0.429e-3 / 86_400, "sleep alone empties a real battery"
    assert (
        plan("net.json", "--sql", sql, "--json", "--compare", "--plot", "map.png")["lifetime_rounds"] is None
    )


def test_explain_shows_the_dag(plan):
    text = plan("net.json", "--sql", f"EXPLAIN {AVG}", "--strategy", "tag")
    assert "from each of 3 motes, merged on 1 tree" in text
    assert "100% of rounds: [b]$x^ > 0" in text
    assert "Lifetime: 10,000 rounds of 30s" in text


def test_longer_period_gives_fewer_rounds_and_more_days(plan):
    fast, slow = (
        plan("esp.json", "--demands", "far.json", "--period", time, "--json") for time in ("1s", "1h")
    )
    assert fast["lifetime_rounds"] > slow["lifetime_rounds"]
    assert fast["lifetime_days"] < slow["lifetime_days"]


@pytest.mark.parametrize(
    ("network", "name", "magic"), [("net.json", "a.png", b"\x89PNG"), ("esp.json", "a.PDF", b"%PDF")]
)
def test_map_is_drawn_with_or_without_positions(plan, tmp_path, network, name, magic):
    plan(network, "--dag", "dag.json", "--plot", name)
    assert (tmp_path / name).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "exactly one of"),
        (("--dag", "dag.json", "--demands", "far.json"), "exactly one of"),
        (("--demands", "lost.json"), "the demand from 4 to 0 cannot be routed"),
        (("--demands", "far.json", "--period", "30"), "--period needs 1ms or more"),
        (("--sql", AVG, "--period", "30s"), "SAMPLE PERIOD"),
        (("--dag", "dag.json", "--plot", "net.json"), "must end in .png"),
        (("--dag", "dag.json", "--plot", "nowhere/a.png"), "no directory nowhere"),
        (("--dag", "dag.json", "--gap", "5"), "the gap must be"),
        (("--sql", AVG, "--strategy", "quick"), "choose from best, paper"),
    ],
)
def test_invalid_arguments_are_reported(plan, arguments, cause):
    assert cause in plan("net.json", *arguments, code=2)


def test_intel_lab_convergecast_lifetime(plan, motewise, datasets, tmp_path):
    lab = datasets / "intel_lab"
    survey = ("--links", lab / "connectivity.txt", "--positions", lab / "mote_locs.txt")
    motewise("import", *survey, "--base", 0, "--energy-j", 1, "-o", tmp_path / "lab.json")
    motes = [mote for mote in range(1, 55) if mote != 5]
    (tmp_path / "all.json").write_text(json.dumps([{"from": mote, "to": 0, "packets": 1} for mote in motes]))
    result = plan("lab.json", "--demands", "all.json", "--json")
    assert result["fractional_rounds"] == pytest.approx(1636.9, abs=0.05)
    assert (result["lifetime_rounds"], result["unreachable"]) == (1636, [5])
    sent = Counter()
    for path in result["paths"]:
        sent[path["nodes"][0], path["nodes"][-1]] += path["packets"]
    assert sent == {(mote, 0): 1636 for mote in motes}


@pytest.mark.parametrize("explain", ["", "EXPLAIN"])
@pytest.mark.parametrize(
    ("clause", "frequency"), [("", "whenever they are due"), ("HEARTBEAT 1 h", "as often as rows")]
)
def test_query_bound_states_assumptions(plan, explain, clause, frequency):
    text = plan(
        "net.json", "--sql", f"{explain} SELECT nodeid WHERE light > 999 SAMPLE PERIOD 1 min {clause}"
    )
    assert f"operands of maximum size, {frequency}" in text


def test_sensor_option_adds_its_measurement_to_each_round(plan):
    bare, fitted = (
        plan("esp.json", "--sql", AVG, "--json", *extra) for extra in ((), ("--sensor", "ds18b20"))
    )
    added_j = fitted["worst"]["round_j"]["processor"] - bare["worst"]["round_j"]["processor"]
    assert added_j == pytest.approx((1.5e-3 * 0.75 + 17e-3 * 0.03) * 3.3)
    assert "the models are adc" in plan("esp.json", "--sql", AVG, "--sensor", "dht23", code=2)
    assert "--sensor is for --sql" in plan("net.json", "--dag", "dag.json", "--sensor", "dht22", code=2)
