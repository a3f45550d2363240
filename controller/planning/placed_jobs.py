"""Placed jobs: the pairs to route, and the conversion of their paths to job plans."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.network.model import Network
from controller.planning.candidate_hosts import place_centrally
from controller.planning.decomposition import Shares
from controller.planning.demand_graph import Commodity, DemandGraph, build_demand_graph, convert_demands
from controller.planning.graph import Graph, Site
from controller.planning.greedy_mcp import solve_greedy_mcp
from controller.planning.lifetime import compute_weights
from controller.planning.plan import Choice, JobPlan, Route, Variant
from controller.planning.pricing import Path, PathPricing
from controller.planning.problem import Dag, Job, Problem


class PlacedJobs:
    """The commodities of all the jobs under one placement, each with its least-energy path."""

    def __init__(self, problem: Problem, *, central: bool = False) -> None:
        """Place by GreedyMCP or, if `central`, as many vertices as possible at the base."""
        self.problem = problem
        self.graph = Graph(problem.costs)
        self.notices: list[str] = []
        self.least_energy_paths: list[Path] = []
        self._weights = self.graph.compute_energy_weights()
        self._demands = [self._place_job(job, central) for job in problem.jobs]
        self.commodities = [c for demands in self._demands for c in demands.commodities]
        self.pairs = [(c.source, c.destination) for c in self.commodities]
        sizes = [len(demands.commodities) for demands in self._demands]
        self._every = np.repeat([job.every for job in problem.jobs], sizes).astype(np.int64)
        self.rates: Floats = np.array([c.packets for c in self.commodities], dtype=float) / self._every
        """Packets per mean round."""

    def _place_job(self, job: Job, central: bool) -> DemandGraph:
        costs, network = self.problem.costs, self.problem.costs.network
        if isinstance(job.work, Dag):
            if not central:
                demands = build_demand_graph(network, job.work, solve_greedy_mcp(costs, job.work))
                if self._route_demands(demands) is None:
                    return demands
                self.notices.append(
                    "GreedyMCP chose hosts that cannot reach each other, so the operators run at the base"
                )
            (distance,), _ = self.graph.find_paths_to([self.graph.bases], self._weights)
            hosts = place_centrally(network, job.work, (-distance).tolist())
            demands = build_demand_graph(network, job.work, hosts)
        else:
            demands = convert_demands(network, job.work)
        if unroutable := self._route_demands(demands):
            raise InputError(_format_no_route(network, unroutable))
        return demands

    def _route_demands(self, demands: DemandGraph) -> Commodity | None:
        """Record the least-energy paths of `demands`, or return a commodity that has no path."""
        pairs = [(c.source, c.destination) for c in demands.commodities]
        cost, paths = PathPricing(self.graph, pairs).find_paths(self._weights)
        if np.isinf(cost).any():
            return demands.commodities[int(cost.argmax())]
        self.least_energy_paths += paths
        return None

    def build_job_plans(self, shares: Sequence[Shares]) -> tuple[JobPlan, ...]:
        """Return job plans with one choice per commodity and integer weights."""
        costs = self.problem.costs
        paths = [path for split in shares for path in split]
        owner = np.repeat(np.arange(len(shares)), [len(split) for split in shares])
        energy = self.graph.build_energy_matrix(paths)
        energy.data *= np.repeat(self.rates[owner], np.diff(energy.indptr))
        fractions = np.array([share for split in shares for share in split.values()])
        weights = compute_weights(costs, energy, fractions, owner, self._every[owner])

        ids = [node.id for node in costs.network.nodes]
        variants: list[list[Variant]] = [[] for _ in shares]
        by_weight = sorted(zip(weights.tolist(), owner.tolist(), paths, strict=True), key=lambda row: -row[0])
        for weight, index, path in by_weight[: np.count_nonzero(weights)]:
            commodity = self.commodities[index]
            route = Route(commodity.vertex, tuple(map(ids.__getitem__, path)), commodity.packets)
            placement = dict.fromkeys(commodity.rotating, route.nodes[0])
            variants[index].append(Variant(weight, (route,), placement))
        choices = (Choice(tuple(group)) for group in variants)
        return tuple(
            JobPlan(demands.placement, tuple(next(choices) for _ in demands.commodities))
            for demands in self._demands
        )


def _format_no_route(network: Network, commodity: Commodity) -> str:
    def format_site(site: Site) -> str:
        return " or ".join(str(network.nodes[node].id) for node in site)

    ends = f"from {format_site(commodity.source)} to {format_site(commodity.destination)}"
    subject = f"vertex {commodity.vertex!r}, {ends}," if commodity.vertex else f"the demand {ends}"
    relaying = "" if network.base_relays else ", and the base does not relay"
    return f"{subject} cannot be routed: no path of usable links joins them{relaying}"
