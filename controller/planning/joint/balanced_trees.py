"""Heuristic construction of a few trees that balance battery utilisation.

The LP balances utilisation by combining hundreds of unbalanced trees, which exceeds any table's capacity.
Here each tree is itself balanced: run the local search on one tree, duplicate it, and repeat up to the
variant limit. The result is evaluated against the bound.
"""

import math
from collections.abc import Iterator
from random import Random

from controller.planning.joint.column_generation import Budget
from controller.planning.joint.columns import Combination, PlanColumn, count_variants
from controller.planning.joint.tree_local_search import TreeLocalSearch

STAGES = ((1.5, 0.1), (4.0, 0.05), (10.0, 0.0))
"""Annealing schedule: the softmax sharpness for one tree, and the cost increase allowed per move."""

SMALL_NETWORK = 200
"""Larger networks get one sweep per stage instead of two, to save time."""

REPAIR_SWEEPS = 6
"""A repair visits few motes, so it can afford more sweeps."""


def iter_balanced(combination: Combination, budget: Budget, warm: bool) -> Iterator[Combination]:
    """Yield balanced combinations with increasing variant counts. `warm` starts at the last stage."""
    random, sweeps = Random(0), 2 if combination[0][0].mesh.size <= SMALL_NETWORK else 1
    while not budget.is_expired():
        search = TreeLocalSearch(combination, random)
        for sharpness, noise in STAGES[-1:] if warm else STAGES:
            combination = search.run(sharpness * _compute_scale(combination), sweeps, noise)
        yield combination
        doubled = _split_variants(combination)
        if len(doubled) == len(combination):
            return
        combination, warm = doubled, False


def repair_locally(combination: Combination, threshold: float) -> Combination:
    """Change the trees only around motes whose utilisation exceeds `threshold`. Shares are kept."""
    sharpness = STAGES[-1][0] * _compute_scale(combination)
    return TreeLocalSearch(combination, Random(0)).run(sharpness, REPAIR_SWEEPS, 0.0, threshold)


def _compute_scale(combination: Combination) -> float:
    """Return the sharpness factor. With more trees a move shifts less load, so it must be sharper."""
    return math.sqrt(max(count_variants([pair for pair in combination if pair[0].trees]).values()))


def merge_tree_variants(combination: Combination) -> Combination:
    """Merge variants that differ only in their trees into the heaviest, summing their shares."""
    merged: dict[object, tuple[PlanColumn, float]] = {}
    for column, share in sorted(combination, key=lambda pair: -pair[1]):
        first, subtotal = merged.get(column.key_without_trees, (column, 0.0))
        merged[column.key_without_trees] = first, subtotal + share
    return list(merged.values())


def _split_variants(combination: Combination) -> Combination:
    """Split the heaviest variants of each task with trees, until their count doubles or is at the limit."""
    result: Combination = []
    for task, count in count_variants(combination).items():
        group = [pair for pair in combination if pair[0].task == task]
        first = group[0][0]
        while first.trees and len(group) < min(2 * count, first.mesh.limits.variants):
            column, share = group.pop(max(range(len(group)), key=lambda i: group[i][1]))
            group += [(column, share / 2)] * 2
        result += group
    return result
