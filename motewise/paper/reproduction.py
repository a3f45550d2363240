"""All the experiments of section 6, run in parallel over many fields."""

import multiprocessing
import operator
import signal
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.arrays import Floats
from motewise.paper.experiments import RoutingTrial, SolverCheck, TreeTrial, run_routing_trial, run_tree_trial
from motewise.paper.trees import MEASURES, ExpressionTree

ROUTING_NODES = (20, 40)
"""The sizes of the fields of Figure 5."""
Trial = RoutingTrial | TreeTrial


@dataclass(frozen=True)
class Reproduction:
    """The trials of one run."""

    routing: list[RoutingTrial]
    trees: dict[ExpressionTree, list[TreeTrial]]

    @property
    def checks(self) -> list[SolverCheck]:
        tree_checks = [trial.check for trials in self.trees.values() for trial in trials]
        return [trial.check for trial in self.routing] + tree_checks

    @property
    def routing_pairs(self) -> dict[int, list[tuple[float, float]]]:
        """Figure 5: the lifetimes under Flow Augmentation and MLCF, by node count."""
        return {
            n: [(t.flow_augmentation, t.mlcf) for t in self.routing if t.nodes == n] for n in ROUTING_NODES
        }

    @property
    def placement_pairs(self) -> dict[str, list[tuple[float, float]]]:
        """Figure 10: the lifetimes under shortest paths and MLCF, by tree with unit sizes."""
        trees = (tree for tree in self.trees if tree.name.endswith("1"))
        return {tree.name: [(t.shortest_paths, t.longest) for t in self.trees[tree]] for tree in trees}

    def compute_measures(self, tree: ExpressionTree) -> dict[str, Floats]:
        """Return the columns of Table 3, each with one value per field."""
        rows = []
        for trial in self.trees[tree]:
            values = np.array(trial.placements)
            median, pct95 = np.percentile(values, (50, 95))
            rows.append((trial.greedy, trial.longest, values.min(), values.mean(), median, pct95))
        return dict(zip(MEASURES, np.array(rows).T, strict=True))


def list_experiments(
    trees: Sequence[ExpressionTree], fields: int, sample: int, seed: int
) -> list[Callable[[], Trial]]:
    """As in the paper, Figure 5 has twice as many fields of each size as a tree has."""
    return [
        *(partial(run_tree_trial, tree, seed + field, sample) for field in range(fields) for tree in trees),
        *(partial(run_routing_trial, n, seed + field) for n in ROUTING_NODES for field in range(2 * fields)),
    ]


def run_experiments(experiments: Sequence[Callable[[], Trial]], processes: int) -> Iterator[Trial]:
    """Yield the trials in the order of `experiments`, for any number of `processes`."""
    if processes == 1:
        yield from (experiment() for experiment in experiments)
        return
    # HiGHS's threads would not survive a fork. The parent handles SIGINT and terminates the pool.
    context, count = multiprocessing.get_context("spawn"), min(processes, len(experiments))
    with context.Pool(count, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap(operator.call, experiments)


def group_trials(trees: Sequence[ExpressionTree], trials: Sequence[Trial]) -> Reproduction:
    return Reproduction(
        [trial for trial in trials if isinstance(trial, RoutingTrial)],
        {tree: [t for t in trials if isinstance(t, TreeTrial) and t.tree == tree.name] for tree in trees},
    )
