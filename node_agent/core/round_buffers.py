"""The partial results of a mote's open rounds, and the operators that consume and produce them."""

from protocol import overlay, packets, series
from protocol.operand import has_rows
from protocol.operators import Operator, merge_partials
from protocol.packets import PartialResult
from protocol.table import MERGED
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.core.operator_io import OperatorIO
    from node_agent.core.reading_log import ReadingLog
    from protocol.groups import Narrow
    from protocol.packets import Packet
    from protocol.table import OperatorRow, Step, Table, TableJob

_SILENCE_KEY = -1  # In a source's state: the first epoch of its silence, and the epoch that would extend it.


def _union_sources(partials: list[PartialResult]) -> list[int]:
    if len(partials) == 1:
        return partials[0].sources
    return sorted({address for partial in partials for address in partial.sources})


class RoundBuffers:
    """A partial result that is unused at the end of its round goes to the controller, so none is lost."""

    @overlay("parser")
    def __init__(self, io: "OperatorIO", log: "ReadingLog", address: int, narrow: "Narrow") -> None:
        self.io = io
        self._log = log
        self._address = address
        self._narrow = narrow
        self._operators: dict[int | bytes, Operator] = {}  # By state id, or else by code.
        self._buffers: dict[tuple[int, int], list[PartialResult]] = {}  # By job and round.
        self._consumed: list[PartialResult] = []
        self._expected: list[tuple[int, int, int]] = []  # Job, channel and origin.

    @overlay("tables")
    def set_table(self, table: "Table") -> None:
        """Operator state is retained if `table` has the same state id."""
        self._restore_states(self._export_states(), table)

    def open_round(self, job: "TableJob", round: int) -> None:
        self._buffers.setdefault((job.row.tag, round & 0xFFFF), [])

    def expect_input(self, job: "TableJob", step: "Step") -> None:
        self._expected.append((job.row.tag, step.index, step.origin))

    def is_expected(self, partial: PartialResult) -> bool:
        is_open = not partial.hops and (partial.job, partial.round) in self._buffers
        return is_open and (partial.job, partial.channel, partial.origin) in self._expected

    def add_partial(self, partial: PartialResult) -> None:
        buffer = self._buffers[partial.job, partial.round]
        if not any(other.channel == partial.channel and other.origin == partial.origin for other in buffer):
            buffer.append(partial)

    def has_input(self, job: "TableJob", step: "Step", round: int) -> bool:
        return bool(self._get_partials(job, round, step.index, step.origin))

    def run_operator(self, job: "TableJob", row: "OperatorRow", round: int, time_ms: int) -> None:
        inputs = [self._select_disjoint(self._get_partials(job, round, channel)) for channel in row.inputs]
        consumed = [partial for partials in inputs for partial in partials]
        required = row.required_sources
        if required and sum(len(_union_sources(partials)) for partials in inputs) < required:
            for partial in consumed:  # Even those that another operator has used must go to the controller.
                partial.must_forward = True
            return
        epoch = round - job.row.first_round
        self.io.set_round(epoch, time_ms)
        try:
            operands = [[partial.operand for partial in partials] for partials in inputs]
            value = self._get_operator(row).run(operands, self.io)
        except FormatError:
            return  # Its inputs go to the controller unused.
        output = self._derive_partial(consumed, job, round, row.channel, value)
        if row.is_source:
            output.sources = [self._address]
        # The controller can run any other operator itself, given the inputs.
        if not required and (epoch + 1) % job.row.stride == 0:
            self._log.append_output(job.row, round, output)
        self._add_output(job, row, epoch, output, bool(consumed))

    @overlay("log")
    def load_outputs(self, job: "TableJob", row: "OperatorRow", rounds: list[int], period_ms: int) -> None:
        """Take the outputs of the source operator `row` in the open `rounds` from the reading log."""
        tag, first_round = job.row.tag, job.row.first_round
        for round, value in self._log.iter_values(
            tag, row.channel, first_round, rounds[0], period_ms, [0, 0]
        ):
            if round > rounds[-1]:
                break
            output = series.decode_value(value, tag, round, row.channel, self._address)
            self._add_output(job, row, round - first_round, output, False)

    def take_output(self, job: "TableJob", step: "Step", round: int) -> "list[PartialResult]":
        """Return the partial result that `step` sends for `round`, as a list of at most one."""
        origin = None if step.flags & MERGED else step.origin
        partials = self._select_disjoint(self._get_partials(job, round, step.index, origin))
        if len(partials) > 1 or (partials and partials[0].origin != step.origin):
            try:
                operands = [partial.operand for partial in partials]
                value = merge_partials(job.rules[step.index], operands, self._narrow)
            except FormatError:
                return []
            return [self._derive_partial(partials, job, round, step.index, value)]
        self._consumed += partials
        return partials

    @overlay("resume")
    def has_partials(self, tags: list[int]) -> bool:
        return any(partials for key, partials in self._buffers.items() if key[0] in tags)

    def close_rounds(self, tags: list[int] | None) -> "list[Packet]":
        """Close the rounds of the jobs in `tags` (None for all), and return the unused partial results."""
        unused: list[Packet] = []
        for key in sorted(self._buffers):
            if tags is None or key[0] in tags:
                unused += [p for p in self._buffers.pop(key) if p.must_forward or p not in self._consumed]
        self._consumed, self._expected = [], []
        return unused

    @overlay("control")
    def reset_deltas(self) -> None:
        for operator in self._operators.values():
            operator.reset_deltas()

    @overlay("suspend")
    def save(self) -> "list[Any]":
        buffer = [partial for key in sorted(self._buffers) for partial in self._buffers[key]]
        return [list(self._buffers), packets.encode(buffer, self._address), self._export_states()]

    @overlay("parser")
    def load(self, saved: "list[Any]", table: "Table") -> None:
        rounds, buffer, states = saved
        self._buffers = {key: [] for key in rounds}
        for partial in packets.decode(buffer, self._address):
            if isinstance(partial, PartialResult):
                self.add_partial(partial)
        self._restore_states(states, table)

    @overlay("parser")
    def create_operators(self, table: "Table") -> None:
        """Create all operators of `table` now, rather than load this overlay again in a slot."""
        for job in table.jobs:
            for row in job.operators:
                self._get_operator(row)

    def _export_states(self) -> "list[Any]":
        operators = self._operators.items()
        return [(key, list(operator.state.items())) for key, operator in operators if operator.state]

    @overlay("parser")
    def _restore_states(self, states: "list[Any]", table: "Table") -> None:
        by_id, self._operators = dict(states), {}
        for job in table.jobs:
            for row in job.operators:
                if row.state_id in by_id:
                    self._get_operator(row).state.update(by_id[row.state_id])

    def _get_operator(self, row: "OperatorRow") -> Operator:
        key = row.state_id or row.code
        if key not in self._operators:
            self._operators[key] = Operator(row.code, self._narrow)
        return self._operators[key]

    def _add_output(
        self, job: "TableJob", row: "OperatorRow", epoch: int, output: PartialResult, has_inputs: bool
    ) -> None:
        """Buffer `output` if its round is open, unless it is empty and a heartbeat allows silence."""
        buffer = self._buffers.get((output.job, output.round))
        if buffer is None:
            return
        silent = job.row.may_be_silent(epoch) and not (has_inputs or has_rows(output.operand))
        if row.is_source:
            state = self._get_operator(row).state
            first_epoch, next_epoch = state.get(_SILENCE_KEY, (0, 0))
            output.silent_rounds = epoch - first_epoch if next_epoch == epoch else 0
            if silent:
                state[_SILENCE_KEY] = epoch - output.silent_rounds, epoch + job.row.stride
        if not silent:
            buffer.append(output)

    def _derive_partial(
        self, partials: list[PartialResult], job: "TableJob", round: int, channel: int, value: bytes
    ) -> PartialResult:
        self._consumed += partials
        sources, silent_rounds = _union_sources(partials), sum([p.silent_rounds for p in partials])
        return PartialResult(job.row.tag, round, channel, self._address, sources, value, 0, silent_rounds)

    def _get_partials(
        self, job: "TableJob", round: int, channel: int, origin: int | None = None
    ) -> list[PartialResult]:
        buffer = self._buffers.get((job.row.tag, round & 0xFFFF), ())
        return [p for p in buffer if p.channel == channel and origin in (None, p.origin)]

    def _select_disjoint(self, partials: list[PartialResult]) -> list[PartialResult]:
        """Sort by origin, and drop any that repeats a source, as two boards with one address would."""
        if len(partials) < 2:
            return partials
        selected: list[PartialResult] = []
        seen: set[int] = set()
        for partial in sorted(partials, key=lambda partial: partial.origin):
            if not any(address in seen for address in partial.sources):
                seen.update(partial.sources)
                selected.append(partial)
        return selected
