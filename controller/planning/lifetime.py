"""Rounding of fractional shares to integer weights, and a plan's lifetime in complete rounds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from controller.arrays import Floats, Ints
from controller.network.model import NodeId
from controller.planning.costs import Costs
from controller.planning.graph import Graph
from controller.planning.plan import Choice, JobPlan, Variant
from controller.planning.problem import Problem
from protocol.shares import MAX_TOTAL, count_selections

ROUNDING = 1e-12
"""Relative tolerance for floating-point sums, so that rounding error does not lose a round."""

EMPTY_J = 1e-30
"""Substitute for the energy of an empty battery where it is a divisor."""

LOST_ROUNDS, MIN_LOSS, MAX_LOSS = 0.25, 1e-5, 1e-3
"""Lifetime loss accepted for small weights: in rounds, clamped to these fractions of the lifetime."""

REFINEMENT_FACTOR = 16
"""Divisor of the tolerance if the rounding errors of several choices accumulate at one mote."""

UNLIMITED_ROUNDS = 1e15
"""Substitute for an infinite lifetime that depends on harvest, and so on the accuracy of the weights."""

TIE_TOLERANCE = 1e-9
"""Relative difference under which the lifetimes of two motes are equal."""


def round_to_weights(shares: Floats, tolerance: float = 0.0) -> Ints:
    """Return the minimum-total weights within `tolerance` of `shares`, or else the closest weights.

    The weights are in the order of `shares`, and a negligible share gets 0.
    """
    shares = shares / shares.sum()
    last = max(MAX_TOTAL - len(shares), 1)
    best, min_error = np.eye(1, len(shares), int(shares.argmax()))[0], math.inf
    first = 1
    while first <= last and min_error > tolerance:
        # Small totals usually suffice, so totals are tried in batches of increasing size.
        totals = np.arange(first, min(8 * first + 24, last) + 1)
        weights = np.rint(np.outer(totals, shares))
        errors = np.abs(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1) - shares).max(axis=1)
        errors[weights.sum(axis=1) == 0] = math.inf
        index = int(np.argmax(errors <= max(tolerance, errors.min() + ROUNDING)))
        if errors[index] < min_error - ROUNDING:
            best, min_error = weights[index], errors[index]
        first = int(totals[-1]) + 1
    integers = best.astype(np.int64)
    return np.asarray(integers // np.gcd.reduce(integers))


def round_down(shares: Floats, turns: float) -> Ints:
    """Round as in section 5: no variant exceeds its share of `turns`, so no battery limit is violated.

    This loses less than one turn per variant in each cycle of the weights.
    """
    period = turns / math.ceil(turns / MAX_TOTAL)
    weights = np.floor(shares * period * (1 + ROUNDING)).astype(np.int64)
    return np.asarray(weights // np.gcd.reduce(weights)) if weights.any() else round_to_weights(shares, 1.0)


def compute_weights(
    costs: Costs, energy: csr_array, shares: Floats, choice: Ints, every: Ints | None = None
) -> Ints:
    """Return integer weights for the variants of all choices, as small as possible at equal lifetime.

    A row of `energy` is one variant's joules per mean round at each node, if it had every turn.
    For each row, `choice` is the ascending index of its choice, and `every` is its `Job.every`.
    """
    shares = shares / np.bincount(choice, shares)[choice]
    every = np.ones_like(choice) if every is None else every
    row_ranges = _find_rotating_rows(choice)
    target = compute_mean_lifetime(costs, shares @ energy + costs.round_j)
    if costs.harvest_j is not None:
        target = min(target, UNLIMITED_ROUNDS)

    def apply_rule(rule: Callable[[slice], Ints]) -> Ints:
        weights = np.ones(len(shares), dtype=np.int64)
        for rows in row_ranges:
            weights[rows] = rule(rows)
        return weights

    if not row_ranges or not 0 < target < math.inf:
        return apply_rule(lambda rows: round_to_weights(shares[rows], 1.0))

    # A variant's peak utilisation over the lifetime is the sensitivity to an error in its share.
    fractions = csr_array(energy.multiply(target / np.maximum(costs.energy_j, EMPTY_J)))
    sensitivity = np.maximum(fractions.max(axis=1).toarray().ravel(), ROUNDING)
    loss = min(max(LOST_ROUNDS / target, MIN_LOSS), MAX_LOSS)

    def make_rule(tolerance: float) -> Callable[[slice], Ints]:
        return lambda rows: round_to_weights(shares[rows], tolerance / sensitivity[rows].max())

    def floor_rows(rows: slice) -> Ints:
        return round_down(shares[rows], target / every[rows.start])

    per_turn = csr_array(energy.multiply(every[:, None]))
    best, max_rounds = np.ones_like(choice), -1.0
    for rule in (make_rule(loss), make_rule(loss / REFINEMENT_FACTOR), floor_rows):
        weights = apply_rule(rule)
        order = np.lexsort((-weights, choice))
        order = order[weights[order] > 0]
        model = EnergyModel(costs, per_turn[order], weights[order], choice[order], every[order])
        rounds = model.compute_lifetime()
        if rounds > max_rounds:
            best, max_rounds = weights, rounds
        if max_rounds + 1 >= target * (1 - 2 * loss):
            break
    return best


def _find_rotating_rows(choice: Ints) -> list[slice]:
    """Return the row range of each choice that has several variants."""
    starts = np.flatnonzero(np.diff(choice, prepend=-1, append=-1))
    return [slice(int(starts[i]), int(starts[i + 1])) for i in np.flatnonzero(np.diff(starts) > 1)]


def build_choice(variants: Sequence[Variant], weights: Sequence[int] | Ints) -> Choice:
    """Return `variants` with `weights`, in descending order, without those of weight 0."""
    weighted = (replace(v, weight=int(weight)) for v, weight in zip(variants, weights, strict=True) if weight)
    return Choice(tuple(sorted(weighted, key=lambda v: -v.weight)))


def compute_variant_energy(costs: Costs, variants: Sequence[Variant]) -> csr_array:
    """Return the joules per turn, with one row per variant and one column per node."""
    routes = [route for variant in variants for route in variant.routes]
    index = costs.network.index
    paths = [[index[node] for node in route.nodes] for route in routes]
    joules, nodes, starts = Graph(costs).compute_path_energy(paths)
    joules *= np.repeat([route.packets for route in routes], np.diff(starts))
    offsets = np.cumsum([0, *(len(variant.routes) for variant in variants)])
    energy = csr_array((joules, nodes, starts[offsets]), shape=(len(variants), len(index)))
    energy.sum_duplicates()
    return energy


def compute_mean_lifetime(costs: Costs, drain_j: Floats) -> float:
    """Return the fractional rounds until the first battery is empty."""
    drained = drain_j > 0
    return float(np.min(costs.energy_j[drained] / drain_j[drained], initial=math.inf))


def compute_fixed_route_prices(costs: Costs, drain_j: Floats) -> Floats:
    """Return the rounds gained per joule without rerouting, divided among tied bottleneck motes."""
    rounds = compute_mean_lifetime(costs, drain_j)
    prices = np.zeros(len(drain_j))
    if math.isfinite(rounds):
        limiting = (drain_j > 0) & (drain_j * rounds >= costs.energy_j * (1 - TIE_TOLERANCE))
        prices[limiting] = 1 / drain_j[limiting] / limiting.sum()
    return prices


def map_to_node_ids(costs: Costs, values: Floats) -> dict[NodeId, float]:
    """Return the positive `values`, keyed by node id."""
    return {costs.network.nodes[i].id: float(values[i]) for i in np.flatnonzero(values > 0)}


class EnergyModel:
    """Each node's energy use under weighted variants, in the exact rotation that motes follow."""

    def __init__(self, costs: Costs, energy: csr_array, weights: Ints, choice: Ints, every: Ints) -> None:
        """`energy` has the joules per turn, with one row per variant in plan order."""
        self._costs, self._energy, self._every = costs, energy.T, every
        self._rotating = [(rows, weights[rows].tolist()) for rows in _find_rotating_rows(choice)]
        shares = weights / np.bincount(choice, weights)[choice]
        self.drain_j: Floats = self._energy @ (shares / every) + costs.round_j
        """Mean energy per round at each node, minus its harvest."""
        if costs.harvest_j is not None:
            self.drain_j[np.abs(self.drain_j) < ROUNDING * costs.harvest_j] = 0.0
        self.mean_rounds = compute_mean_lifetime(costs, self.drain_j)

    def compute_spent_j(self, rounds: int) -> Floats:
        turns = np.ceil(float(rounds) / self._every)
        for rows, weights in self._rotating:
            turns[rows] = count_selections(weights, int(turns[rows.start]))
        return np.asarray(self._energy @ turns + float(rounds) * self._costs.round_j)

    def compute_lifetime(self) -> float:
        """Return the maximum complete rounds within every battery's energy; infinite if none drains."""
        if math.isinf(self.mean_rounds):
            return math.inf
        low = high = int(self.mean_rounds)
        step = 1
        while not self._is_feasible(low):
            high, low, step = low, max(low - step, 0), 2 * step
        while self._is_feasible(high):
            low, high, step = high, high + step, 2 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self._is_feasible(middle) else (low, middle)
        return low

    def _is_feasible(self, rounds: int) -> bool:
        return bool((self.compute_spent_j(rounds) <= self._costs.energy_j * (1 + ROUNDING)).all())


class PlanEnergyModel(EnergyModel):
    """The `EnergyModel` of a set of job plans."""

    def __init__(self, problem: Problem, jobs: Sequence[JobPlan]) -> None:
        choices = [(c, job.every) for job, plan in zip(problem.jobs, jobs, strict=True) for c in plan.choices]
        variants = [variant for c, _ in choices for variant in c.variants]
        rows = [(v.weight, i, every) for i, (c, every) in enumerate(choices) for v in c.variants]
        weights, choice, every = np.array(rows, dtype=np.int64).reshape(-1, 3).T
        energy = compute_variant_energy(problem.costs, variants)
        super().__init__(problem.costs, energy, weights, choice, every)


def evaluate_plans(problem: Problem, jobs: Sequence[JobPlan]) -> tuple[float, Mapping[NodeId, float]]:
    """Return `Plan.lifetime_rounds` and `Plan.drain_j` for `jobs`."""
    model = PlanEnergyModel(problem, jobs)
    return model.compute_lifetime(), map_to_node_ids(problem.costs, model.drain_j)
