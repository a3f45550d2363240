"""A compiled vertex and the capacity of its operand (section 3.3)."""

from dataclasses import dataclass
from functools import cached_property

from controller.network.model import NodeId
from controller.planning.problem import DistributedValue, Vertex
from controller.query.semantics.expressions import STATEFUL, Expr, Kind, Type, find_ops
from controller.query.semantics.sensor_table import Source
from protocol import operators
from protocol.frames import MAX_OPERAND_BYTES
from protocol.groups import KEY
from protocol.operand import MAX_HEADER_BYTES
from protocol.wire import encode_blob, encode_varints

MAX_ANSWER_ROWS = 100_000
"""Row capacity of a vertex that the controller runs."""
_VERSION_AND_WIDTH_BYTES = 2
_PEAK_BYTES = 3


@dataclass(frozen=True)
class OperatorStep:
    """One step of protocol/operators.py. Its blob is `body`, the code of its expressions, or a merge rule."""

    kind: int
    number: int = 0
    body: bytes = b""
    filters: tuple[Expr, ...] = ()
    outputs: tuple[Expr, ...] = ()
    operand: "Stage | None" = None
    stored_kinds: tuple[Kind, ...] = ()
    """The kinds of the rows that it stores, or of the group keys for which it keeps state."""


@dataclass(frozen=True, eq=False)
class Stage:
    """One compiled vertex of the DAG: its steps, and the size of its operand.

    The steps run at each of its `sources` if it has any, and otherwise at one of its `hosts`.
    """

    id: str
    steps: tuple[OperatorStep, ...]
    types: tuple[Type, ...]
    sources: tuple[Source, ...]
    hosts: tuple[NodeId, ...] | None = None
    rows: int = 0
    """Row capacity at one host."""
    merged_rows: int = 0
    """Row capacity after all partial results are merged."""
    kinds: bytes | None = None
    """The merge kind of each column, or None if partial results are not grouped."""
    order: bytes = b""
    """If set, only the first `merged_rows` rows in this order are needed."""
    monitored: bool = False
    """Whether its capacity adapts to the observed row count."""
    distributed: DistributedValue | None = None
    overflow: int = 0
    """Its maximum row count if that exceeds the capacity of one transmitted operand, otherwise 0."""
    filters_motes: bool = False
    """Whether a condition on fixed columns selects its sources."""
    local_lookback: int = 0
    """Number of earlier rounds of its operands that affect its rows."""

    @cached_property
    def operands(self) -> tuple["Stage", ...]:
        return tuple(dict.fromkeys(step.operand for step in self.steps if step.operand))

    @cached_property
    def subtree(self) -> tuple["Stage", ...]:
        """Its transitive operands in dependency order, followed by itself."""
        return (*dict.fromkeys(stage for operand in self.operands for stage in operand.subtree), self)

    @cached_property
    def motes(self) -> frozenset[NodeId]:
        return frozenset(source.id for stage in self.subtree for source in stage.sources)

    @cached_property
    def exprs(self) -> tuple[Expr, ...]:
        return tuple(expr for step in self.steps for expr in (*step.filters, *step.outputs))

    @cached_property
    def ops(self) -> frozenset[str]:
        return frozenset[str]().union(*(expr.ops for expr in self.exprs))

    @property
    def stateful(self) -> bool:
        has_stateful_step = any(step.kind in (operators.STORE, operators.EVENT) for step in self.steps)
        return has_stateful_step or not self.ops.isdisjoint(STATEFUL)

    @cached_property
    def state_kinds(self) -> frozenset[Kind]:
        """The kinds of the values that it may retain between rounds."""
        kinds = {kind for step in self.steps for kind in step.stored_kinds}
        pending = list(self.exprs)
        while stateful := find_ops(pending, *STATEFUL):
            kinds.update(expr.type.kind for expr in stateful)
            pending = [argument for expr in stateful for argument in expr.args]
        return frozenset(kinds)

    @cached_property
    def lookback(self) -> int:
        """Number of earlier rounds of source data that affect its rows."""
        return self.local_lookback + max((operand.lookback for operand in self.operands), default=0)

    @cached_property
    def has_peak(self) -> bool:
        return self.monitored or any(operand.has_peak for operand in self.operands)

    @property
    def header_bytes(self) -> int:
        return _VERSION_AND_WIDTH_BYTES + len(encode_varints(len(self.motes))) + _PEAK_BYTES * self.has_peak

    @property
    def row_bytes(self) -> int:
        return sum(type.bytes for type in self.types)

    @property
    def max_rows(self) -> int:
        """Number of rows that an operand of maximum size is guaranteed to hold."""
        return (MAX_OPERAND_BYTES - MAX_HEADER_BYTES) // self.row_bytes

    @property
    def size_bytes(self) -> int:
        return self.header_bytes + self.rows * self.row_bytes

    @property
    def merge_rule(self) -> bytes:
        flags = 0 if self.kinds is None else operators.GROUPED | operators.MONITORED * self.monitored
        header = bytes([operators.VERSION << 4 | flags | operators.RANKED * bool(self.order)])
        header += self.merged_rows.to_bytes(2, "big") + (encode_blob(self.order) if self.order else b"")
        return header + (self.kinds or bytes([KEY]) * len(self.types))

    def to_vertex(self, payload: int) -> Vertex:
        operands = tuple(operand.id for operand in self.operands)
        packets = -(-self.size_bytes // payload)
        return Vertex(self.id, packets, operands, self.hosts, self.stateful, self.distributed)
