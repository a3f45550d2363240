"""The energy of keep-alives."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.deployment.workload import Workload
from controller.planning.costs import costs_of
from controller.planning.plan import Choice
from controller.planning.problem import Problem
from protocol import frames


def compute_keepalive_j(workload: Workload, rotating: bool) -> tuple[Floats, Floats]:
    """Return for each arc the sender's and the receiver's energy per uplink period.

    Rotating keep-alives follow the slots of `Workload.keepalive_job`, its optional ones included.
    """
    network, uplink_ms, index = workload.network, workload.uplink_ms, workload.keepalive_job
    slot_ms = workload.tasks[index].slot_ms if rotating and index is not None else uplink_ms
    timing = replace(workload.timing, slot_ms=uplink_ms, active=slot_ms / uplink_ms)
    empty = costs_of(network, timing, frames.DATA_OVERHEAD_BYTES)
    # In a slotframe that also has a job's slot, source and parent spend the guard time only once.
    shared = np.zeros(len(network.nodes))
    for task in workload.tasks:
        sources = [network.index[mote] for mote in task.sources if mote in network.index]
        shared[sources] = np.maximum(shared[sources], uplink_ms / math.lcm(task.max_silence_ms, uplink_ms))
    assert empty.guard_j is not None
    saved_j, slot_count = empty.guard_j * shared[empty.sender], uplink_ms / slot_ms
    return slot_count * (empty.send_j - saved_j), slot_count * np.maximum(empty.receive_j - saved_j, 0)


def add_keepalive_costs(workload: Workload, problem: Problem, keepalives: Choice) -> Problem:
    """Return `problem` with the mean energy of `keepalives` as a fixed cost. A missing link is free."""
    if not any(variant.routes for variant in keepalives.variants):
        return problem
    costs = problem.costs
    index, total = workload.network.index, sum(variant.weight for variant in keepalives.variants)
    links = zip(costs.sender.tolist(), costs.receiver.tolist(), strict=True)
    arcs = {ends: arc for arc, ends in enumerate(links)}
    rates = np.zeros(len(arcs))
    for variant in keepalives.variants:
        for route in variant.routes:
            if (ends := (index.get(route.nodes[0], -1), index.get(route.nodes[1], -1))) in arcs:
                rates[arcs[ends]] += variant.weight / total * workload.round_ms / workload.uplink_ms
    send_j, receive_j = compute_keepalive_j(workload, len(keepalives.variants) > 1)
    spent_j = np.bincount(costs.sender, rates * send_j, len(index))
    spent_j += np.bincount(costs.receiver, rates * receive_j, len(index))
    causes = {**costs.round_causes_j, "control": costs.round_causes_j["control"] + spent_j}
    return replace(problem, costs=replace(costs, round_j=costs.round_j + spent_j, round_causes_j=causes))
