"""The experiments of section 6, each on a single field."""

from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np

from controller.network.random_networks import make_paper_network
from controller.planning.costs import costs_of
from controller.planning.graph import Graph
from controller.planning.mlcf import solve_mlcf
from controller.planning.placed_jobs import PlacedJobs
from controller.planning.pricing import PathPricing
from controller.planning.problem import Dag, Demand, Job, Problem
from controller.planning.strategies import make_plan
from motewise.paper.algorithm2 import run_algorithm2
from motewise.paper.flow_augmentation import run_flow_augmentation
from motewise.paper.trees import FIELD_NODES, ROOT, ExpressionTree

PLACEMENT_GAP = 1e-4
"""Optimality gap for each enumerated placement; about one round."""
MAX_FREE_VERTICES = 2
"""Trees with more free vertices than this have their placements sampled."""


@dataclass(frozen=True)
class SolverCheck:
    """The result of the published Algorithm 2 on the same instance as the planner's solver."""

    difference: float
    """Relative difference between the two fractional lifetimes."""
    pivots: int


@dataclass(frozen=True)
class RoutingTrial:
    """Section 6.1: one packet a round from node 2 to the base."""

    nodes: int
    seed: int
    mlcf: float
    flow_augmentation: int
    check: SolverCheck


@dataclass(frozen=True)
class TreeTrial:
    """Section 6.2. Lifetimes are in rounds."""

    tree: str
    seed: int
    greedy: float
    greedy_hosts: tuple[int, ...]
    """Ids of the nodes that host the free vertices."""
    placements: list[float]
    """MLCF lifetime of every placement in node order, or of a uniform sample."""
    sampled: bool
    longest: float
    """Maximum over `placements` and every placement on the nodes that host a pinned vertex."""
    shortest_paths: float
    """Lifetime of the best placement when each operand takes its least-energy path."""
    joint: float
    """Lifetime under strategy `best`, which is not in the paper."""
    check: SolverCheck


def run_routing_trial(nodes: int, seed: int) -> RoutingTrial:
    problem = Problem(costs_of(make_paper_network("I", nodes, seed)), (Job((Demand(2, 1, 1),)),))
    plan, placed = make_plan(problem, "paper"), PlacedJobs(problem)
    baseline = run_flow_augmentation(placed.graph, placed.pairs[0])
    check = _compare_solvers(placed, plan.fractional_rounds)
    return RoutingTrial(nodes, seed, plan.lifetime_rounds, baseline, check)


def run_tree_trial(tree: ExpressionTree, seed: int, sample: int) -> TreeTrial:
    dag = tree.dag
    problem = Problem(costs_of(make_paper_network(tree.topology, FIELD_NODES, seed)), (Job(dag),))
    plan, placed = make_plan(problem, "paper"), PlacedJobs(problem)
    placements = _PlacementEvaluator(placed.graph, dag)

    all_hosts = list(product(range(FIELD_NODES), repeat=len(placements.free)))
    sampled = len(placements.free) > MAX_FREE_VERTICES and sample < len(all_hosts)
    chosen = all_hosts
    if sampled:
        chosen = [all_hosts[i] for i in np.random.default_rng(seed).choice(len(all_hosts), sample, False)]
    lifetimes = [placements.evaluate_mlcf(hosts) for hosts in chosen]
    # A sample would miss the few good placements, which share hosts with the pinned vertices.
    on_pinned = product(sorted(placements.pinned.values()), repeat=len(placements.free))
    return TreeTrial(
        tree.name,
        seed,
        plan.lifetime_rounds,
        tuple(int(plan.jobs[0].placement[name]) for name in placements.free),
        lifetimes,
        sampled,
        max(*lifetimes, *map(placements.evaluate_mlcf, on_pinned)),
        placements.evaluate_shortest_paths(all_hosts),
        make_plan(problem, "best").lifetime_rounds,
        _compare_solvers(placed, plan.fractional_rounds),
    )


def _compare_solvers(placed: PlacedJobs, fractional_rounds: float) -> SolverCheck:
    reference = run_algorithm2(placed.graph, placed.pairs, placed.rates)
    return SolverCheck(abs(reference.rounds / fractional_rounds - 1), reference.pivots)


class _PlacementEvaluator:
    """Computes the lifetime of any placement of a tree's free vertices. Hosts are node indices."""

    def __init__(self, graph: Graph, dag: Dag) -> None:
        index = graph.costs.network.index
        self._graph = graph
        self.pinned = {v.id: index[v.hosts[0]] for v in dag.vertices if v.hosts} | {ROOT: graph.bases[0]}
        self.free = [vertex.id for vertex in dag.vertices if vertex.id not in self.pinned]
        self._edges = [(v.id, consumer, v.size) for v in dag.vertices for consumer in dag.consumers[v.id]]
        self._cache: dict[frozenset[tuple[tuple[int, int], int]], float] = {}

    def evaluate_mlcf(self, hosts: tuple[int, ...]) -> float:
        host = self.pinned | dict(zip(self.free, hosts, strict=True))
        demands: Counter[tuple[int, int]] = Counter()
        for operand, consumer, size in self._edges:
            if host[operand] != host[consumer]:
                demands[host[operand], host[consumer]] += size
        key = frozenset(demands.items())
        if key not in self._cache:
            pairs = [((source,), (destination,)) for source, destination in demands]
            rates = np.array(list(demands.values()), dtype=float)
            flow = solve_mlcf(self._graph, pairs, rates, gap=PLACEMENT_GAP, least_energy=False)
            self._cache[key] = flow.rounds
        return self._cache[key]

    def evaluate_shortest_paths(self, placements: list[tuple[int, ...]]) -> float:
        graph, size = self._graph, self._graph.size
        pairs = [((source,), (destination,)) for source in range(size) for destination in range(size)]
        _, paths = PathPricing(graph, pairs).find_paths(graph.compute_energy_weights())
        usage = (graph.build_energy_matrix(paths).toarray() / graph.costs.energy_j).reshape(size, size, size)
        host = {name: np.full(len(placements), node) for name, node in self.pinned.items()}
        host |= dict(zip(self.free, np.array(placements).T, strict=True))
        total = np.sum([packets * usage[host[u], host[v]] for u, v, packets in self._edges], axis=0)
        return float(np.floor(1 / total.max(axis=1).min()))
