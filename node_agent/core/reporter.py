"""A mote's status messages to the controller. Times are local."""

from node_agent.core.boot_counter import increment_boot_count
from node_agent.core.forwarder import LINK_BROKEN
from protocol import config, overlay
from protocol.clock import NEVER
from protocol.messages import FULL_LEVEL, Description, Report
from protocol.packets import UpPacket

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.board import Board
    from node_agent.core.forwarder import Forwarder
    from node_agent.core.table_store import TableStore
    from protocol.clock import Clock
    from protocol.messages import Message, SurveyResult


class Reporter:
    """Builds and queues reports, descriptions and survey results."""

    RETAINED = "install_id boot_count _described _serial _due_local_ms"

    @overlay("startup")
    def __init__(
        self, board: "Board", clock: "Clock", forwarder: "Forwarder", tables: "TableStore", cold_boot: bool
    ) -> None:
        self.install_id, self.boot_count = increment_boot_count(board) if cold_boot else (0, 0)
        self._board, self._clock, self._forwarder, self._tables = board, clock, forwarder, tables
        self._described = self._requested = False
        self._serial = 0
        self._due_local_ms = NEVER

    def request_report(self) -> None:
        """Send an urgent report at the next poll."""
        self._requested = True

    def poll(self, temp_parent: int) -> int:
        if self._requested or self._forwarder.pop_event(LINK_BROKEN):
            self.send_report(temp_parent, True)
        elif self._clock.local >= self._due_local_ms:
            self.send_report(temp_parent, not self._tables.current)
        return self._due_local_ms if self._forwarder.mac.rx_on_when_idle else NEVER

    @overlay("reports")
    def send(self, message: "Message", urgent: bool = True) -> None:
        mac = self._forwarder.mac
        is_new = isinstance(message, Report) and not message.table
        slow = mac.superframe.get_uplink_ms() >= config.SLOW_UPLINK_MS
        expedited = is_new and slow and self._serial <= config.EXPEDITED_REPORTS
        relays: list[int] | None = [] if expedited else None
        self._forwarder.send_up([UpPacket(mac.address, message.pack(), 1, relays)], urgent=urgent)

    def send_survey(self, result: "SurveyResult") -> None:
        result.install_id = self.install_id
        self.send(result)

    @overlay("reports")
    def send_description(self) -> None:
        board = self._board
        description = Description(install_id=self.install_id, firmware=board.firmware, mains=board.mains)
        description.board, description.profile = board.unique_id, board.profile.encode()
        names, description.sensor_costs = board.sensors.list_sensors()
        description.sensors = [name.encode() for name in names]
        self.send(description)
        self._described = True

    @overlay("reports")
    def send_report(self, temp_parent: int, urgent: bool) -> None:
        """`temp_parent` is the address of the temporary parent, or -1."""
        forwarder, tables, battery = self._forwarder, self._tables, self._board.battery
        mac, level = forwarder.mac, battery.get_level()
        if not self._described:
            self.send_description()
        forwarder.pop_event(LINK_BROKEN)  # This report lists the broken links.
        self._serial, self._requested = self._serial + 1, False
        report = Report(install_id=self.install_id, boot_count=self.boot_count, serial=self._serial)
        report.table, report.patch_id = tables.get_newest_digest(), tables.patch_id
        report.patch_bytes, report.patch_refused = len(tables.received), tables.refused
        report.is_temp_child = temp_parent >= 0
        report.preferred_parent = 1 + (temp_parent if temp_parent >= 0 else forwarder.preferred_parent)
        report.awake_ms = 0 if mac.rx_on_when_idle else max(0, mac.awake_until - self._clock.local)
        report.spent_mj = int(battery.get_spent_j() * 1000)
        report.level = 0 if level is None else 1 + int(min(max(level, 0), 1) * FULL_LEVEL)
        report.rejected, report.turnaround_ms = mac.link.rejected, mac.neighbours.get_turnaround_ms()
        peers = sorted(mac.neighbours.entries.values(), key=lambda peer: (-peer.frames, peer.address))
        broken = [peer.address for peer in peers if peer.failures >= config.BROKEN_LINK_FAILURES]
        report.broken_links = broken[: config.REPORT_LINKS]
        traffic: list[int] = []
        for peer in peers[: config.REPORT_LINKS]:
            if peer.frames >= config.MIN_TRAFFIC_FRAMES and not urgent:
                traffic += (peer.address, peer.frames, peer.first_acks)
                peer.frames = peer.first_acks = 0
        report.traffic = traffic
        self.send(report, urgent)
        if not (urgent and tables.current):
            self.schedule_report()

    @overlay("reports")
    def schedule_report(self) -> None:
        mac, table = self._forwarder.mac, self._tables.current
        doublings = min(self._serial // 2, 6)
        slotframes = table.row.report_slotframes if table else config.NO_TABLE_SLOTFRAMES << doublings
        interval_ms = slotframes * mac.superframe.slotframe_ms
        self._due_local_ms = self._clock.local + interval_ms - mac.randrange(interval_ms // 4 + 1)
