import csv
import gzip
import json
import re
import shlex
import sqlite3

import pytest
from typer.testing import CliRunner

from controller.network.importing.writing import import_network
from motewise.cli import app
from testing.paths import EXAMPLES, ROOT

AVERAGE_SQL = "SELECT AVG(temperature) AS t, MAX(temperature) AS hi FROM sensors SAMPLE PERIOD 30s"


@pytest.fixture
def chain(tmp_path):
    nodes = [{"id": name, "x": 10 * i, "y": 0} for i, name in enumerate(("base", "a", "b", "=c"))]
    path = tmp_path / "chain.json"
    path.write_text(
        json.dumps({"base": "base", "radio": "paper", "range_m": 21, "energy_j": 0.2, "nodes": nodes})
    )
    return path


@pytest.mark.slow
def test_intel_lab_answers_match_sqlite(motewise, datasets, tmp_path):
    lab, network, results = datasets / "intel_lab", tmp_path / "intel.json", tmp_path / "results.csv"
    links, positions, readings = lab / "connectivity.txt", lab / "mote_locs.txt", lab / "temperature.csv.gz"
    motewise("import", "--links", links, "--positions", positions, "--base", 0, "-o", network)
    run = ("emulate", network, "--sql", AVERAGE_SQL, "--readings", readings, "--rounds", 60, "--json")
    lossless = motewise(*run, "--lossless", "--results", results)
    assert json.loads(lossless.stdout)["unreachable"] == [5]

    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE sensors (epoch INTEGER, nodeid INTEGER, temperature REAL)")
    with gzip.open(readings, "rt") as stream:
        database.executemany("INSERT INTO sensors VALUES (?, ?, ?)", list(csv.reader(stream))[1:])
    expected = database.execute(
        "SELECT epoch, AVG(temperature), MAX(temperature), 53, 53 FROM sensors WHERE epoch < 60 GROUP BY 1"
    ).fetchall()
    header, *rows = csv.reader(results.read_text().splitlines())
    assert header == ["epoch", "t", "hi", "sources", "expected"]
    assert [tuple(map(float, row)) for row in rows] == [pytest.approx(row, abs=0.01) for row in expected]
    assert json.loads(motewise(*run).stdout)["completeness"] >= 0.99


def test_intel_lab_runs_under_field_conditions(datasets, tmp_path):
    lab, network = datasets / "intel_lab", tmp_path / "intel.json"
    import_network(lab / "connectivity.txt", network, base=0, positions=lab / "mote_locs.txt")
    options = ("--radio", "esp32-c3", "--readings", lab / "temperature.csv.gz", "--rounds", 10, "--json")
    result = CliRunner().invoke(app, map(str, ("emulate", network, "--sql", AVERAGE_SQL, *options)))
    run = json.loads(result.stdout)
    assert (run["conditions"], run["rounds_completed"], len(run["motes"])) == ("field", 10, 53)
    assert run["completeness"] >= 0.99


def test_examples_command_writes_all_files_and_preserves_edits(motewise, tmp_path):
    (tmp_path / "building.json").write_text("mine")
    assert f"Kept  {tmp_path / 'building.json'}" in motewise("examples", tmp_path).stdout
    assert (tmp_path / "building.json").read_text() == "mine"
    for file in EXAMPLES.rglob("*"):
        assert (tmp_path / file.relative_to(EXAMPLES)).exists()


def parse_readme_command():
    """Return the arguments of the README's `motewise emulate` command, with `$SQL` substituted."""
    text = (ROOT / "README.md").read_text()
    sql = re.search(r'^SQL="(.*)"$', text, re.M)[1]
    return shlex.split(
        re.search(r"^motewise (emulate .*)$", text, re.M)[1].replace("$SQL", sql), comments=True
    )


def test_readme_command_recovers_and_reports_setup_separately(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(app, ["examples"]).exit_code == 0
    result = CliRunner().invoke(app, parse_readme_command())
    assert result.exit_code == 0 and result.stdout.split()[:2] == ["epoch", "floor"]
    for row in (
        r"after round 1\d: the network has lost 202: a plan",
        r"Rounds completed +20 ",
        "Completeness .* that live, reachable motes took",
        "Delivered .* readings that powered motes were due to take",
        "Conditions +field",
        "Set-up .* before round 0",
        "Emulated life .* mote",
    ):
        assert re.search(f"^{row}", result.stderr, re.M)


@pytest.mark.parametrize(
    "strategy",
    ["best", *(pytest.param(name, marks=pytest.mark.slow) for name in ("paper", "tag", "shortest"))],
)
def test_lifetime_matches_plan_and_respects_bound(motewise, chain, strategy):
    common = (chain, "--sql", AVERAGE_SQL, "--strategy", strategy, "--json")
    run = json.loads(motewise("emulate", *common, "--until-death", "--lossless").stdout)
    assert run["planned_rounds"] == json.loads(motewise("plan", *common).stdout)["lifetime_rounds"]
    assert 0.95 * run["planned_rounds"] <= run["rounds_completed"] <= run["bound_rounds"] + 1
    assert 0 < run["control_energy_share"] < 0.05


def test_killed_mote_is_missing_from_answers_and_csv_names_are_escaped(motewise, chain, tmp_path):
    sql, results = "SELECT nodeid FROM sensors SAMPLE PERIOD 10s", tmp_path / "out.csv"
    result = motewise("emulate", chain, "--sql", sql, "--rounds", 6, "--kill", "a@3", "--results", results)
    rows = list(csv.reader(results.read_text().splitlines()))[1:]
    assert {row[1] for row in rows if row[0] == "2"} == {"a", "b", "'=c"}
    assert {(row[1], row[2], row[3]) for row in rows if row[0] == "5"} == {("b", "2", "2"), ("'=c", "2", "2")}
    # Mote b reroutes within the same round, and forwards the reading of =c.
    assert {(row[1], row[2], row[3]) for row in rows if row[0] == "3"} == {("b", "2", "3"), ("'=c", "2", "3")}
    assert "mote a does not answer" in result.stderr


@pytest.mark.slow
def test_same_seed_reproduces_run(motewise, chain):
    runs = [
        motewise("emulate", chain, "--sql", AVERAGE_SQL, "--rounds", 3, "--seed", seed).stdout
        for seed in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]


def test_seeds_give_the_worst_and_the_median_of_single_runs(motewise, chain):
    common = ("emulate", chain, "--sql", AVERAGE_SQL, "--radio", "esp32-c3", "--rounds", 2, "--json")
    result = motewise(*common, "--seed", 5, "--seeds", 3)
    summary = json.loads(result.stdout)
    singles = {
        seed: json.loads(CliRunner().invoke(app, map(str, (*common, "--seed", seed))).stdout)
        for seed in (5, 6, 7)
    }
    assert summary["runs"] == [{"seed": seed, **run} for seed, run in singles.items()]
    (worst, worst_seed), (middle, _), _ = sorted((run["life_days"], seed) for seed, run in singles.items())
    assert worst < middle
    assert summary["life_days"] == {"worst": worst, "median": middle, "worst_seed": worst_seed}
    assert summary["delivered"]["worst"] == min(run["delivered"] for run in singles.values())
    assert re.findall(r"^\[(\d)/3\] seed", result.stderr, re.M) == ["1", "2", "3"]


def test_seeds_exit_1_and_name_each_seed_that_misses_an_expectation(motewise, chain, tmp_path):
    scenario = tmp_path / "scenario.json"
    events = [{"round": 1.5, "do": "link", "between": ["=c", other], "pdr": 0} for other in "ab"]
    scenario.write_text(json.dumps({"events": events, "expect": {"delivered": 0.9}}))
    options = ("--rounds", 4, "--lossless", "--scenario", scenario, "--seeds", 2)
    result = motewise("emulate", chain, "--sql", AVERAGE_SQL, *options)
    assert result.returncode == 1 and re.search(r"^Delivered +83.33% +83.33% +0$", result.stdout, re.M)
    assert re.findall(r"^not as expected: seed (\d): delivered", result.stderr, re.M) == ["0", "1"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--sql", AVERAGE_SQL], "--rounds N or --until-death"),
        (["--sql", AVERAGE_SQL, "--rounds", 2, "--kill", "z@1"], "unknown mote"),
        (["--sql", AVERAGE_SQL, "--rounds", 2, "--kill", "a"], "such as 7@100"),
        (["--sql", AVERAGE_SQL, "--rounds", 2, "--strategy", "fast"], "unknown strategy"),
        (["--sql", AVERAGE_SQL, "--rounds", 2, "--conditions", "wet"], "ideal, field, harsh"),
        (["--sql", AVERAGE_SQL, "--rounds", 2, "--seeds", 2], "give --seed N instead of --seeds"),
        (["--sql", AVERAGE_SQL.replace("30s", "5ms"), "--rounds", 2], "period"),
    ],
)
def test_input_error_exits_2_and_preserves_results_file(motewise, chain, tmp_path, arguments, cause):
    results = tmp_path / "out.csv"
    results.write_text("precious")
    result = motewise("emulate", chain, *arguments, "--results", results)
    assert (result.returncode, result.stdout, results.read_text()) == (2, "", "precious")
    assert cause in result.stderr and "Traceback" not in result.stderr


def test_demo_shows_answers_recovery_and_strategy_comparison(motewise):
    lines = [line.split() for line in motewise("demo").stdout.splitlines()]
    answers = [line[3:] for line in lines if line and line[0].isdigit() and line[1][0].isdigit()]
    assert answers[0] == ["40", "40"] and answers[6][:3] == ["39", "40", "partial"]
    assert answers[-1][:3] == ["39", "39", "missing"]
    days = {
        line[0]: float(line[2]) for line in lines if line[:1] in (["best"], ["tag"]) and line[3] == "days"
    }
    assert days["best"] > max(365, 1.3 * days["tag"])


@pytest.mark.parametrize("writes_csv", [False, True])
def test_output_has_each_backfilled_row_once(chain, tmp_path, writes_csv):
    scenario, results = tmp_path / "scenario.json", tmp_path / "out.csv"
    events = [{"round": 4.5, "do": "link", "between": ["=c", other], "pdr": 0, "for": 20} for other in "ab"]
    scenario.write_text(json.dumps({"events": events, "expect": {"delivered": 1}}))
    sql = "SELECT nodeid FROM sensors SAMPLE PERIOD 5 min"
    arguments = ["emulate", chain, "--sql", sql, "--radio", "flat", "--rounds", 40, "--scenario", scenario]
    result = CliRunner().invoke(app, map(str, arguments + ["--results", results, "--json"] * writes_csv))
    assert result.exit_code == 0
    if writes_csv:
        assert {entry["epoch"] for entry in json.loads(result.stdout)["revisions"]} >= set(range(5, 12))
        rows = list(csv.reader(results.read_text().splitlines()))[1:]
    else:
        rows = [line.split() for line in result.stdout.splitlines()[1:]]
    expected = [(str(epoch), node, "3") for epoch in range(40) for node in ("=c", "a", "b")]
    assert [(row[0], row[1].lstrip("'"), row[2]) for row in rows] == expected
