"""Receive windows that are in no table: for temporary children, and after a jump of the clock.

Times are network times.
"""

from node_agent.core.rounds import list_rounds
from protocol import config, overlay
from protocol.clock import NEVER
from protocol.table import RECEIVE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.mac import Mac
    from protocol.clock import Clock
    from protocol.table import Table


class TempChildTable:
    """The parent's side of the rendezvous that are in no table."""

    RETAINED = "_entries"

    @overlay("startup")
    def __init__(self, mac: "Mac", clock: "Clock") -> None:
        self._mac = mac
        self._clock = clock
        self._entries: list[list[int]] = []  # Address, next rendezvous time, and remaining misses.

    @overlay("joining")
    def add_child(self, peer: int, offset_ms: int) -> bool:
        """Return False if the table is full."""
        if not self._mac.rx_on_when_idle:
            entries = [entry for entry in self._entries if entry[0] != peer]
            if len(entries) >= config.MAX_TEMP_CHILDREN:
                return False
            period_ms = self._mac.superframe.slotframe_ms
            earliest_ms = self._clock.now + period_ms // 2
            time_ms = earliest_ms + (offset_ms - earliest_ms) % period_ms
            self._entries = entries + [[peer, time_ms, config.MAX_MISSES]]
        return True

    @overlay("clock")
    def on_clock_jump(self, table: "Table | None", jump_ms: int) -> None:
        """Children still have the time before the jump, so also listen at the old times of their slots."""
        mac, now = self._mac, self._clock.now
        for entry in self._entries:
            entry[1] += jump_ms
        if mac.rx_on_when_idle or not table:
            return
        superframe = table.superframe
        slotframe = (now - jump_ms) // superframe.slotframe_ms
        for _ in range(config.OLD_SLOT_SLOTFRAMES + 1):
            slotframe = superframe.next_uplink_slotframe(slotframe)
            steps = [step for round in list_rounds(table, slotframe) for step in round.steps]
            for step in steps + table.keepalives:
                time_ms = slotframe * superframe.slotframe_ms + step.offset_ms + jump_ms
                if step.kind == RECEIVE and time_ms > now and abs(jump_ms) > mac.compute_guard_ms(step.peer):
                    self._entries.append([step.peer, time_ms, 1])
            slotframe += 1

    def on_datagram(self, sender: int) -> None:
        """The ACK gives `sender` the time, so it no longer needs the windows of `on_clock_jump`."""
        if self._entries:
            self._entries = [entry for entry in self._entries if entry[0] != sender or entry[2] > 1]

    def poll(self) -> int:
        return self._poll_entries() if self._entries else NEVER

    @overlay("joining")
    def _poll_entries(self) -> int:
        mac, due_ms = self._mac, NEVER
        for entry in self._entries[:]:
            if self._clock.now >= entry[1]:
                entry[1] += mac.superframe.slotframe_ms
                if not mac.is_awake():  # There is no rendezvous while both are awake for network formation.
                    mac.open_window(entry[0], mac.superframe.attempts, mac.compute_guard_ms(entry[0]))
                    entry[2] -= 1
            if entry[2]:
                due_ms = min(due_ms, entry[1])
            else:
                self._entries.remove(entry)
        return due_ms
