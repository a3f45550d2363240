"""ALGRSM-MLCF (section 5): maximum lifetime concurrent flow by simplex with shortest-path pricing.

Guarantee: the flow is within the gap of the optimum unless the deadline passes, and `bound_rounds`
(section 5.1) is valid whenever the search stops. An iteration costs one Dijkstra search for each destination.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.planning.decomposition import Shares, decompose_flow
from controller.planning.graph import Graph
from controller.planning.lifetime import compute_fixed_route_prices, compute_mean_lifetime
from controller.planning.path_lp import PathLp, PathSolution
from controller.planning.pricing import Pair, Path, PathPricing

EXACT_GAP = 1e-7
"""The minimum gap, equal to HiGHS's tolerance."""

ENERGY_GAP = 1e-3
"""Optimality gap of the total energy, among flows of the same lifetime."""

TIE_BREAK = 1e-9
"""Minimum node weight, so that the lower energy breaks ties between paths of equal cost."""

MIN_DUAL = 1e-6
"""A smaller dual results from `TIE_BREAK` or rounding error, and marks no bottleneck."""

MAINS_WEIGHT = 1e-6
"""Weight of mains energy relative to battery energy in the second stage."""

FRANK_WOLFE_STEPS = 3
"""Each step costs one pricing and no pivot, and adds one initial path per pair."""

SHARPNESS, IDLE_WEIGHT = 2, 0.01
"""Frank-Wolfe node weight at utilisation u: exp(SHARPNESS * u) * (u + IDLE_WEIGHT), never 0."""


@dataclass(frozen=True, eq=False)
class ConcurrentFlow:
    """The routing of all the demands, with its fractional lifetime and the bound on any routing."""

    shares: list[Shares]
    """For each demand, the share of its packets on each path."""
    rounds: float
    bound_rounds: float
    prices: Floats
    """The shadow price of each node's energy, in rounds per joule."""


def solve_mlcf(
    graph: Graph,
    pairs: Sequence[Pair],
    rates: Floats,
    *,
    gap: float = 0.0,
    deadline: float = math.inf,
    least_energy: bool = True,
) -> ConcurrentFlow:
    """Route `pairs` at `rates` packets per mean round. Each needs a path; `deadline` is monotonic time.

    With `least_energy`, a second stage minimises the energy among flows of the same lifetime.
    """
    costs = graph.costs
    empty = costs.energy_j <= 0
    usable = Graph(costs, excluded=empty) if empty.any() else graph
    if not pairs or costs.round_j[empty].any():
        return _route_single_paths(graph, pairs, rates)

    # Pricing a joule by the inverse battery capacity starts within a factor n of the optimum.
    per_j = 1 / np.where(empty, np.inf, costs.energy_j)
    min_per_j = per_j[per_j > 0].min(initial=per_j.max() or 1.0)
    weights = usable.price_arcs(np.maximum(per_j, TIE_BREAK * min_per_j))
    cost, paths = PathPricing(usable, pairs).find_paths(weights)
    if np.isinf(cost).any():
        return _route_single_paths(graph, pairs, rates)
    drain_j = rates @ graph.build_energy_matrix(paths) + costs.round_j
    if not (drain_j * per_j).any():
        return _route_single_paths(graph, pairs, rates)
    if (drain_j * per_j).max() <= 0:  # The harvest covers these paths.
        return ConcurrentFlow([{path: 1.0} for path in paths], math.inf, math.inf, np.zeros(graph.size))

    search = _PathGeneration(usable, pairs, rates, per_j, drain_j)
    solution = search.maximise_lifetime(dict(zip(pairs, paths, strict=True)), max(gap, EXACT_GAP), deadline)
    if solution is None:
        shares, rounds = [{path: 1.0} for path in paths], compute_mean_lifetime(costs, drain_j)
    else:
        rounds = search.to_rounds(solution.utilisation)
        if least_energy:
            solution = search.minimise_energy(solution, max(gap, ENERGY_GAP), deadline)
        shares = search.extract_paths(solution)
    scale = rounds if search.lower_bound > 0 or costs.harvest_j is None else 0.0
    prices = np.where(search.bound_duals > MIN_DUAL, search.bound_duals * per_j * scale, 0.0)
    return ConcurrentFlow(shares, rounds, max(search.to_rounds(search.lower_bound), rounds), prices)


def _route_single_paths(graph: Graph, pairs: Sequence[Pair], rates: Floats) -> ConcurrentFlow:
    """Handle the cases where routing is irrelevant: no traffic, no battery drain, or an empty battery."""
    _, paths = PathPricing(graph, pairs).find_paths(graph.compute_energy_weights())
    drain_j = rates @ graph.build_energy_matrix(paths) + graph.costs.round_j
    rounds = compute_mean_lifetime(graph.costs, drain_j)
    prices = compute_fixed_route_prices(graph.costs, drain_j)
    return ConcurrentFlow([{path: 1.0} for path in paths], rounds, rounds, prices)


class _PathGeneration:
    """Column generation, scaled so that the mean supply is 1 and the initial peak is the pair count."""

    def __init__(
        self, graph: Graph, pairs: Sequence[Pair], rates: Floats, per_j: Floats, drain_j: Floats
    ) -> None:
        pair_ids = {pair: i for i, pair in enumerate(dict.fromkeys(pairs))}
        unit = rates.sum() / len(pair_ids)
        self._graph, self._pairs = graph, list(pair_ids)
        indices = [pair_ids[pair] for pair in pairs]
        self._demands = list(zip(indices, (rates / unit).tolist(), strict=True))
        self._supply = np.bincount(indices, rates / unit).astype(float)
        self._scale = len(pair_ids) / (drain_j * per_j).max()
        self._utilisation_per_j = self._scale * unit * per_j
        self._fixed_utilisation = self._scale * graph.costs.round_j * per_j
        self._initial_utilisation = self._scale * drain_j * per_j
        self._batteries = (per_j > 0).astype(float)
        max_per_j, min_per_j = self._utilisation_per_j.max(), self._utilisation_per_j[per_j > 0].min()
        self._min_price = TIE_BREAK * min(TIE_BREAK * max_per_j, min_per_j)
        longest_path_j = graph.size * (graph.costs.send_j.max() + graph.costs.receive_j.max())
        self._surcharge = self._min_price * longest_path_j * self._supply.sum()
        """Upper limit on what `_min_price`, also charged on mains, adds per round. The bound omits it."""
        self._pricing = PathPricing(graph, self._pairs)
        self._lp = PathLp(graph, self._pairs, self._supply, self._utilisation_per_j, self._fixed_utilisation)
        self.lower_bound = 0.0
        """Lower bound on the peak utilisation of any flow (section 5.1)."""
        self.bound_duals: Floats = self._batteries
        """The battery weights that prove `lower_bound`."""

    def to_rounds(self, utilisation: float) -> float:
        return float(self._scale / utilisation) if utilisation > 0 else np.inf

    def _price_segments(self, duals: Floats) -> list[Path]:
        """Return the cheapest segments. Any weighted mean utilisation is a lower bound on the peak."""
        duals = duals / duals.sum() + TIE_BREAK / self._batteries.sum() * self._batteries
        weights = self._graph.price_arcs(duals * self._utilisation_per_j + self._min_price)
        cost, segments = self._pricing.find_paths(weights, truncate=True)
        mean = float(self._supply @ cost - self._surcharge + duals @ self._fixed_utilisation)
        bound = mean / (1 + TIE_BREAK)
        if bound > self.lower_bound:
            self.lower_bound, self.bound_duals = bound, duals
        return segments

    def maximise_lifetime(self, start: dict[Pair, Path], gap: float, deadline: float) -> PathSolution | None:
        """Run Algorithm 2, lines 15 to 29, until `gap` is reached or `deadline` passes."""
        self._lp.add_segments(self._pricing.truncate_paths(list(start.values())))
        # Pairs with distinct destinations gain one path per iteration, so they need initial columns.
        if 2 * len({destination for _, destination in self._pairs}) > len(self._pairs) > FRANK_WOLFE_STEPS:
            self._run_frank_wolfe()
        best = None
        while time.monotonic() < deadline and (solution := self._lp.solve(deadline)):
            best, target = solution, solution.utilisation * (1 - gap)
            if self.lower_bound >= target:
                break
            segments = self._price_segments(solution.duals)
            if self.lower_bound >= target or not self._lp.add_segments(segments):
                break
        return best

    def _run_frank_wolfe(self) -> None:
        """Add paths that avoid the most utilised motes by Frank-Wolfe steps, without any pivot."""
        current = self._initial_utilisation
        for step in range(FRANK_WOLFE_STEPS):
            if current.max() <= 0:
                return
            relative = np.maximum(current, 0.0) / current.max()
            duals = np.exp(SHARPNESS * relative) * (relative + IDLE_WEIGHT) * self._batteries
            segments = self._price_segments(duals)
            self._lp.add_segments(segments)
            joules, nodes, starts = self._graph.compute_path_energy(segments)
            spent = np.bincount(nodes, joules * np.repeat(self._supply, np.diff(starts)), len(current))
            direction = spent * self._utilisation_per_j + self._fixed_utilisation - current
            current = current + 2 / (step + 3) * direction

    def minimise_energy(self, optimum: PathSolution, gap: float, deadline: float) -> PathSolution:
        """Minimise the energy at the utilisation of `optimum`, adding the energy cost to the prices."""
        costs = self._graph.costs
        cost_per_j = np.maximum(self._batteries, MAINS_WEIGHT) / (costs.send_j + costs.receive_j).mean()
        peak = optimum.utilisation * (1 + TIE_BREAK)
        self._lp.limit_utilisation(peak, cost_per_j)
        best = optimum
        while time.monotonic() < deadline and (solution := self._lp.solve(deadline)):
            best = solution
            weights = self._graph.price_arcs(cost_per_j + solution.duals * self._utilisation_per_j)
            cost, segments = self._pricing.find_paths(weights, truncate=True)
            bound = self._supply @ cost - solution.duals @ (peak - self._fixed_utilisation)
            if bound >= solution.objective * (1 - gap) or not self._lp.add_segments(segments):
                break
        return best

    def extract_paths(self, solution: PathSolution) -> list[Shares]:
        return decompose_flow(self._lp.segments, solution.flows.tolist(), self._demands)
