"""A plan with the derived data that its reports need."""

import math
from dataclasses import dataclass
from functools import cached_property

from controller.deployment import Deployment
from controller.deployment.alternatives import Alternative, find_improvements, plan_without_clauses
from controller.network.model import Network, NodeId
from controller.planning.energy_breakdown import compute_energy_by_cause
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.planning.traffic import PathUse, compute_host_shares, list_path_uses


@dataclass(frozen=True, eq=False)
class PlanReport:
    """The metrics of one plan, from which its summary, JSON and plot are generated."""

    problem: Problem
    plan: Plan
    round_ms: int | None = None
    """None if no period was given and the radio needs none."""
    table_bytes: int | None = None
    """Size of the largest table. Only queries have tables and slots."""
    slots_ms: int | None = None
    notices: tuple[str, ...] = ()
    explain: bool = False
    deployment: Deployment | None = None

    @classmethod
    def from_deployment(cls, deployment: Deployment) -> "PlanReport":
        notices = (*deployment.network.notices, *deployment.all_notices)
        return cls(
            deployment.problem,
            deployment.plan,
            deployment.round_ms,
            max(map(len, deployment.tables.values())),
            deployment.schedule.end_ms,
            tuple(dict.fromkeys(notices)),
            any(query.explain for query in deployment.queries),
            deployment,
        )

    @property
    def network(self) -> Network:
        return self.problem.costs.network

    @property
    def days(self) -> float | None:
        return None if self.round_ms is None else self.plan.lifetime_rounds * self.round_ms / 86_400_000

    @cached_property
    def hosts(self) -> dict[str, dict[NodeId, float]]:
        return {
            self._qualify_name(job, vertex): hosts
            for job, plan in enumerate(self.plan.jobs)
            for vertex, hosts in compute_host_shares(plan).items()
        }

    @cached_property
    def paths(self) -> list[tuple[str, PathUse]]:
        """Pairs of vertex name and path, the busiest first."""
        pairs = [
            (self._qualify_name(index, use.vertex), use)
            for index, (job, plan) in enumerate(zip(self.problem.jobs, self.plan.jobs, strict=True))
            for use in list_path_uses(job, plan, self.plan.lifetime_rounds)
        ]
        return sorted(pairs, key=lambda pair: -pair[1].per_round)

    @cached_property
    def bottlenecks(self) -> list[tuple[NodeId, float]]:
        """The motes that limit the lifetime, with their shadow prices in rounds per joule, highest first."""
        return sorted(self.plan.prices.items(), key=lambda item: -item[1])

    @cached_property
    def worst_mote(self) -> tuple[NodeId, dict[str, float]] | None:
        """The first mote to be depleted, with its joules per round by cause, largest first."""
        lifetimes = {n: self.get_energy_j(n) / drain_j for n, drain_j in self.plan.drain_j.items() if drain_j}
        if not math.isfinite(min(lifetimes.values(), default=math.inf)):
            return None
        node = min(lifetimes, key=lifetimes.__getitem__)
        causes = compute_energy_by_cause(self.problem, self.plan)[node]
        return node, dict(sorted(causes.items(), key=lambda item: -item[1]))

    @cached_property
    def improvements(self) -> list[Alternative]:
        return find_improvements(self.deployment) if self.deployment else []

    @cached_property
    def without_savings(self) -> list[Alternative]:
        return plan_without_clauses(self.deployment) if self.deployment else []

    def get_energy_j(self, node: NodeId) -> float:
        return float(self.problem.costs.energy_j[self.network.index[node]])

    def _qualify_name(self, job: int, vertex: str) -> str:
        """Prefix `vertex` with its job's number if there are several jobs, which may share names."""
        return f"{job + 1}:{vertex}" if len(self.plan.jobs) > 1 else vertex


Comparison = dict[str, PlanReport | str]
"""Maps each strategy to its report, or to its error message."""
