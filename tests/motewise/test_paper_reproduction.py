"""The paper's evaluation."""

import json
from statistics import mean

import pytest

from controller.network.random_networks import make_paper_network, make_random_network
from controller.planning.placed_jobs import PlacedJobs
from controller.planning.problem import Demand
from controller.planning.strategies import make_plan
from motewise.paper.algorithm2 import run_algorithm2
from motewise.paper.flow_augmentation import run_flow_augmentation
from motewise.paper.trees import TREES
from testing.lp_references import make_network, make_problem, solve_arc_lp

# Means over ten other fields, from a separate formulation. T34 differs from the paper: see docs/paper.md.
REFERENCE_LIFETIMES = (18050, 6550, 9401, 17806, 4934, 17806, 6550, 6550, 4945, 6550, 17314, 6550, 6485, 6485)


@pytest.mark.parametrize(
    ("tree", "expected"),
    list(zip(TREES, REFERENCE_LIFETIMES, strict=True)),
    ids=lambda x: getattr(x, "name", ""),
)
def test_table_3_lifetimes_match_reference(tree, expected):
    plans = [
        make_plan(make_problem(make_paper_network(tree.topology, 30, seed), tree.dag), "paper")
        for seed in range(10)
    ]
    assert mean(plan.lifetime_rounds for plan in plans) == pytest.approx(expected, rel=0.06)
    assert all(plan.fractional_rounds - plan.lifetime_rounds < 30 + 7 for plan in plans)


@pytest.mark.parametrize("radio", ["paper", "flat"])
@pytest.mark.parametrize("seed", range(4))
def test_published_algorithm_2_is_optimal_despite_degeneracy(seed, radio):
    network = make_random_network(20, 50, 25, seed, radio=radio)
    demands = [(2, 1, 5), (3, 4, 2), (5, 1, 1), (6, 7, 2)]
    placed = PlacedJobs(make_problem(network, tuple(Demand(*demand) for demand in demands)))
    optimum = run_algorithm2(placed.graph, placed.pairs, placed.rates)
    assert optimum.rounds == pytest.approx(solve_arc_lp(placed.problem.costs, demands), rel=1e-6)
    assert optimum.paths <= 20 + 4


def test_flow_augmentation_depletes_both_relays():
    placed = PlacedJobs(make_problem(make_network("0-1 0-2 1-3 2-3", {1: 0.01, 2: 0.03}), (Demand(3, 0, 1),)))
    # It stops when the small battery is empty, whose last 5 packets correspond to 15 of the large one.
    assert 380 <= run_flow_augmentation(placed.graph, placed.pairs[0]) <= (0.01 + 0.03) / 100e-6


def test_reproduce_reports_differences_from_paper(motewise, tmp_path):
    trees = ("--tree", "T11", "--tree", "t22", "--tree", "T44")
    process = motewise(
        "reproduce", *trees, "--fields", 1, "--sample", 5, "--processes", 2, "-o", tmp_path / "out"
    )
    assert process.returncode == 0, process.stderr
    assert "agrees with the planner's solver on 7 of 7" in process.stdout
    assert "sample of 5" in process.stdout
    assert "T44 min" in process.stdout.partition("Differences from Table 3")[2]
    for number in (5, 7, 8, 9, 10):
        assert (tmp_path / "out" / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")

    results = json.loads((tmp_path / "out" / "results.json").read_text())
    for measure in ("min", "mean", "median"):
        cell = results["table3"]["T11"][measure]
        assert cell["mean"] == pytest.approx(cell["paper"], rel=0.03)
    assert all(
        0.9 * trial["mlcf"] < trial["flow_augmentation"] < trial["mlcf"]
        for trial in results["routing_trials"]
    )
    assert all(trial["shortest_paths"] < trial["longest"] for trial in results["tree_trials"])


def test_unknown_tree_is_rejected_before_any_output(motewise, tmp_path):
    process = motewise("reproduce", "--tree", "T99", cwd=tmp_path)
    assert (process.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "T11, T12" in process.stderr
