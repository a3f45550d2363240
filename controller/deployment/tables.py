"""Encoder for the tables that `protocol.table` reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from zlib import crc32

from controller.deployment.node_assignments import EVERY_ROUND, NodeAssignments, Steps
from controller.deployment.schedule import JobSchedule, Slot
from controller.network.model import Network, NodeId
from controller.planning.plan import JobPlan
from controller.query import Bundle
from protocol import table
from protocol.frames import CONTROLLER
from protocol.table import ChoiceRow, JobRow, OperatorRow, Step


@dataclass(frozen=True, eq=False)
class ScheduledJob:
    """A bundle of queries, planned and scheduled."""

    bundle: Bundle
    members: tuple[int, ...]
    """Indices into the deployment's queries, in the order of the bundle's outputs."""
    query_id: int
    """The id of the first member. A stateful query is always the only member."""
    tag: int
    period_ms: int
    rounds: int
    """Number of rounds to run; 0 for unlimited."""
    plan: JobPlan
    schedule: JobSchedule
    assignments: NodeAssignments
    is_standby: bool = False
    """Whether the motes run it only to log its readings, while other jobs answer its queries."""

    @cached_property
    def channels(self) -> dict[str, int]:
        """The channel of each vertex, numbered in topological order, which is the execution order."""
        return {vertex.id: channel for channel, vertex in enumerate(self.bundle.dag.order)}

    @cached_property
    def sources(self) -> dict[str, frozenset[NodeId]]:
        """The motes whose readings each vertex depends on."""
        return {vertex.id: self.bundle.get_sources(vertex.id) for vertex in self.bundle.dag.order}

    def compute_state_key(self, vertex: str, node: NodeId) -> int:
        """Return the key under which `node` keeps the state of `vertex` across plans; 0 if stateless.

        With HEARTBEAT every leaf has state, since it counts its rounds without output.
        """
        spec = self.bundle.dag.by_id[vertex]
        if not (spec.stateful or (self.bundle.heartbeat and not spec.operands)):
            return 0
        layout = self.bundle.programs[vertex].get_state_layout(node)
        return 1 + (crc32(f"{self.query_id} {vertex} {layout}".encode()) >> 5)

    def build_row(self, slotframe_ms: int, first: int) -> JobRow:
        """Return a `JobRow` with the fields that are common to all motes."""
        bundle = self.bundle
        return JobRow(
            tag=self.tag,
            period=self.period_ms // slotframe_ms,
            first_round=first,
            rounds=self.rounds,
            stride=bundle.stride,
            batch=bundle.batch,
            heartbeat=bundle.heartbeat,
        )


def compute_job_tag(bundle: Bundle, query_ids: Sequence[int], texts: Sequence[str], period_ms: int) -> int:
    """Return a 16-bit hash of all that defines the job's partial results, except the set of sources."""
    shapes = [
        (vertex.id, bundle.get_merge_rule(vertex.id)[3:], sorted(bundle.programs[vertex.id].texts.items()))
        for vertex in bundle.dag.order
        if vertex.id in bundle.programs
    ]
    return crc32(repr((query_ids, texts, period_ms, shapes)).encode()) & 0xFFFF


class TableWriter:
    """Encodes the table rows of one node."""

    def __init__(self, node: NodeId, network: Network, addresses: Mapping[NodeId, int]) -> None:
        self._node, self._network, self._addresses = node, network, addresses

    def encode_keepalives(self, slots: Sequence[Slot]) -> bytes:
        sleeps = self._network.is_duty_cycled(self._node)
        steps = [self._build_step(slot, 0) for slot in slots if sleeps or slot.sender == self._node]
        return table.encode_steps(steps, self._addresses[self._node])

    def encode_keepalive_job(self, row: JobRow, weights: list[int], variants: list[bytes]) -> bytes:
        """Return `row` with one choice among the encoded `variants` of this node's keep-alives."""
        if len(set(variants)) == 1:
            weights, variants = [1], variants[:1]
        row.choices = [ChoiceRow(weights=weights, variants=variants).encode()]
        return row.encode()

    def encode_job(self, job: ScheduledJob, row: JobRow) -> bytes:
        steps, bundle, channels = job.assignments.steps[self._node], job.bundle, job.channels
        runs = sorted({name for variant in steps.values() for name in variant.runs}, key=channels.__getitem__)
        merged = sorted({slot.vertex for variant in steps.values() for slot in variant.sends if slot.merged})
        row.operators = [self._build_operator(job, name).encode() for name in runs]
        row.merged = [channels[name] for name in merged]
        row.rules = [bundle.get_merge_rule(name) for name in merged]
        choices = []
        for c in sorted({c for c, _ in steps}):
            weights = [1] if c == EVERY_ROUND[0] else [v.weight for v in job.plan.choices[c].variants]
            variants = [
                self._encode_steps(steps.get((c, v), Steps()), job, runs) for v in range(len(weights))
            ]
            if len(set(variants)) == 1:
                weights, variants = [1], variants[:1]
            choices.append(ChoiceRow(weights=weights, variants=variants).encode())
        row.choices = choices
        return row.encode()

    def _build_operator(self, job: ScheduledJob, name: str) -> OperatorRow:
        operands = job.bundle.dag.by_id[name].operands
        source_count = sum(len(job.sources[operand] - self._network.absent) for operand in operands)
        return OperatorRow(
            channel=job.channels[name],
            is_source=not operands and self._node in job.sources[name],
            required_sources=source_count if job.bundle.is_portable(name) else 0,
            state_id=job.compute_state_key(name, self._node),
            inputs=[job.channels[operand] for operand in operands],
            code=job.bundle.get_code(name, self._node),
        )

    def _encode_steps(self, steps: Steps, job: ScheduledJob, runs: list[str]) -> bytes:
        addresses = self._addresses
        rows = [Step(job.schedule.run_ms[name], table.RUN, runs.index(name)) for name in steps.runs]
        for slot in (*steps.receives, *steps.sends):
            rows.append(self._build_step(slot, job.channels[slot.vertex]))
        for name, origin, time_ms in steps.uploads:
            rows.append(Step(time_ms, table.SEND, job.channels[name], CONTROLLER, addresses[origin]))
        return table.encode_steps(rows, addresses[self._node])

    def _build_step(self, slot: Slot, channel: int) -> Step:
        sender, receiver, origin = (self._addresses[n] for n in (slot.sender, slot.receiver, slot.origin))
        if slot.receiver == self._node:
            return Step(slot.start_ms, table.RECEIVE, channel, sender, origin, slot.attempts)
        flags = table.MERGED * slot.merged | table.UPWARD * slot.upward
        flags |= table.AWAKE * (not self._network.is_duty_cycled(slot.receiver))
        return Step(slot.start_ms, table.SEND, channel, receiver, origin, slot.attempts, flags)
