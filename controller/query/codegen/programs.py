"""A DAG together with the programs of its vertices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from controller.network.model import NodeId
from controller.planning.problem import Dag
from controller.query import work_budget
from controller.query.codegen.assembler import TooLargeError, assemble_stage
from controller.query.operators.stage import MAX_ANSWER_ROWS, Stage
from controller.query.parsing.nodes import Value
from controller.query.semantics.expressions import find_ops
from protocol.operators import Operator
from protocol.wire import FormatError

_MOTE_ONLY_OPS = {"sensor", "command", "call"}


@dataclass(frozen=True, eq=False)
class Program:
    """One vertex, ready to be assembled for any of its hosts."""

    stage: Stage
    texts: Mapping[str, int]
    unbounded_hosts: tuple[NodeId, ...] = ()
    """Hosts from which its operand reaches the root without a radio hop, and so is not truncated."""
    selectivity: float = 1.0
    state_encoding: str = ""
    """Changes whenever the meaning of the numbers in its state changes."""
    _codes: dict[tuple[object, ...], bytes] = field(default_factory=dict)

    @cached_property
    def _attributes(self) -> dict[NodeId, Mapping[str, Value]]:
        return {source.id: source.attributes for source in self.stage.sources}

    @cached_property
    def _inlined_attributes(self) -> list[str]:
        return [expr.value for expr in find_ops(self.stage.exprs, "fixed")]

    def get_code(self, node: NodeId | None) -> bytes:
        stage = self.stage
        attributes = self._attributes[node] if stage.distributed and node is not None else None
        if stage.sources and attributes is None:
            attributes = stage.sources[0].attributes
        capacity = MAX_ANSWER_ROWS if node in self.unbounded_hosts else stage.rows
        key = (capacity, *(repr(attributes.get(name)) for name in self._inlined_attributes if attributes))
        if key not in self._codes:
            self._codes[key] = assemble_stage(stage, attributes, self.texts, capacity)
        return self._codes[key]

    def get_state_layout(self, node: NodeId) -> str:
        """Return a string that must be equal under a new plan for the state at `node` to be reusable."""
        stored = [step.stored_kinds for step in self.stage.steps if step.stored_kinds]
        return repr((Operator(self.get_code(node)).get_state_layout(), stored, self.state_encoding))

    def verify_size(self) -> None:
        """Raise TooLargeError if a mote would reject the code."""
        stage = self.stage
        capacity = MAX_ANSWER_ROWS if self.unbounded_hosts else stage.rows
        try:
            try:
                Operator(assemble_stage(stage, None, self.texts, capacity))
            except (TooLargeError, FormatError):
                if not stage.sources:
                    raise
                # The worst case is too large, but each mote's actual code may fit.
                for code in {self.get_code(source.id) for source in stage.sources}:
                    Operator(code)
        except FormatError:
            raise TooLargeError from None
        # Charge now for assembling each mote's code later.
        inlined_terms = sum(expr.size for expr in stage.exprs if "fixed" in expr.ops)
        work_budget.charge_steps(len(stage.sources) * inlined_terms)


@dataclass(frozen=True, eq=False)
class Programs:
    """The DAG and programs of one query, or of several queries that share vertices."""

    dag: Dag
    stride: int
    """Sources run in every round. Operands are sent, and other vertices run, once per `stride` rounds."""
    programs: Mapping[str, Program]
    batch: int = field(default=1, kw_only=True)
    """Number of rounds that are delivered together: 1, or a multiple of `stride`."""
    heartbeat: int = field(default=0, kw_only=True)
    """Maximum rounds of silence of a source without rows: 0, or a multiple of `stride` and `batch`."""

    def get_code(self, vertex_id: str, node: NodeId) -> bytes:
        return self.programs[vertex_id].get_code(node)

    def get_merge_rule(self, vertex_id: str) -> bytes:
        return self.programs[vertex_id].stage.merge_rule

    def get_size_bytes(self, vertex_id: str) -> int:
        """Return the maximum transmitted size of a vertex's value; per source for a distributed vertex."""
        return self.programs[vertex_id].stage.size_bytes if self.dag.by_id[vertex_id].size else 0

    def is_portable(self, vertex_id: str) -> bool:
        """Return whether the controller can run the vertex instead of a mote, given the same inputs."""
        if vertex_id not in self.programs:  # The root of a bundle is never run.
            return False
        stage = self.programs[vertex_id].stage
        return bool(stage.operands) and not stage.stateful and stage.ops.isdisjoint(_MOTE_ONLY_OPS)

    def get_sources(self, vertex_id: str) -> frozenset[NodeId]:
        """Return the motes, or points of interest, whose readings the vertex depends on."""
        if vertex_id in self.programs:
            return self.programs[vertex_id].stage.motes
        return frozenset[NodeId]().union(*map(self.get_sources, self.dag.by_id[vertex_id].operands))

    def get_selectivity(self, vertex_id: str) -> float:
        """Return the fraction of a leaf's runs in which one source has a row, or 1 for other vertices."""
        return self.programs[vertex_id].selectivity if vertex_id in self.programs else 1.0
