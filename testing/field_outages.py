"""Emulate one outage at a field site, and measure delivery, energy and the time to rejoin."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from controller.query import compile_query
from testing.field_sites import FieldCase, disable_gauges, emulate_case, make_site
from testing.field_workloads import list_queries

HOUR_S = 3600
OUTAGE_TARGETS = ("gateway", "host", "mote")
OUTAGE_DURATIONS_S = {"1h": HOUR_S, "3d": 72 * HOUR_S, "30d": 720 * HOUR_S}
BURST_MS = 300
ENERGY_FACTOR, BATTERY_SHARE = 1.5, 0.01
"""The budget is this factor on a mote's usual energy, plus this share of its battery."""


@dataclass(frozen=True)
class OutageCase:
    """The gateway is off, the host is stopped, or all links of one mote are cut."""

    field_case: FieldCase
    target: str
    duration: str
    has_bursts: bool = False

    def __str__(self):
        site, workload = self.field_case.site, self.field_case.workload
        return f"{site}/{workload}/{self.target}/{self.duration}{'/burst' * self.has_bursts}"


class OutageSchedule(NamedTuple):
    """The phases of a run, in rounds."""

    baseline_start: float
    start: float
    end: float
    rejoin_limit: int
    round_count: int


class OutageResult(NamedTuple):
    delivered: float
    mote: int
    """The mote that came closest to its budget, or exceeded it most."""
    spent_j: float
    budget_j: float
    rejoin_rounds: float
    """Infinite if a source was not back when the run ended."""
    rejoin_limit: int


def plan_outage(duration_s, period_s, interval_rounds):
    """Return the schedule for a workload whose sources transmit every `interval_rounds` or more often."""
    settling_rounds = max(math.ceil(2 * HOUR_S / period_s), 2 * interval_rounds)
    duration_rounds = duration_s / period_s
    # It starts between two rounds, and covers at least one.
    baseline_start = settling_rounds - min(0.5, duration_rounds / 2)
    start = baseline_start + 2 * settling_rounds
    end = start + duration_rounds
    # A source that is back shows it only with its next transmission.
    limit = (10 if duration_s <= HOUR_S else math.ceil(duration_rounds / 5)) + interval_rounds - 1
    return OutageSchedule(baseline_start, start, end, limit, math.ceil(end) + limit + interval_rounds)


def list_outage_events(target, network, sources, schedule):
    """Return the scenario events. The cut mote is the source at the median distance from the base."""
    timing, base = {"round": schedule.start, "for": schedule.end - schedule.start}, network.bases[0]
    if target == "gateway":
        return [{**timing, "do": "off", "mote": base}]
    if target == "host":
        return [{**timing, "do": "controller", "state": "stop"}]
    positions = {node.id: (node.x, node.y) for node in network.nodes}
    by_distance = sorted(sources, key=lambda node: (math.dist(positions[node], positions[base]), node))
    mote, links = by_distance[(len(by_distance) - 1) // 2], network.links
    neighbours = [network.nodes[index].id for index in links.receiver[links.sender == network.index[mote]]]
    return [{**timing, "do": "link", "between": [mote, other], "pdr": 0} for other in neighbours]


class _OutageProbe:
    """Samples the batteries before the outage, and in each round from its end until the network recovers.

    It has recovered when each source has delivered a reading from after the outage, and no backlog is left.
    """

    def __init__(self, schedule, period_ms, sources):
        self.rejoin_rounds = math.inf
        self.worst = (0, 0.0, math.inf)
        """The id, the spent energy and the budget of the mote with the highest ratio of the two."""
        self._schedule, self._period_ms, self._sources = schedule, period_ms, sources
        self._testbed = self._zero_ms = None
        self._samples_j = []

    def on_start(self, testbed):
        disable_gauges(testbed)
        self._testbed = testbed

    def on_answer(self, answer):
        if self._zero_ms is None:
            self._zero_ms = self._testbed.to_virtual_ms(answer.time_ms) - answer.epoch * self._period_ms
            for number in (self._schedule.baseline_start, self._schedule.start):
                self._call_at_round(number, lambda: self._samples_j.append(self._sample_energy()))
            self._call_at_round(self._schedule.end, self._poll_recovery, 0)

    def _call_at_round(self, number, action, *args):
        self._testbed.world.call_at(self._zero_ms + number * self._period_ms, action, *args)

    def _sample_energy(self):
        boards = [board for board in self._testbed.world.boards.values() if not board.mains]
        for board in boards:
            board.update_ledger()
        return {board: board.used_j for board in boards}

    def _poll_recovery(self, elapsed_rounds):
        schedule, testbed, (baseline_j, start_j) = self._schedule, self._testbed, self._samples_j
        scale = (schedule.end + elapsed_rounds - schedule.start) / (schedule.start - schedule.baseline_start)
        for board, used_j in self._sample_energy().items():
            usual_j = (start_j[board] - baseline_j[board]) * scale
            entry = (board.node.id, used_j - start_j[board], compute_budget_j(usual_j, board.capacity_j))
            self.worst = max(self.worst, entry, key=lambda item: item[1] / item[2])
        if elapsed_rounds and all(map(self._is_back, self._sources)):
            self.rejoin_rounds = min(self.rejoin_rounds, elapsed_rounds)
        if math.isinf(self.rejoin_rounds) or testbed.controller.get_backlogs():
            self._call_at_round(schedule.end + elapsed_rounds + 1, self._poll_recovery, elapsed_rounds + 1)

    def _is_back(self, node):
        testbed = self._testbed
        mote = testbed.controller.topology.motes.get(testbed.world.addresses[node])
        end_ms = testbed.start_ms + self._zero_ms + self._schedule.end * self._period_ms
        return mote is not None and mote.liveness.last_sample_ms >= end_ms


def compute_budget_j(usual_j, capacity_j):
    return ENERGY_FACTOR * usual_j + BATTERY_SHARE * capacity_j


def measure_outage(case, seed):
    """Return the `OutageResult` of `case`. The run continues for as long as backlogs are being delivered."""
    field_case = case.field_case
    network, _ = make_site(field_case, seed)
    query = compile_query(list_queries(field_case.workload, network, field_case.period_s)[0], network)
    sources, interval_rounds = query.get_sources(query.dag.root), max(query.batch, query.heartbeat)
    schedule = plan_outage(OUTAGE_DURATIONS_S[case.duration], field_case.period_s, interval_rounds)
    probe = _OutageProbe(schedule, field_case.period_s * 1000, sources)
    outcome = emulate_case(
        field_case,
        seed,
        schedule.round_count,
        events=list_outage_events(case.target, network, sources, schedule),
        burst_ms=BURST_MS * case.has_bursts,
        on_start=probe.on_start,
        on_answer=probe.on_answer,
    )
    return OutageResult(outcome.delivered, *probe.worst, probe.rejoin_rounds, schedule.rejoin_limit)
