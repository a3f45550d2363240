"""Breakdown of each mote's planned energy by cause."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from controller.network.model import NodeId
from controller.planning.lifetime import PlanEnergyModel, map_to_node_ids
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.planning.traffic import list_path_uses


def compute_consumption_j(problem: Problem, plan: Plan) -> Mapping[NodeId, float]:
    """Return each node's joules per mean round. Unlike in `Plan.drain_j`, harvest is not subtracted."""
    if (harvest_j := problem.costs.harvest_j) is None:
        return plan.drain_j
    return map_to_node_ids(problem.costs, PlanEnergyModel(problem, plan.jobs).drain_j + harvest_j)


def compute_energy_by_cause(problem: Problem, plan: Plan) -> dict[NodeId, dict[str, float]]:
    """Return the joules per mean round by `controller.network.energy.CAUSES`, omitting zeros."""
    costs, index = problem.costs, problem.costs.network.index
    guard_j = np.zeros(len(index))
    if costs.guard_j is not None and costs.guard_j.any():
        hops = zip(costs.sender.tolist(), costs.receiver.tolist(), strict=True)
        arcs = dict(zip(hops, costs.guard_j, strict=True))
        for job, job_plan in zip(problem.jobs, plan.jobs, strict=True):
            for use in list_path_uses(job, job_plan, plan.lifetime_rounds):
                for hop in pairwise(index[node] for node in use.nodes):
                    guard_j[list(hop)] += use.per_round * arcs.get(hop, 0.0)
    by_node = {}
    for node, drain_j in compute_consumption_j(problem, plan).items():
        row = index[node]
        causes = {cause: float(joules[row]) for cause, joules in costs.round_causes_j.items()}
        slots_j = max(0.0, drain_j - sum(causes.values()))
        causes["guard"] = min(float(guard_j[row]), slots_j)
        causes["data"] = causes.get("data", 0.0) + slots_j - causes["guard"]
        by_node[node] = {cause: joules for cause, joules in causes.items() if joules > 0}
    return by_node
