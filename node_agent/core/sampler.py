"""The part of the agent that needs no radio: the clock, the table, the operators and the reading log.

Under REPORT EVERY, HEARTBEAT or a window's slide, most rounds only sample. A wake for such a round runs this
class alone, and carries the state of the radio layers through without decoding it. A saved state is:

    SAMPLE_ONLY or 0 | this class's state | the state of the radio layers
"""

from node_agent.core import retained_state
from node_agent.core.operator_io import OperatorIO
from node_agent.core.reading_log import ReadingLog
from node_agent.core.round_buffers import RoundBuffers
from node_agent.core.rounds import find_slotframe, list_rounds
from node_agent.core.table_store import TableStore
from protocol import config, overlay
from protocol.clock import Clock
from protocol.table import SEND
from protocol.wire import Reader

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.board import Board
    from protocol.groups import Narrow

MAX_WAIT_MS = 4_000_000  # Above the longest slotframe, and far below the wrap period of `ticks_ms`.

_TICKS_MASK = (1 << 30) - 1


class Sampler:
    """A board polls it like an `Agent` until `needs_agent`, and then starts an `Agent` from `save()`."""

    RETAINED = "_ticks slotframe sampled_slotframe _radio_due_ms"

    listening = needs_radio = False

    @overlay("parser")
    def __init__(self, board: "Board", address: int, narrow: "Narrow", saved: bytes | None) -> None:
        """`saved` is the result of `suspend` before a deep sleep, or None after a cold boot."""
        self.clock = Clock(master=board.uplink is not None)
        self.tables = tables = TableStore(board.storage, address)
        self.log = ReadingLog(board.storage, self.clock, tables, address)
        self.buffers = RoundBuffers(
            OperatorIO(board.sensors, board.battery, tables), self.log, address, narrow
        )
        self.needs_agent = False
        self.slotframe = self.sampled_slotframe = -1
        """The next slotframe, and the last one whose readings were taken but whose slots are still due."""
        self.radio_state = b""
        self._board = board
        self._ticks = board.ticks_ms()
        self._radio_due_ms = 0  # Local time at which a radio layer must be polled.
        if saved:
            reader = Reader(saved, 1)
            fields, buffers = retained_state.unpack_value(reader)
            for layer, values in zip(self._get_retained_layers(), fields):
                retained_state.set_retained_fields(layer, values)
            self.radio_state = reader.read_remaining()
        tables.load(resumed=bool(saved))
        if saved and tables.current:
            self.buffers.load(buffers, tables.current)

    def update_clock(self, asleep: bool) -> None:
        ticks = self._board.ticks_ms()
        if ticks != self._ticks:
            self.clock.advance((ticks - self._ticks) & _TICKS_MASK, asleep)
            self._ticks = ticks

    @overlay("resume")
    def poll(self) -> int:
        """Take the readings that are due, and return the milliseconds until the next call."""
        self.update_clock(True)
        clock, table = self.clock, self.tables.current
        if table is None:
            self.needs_agent = True
            return 0
        slotframe_ms = table.superframe.slotframe_ms
        while is_sample_only := self._is_sample_only():
            start_ms = self.slotframe * slotframe_ms
            if clock.now < start_ms - config.SAMPLE_LEAD_MS:
                break
            if clock.now < start_ms + slotframe_ms and self._sample(slotframe_ms):
                self.sampled_slotframe = self.slotframe
            else:
                self.slotframe = find_slotframe(table, max(self.slotframe + 1, clock.now // slotframe_ms))
                self.log.poll()
        wait_ms = min(clock.to_local(self.slotframe * slotframe_ms), self._radio_due_ms) - clock.local
        self.needs_agent = not is_sample_only and wait_ms < table.row.deep_sleep_ms
        return 0 if self.needs_agent else max(1, min(wait_ms, MAX_WAIT_MS))

    def suspend(self, wait_ms: int, max_bytes: int) -> bytes | None:
        """Return the state to retain through a deep sleep of `wait_ms`, or None to request light sleep."""
        if not self.is_deep_sleep_cheaper(wait_ms):
            return None
        state = self.save()
        if 0 < len(state) - max_bytes < self.log.size:
            self.log.compact(self.log.size + max_bytes - len(state))
            state = self.save()
        return state if len(state) <= max_bytes else None

    def is_deep_sleep_cheaper(self, wait_ms: int) -> bool:
        table = self.tables.current
        return table is not None and 0 < table.row.deep_sleep_ms <= wait_ms

    @overlay("suspend")
    def set_radio_state(self, state: bytes, slotframe: int, due_ms: int) -> None:
        """Take over from the radio layers, until their local `due_ms`. The next round is in `slotframe`."""
        self.radio_state, self.slotframe, self._radio_due_ms = state, slotframe, due_ms

    @overlay("suspend")
    def save(self) -> bytes:
        state = bytearray((config.SAMPLE_ONLY if self._is_sample_only() else 0,))
        fields = [retained_state.get_retained_fields(layer) for layer in self._get_retained_layers()]
        retained_state.pack_value(state, [fields, self.buffers.save()])
        return bytes(state) + self.radio_state

    def _get_retained_layers(self) -> "tuple[Any, ...]":
        return self, self.clock, self.tables, self.log

    def _is_sample_only(self) -> bool:
        """Return whether the next slotframe has no slot, or only optional ones in which this mote sends."""
        table, slotframe = self.tables.current, self.slotframe
        return (
            table is not None
            and slotframe not in (self.sampled_slotframe, table.superframe.next_uplink_slotframe(slotframe))
            and self.clock.to_local(slotframe * table.superframe.slotframe_ms) < self._radio_due_ms
            and all(
                round.silent and step.kind == SEND
                for round in list_rounds(table, slotframe)
                for step in round.steps
            )
        )

    @overlay("resume")
    def _sample(self, slotframe_ms: int) -> bool:
        """Return whether the readings gave a result that must be sent in this slotframe."""
        assert self.tables.current
        buffers, closing_jobs = self.buffers, []
        buffers.io.clear_samples()
        for round in list_rounds(self.tables.current, self.slotframe):
            round.sample(buffers, slotframe_ms)
            if round.has_slots:
                closing_jobs.append(round.job.row.tag)
        if buffers.has_partials(closing_jobs):
            return True
        buffers.close_rounds(closing_jobs)
        return False
