"""The current and the next table: their reception from the controller and their storage in flash.

A table arrives as a patch, in chunks, and is verified in RAM. Then both tables and the switch time are
written to one file, so that after a power loss the mote boots into one plan or the other.
"""

from protocol import overlay, patch
from protocol.clock import NEVER
from protocol.operators import Operator
from protocol.table import MAX_TABLE_BYTES, Table, compute_digest
from protocol.wire import FormatError, Reader, encode_blob, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.board import Storage
    from protocol.messages import TableChunk

_FILE = "table"
_FILE_FORMAT = 2  # Format 1 holds slots of an older protocol. Such a file is ignored, and later replaced.


class TableStore:
    """Stages, verifies, stores and switches tables."""

    RETAINED = "switch_ms patch_id received refused"

    @overlay("parser")
    def __init__(self, storage: "Storage", address: int) -> None:
        self.current: Table | None = None
        self.switch_ms: int | None = None
        """Network time at which the next table becomes active; None if none is pending."""
        self.patch_id = 0
        self.received = b""
        self.refused = False
        self.complete_patch: tuple[int, int, int] | None = None
        """Its base, digest and switch time, until it is installed. A chunk would keep its overlay loaded."""
        self.persisted = True  # Whether flash holds the same tables as RAM.
        self._storage = storage
        self._address = address
        self._data: list[bytes] = []  # The encoded current and next table, or the only one.

    @overlay("parser")
    def load(self, resumed: bool) -> None:
        """Unless `resumed` from deep sleep, the newest table stays pending until the clock is set."""
        try:
            reader = Reader(self._storage.read(_FILE) or b"")
            if reader.read_varint() == _FILE_FORMAT:
                switch_ms = reader.read_varint()
                self._data = [reader.read_blob() for _ in range(reader.read_count())]
                if not resumed:
                    self.switch_ms = switch_ms
                    for data in self._data:
                        self._verify_table(data)
                if self.switch_ms is None:
                    self._data = self._data[-1:]
                if self.switch_ms is None or len(self._data) > 1:
                    self.current = Table(self._data[0], self._address)
        except (FormatError, IndexError):
            self._data, self.switch_ms, self.current = [], None, None  # The controller sends it again.

    def get_switch_ms(self) -> int:
        return NEVER if self.switch_ms is None else self.switch_ms

    @overlay("clock")
    def on_clock_step(self, step_ms: int) -> None:
        if self.switch_ms is not None:
            self.switch_ms += step_ms

    @overlay("clock")
    def get_newest(self) -> Table | None:
        return self.current if self.switch_ms is None else Table(self._data[-1], self._address)

    def get_newest_digest(self) -> int:
        return compute_digest(self._data[-1]) if self._data else 0

    @overlay("tables")
    def activate_next(self) -> Table:
        self._data, self.switch_ms = self._data[-1:], None
        self.current = Table(self._data[0], self._address)
        return self.current

    @overlay("control")
    def receive_chunk(self, chunk: "TableChunk") -> None:
        """A complete patch waits for `install_patch`, so that its ACK is not delayed by the flash write."""
        if self.complete_patch:
            self.install_patch()
        if chunk.digest == self.get_newest_digest():
            if self.switch_ms is not None:  # The clock may have stepped since it first came.
                self.switch_ms = chunk.switch_ms
            return
        if chunk.get_patch_id() != self.patch_id or (self.refused and not chunk.offset):
            self.patch_id, self.received, self.refused = chunk.get_patch_id(), b"", False
        if chunk.offset == len(self.received) and not self.refused:
            try:
                self.received += chunk.data
                if max(chunk.size, len(self.received)) > 2 * MAX_TABLE_BYTES:
                    raise FormatError("patch exceeds twice MAX_TABLE_BYTES")
                if len(self.received) >= chunk.size:
                    self.complete_patch = chunk.base, chunk.digest, chunk.switch_ms
            except (FormatError, MemoryError):
                self.refused, self.received = True, b""

    @overlay("tables")
    def install_patch(self) -> None:
        """Apply, verify and store the patch that has been received completely."""
        fields, self.complete_patch = self.complete_patch, None
        assert fields
        try:
            self._store_table(fields[0], fields[1], fields[2])
        except (FormatError, MemoryError):
            self.refused, self.received = True, b""

    @overlay("tables")
    def _verify_table(self, data: bytes) -> None:
        table = Table(data, self._address)
        table.verify()
        for job in table.jobs:
            for operator in job.operators:
                Operator(operator.code)

    @overlay("tables")
    def _store_table(self, base: int, digest: int, switch_ms: int) -> None:
        bases = [data for data in self._data if compute_digest(data) == base]
        data = patch.apply_patch(bases[0] if bases else b"", self.received, MAX_TABLE_BYTES)
        if compute_digest(data) != digest:
            raise FormatError("patched table does not match its digest")
        self._verify_table(data)
        self._data = self._data[: bool(self.current)] + [data]
        self.switch_ms, self.patch_id, self.received = switch_ms, 0, b""
        # A table that cannot be stored still runs, and is sent again after a reboot.
        head = encode_varints(_FILE_FORMAT, switch_ms, len(self._data))
        self.persisted = self._storage.write(_FILE, head + b"".join(map(encode_blob, self._data)))
