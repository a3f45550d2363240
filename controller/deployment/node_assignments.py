"""Partition of a scheduled job into the steps of each node and the vertices of the controller."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.deployment.schedule import JobSchedule, Slot
from controller.network.model import NodeId
from controller.planning.plan import JobPlan
from controller.planning.problem import Dag
from protocol.shares import select_variant

EVERY_ROUND = (-1, 0)
"""Sentinel (choice, variant) key of the steps that run in every round."""


@dataclass
class Steps:
    """The operators, receptions and transmissions of one node in one variant."""

    runs: list[str] = field(default_factory=list)
    receives: list[Slot] = field(default_factory=list)
    sends: list[Slot] = field(default_factory=list)
    uploads: list[tuple[str, NodeId, int]] = field(default_factory=list)
    """The (vertex, origin, time) of each partial result that a gateway passes to the controller."""


class NodeAssignments:
    """Each node's steps. A base vertex runs in the controller if all its consumers do, else on a gateway."""

    def __init__(self, dag: Dag, plan: JobPlan, schedule: JobSchedule, bases: frozenset[NodeId]) -> None:
        self.steps: dict[NodeId, dict[tuple[int, int], Steps]] = defaultdict(lambda: defaultdict(Steps))
        self._dag, self._plan, self._schedule, self._bases = dag, plan, schedule, bases
        self._placements = {
            (c, v): variant.placement
            for c, choice in enumerate(plan.choices)
            for v, variant in enumerate(choice.variants)
            if variant.placement
        }
        self._common = self._find_vertices({}, None)
        self._by_variant = {key: self._find_vertices(p, self._common) for key, p in self._placements.items()}
        if self._by_variant:
            self._common = frozenset.intersection(*self._by_variant.values())
        self._assign_operators()
        self._assign_slots()

    def get_controller_vertices(self, turn: int) -> frozenset[str]:
        vertices = self._common
        for c, choice in enumerate(self._plan.choices if self._by_variant else ()):
            variant = select_variant([variant.weight for variant in choice.variants], turn)
            vertices = self._by_variant.get((c, variant), vertices)
        return vertices

    def _find_vertices(
        self, placement: Mapping[str, NodeId], common: frozenset[str] | None
    ) -> frozenset[str]:
        vertices: set[str] = set()
        for vertex in reversed(self._dag.order):
            hosts = [self._plan.placement.get(vertex.id, placement.get(vertex.id))]
            if common is None and vertex.id not in self._plan.placement:
                hosts = [other.get(vertex.id) for other in self._placements.values()] or hosts
            if not self._bases.issuperset(hosts) or not vertices.issuperset(self._dag.consumers[vertex.id]):
                continue
            # Operator state must not alternate between the controller and the gateway.
            if common is None or not vertex.stateful or vertex.id in common:
                vertices.add(vertex.id)
        return frozenset(vertices)

    def _locate_consumers(self, vertex: str, key: tuple[int, int]) -> tuple[bool, bool]:
        """Return whether the controller consumes the value of `vertex`, and whether a gateway may."""
        central, placement = self._by_variant.get(key, self._common), self._placements.get(key, {})
        consumers = self._dag.consumers[vertex]
        hosts = (self._plan.placement.get(n, placement.get(n)) for n in consumers if n not in central)
        return any(name in central for name in consumers), any(host in self._bases for host in hosts)

    def _assign_operators(self) -> None:
        for vertex in self._dag.order:
            name = vertex.id
            if vertex.distributed:
                for source in vertex.distributed.keys:
                    self.steps[source][EVERY_ROUND].runs.append(name)
                continue
            fixed = self._plan.placement.get(name)
            is_constant = fixed is not None and (fixed not in self._bases or not self._placements)
            for key in [EVERY_ROUND] if is_constant else self._placements:
                host = self._placements[key].get(name) if fixed is None else fixed
                if host is None or name in self._by_variant.get(key, self._common):
                    continue  # The leaf of an unreachable source has no host.
                self.steps[host][key].runs.append(name)
                if host in self._bases and self._locate_consumers(name, key)[0]:
                    self.steps[host][key].uploads.append((name, host, self._schedule.run_ms[name]))

    def _assign_slots(self) -> None:
        relayed = {
            (slot.sender, slot.vertex, slot.origin)
            for slots in self._schedule.slots.values()
            for slot in slots
            if slot.sender in self._bases
        }
        for key, slots in self._schedule.slots.items():
            for slot in slots:
                self.steps[slot.sender][key].sends.append(slot)
                to_controller, in_table = False, True
                if slot.receiver in self._bases:
                    to_controller, in_table = self._locate_consumers(slot.vertex, key)
                    to_controller &= slot.final
                    in_table |= (slot.receiver, slot.vertex, slot.origin) in relayed
                    in_table |= slot.merged and (slot.receiver, slot.vertex, slot.receiver) in relayed
                # A gateway automatically uploads any partial result that its table does not list.
                if in_table:
                    steps = self.steps[slot.receiver][key]
                    steps.receives.append(slot)
                    if to_controller:
                        run_ms = min(self._schedule.run_ms[name] for name in self._dag.consumers[slot.vertex])
                        steps.uploads.append((slot.vertex, slot.origin, run_ms))
