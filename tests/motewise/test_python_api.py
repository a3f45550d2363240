import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import motewise as api

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "python.md"
DIAMOND = [(0, 1), (0, 2), (1, 3), (2, 3)]
DEMANDS = [{"from": 3, "to": 0}]


def list_examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize(("index", "rounds"), [(0, "10,000"), (1, "20,000"), (2, "13,333")])
def test_manual_example_passes(index, rounds):
    scope = {}
    exec(list_examples(MANUAL)[index], scope)
    assert f"Lifetime  {rounds} rounds" in str(scope["summary"])


def test_manual_imports_no_internal_package():
    pages = [*MANUAL.parent.glob("*.md"), MANUAL.parents[1] / "README.md"]
    examples = "\n".join(example for page in pages for example in list_examples(page))
    packages = set(re.findall(r"^(?:from|import) (\w+)", examples, re.M))
    assert packages & {"motewise", "controller", "hil", "protocol"} == {"motewise"}


def test_released_imports_keep_working(tmp_path):
    from controller.network.importing.writing import import_network
    from controller.network.reading import read_network
    from controller.planning.costs import costs_of
    from controller.planning.problem import Demand, Job, Problem
    from controller.planning.strategies import make_plan

    assert api.import_network is import_network
    # Mote 18 reaches the base only through mote 1, which uses 100 µJ of its 1 J per packet.
    (tmp_path / "links.csv").write_text("from,to,pdr\n0,1,1\n1,0,1\n1,18,1\n18,1,1\n")
    import_network(tmp_path / "links.csv", tmp_path / "lab.json", base=0, radio="flat", energy_j=1.0)
    problem = Problem(costs_of(read_network(tmp_path / "lab.json")), (Job((Demand(18, 0, packets=1),)),))
    assert make_plan(problem, "paper").lifetime_rounds == 10_000


def test_demands_from_file_give_days_paths_and_drain(tmp_path):
    network = api.load_network(nx.path_graph(3), base=0, radio="flat")
    (tmp_path / "flows.json").write_text('[{"from": 2, "to": 0, "packets": 2}]')
    summary = api.plan(network, demands=tmp_path / "flows.json", period_s=86.4)
    assert (summary.lifetime_rounds, summary.lifetime_days) == (5000, 5)
    assert summary.paths == (api.PlannedPath(None, (2, 1, 0), 10_000, 2, False),)
    assert summary.drain_j == pytest.approx({0: 100e-6, 1: 200e-6, 2: 100e-6})
    assert api.plan(network, demands=tmp_path / "flows.json").lifetime_days is None


def test_hardware_profile_assumes_period_with_notice():
    summary = api.plan(api.load_network(nx.Graph(DIAMOND), base=0, radio="esp32-c3"), demands=DEMANDS)
    assert summary.lifetime_days == pytest.approx(summary.lifetime_rounds / 1440)
    assert "a round of 60s is assumed; see period_s" in summary.notices[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of sql, dag and demands"),
        ({"sql": "SELECT 1", "demands": DEMANDS}, "exactly one of sql, dag and demands"),
        ({"sql": "SELECT 1", "period_s": 30}, "a query has SAMPLE PERIOD"),
        ({"demands": DEMANDS, "period_s": 0}, "period_s must be a number from 0.001"),
        ({"demands": DEMANDS, "period_s": "30s"}, "not '30s'"),
        ({"demands": []}, "^demands: "),
        ({"demands": [{"from": 9, "to": 0}]}, r"demands, \[0\].from: unknown mote 9"),
        ({"dag": {"root": "r", "vertices": [{"id": "a", "size": 1}]}}, "dag, root: unknown vertex 'r'"),
        ({"demands": DEMANDS, "strategy": 7}, "unknown strategy 7"),
    ],
)
def test_invalid_plan_arguments_raise_input_error(arguments, message):
    with pytest.raises(api.InputError, match=message):
        api.plan(api.load_network(nx.Graph(DIAMOND), base=0), **arguments)


def test_missing_file_raises_input_error(tmp_path):
    with pytest.raises(api.InputError, match=r"absent\.json"):
        api.load_network(tmp_path / "absent.json")


def test_cli_imports_heavy_dependencies_lazily():
    heavy = {"lark", "networkx", "numpy", "pydantic", "scipy"}
    script = f"import sys, motewise.cli; print(*{heavy} & set(sys.modules))"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert result.stdout.split() == []
