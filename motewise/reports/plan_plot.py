"""`motewise plan --plot`: a map of the paths and of the load on each battery."""

import io
import math
import warnings
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from controller.arrays import Floats
from controller.errors import InputError
from controller.network.model import Network
from controller.planning.explain import format_lifetime
from motewise.reports.plan import PlanReport

FORMATS = (".png", ".svg", ".pdf")
MAX_LABELS = 120
PATH_COLOUR = "#2b6cb0"


def check_plot_path(path: Path) -> None:
    """Validate `path`. Called before planning, which may be slow."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--plot {path}: the name must end in {', '.join(FORMATS[:-1])} or {FORMATS[-1]}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: there is no directory {path.parent}")


def save_figure(figure: Figure, path: Path) -> None:
    """Render in memory first, so that a rendering error leaves an existing file intact."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    try:
        path.write_bytes(image.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def plot_plan(report: PlanReport, path: Path) -> None:
    points, is_map = _compute_positions(report.network)
    width, height = np.ptp(points, axis=0) + 1e-9
    figure = Figure(figsize=(10, float(np.clip(8 * height / width, 3, 9)) + 1.2), layout="constrained")
    axes = figure.add_subplot()
    _draw_links(axes, report, points)
    _draw_nodes(axes, report, points)
    _draw_labels(axes, report, points)
    lifetime = format_lifetime(report.plan.lifetime_rounds, report.round_ms)
    axes.set_title(f"Strategy {report.plan.strategy}: {lifetime}")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    if is_map:
        axes.set(xlabel="x (m)", ylabel="y (m)")
    else:
        axes.set(xticks=[], yticks=[], xlabel="laid out by the links, since the network has no positions")
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    save_figure(figure, path)


def _compute_positions(network: Network) -> tuple[Floats, bool]:
    """Return node coordinates, and whether they are a map. Unplaced nodes go near their neighbours."""
    points = np.array([(node.x, node.y) for node in network.nodes], dtype=float)
    missing = np.isnan(points).any(axis=1)
    links = network.usable
    if 2 * missing.sum() <= len(points):
        for node in np.flatnonzero(missing):
            near = (links.sender == node) & ~missing[links.receiver]
            if near.any():
                points[node] = np.average(points[links.receiver[near]], axis=0, weights=links.forward[near])
            else:
                points[node] = points[~missing].min(axis=0)
        return points, True

    graph = nx.Graph(zip(links.sender.tolist(), links.receiver.tolist(), strict=True))
    graph.add_nodes_from(range(len(points)))
    components = sorted(nx.connected_components(graph), key=len, reverse=True)
    main = graph.subgraph(components[0])
    layout = nx.kamada_kawai_layout(main) if len(main) <= 500 else nx.spectral_layout(main)
    points[list(layout)] = list(layout.values())
    isolated = [node for component in components[1:] for node in sorted(component)]
    points[isolated] = np.column_stack((np.linspace(-1, 1, len(isolated)), np.full(len(isolated), -1.15)))
    return points, False


def _draw_links(axes: Axes, report: PlanReport, points: Floats) -> None:
    index = report.network.index
    traffic: dict[tuple[int, int], float] = defaultdict(float)
    for _, use in report.paths:
        for sender, receiver in pairwise(use.nodes):
            traffic[index[sender], index[receiver]] += use.per_round
    if not traffic:
        return
    busiest = max(traffic.values())
    weight = np.sqrt(np.array(list(traffic.values())) / busiest)
    max_width = 4.0 if len(traffic) < 150 else 2.5
    segments, widths = [points[list(link)] for link in traffic], (0.2 + max_width * weight).tolist()
    lines = LineCollection(segments, linewidths=widths, colors=PATH_COLOUR, zorder=1)
    lines.set_alpha((0.15 + 0.6 * weight).tolist())
    axes.add_collection(lines)
    label = f"{busiest:.3g} packets a round"
    axes.plot([], [], color=PATH_COLOUR, linewidth=max_width, alpha=0.75, label=label)


def _draw_nodes(axes: Axes, report: PlanReport, points: Floats) -> None:
    network, plan = report.network, report.plan
    size = float(np.clip(9000 / len(points), 4, 110))
    rounds = plan.lifetime_rounds if math.isfinite(plan.lifetime_rounds) else 0
    motes = [mote.id for mote in network.motes if math.isfinite(mote.energy_j)]
    used = [
        100 * rounds * plan.drain_j.get(mote, 0) / full_j if (full_j := report.get_energy_j(mote)) else 100
        for mote in motes
    ]
    x, y = points[[network.index[mote] for mote in motes]].T
    dots = axes.scatter(
        x, y, size, used, cmap="YlOrRd", vmin=0, vmax=100, edgecolors="0.35", linewidths=0.4, zorder=2
    )
    axes.figure.colorbar(dots, ax=axes, shrink=0.8, label="battery used at the end (%)")

    mains = [mote.id for mote in network.motes if math.isinf(mote.energy_j)]
    for label, names, marker, area, face, edge in (
        ("base", network.bases, "s", max(1.3 * size, 60), "black", "white"),
        ("limits the lifetime", list(plan.prices), "o", max(2.2 * size, 30), "none", "black"),
        ("mains power", mains, "D", size, "#38a169", "white"),
        ("unreachable", network.unreachable, "X", size, "0.5", "white"),
    ):
        if names:
            x, y = points[[network.index[name] for name in names]].T
            axes.scatter(x, y, area, marker=marker, facecolors=face, edgecolors=edge, label=label, zorder=3)


def _draw_labels(axes: Axes, report: PlanReport, points: Floats) -> None:
    """Label nodes with their id and usual vertices. Large maps label only nodes with vertices."""
    network = report.network
    hosted = defaultdict(list)
    for vertex, hosts in report.hosts.items():
        hosted[next(iter(hosts))].append(vertex + "*" * (len(hosts) > 1))
    labelled = list(network.index) if len(points) <= MAX_LABELS else list(hosted)[:MAX_LABELS]
    for node in labelled:
        names = hosted.get(node, [])
        text = f"{node}: {', '.join(names[:3])}{', ...' * (len(names) > 3)}" if names else str(node)
        axes.annotate(
            text,
            tuple(points[network.index[node]]),
            xytext=(7, 6),
            textcoords="offset points",
            fontsize=8 if names else 7,
            fontweight="bold" if names else "normal",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1} if names else None,
            parse_math=False,
        )
    if any(len(hosts) > 1 for hosts in report.hosts.values()):
        axes.plot([], [], " ", label="* rotates; shown at its usual host")
