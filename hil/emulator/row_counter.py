"""Count the rows that motes had in a round, for answers that do not show whether a row is absent."""

from collections.abc import Iterable

from controller.control import Answer
from controller.network.model import NodeId
from controller.query import Query
from controller.query.semantics.expressions import find_ops
from hil.emulator.world import World
from protocol import operators
from protocol.machine import BATTERY, TIME
from protocol.operand import has_rows

_BOARD_ATTRIBUTES = frozenset((BATTERY, "voltage", "freeram", "depth", "parent"))
"""Values that depend on the state of a board, and cannot be recomputed for a past round."""


def is_row_query(query: Query) -> bool:
    """Return whether each reading yields one row of the answer, or none under a reproducible filter."""
    leaf, *others = (query.programs[vertex.id].stage for vertex in query.dag.order)
    filters = [expr for step in leaf.steps for expr in step.filters]
    later_steps = [step for stage in others for step in stage.steps]
    return (
        query.answer_rounds == 1
        and bool(leaf.sources)
        and not (leaf.stateful or leaf.order or "call" in leaf.ops)
        and leaf.kinds is None
        and _BOARD_ATTRIBUTES.isdisjoint(expr.value for expr in find_ops(filters, "sensor"))
        and all(step.kind in (operators.INPUT, operators.MAP) and not step.filters for step in later_steps)
    )


class _ReplayIO:
    """The `protocol.machine.Environment` of one mote in a past round. Commands have no effect."""

    def __init__(self, world: World, node: NodeId, answer: Answer, time_ms: float) -> None:
        self.round, self._time_s = answer.epoch, answer.time_ms // 1000
        self._world, self._node, self._readings_round = world, node, world.get_epoch(time_ms)

    def read(self, name: str) -> float | None:
        if name == TIME:
            return self._time_s
        if name in _BOARD_ATTRIBUTES:
            return None
        return self._world.read_value(self._node, name, self._readings_round)

    def count_events(self, name: str) -> int:
        return 0

    def run_command(self, name: str, argument: float | None) -> None:
        pass

    def call_operator(self, name: str, arguments: list[float | None]) -> None:
        return None


class RowCounter:
    """Applies the filter of a query that satisfies `is_row_query` to the true readings."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._operators: dict[NodeId, operators.Operator] = {}

    def add_motes(self, query: Query, motes: Iterable[NodeId]) -> None:
        """Load the code of `motes`, which are sources of `query`."""
        leaf = query.dag.order[0].id
        for node in motes:
            self._operators[node] = operators.Operator(query.get_code(leaf, node), self._world.narrow)

    def count_rows(self, motes: Iterable[NodeId], answer: Answer, time_ms: float) -> int:
        """Return how many of `motes` had a row in the round of `answer`, at virtual time `time_ms`."""
        return sum(
            has_rows(self._operators[node].run([], _ReplayIO(self._world, node, answer, time_ms)))
            for node in motes
        )
