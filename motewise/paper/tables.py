"""The output of `motewise reproduce`: reproduced results next to the published ones."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict

import numpy as np

from controller.arrays import Floats
from controller.planning.explain import format_count
from motewise.paper.flow_augmentation import EXPONENT, STEP_PACKETS
from motewise.paper.reproduction import Reproduction
from motewise.paper.trees import FIELD_NODES, MEASURES, ExpressionTree
from motewise.reports.columns import align_columns, join_sections

VERSION = 1
SIGNIFICANT_DIFFERENCE = 0.1
"""Relative difference from the paper that the choice of random fields does not explain."""
SOLVER_TOLERANCE = 1e-6
"""Relative difference under which two solvers' lifetimes are the same optimum."""


def format_tables(results: Reproduction) -> str:
    sections = (
        _format_greedy(results),
        _format_placements(results),
        _format_figure5(results),
        _format_figure10(results),
        _format_algorithm2(results),
        _format_differences(results),
    )
    return join_sections(*sections)


def format_json(results: Reproduction) -> str:
    table3 = {
        tree.name: {
            name: {"mean": values.mean(), "deviation": _compute_stdev(values), "paper": published}
            for name, values, published in _iter_measures(results, tree)
        }
        for tree in results.trees
    }
    routing = [asdict(trial) for trial in results.routing]
    trees = [asdict(trial) for trials in results.trees.values() for trial in trials]
    return json.dumps({"version": VERSION, "table3": table3, "routing_trials": routing, "tree_trials": trees})


def _iter_measures(results: Reproduction, tree: ExpressionTree) -> Iterator[tuple[str, Floats, int]]:
    """Yield each column of Table 3: its name, its value in each field, and the published mean."""
    return zip(MEASURES, results.compute_measures(tree).values(), tree.published, strict=True)


def _compute_stdev(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def _format_greedy(results: Reproduction) -> list[str]:
    rows: list[tuple[str, ...]] = [
        ("tree", "sizes", "paper", "here", "deviation", "difference", "strategy best")
    ]
    for tree, trials in results.trees.items():
        rounds, published = results.compute_measures(tree)["greedy"], tree.published[0]
        counts = (f"{value:,.0f}" for value in (published, rounds.mean(), _compute_stdev(rounds)))
        difference, joint = rounds.mean() / published - 1, np.mean([trial.joint for trial in trials])
        sizes = " ".join(map(str, tree.sizes))
        rows.append((tree.name, sizes, *counts, f"{difference:+.1%}", f"{joint:,.0f}"))
    fields = format_count(len(next(iter(results.trees.values()))), "field")
    title = f"Table 3, GreedyMCP + MLCF: mean rounds over {fields} of {FIELD_NODES} nodes"
    return [title, *align_columns(rows, "<<>>>>>")]


def _format_placements(results: Reproduction) -> list[str]:
    rows: list[tuple[str, ...]] = [("tree", "placements", *MEASURES[1:])]
    for tree, trials in results.trees.items():
        cells = [f"{values.mean():,.0f} ({paper:,})" for _, values, paper in _iter_measures(results, tree)]
        scope = "sample of" if trials[0].sampled else "all"
        rows.append((tree.name, f"{scope} {len(trials[0].placements):,}", *cells[1:]))
    lines = ["Table 3, every placement under MLCF: here (and in the paper)", *align_columns(rows, "<<>>>>>")]
    if any(trials[0].sampled for trials in results.trees.values()):
        note = "Samples are uniform. Their max also covers every placement on the pinned vertices' nodes."
        lines.append(f"  {note}")
    return lines


def _format_figure5(results: Reproduction) -> list[str]:
    table = _tabulate_gains("nodes", "Flow Augmentation", results.routing_pairs.items())
    title = f"Figure 5: mean rounds of one pair (x = {EXPONENT}, steps of {STEP_PACKETS * 1000:,} bits)"
    return [title, *table, "  The paper has MLCF ahead in every field."]


def _format_figure10(results: Reproduction) -> list[str]:
    if not results.placement_pairs:
        return []
    table = _tabulate_gains("tree", "shortest paths", results.placement_pairs.items())
    title = "Figure 10: mean rounds of the best placement under each routing"
    return [title, *table, "  The paper has MLCF ahead in every field, by over 20% on average."]


def _tabulate_gains(
    heading: str, baseline_name: str, series: Iterable[tuple[object, list[tuple[float, float]]]]
) -> list[str]:
    """Compare the (baseline, MLCF) lifetimes of each labelled series, in complete rounds."""
    rows = [(heading, "MLCF", baseline_name, "gain", "MLCF lives longer in")]
    for label, pairs in series:
        baseline, mlcf = np.floor(pairs).T
        gain, wins = (mlcf / baseline).mean() - 1, f"{(mlcf > baseline).sum()} of {len(mlcf)} fields"
        rows.append((str(label), f"{mlcf.mean():,.0f}", f"{baseline.mean():,.0f}", f"{gain:+.1%}", wins))
    return align_columns(rows, "<>>>>")


def _format_algorithm2(results: Reproduction) -> list[str]:
    checks = results.checks
    agreeing = sum(check.difference <= SOLVER_TOLERANCE for check in checks)
    pivots = [check.pivots for check in checks]
    return [
        "Algorithm 2 with an explicit basis and the lexicographic rule",
        f"  It agrees with the planner's solver on {agreeing} of {len(checks)} instances; "
        f"the largest relative difference is {max(check.difference for check in checks):.0e}.",
        f"  It takes {np.mean(pivots):.0f} pivots on average, and {max(pivots)} at most.",
    ]


def _format_differences(results: Reproduction) -> list[str]:
    lines = []
    for tree, trials in results.trees.items():
        measures = results.compute_measures(tree)
        for name, values, published in _iter_measures(results, tree):
            if abs(change := values.mean() / published - 1) > SIGNIFICANT_DIFFERENCE:
                cause = ", from a sample" if trials[0].sampled and name not in MEASURES[:2] else ""
                difference = f"{values.mean():,.0f} against {published:,} ({change:+.0%}{cause})"
                lines.append(f"  {tree.name} {name}: {difference}")
        if (gain := measures["max"].mean() / measures["greedy"].mean()) > 1 + SIGNIFICANT_DIFFERENCE:
            difference = f"the best placement lives {gain:.2f} times as long as GreedyMCP's"
            lines.append(f"  {tree.name}: {difference}; the paper has them equal")
    return [f"Differences from Table 3 of more than {SIGNIFICANT_DIFFERENCE:.0%}", *(lines or ["  none"])]
