"""Figures 5 and 7 to 10 of the paper, drawn from the reproduced results."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from motewise.paper.reproduction import Reproduction

LIFETIME_LABEL = "lifetime (rounds)"


def draw_figures(results: Reproduction) -> Iterator[tuple[str, Figure]]:
    """Yield (file name, figure) for each figure that the selected trees have data for."""
    routing = {f"{nodes} nodes": pairs for nodes, pairs in results.routing_pairs.items()}
    title = "Figure 5: one pair, a point for each field"
    yield "figure5.png", _draw_scatter(title, "Flow Augmentation", routing)
    for number, shape in ((7, "T1"), (8, "T2")):
        if any(tree.name.startswith(shape) for tree in results.trees):
            yield f"figure{number}.png", _draw_by_host(number, shape, results)
    yield "figure9.png", _draw_box_plot(results)
    if results.placement_pairs:
        title = "Figure 10: the best placement under each routing"
        yield "figure10.png", _draw_scatter(title, "shortest paths", results.placement_pairs)


def _draw_scatter(title: str, baseline: str, series: Mapping[str, Sequence[tuple[float, float]]]) -> Figure:
    figure = Figure(figsize=(6, 6), layout="constrained")
    axes = figure.add_subplot()
    for (label, points), marker in zip(series.items(), "os^D", strict=False):
        x, y = np.array(points).T
        axes.scatter(x, y, marker=marker, alpha=0.7, label=label)
    values = np.concatenate([np.ravel(points) for points in series.values()])
    span = (0.97 * values.min(), 1.03 * values.max())
    axes.plot(span, span, color="0.5", linewidth=0.8, linestyle="--", label="equal")
    axes.set(title=title, xlabel=f"{baseline}, {LIFETIME_LABEL}", ylabel=f"MLCF, {LIFETIME_LABEL}")
    axes.set(xlim=span, ylim=span)
    axes.legend(loc="lower right")
    return figure


def _draw_by_host(number: int, shape: str, results: Reproduction) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot()
    first_trials = [trials[0] for tree, trials in results.trees.items() if tree.name.startswith(shape)]
    for trial in first_trials:
        axes.plot(range(1, len(trial.placements) + 1), trial.placements, marker=".", label=trial.tree)
    hosts = [trial.greedy_hosts[0] for trial in first_trials]
    rounds = [trial.greedy for trial in first_trials]
    axes.scatter(hosts, rounds, 140, facecolors="none", edgecolors="black", label="GreedyMCP", zorder=3)
    axes.set(title=f"Figure {number}: every placement, in one field", ylabel=LIFETIME_LABEL, ylim=(0, None))
    axes.set_xlabel("node that hosts the free vertex (1 is the base)")
    axes.legend()
    return figure


def _draw_box_plot(results: Reproduction) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.add_subplot()
    boxes = []
    for tree, trials in results.trees.items():
        low, q1, median, q3 = np.mean([np.percentile(t.placements, (0, 25, 50, 75)) for t in trials], axis=0)
        high = np.mean([trial.longest for trial in trials])
        boxes.append({"label": tree.name, "whislo": low, "q1": q1, "med": median, "q3": q3, "whishi": high})
    axes.bxp(boxes, showfliers=False)
    positions = np.arange(1, len(boxes) + 1)
    reproduced = [results.compute_measures(tree)["greedy"].mean() for tree in results.trees]
    axes.scatter(positions, reproduced, label="GreedyMCP, here", zorder=3)
    published = [tree.published[0] for tree in results.trees]
    axes.scatter(positions, published, marker="x", color="#c53030", label="GreedyMCP, in the paper", zorder=3)
    title = "Figure 9: the range and quartiles of all placements, averaged over the fields"
    axes.set(title=title, ylabel=LIFETIME_LABEL, ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
