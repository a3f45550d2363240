"""The energy of the measurements that queries take on each mote."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from controller.planning.costs import Costs
from controller.query import Bundle
from controller.query.operators.stage import Stage
from controller.query.semantics.expressions import find_ops, inline_attributes
from controller.query.semantics.sensor_table import Source
from protocol.operators import EVERY


def add_sensor_costs(costs: Costs, jobs: Iterable[tuple[Bundle, int]], round_ms: int) -> Costs:
    """Return `costs` with the measurements of `jobs`, each a bundle and its period in ms, as fixed costs.

    Queries that read a device at the same time share one measurement. A sensor behind a filter or an event
    is charged as if each row passed. The motes at a point of interest are charged equal shares.
    """
    network = costs.network
    if not any(node.sensors for node in network.nodes):
        return costs
    reads: dict[int, set[tuple[str, int, float]]] = defaultdict(set)
    for bundle, period_ms in jobs:
        for stage in (program.stage for program in bundle.programs.values()):
            for source in stage.sources:
                motes = [
                    mote for mote in network.points.get(source.id, (source.id,)) if mote in network.index
                ]
                for name, rounds in _iter_reads(stage, source):
                    for mote in motes:
                        reads[network.index[mote]].add((name, rounds * period_ms // round_ms, 1 / len(motes)))
    spent_j = np.zeros(len(network.nodes))
    for index, entries in reads.items():
        node = network.nodes[index]
        for device in node.sensors:
            own = [(interval, share) for name, interval, share in entries if name in device.names]
            rate = _compute_rate(frozenset(interval for interval, share in own if share == 1))
            rate += (1 - rate) * min(1.0, sum(share / interval for interval, share in set(own) if share < 1))
            spent_j[index] += rate * device.compute_measurement_j(node.board or network.radio)
    spent_j[[network.index[mote] for mote in network.unreachable]] = 0.0
    causes = {**costs.round_causes_j, "processor": costs.round_causes_j["processor"] + spent_j}
    return replace(costs, round_j=costs.round_j + spent_j, round_causes_j=causes)


def _iter_reads(stage: Stage, source: Source) -> Iterator[tuple[str, int]]:
    """Yield each sensor that `stage` reads at `source`, with the interval in rounds of its job."""
    interval = 1
    for step in stage.steps:
        if step.kind == EVERY:
            interval = math.lcm(interval, step.number)
        exprs = (expr for expr in (*step.filters, *step.outputs) if "sensor" in expr.ops)
        inlined = [inline_attributes(e, source.attributes) if "fixed" in e.ops else e for e in exprs]
        for sensor in find_ops(inlined, "sensor"):
            yield sensor.value.lower(), interval


@lru_cache(256)
def _compute_rate(intervals: frozenset[int]) -> float:
    """Return the fraction of rounds that are a multiple of any of `intervals`, by inclusion-exclusion."""
    signs: dict[int, int] = defaultdict(int)
    for interval in sorted(intervals):
        for multiple, sign in list(signs.items()):
            signs[math.lcm(multiple, interval)] -= sign
        signs[interval] += 1
    return sum(sign / multiple for multiple, sign in signs.items())
