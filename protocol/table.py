"""A mote's table: its share of a deployment. The records' LAYOUT strings give its format.

Steps stay encoded, and each round decodes only those of its selected variants.
"""

from binascii import crc32

from protocol import overlay
from protocol.frames import CONTROLLER
from protocol.record import Record
from protocol.shares import MAX_TOTAL, select_variant
from protocol.superframe import Superframe
from protocol.wire import FormatError, Reader, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Sequence

FORMAT = 2
MAX_TABLE_BYTES = 8192

# Step kinds. Simultaneous steps run in this order.
RUN = 0
RECEIVE = 1
SEND = 2
_KIND_MASK = 3

# Flags of a step.
MERGED = 4  # Merge all partial results of the channel before sending.
UPWARD = 8  # The route ends at a gateway, so queued upward packets may be piggybacked.
AWAKE = 16  # The peer always listens.
_RELAYED = 32  # The partial result's origin differs from its sender, and is encoded last.


def compute_digest(table: bytes) -> int:
    """Return the id of `table`. It is never 0, and fits a MicroPython small integer."""
    return crc32(table) & 0x1FFFFFFF | 0x20000000


class Step:
    """An operator execution, or a slot in which to send or receive a partial result."""

    def __init__(
        self,
        offset_ms: int,
        kind: int,
        index: int,
        peer: int = 0,
        origin: int = 0,
        attempts: int = 0,
        flags: int = 0,
    ) -> None:
        self.offset_ms = offset_ms  # Offset from the start of the slotframe.
        self.kind = kind
        self.index = index  # Operator index for RUN; otherwise the channel of the partial result.
        self.peer = peer
        self.origin = origin
        self.attempts = attempts
        self.flags = flags


def encode_steps(steps: list[Step], address: int) -> bytes:
    data, previous_ms = b"", 0
    for step in sorted(steps, key=lambda step: (step.offset_ms, step.kind, step.index)):
        fields = [] if step.kind == RUN else [step.peer, step.attempts]
        relayed = step.kind != RUN and step.origin != (address if step.kind == SEND else step.peer)
        head = step.kind | step.flags | _RELAYED * relayed
        fields += [step.origin] * relayed
        data += encode_varints(head, step.offset_ms - previous_ms, step.index, *fields)
        previous_ms = step.offset_ms
    return data


def decode_steps(data: bytes, address: int) -> list[Step]:
    reader = Reader(data)
    read_varint = reader.read_varint
    steps, offset_ms = [], 0
    while reader.has_more():
        head = read_varint()
        offset_ms += read_varint()
        step = Step(offset_ms, head & _KIND_MASK, read_varint())
        if step.kind != RUN:
            step.peer, step.attempts = read_varint(), read_varint()
            step.flags = head & (MERGED | UPWARD | AWAKE)
            step.origin = read_varint() if head & _RELAYED else address if step.kind == SEND else step.peer
            if step.kind > SEND or step.index > 255 or max(step.peer, step.origin) > CONTROLLER:
                raise FormatError("step kind, index or address is out of range")
        steps.append(step)
    return steps


class OperatorRow(Record):
    """An operator that this mote runs, and the channels that it reads and writes."""

    LAYOUT = "channel is_source required_sources state_id inputs:ints code:bytes"

    channel: int = 0
    is_source: int = 0  # Whether this mote's reading contributes to the result.
    required_sources: int = 0
    """Source count of complete inputs. With fewer, the inputs are forwarded to the controller, which runs the
    operator once the rest arrive. 0 if it must run here regardless.
    """
    state_id: int = 0  # The key under which its state persists across tables; 0 if it is stateless.
    inputs: "Sequence[int]" = ()
    code: bytes = b""


class ChoiceRow(Record):
    """Weighted variants, of which each round selects one."""

    LAYOUT = "weights:ints variants:blobs"

    weights: "Sequence[int]" = ()
    variants: "Sequence[bytes]" = ()  # The encoded steps of each variant.

    @overlay("parser")
    def validate(self) -> None:
        weights = self.weights
        if not weights or not min(weights) or sum(weights) > MAX_TOTAL or len(weights) != len(self.variants):
            raise FormatError("weights must be positive, one per variant, and within MAX_TOTAL")


class JobRow(Record):
    """One query, or several that share work."""

    LAYOUT = (
        "tag period first_round rounds stride batch heartbeat "
        "merged:ints rules:blobs operators:blobs choices:blobs"
    )

    tag: int = 0
    """The job's id in partial results. It is stable across plans while their semantics are unchanged."""
    period: int = 1  # The sample period, in slotframes.
    first_round: int = 0  # The round of epoch 0, counted from 1970.
    rounds: int = 0  # Number of rounds to run; 0 for unlimited.
    stride: int = 1  # Only the last of every `stride` rounds transmits operands.
    batch: int = 1  # Operands are buffered and transmitted together in the last of every `batch` rounds.
    heartbeat: int = 0  # If nonzero, empty operands are transmitted only once in this many rounds.
    merged: "Sequence[int]" = ()  # The channel of each of `rules`.
    rules: "Sequence[bytes]" = ()
    operators: "Sequence[bytes]" = ()
    choices: "Sequence[bytes]" = ()

    @overlay("parser")
    def validate(self) -> None:
        positive = self.period and self.stride and self.batch
        if self.tag > 0xFFFF or not positive or len(self.merged) != len(self.rules):
            raise FormatError("job has an invalid tag, period, stride, batch or rule count")

    def get_span(self) -> int:
        """Return the number of rounds from one set of slots to the next."""
        return max(self.stride, self.batch)

    def has_slots(self, epoch: int) -> bool:
        return epoch % self.get_span() == self.get_span() - 1 or (self.batch > 1 and epoch == self.rounds - 1)

    def get_sequence(self, epoch: int) -> int:
        """Return the sequence number that selects the variants of `epoch`."""
        return epoch // self.get_span()

    def may_be_silent(self, epoch: int) -> bool:
        interval = max(1, self.heartbeat // self.get_span())
        return self.get_sequence(epoch) % interval != 0


class TableRow(Record):
    """A table's top-level record: the mote's position in the topology, and its jobs."""

    LAYOUT = (
        "format report_slotframes parent depth max_depth etx rx_on_when_idle deep_sleep_ms radio_idle_ms "
        "superframe:bytes parent_set:ints keepalives:bytes jobs:blobs is_temp_child"
    )

    format: int = FORMAT
    report_slotframes: int = 1
    parent: int = 0  # 1 + the next hop of the best route to a gateway; 0 for none.
    depth: int = 0  # Hop count of the best route.
    max_depth: int = 0  # Hop count of the longest route in the plan.
    etx: int = 0
    rx_on_when_idle: int = 0
    deep_sleep_ms: int = 0
    """The shortest idle time for which deep sleep is cheaper than light sleep; 0 if it never is."""
    radio_idle_ms: int = 0  # For idle times up to this, leaving the radio on is cheaper than restarting it.
    superframe: bytes = b""
    parent_set: "Sequence[int]" = ()
    """Always-listening neighbours with a route to a gateway, best first: pairs of address and link ETX."""
    keepalives: bytes = b""
    """Steps of each uplink slotframe, for motes to which no job assigns an upward slot."""
    jobs: "Sequence[bytes]" = ()
    is_temp_child: int = 0
    """Whether the table has no slots, so that the mote stays with its temporary parent."""

    @overlay("parser")
    def validate(self) -> None:
        if self.format != FORMAT:
            raise FormatError("unsupported table format")
        parents = self.parent_set
        bad_parent = any(parents[index] >= CONTROLLER for index in range(0, len(parents), 2))
        if not self.report_slotframes or len(parents) % 2 or bad_parent:
            raise FormatError("table has an invalid report_slotframes or parent_set")


class TableJob:
    """A job's row, with its operators, merge rules and choices decoded."""

    @overlay("parser")
    def __init__(self, data: bytes, address: int) -> None:
        self.row = row = JobRow.decode(data)
        self.operators = [OperatorRow.decode(operator) for operator in row.operators]
        self.rules = dict(zip(row.merged, row.rules))
        self._choices = [ChoiceRow.decode(choice) for choice in row.choices]
        self._address = address
        row.operators = row.choices = ()

    def get_steps(self, epoch: int) -> list[Step]:
        steps: list[Step] = []
        for choice in self._choices:
            weights = choice.weights
            variant = select_variant(weights, self.row.get_sequence(epoch)) if len(weights) > 1 else 0
            steps += decode_steps(choice.variants[variant], self._address)
        return steps

    @overlay("tables")
    def verify(self) -> None:
        for choice in self._choices:
            for variant in choice.variants:
                for step in decode_steps(variant, self._address):
                    if step.kind == RUN and step.index >= len(self.operators):
                        raise FormatError("step's operator index is out of range")
                    if step.flags & MERGED and step.index not in self.rules:
                        raise FormatError("merged channel has no merge rule")
        if any(operator.channel > 255 for operator in self.operators):
            raise FormatError("operator channel exceeds 255")


class Table:
    """A decoded table. After a deep sleep it is read from flash without calling `verify` again."""

    @overlay("parser")
    def __init__(self, data: bytes, address: int) -> None:
        self.digest = compute_digest(data)
        self.row = row = TableRow.decode(data)
        self.superframe = Superframe.decode(row.superframe)
        self.keepalives = decode_steps(row.keepalives, address)
        self.jobs = [TableJob(job, address) for job in row.jobs]
        row.jobs = ()

    @overlay("tables")
    def get_parent_set(self) -> list[tuple[int, int]]:
        entries = self.row.parent_set
        return [(entries[index], entries[index + 1]) for index in range(0, len(entries), 2)]

    @overlay("tables")
    def verify(self) -> None:
        if any(step.kind == RUN or step.flags & MERGED for step in self.keepalives):
            raise FormatError("keep-alive step must not run an operator or merge")
        for job in self.jobs:
            job.verify()
