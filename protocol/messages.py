"""Messages between the controller and one mote, and beacons. All are idempotent.

A message is its KIND in one byte, then its record. Unknown kinds, which a later release may add, are ignored.
"""

from protocol import overlay
from protocol.frames import MAX_ADDRESS
from protocol.record import Record
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Sequence

BACKFILL_KIND = 6
REPORT_KIND = 16
FULL_LEVEL = 1000


class Message(Record):
    """A record that is encoded after a KIND byte."""

    KIND = -1

    def pack(self) -> bytes:
        return bytes((self.KIND,)) + self.encode()


# From the controller.


@overlay("control")
class Ping(Message):
    """Requests a report."""

    KIND = 0
    LAYOUT = "describe resend probe outage_s listen_s shift_ms"

    describe: int = 0  # Whether to send the description and the survey result before the report.
    resend: int = 0
    """Whether the next reading must count as a change, because an operator on a mote has missed the last."""
    probe: int = 0  # 1 + the address of a gateway whose link must be probed again.
    outage_s: int = 0  # If nonzero, how long a neighbour has been absent. See `Scanner.hold_windows`.
    listen_s: int = 0
    shift_ms: int = 0


@overlay("control")
class TableChunk(Message):
    """A chunk of the patch from one of the mote's tables to its next table."""

    KIND = 1
    LAYOUT = "digest base switch_ms size offset last data:bytes install_id"

    digest: int = 0  # Digest of the patched table.
    base: int = 0  # Digest of the table to patch; 0 for none.
    switch_ms: int = 0  # Network time at which the table becomes active.
    size: int = 0
    offset: int = 0
    last: int = 0  # Whether this chunk ends its burst, and so requests a report.
    data: bytes = b""
    install_id: int = 0
    """The target board, so that a board with a duplicate address ignores the chunk; 0 if unknown."""

    def get_patch_id(self) -> int:
        """Return an id that distinguishes two patches which produce the same table."""
        return self.digest ^ self.base >> 1


@overlay("control")
class Announce(Message):
    """Gives a gateway the superframe to advertise until it has a table, and may request rediscovery."""

    KIND = 2
    LAYOUT = "rediscovery superframe:bytes"

    rediscovery: int = 0
    superframe: bytes = b""


@overlay("control")
class Listen(Message):
    """Opens the network for joining: the mote stays awake to receive beacon solicitations."""

    KIND = 3
    LAYOUT = "start_ms duration_ms"

    start_ms: int = 0
    duration_ms: int = 0


@overlay("control")
class AddressConflict(Message):
    """Disables one of two boards that have the same address."""

    KIND = 4
    LAYOUT = "install_id"

    install_id: int = 0


@overlay("control")
class Update(Message):
    """Carries `protocol.update`, in either direction."""

    KIND = 5
    LAYOUT = "payload:bytes"

    payload: bytes = b""


@overlay("backfill")
class Backfill(Message):
    """Requests rounds of one channel from the reading log. It replaces any earlier request."""

    KIND = BACKFILL_KIND
    LAYOUT = "tag channel first_round period_ms stride frame_bytes frame_count slotframes spans:ints"

    tag: int = 0
    channel: int = 0
    first_round: int = 0  # Of the job.
    period_ms: int = 0
    stride: int = 0
    frame_bytes: int = 0  # Of the series in one message.
    frame_count: int = 0  # Per uplink slotframe.
    slotframes: int = 0  # After this many the transfer ends, even if rounds remain.
    spans: "Sequence[int]" = ()  # Ascending pairs of a first round and an end round.

    def validate(self) -> None:
        if not (self.stride and self.frame_bytes and self.spans) or len(self.spans) % 2:
            raise FormatError("backfill request has an invalid stride, frame_bytes or spans")


# To the controller.


@overlay("reports")
class Report(Message):
    """A mote's status: sent in reply to any message, on a fault, and periodically for energy accounting."""

    KIND = REPORT_KIND
    LAYOUT = (
        "install_id boot_count serial table patch_id patch_bytes patch_refused preferred_parent "
        "is_temp_child awake_ms spent_mj level rejected turnaround_ms broken_links:ints traffic:ints"
    )

    install_id: int = 0  # Random id, generated at the first boot after flashing.
    boot_count: int = 0
    serial: int = 0  # Sequence number of the report within one boot.
    table: int = 0  # Digest of the newest table; 0 for none.
    patch_id: int = 0  # Id of the patch being received.
    patch_bytes: int = 0  # Bytes of the patch received so far.
    patch_refused: int = 0
    preferred_parent: int = 0  # 1 + the neighbour of the last upward rendezvous; 0 for none.
    is_temp_child: int = 0
    awake_ms: int = 0  # Remaining listening time of a mote that otherwise sleeps.
    spent_mj: int = 0
    level: int = 0  # 1 + thousandths of a full battery; 0 if unknown.
    rejected: int = 0
    turnaround_ms: int = 0  # Half the observed round-trip time, excluding airtime; 0 if unknown.
    broken_links: "Sequence[int]" = ()
    """Neighbours with at least BROKEN_LINK_FAILURES consecutive failed rendezvous."""
    traffic: "Sequence[int]" = ()
    """Triples for some neighbours: address, frames sent, and frames acknowledged at the first attempt."""

    def validate(self) -> None:
        if len(self.traffic) % 3 or self.level > FULL_LEVEL + 1 or self.preferred_parent > MAX_ADDRESS + 1:
            raise FormatError("report has an invalid traffic, level or preferred_parent")


@overlay("reports")
class Description(Message):
    """A board's hardware and firmware. It is sent after a boot, and on request."""

    KIND = 17
    LAYOUT = "install_id firmware mains board:bytes profile:bytes sensors:blobs sensor_costs:blobs"

    install_id: int = 0
    firmware: int = 0
    mains: int = 0
    board: bytes = b""  # The chip's unique id.
    profile: bytes = b""
    sensors: "Sequence[bytes]" = ()
    sensor_costs: "Sequence[bytes]" = ()
    """For each device, as varints: the figures of `get_sensor_cost`, then its indices into `sensors`."""

    def pack(self) -> bytes:
        """Omit an empty `sensor_costs`, which is the default."""
        data = Message.pack(self)
        return data if self.sensor_costs else data[:-1]


@overlay("survey")
class SurveyResult(Message):
    """A link survey. Each list has a triple per neighbour: address, frames received and frames sent."""

    KIND = 18
    LAYOUT = "install_id fresh beacons:ints probes:ints"

    install_id: int = 0
    fresh: int = 0  # Whether it was just measured rather than read from flash.
    beacons: "Sequence[int]" = ()  # Counts of the neighbours' beacons, which measure the inbound direction.
    probes: "Sequence[int]" = ()  # Counts of acknowledged polls, which measure both directions together.

    def validate(self) -> None:
        for entries in (self.beacons, self.probes):
            if len(entries) % 3 or any(
                entries[index] > MAX_ADDRESS or not 0 < entries[index + 1] <= entries[index + 2]
                for index in range(0, len(entries), 3)
            ):
                raise FormatError("survey entry has an invalid address or count")


# KIND 19 is reserved: gateways that are already flashed may send it.


@overlay("backfill")
class Backlog(Message):
    """Consecutive rounds from the reading log, in reply to `Backfill`."""

    KIND = 20
    LAYOUT = "tag channel first_round start last dropped_until_s series:bytes"

    tag: int = 0
    channel: int = 0
    first_round: int = 0  # Of the job.
    start: int = 0  # The round of the first value.
    last: int = 0  # Whether it ends the transfer.
    dropped_until_s: int = 0  # If the log has overflowed, a time before which it may have dropped rounds.
    series: bytes = b""  # See `protocol.series`.


class Batch(Record):
    """A gateway's datagram to the controller."""

    LAYOUT = "watermark_ms reserved table superframe:bytes delays_ms:ints senders:ints datagrams:blobs"

    watermark_ms: int = 0  # Everything that reached the gateway before this time has been delivered.
    reserved: int = 0
    table: int = 0  # Digest of the gateway's newest table.
    superframe: bytes = b""
    delays_ms: "Sequence[int]" = ()  # Time from each datagram's arrival to the watermark.
    senders: "Sequence[int]" = ()
    datagrams: "Sequence[bytes]" = ()

    def validate(self) -> None:
        if not len(self.delays_ms) == len(self.senders) == len(self.datagrams):
            raise FormatError("delays_ms, senders and datagrams differ in length")


class Beacon(Record):
    """Advertises a route to a gateway. Its sender listens briefly afterwards."""

    LAYOUT = "etx depth age awake rediscovery sequence remaining superframe:bytes"

    etx: int = 0  # Path ETX from the sender to a gateway.
    depth: int = 0
    age: int = 0  # Age of the sender's time, in seconds.
    awake: int = 0  # Whether the sender keeps listening.
    rediscovery: int = 0
    sequence: int = 0  # During a survey, 1 to 255 cyclically; otherwise 0.
    remaining: int = 0
    """Beacons remaining in the survey that the sender started. Awake neighbours send as many."""
    superframe: bytes = b""
