"""Slot scheduling for every hop of a plan, in dependency order, with a retry budget."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from scipy.special import bdtr

from controller.deployment.slot_allocator import SlotAllocator, find_interferers
from controller.deployment.workload import Workload, count_batch_rounds, filter_upward_routes
from controller.network import energy
from controller.network.model import NodeId
from controller.network.radios import HardwareRadio
from controller.planning.plan import Choice, JobPlan, Route, Variant
from controller.query import Bundle
from protocol import frames


class RetryBudget(NamedTuple):
    """Parameters that size slots for retransmissions."""

    derating: float
    """Factor applied to a link's measured quality."""
    risk: float
    """The accepted probability that a slot is too short."""
    covers_fades: bool


RETRY_BUDGETS = (RetryBudget(0.85, 1e-4, True), RetryBudget(1.0, 1e-3, False), RetryBudget(1.0, 1e-2, False))
"""In descending size. Unused retries cost no energy, so the first that fits the period is used."""

USABLE_SHARE = 0.9
"""The fraction of a slotframe that is available for slots."""

_RESERVED_ATTEMPTS = 3
"""Attempts reserved per expected attempt of a one-frame slot. Frames that are short relative to the retry
interval seldom collide, so the remainder of such a slot may overlap with others.
"""
_RESERVED_GUARD_MS = 150
_KEEPALIVE_HOP_MS = 1500
"""Delay from a mote's keep-alive to its children's, so that it has received their tables by then."""
_MAX_SHIFT_MS = 2000
"""Maximum key-derived slot offset, which makes collisions with another network in range unlikely."""


@dataclass(frozen=True, slots=True)
class Slot:
    """The time within a round at which one node sends one partial result to the next."""

    vertex: str
    """Empty for a keep-alive."""
    origin: NodeId
    sender: NodeId
    receiver: NodeId
    start_ms: int
    length_ms: int
    reserved_ms: int
    """Duration in which no other slot in interference range starts."""
    attempts: int
    size_bytes: int
    merged: bool = False
    final: bool = True
    """Whether this is the last hop of its route."""
    upward: bool = True
    """Whether the payload's destination is a gateway."""


@dataclass
class JobSchedule:
    """The run times of one job's operators, and the slots of its partial results."""

    run_ms: dict[str, int] = field(default_factory=dict)
    slots: dict[tuple[int, int], list[Slot]] = field(default_factory=lambda: defaultdict(list))
    """Keyed by (choice, variant)."""


@dataclass(frozen=True)
class Schedule:
    """The slots of all jobs and keep-alives, and their extent within the slotframe."""

    jobs: tuple[JobSchedule, ...]
    keepalives: tuple[tuple[Slot, ...], ...]
    """The slots of each variant."""
    start_ms: int
    """Offset in the slotframe of the beacon before the first slot."""
    end_ms: int
    """Offset in the slotframe of the end of the last slot and its guard time."""
    min_slotframe_ms: int
    """The shortest slotframe that contains the slots and keeps every node within its duty cycle."""

    def iter_slots(self) -> Iterator[Slot]:
        yield from (slot for slots in self.keepalives for slot in slots)
        yield from (slot for job in self.jobs for slots in job.slots.values() for slot in slots)


def build_schedule(
    workload: Workload, plans: Sequence[JobPlan], keepalives: Choice, shift: float
) -> Schedule:
    """Use the largest retry budget that fits the slotframe, else the smallest. `shift` is from 0 to 1."""
    interferers = find_interferers(workload.network)
    for budget in RETRY_BUDGETS:
        schedule = _Scheduler(workload, SlotAllocator(interferers), budget, shift).run(plans, keepalives)
        if schedule.min_slotframe_ms <= workload.slotframe_ms:
            break
    return schedule


@cache
def compute_attempts(frames: int, quality: float, risk: float) -> int:
    """Return the attempts needed to get `frames` frames acknowledged with failure probability `risk`."""
    limit = frames
    while bdtr(frames - 1, limit, quality) > risk:
        limit *= 2
    return bisect_left(range(limit), True, frames, key=lambda n: bdtr(frames - 1, n, quality) <= risk)


class _Scheduler:
    def __init__(
        self, workload: Workload, allocator: SlotAllocator, budget: RetryBudget, shift: float
    ) -> None:
        network = self._network = workload.network
        self._workload, self._allocator, self._budget = workload, allocator, budget
        radio = self._radio = network.radio
        links = network.usable
        ends = zip(links.sender.tolist(), links.receiver.tolist(), strict=True)
        self._quality = dict(zip(ends, (links.forward * links.reverse).tolist(), strict=True))
        self._guard_ms = workload.guard_ms
        self._operator_ms = 2 * radio.turnaround_ms  # Run time of an operator.
        self._first_ms = self._guard_ms + self._operator_ms + 3
        if isinstance(radio, HardwareRadio) and budget.covers_fades:
            shift_ms = int(shift * min(_MAX_SHIFT_MS, workload.slotframe_ms / 16))
            self._first_ms += energy.get_attempt_ms(radio) + shift_ms
        self._unit_ms = max(1, energy.get_attempt_ms(radio) // 2)
        self._end_ms = self._first_ms
        self._airtime_ms: dict[int, float] = defaultdict(float)

    def run(self, plans: Sequence[JobPlan], keepalives: Choice) -> Schedule:
        tasks = self._workload.tasks
        jobs = tuple(self._schedule_job(i, tasks[i].bundle, plan) for i, plan in enumerate(plans))
        total = sum(variant.weight for variant in keepalives.variants)
        keepalive_slots = tuple(
            self._schedule_keepalives(index, variant, variant.weight / total)
            for index, variant in enumerate(keepalives.variants)
        )
        end_ms = self._end_ms + self._guard_ms + self._operator_ms + 1
        airtime_ms = max(self._airtime_ms.values(), default=0.0)
        duty_cycle = self._radio.duty_cycle if isinstance(self._radio, HardwareRadio) else 1.0
        start_ms = max(0, self._first_ms - 2 * energy.get_attempt_ms(self._radio))
        min_slotframe_ms = math.ceil(max(end_ms, airtime_ms / duty_cycle) / USABLE_SHARE)
        return Schedule(jobs, keepalive_slots, start_ms, end_ms, min_slotframe_ms)

    def _schedule_job(self, job_index: int, bundle: Bundle, plan: JobPlan) -> JobSchedule:
        routes: dict[str, dict[tuple[int, int], list[Route]]] = defaultdict(lambda: defaultdict(list))
        shares = {}
        for c, choice in enumerate(plan.choices):
            total = sum(variant.weight for variant in choice.variants)
            for v, variant in enumerate(choice.variants):
                shares[c, v] = variant.weight / total / max(bundle.stride, bundle.batch)
                for route in variant.routes:
                    routes[route.vertex][c, v].append(route)

        job, bases = JobSchedule(), self._network.bases
        arrived: dict[str, int] = {}
        for vertex in bundle.dag.order:
            run_ms = job.run_ms[vertex.id] = max((arrived[name] for name in vertex.operands), default=0)
            arrived[vertex.id] = run_ms
            for (c, v), group in routes[vertex.id].items():
                upward = set(filter_upward_routes(group, bases))
                ready: dict[NodeId, int] = defaultdict(int)  # When all children's slots have ended.
                for route, size in _size_routes(bundle, vertex.id, group):
                    size *= count_batch_rounds(bundle)
                    origin = route.nodes[0]
                    inputs_ms = ready[origin] if route.merged else 0
                    time_ms = max(self._first_ms, run_ms + self._operator_ms, inputs_ms)
                    for hop, ends in enumerate(pairwise(route.nodes)):
                        timing = self._allocate_slot((job_index, c), v, ends, size, time_ms, shares[c, v])
                        merged, final = route.merged and hop == 0, hop == len(route.nodes) - 2
                        is_upward = route in upward and ends[0] not in bases
                        slot = Slot(route.vertex, origin, *ends, *timing, size, merged, final, is_upward)
                        job.slots[c, v].append(slot)
                        time_ms = slot.start_ms + slot.length_ms + self._guard_ms
                    ready[route.nodes[-1]] = max(ready[route.nodes[-1]], time_ms + self._operator_ms)
                    arrived[vertex.id] = max(arrived[vertex.id], time_ms)
                    self._end_ms = max(self._end_ms, time_ms)
        return job

    def _schedule_keepalives(self, index: int, variant: Variant, share: float) -> tuple[Slot, ...]:
        """Schedule parents first, so that a controller message crosses all hops in one slotframe."""
        workload, parents = self._workload, {route.nodes[0]: route.nodes[1] for route in variant.routes}

        def trace_route(node: NodeId) -> list[NodeId]:
            return (
                [*trace_route(parents[node]), node]
                if node in parents
                else workload.control_tree.get_route(node)
            )

        routes = sorted(map(trace_route, parents), key=lambda route: (len(route), str(route)))
        max_depth = max(map(len, routes), default=1)
        max_hop_ms = _KEEPALIVE_HOP_MS if self._budget.covers_fades else 0
        hop_ms = min(max_hop_ms, workload.slotframe_ms // 3 // max_depth)
        share /= workload.uplink_slotframes
        ready_ms: dict[NodeId, int] = {}
        slots = []
        for *_, parent, mote in routes:
            time_ms = ready_ms[parent] + hop_ms if parent in ready_ms else self._first_ms
            timing = self._allocate_slot("keep-alive", index, (mote, parent), 0, time_ms, share)
            slots.append(Slot("", mote, mote, parent, *timing, 0))
            ready_ms[mote] = slots[-1].start_ms + slots[-1].reserved_ms
            self._end_ms = max(self._end_ms, slots[-1].start_ms + slots[-1].length_ms + self._guard_ms)
        return tuple(slots)

    def _allocate_slot(
        self, choice: Hashable, variant: int, hop: tuple[NodeId, NodeId], size: int, min_ms: int, share: float
    ) -> tuple[int, int, int, int]:
        """Return the slot's start (`min_ms` or later), length, reserved time and attempt limit."""
        radio, network, budget, unit_ms = self._radio, self._network, self._budget, self._unit_ms
        ends = network.index[hop[0]], network.index[hop[1]]
        quality, payload = self._quality[ends], frames.get_payload_bytes(radio.frame_bytes)
        count = max(1, -(-size // payload))
        frame_bytes = frames.DATA_OVERHEAD_BYTES + min(size, payload)
        attempt_ms = energy.get_attempt_ms(radio, frame_bytes)
        derated = max(0.005, round(quality * budget.derating, 3))
        min_attempts = 1
        if budget.covers_fades:
            sleeps = network.is_duty_cycled(hop[1])
            min_attempts = energy.get_fade_attempts(radio, self._workload.slot_ms, sleeps)
        # A mote measures its timeout in attempts of a typical frame.
        scale = max(1, attempt_ms / energy.get_attempt_ms(radio) - 0.1)
        attempts = math.ceil(max(compute_attempts(1, derated, budget.risk), min_attempts) * scale)
        length_ms = attempt_ms * max(compute_attempts(count, derated, budget.risk), min_attempts)
        reserved_ms = length_ms + self._guard_ms
        if radio.get_airtime_ms(frame_bytes) and not energy.is_collision_prone(radio, frame_bytes):
            expected_ms = math.ceil((count + _RESERVED_ATTEMPTS - 1) / quality) * attempt_ms
            reserved_ms = min(reserved_ms, expected_ms + min(self._guard_ms, _RESERVED_GUARD_MS))
        earliest, length = -(-min_ms // unit_ms), -(-reserved_ms // unit_ms)
        start_ms = unit_ms * self._allocator.reserve_slot(choice, variant, ends, earliest, length)
        frame_ms, ack_ms = radio.get_airtime_ms(frame_bytes), radio.get_airtime_ms(frames.ACK_BYTES)
        self._airtime_ms[ends[0]] += share * count / quality * frame_ms
        self._airtime_ms[ends[1]] += share * count / math.sqrt(quality) * ack_ms
        return start_ms, length_ms, reserved_ms, attempts


def _size_routes(bundle: Bundle, vertex: str, routes: list[Route]) -> list[tuple[Route, int]]:
    """Return the `routes` of `vertex` in one variant, children first, each with its operand's bytes."""
    value = bundle.dag.by_id[vertex].distributed
    if value is None:
        return [(route, bundle.get_size_bytes(vertex)) for route in routes]
    sized = [(route, value.count_bytes(route.nodes[:1])) for route in routes if not route.merged]
    children = defaultdict(list)
    for route in routes:
        if route.merged:
            children[route.nodes[-1]].append(route)
    senders = {route.nodes[0] for route in routes if route.merged}
    downward = [route for node, incoming in children.items() if node not in senders for route in incoming]
    for route in downward:
        downward += children.get(route.nodes[0], ())
    subtree_sources: dict[NodeId, list[NodeId]] = defaultdict(list)
    for route in reversed(downward):
        node = route.nodes[0]
        sources = subtree_sources.pop(node, []) + [node] * (node in value.keys)
        subtree_sources[route.nodes[-1]] += sources
        sized.append((route, min(value.count_bytes(sources), frames.MAX_OPERAND_BYTES)))
    return sized
