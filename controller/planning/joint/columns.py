"""Columns of the master LP, each a complete plan for one round of a task, and their combinations."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.joint.mesh import Mesh
from controller.planning.joint.trees import AggregationTree


@dataclass(frozen=True)
class OperandPath:
    """The path of one vertex's value to one host that consumes it."""

    vertex: str
    arcs: tuple[int, ...]
    packets: float


@dataclass(frozen=True, eq=False)
class PlanColumn:
    """A host for each vertex, a path for each value, and a tree for each distributed value."""

    mesh: Mesh
    task: int
    every: int
    hosts: dict[str, int]
    paths: tuple[OperandPath, ...]
    trees: dict[str, AggregationTree]

    @cached_property
    def _traffic(self) -> tuple[Ints, Floats]:
        arcs = [np.array([arc for path in self.paths for arc in path.arcs], dtype=np.int64)]
        packets = [np.array([path.packets for path in self.paths for _ in path.arcs], dtype=float)]
        for tree in self.trees.values():
            arcs.append(tree.edges[0])
            packets.append(tree.edges[1].astype(float))
        return np.concatenate(arcs), np.concatenate(packets)

    @cached_property
    def spent_j(self) -> Floats:
        """Each node's energy per mean round if this column had all of its task's turns."""
        return self.mesh.compute_energy_j(*self._traffic) / self.every

    @cached_property
    def transfers(self) -> Ints:
        """The number of sends and receives that this column adds to each mote's table."""
        mesh, arcs = self.mesh, self._traffic[0]
        return np.bincount(np.append(mesh.tail[arcs], mesh.head[arcs]), minlength=mesh.size) * mesh.is_mote

    @cached_property
    def key_without_trees(self) -> tuple[object, ...]:
        return self.task, tuple(sorted(self.hosts.items())), frozenset(self.paths)

    @cached_property
    def key(self) -> tuple[object, ...]:
        return self.key_without_trees, *(self.trees[name].edges[0].tobytes() for name in sorted(self.trees))


Combination = list[tuple[PlanColumn, float]]
"""A convex combination: columns with their shares of the turns, which sum to 1 for each task."""


def sum_spent_j(combination: Combination) -> Floats:
    return np.asarray(np.sum([share * column.spent_j for column, share in combination], axis=0))


def compute_peak(combination: Combination) -> float:
    """Return the peak battery utilisation per mean round, which is the reciprocal of the lifetime."""
    return float(combination[0][0].mesh.compute_utilisation(sum_spent_j(combination)).max())


def count_variants(combination: Combination) -> Counter[int]:
    return Counter(column.task for column, _ in combination)


def compute_total_energy(combination: Combination) -> float:
    return float(sum_spent_j(combination) @ combination[0][0].mesh.energy_weights)


def count_transfers(combination: Combination) -> Ints:
    return np.asarray(np.sum([column.transfers for column, _ in combination], axis=0))
