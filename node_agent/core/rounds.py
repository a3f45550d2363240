"""The rounds that a table's jobs have in one slotframe."""

from protocol import overlay
from protocol.table import RUN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.round_buffers import RoundBuffers
    from protocol.table import Step, Table, TableJob


class Round:
    """One round of a job."""

    def __init__(self, job: "TableJob", number: int) -> None:
        row = job.row
        self.job = job
        self.number = number
        epoch = number - row.first_round
        self.has_slots = row.has_slots(epoch)
        self.silent = row.may_be_silent(epoch)
        # A job keeps its slots before its start and after its end, since messages are piggybacked.
        is_active = epoch >= 0 and not 0 < row.rounds <= epoch
        # Relative to `number`: on a board a `range` overflows at 2**30, as rounds of a second do.
        self._tx_offsets = range(row.stride - 1 - epoch % row.get_span() if is_active else 1, 1, row.stride)
        self.steps: list[Step] = []
        """The slots, and the operators that have inputs."""
        self._sources: list[Step] = []
        for step in job.get_steps(epoch):
            if step.kind == RUN and not job.operators[step.index].inputs:
                if is_active:
                    self._sources.append(step)
            elif self.has_slots:
                self.steps.append(step)

    def list_tx_rounds(self) -> list[int]:
        """Return the rounds of the batch so far that have outputs."""
        return [self.number + offset for offset in self._tx_offsets]

    def sample(self, buffers: "RoundBuffers", slotframe_ms: int) -> None:
        """Run the operators that have no inputs. Until their round has slots, only the log holds outputs."""
        job, number = self.job, self.number
        if self.has_slots:
            if rounds := self.list_tx_rounds()[:-1]:
                self.open_batch(buffers, rounds, slotframe_ms)
            if self._tx_offsets:
                buffers.open_round(job, number)
        for step in self._sources:
            buffers.run_operator(
                job, job.operators[step.index], number, number * job.row.period * slotframe_ms
            )

    @overlay("log")
    def open_batch(self, buffers: "RoundBuffers", rounds: list[int], slotframe_ms: int) -> None:
        """Open `rounds`, which were sampled earlier, with their outputs."""
        job = self.job
        for number in rounds:
            buffers.open_round(job, number)
        for step in self._sources if rounds else ():
            buffers.load_outputs(job, job.operators[step.index], rounds, job.row.period * slotframe_ms)


def list_rounds(table: "Table", slotframe: int) -> list[Round]:
    return [Round(job, slotframe // job.row.period) for job in table.jobs if slotframe % job.row.period == 0]


def find_slotframe(table: "Table", slotframe: int) -> int:
    """Return the first slotframe from `slotframe` on in which `table` has a round or a keep-alive."""
    due = [slotframe + -slotframe % job.row.period for job in table.jobs]
    if table.keepalives or not due:
        due.append(table.superframe.next_uplink_slotframe(slotframe))
    return min(due)
