"""The mote's implementation of `protocol.machine.Environment`."""

from protocol import overlay
from protocol.machine import BATTERY, TIME

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.board import Battery, Sensors
    from node_agent.core.table_store import TableStore


class OperatorIO:
    """Gives operators the sensors, the round and the mote's position in its current table."""

    @overlay("parser")
    def __init__(self, sensors: "Sensors", battery: "Battery", tables: "TableStore") -> None:
        self.round = self._time_ms = 0
        self._samples: dict[str, float | None] = {}  # Per slotframe, shared by concurrent queries.
        self._sensors, self._battery, self._tables = sensors, battery, tables

    def set_round(self, epoch: int, start_ms: int) -> None:
        self.round, self._time_ms = epoch, start_ms

    def clear_samples(self) -> None:
        self._samples = {}

    def read(self, name: str) -> float | None:
        assert self._tables.current
        row = self._tables.current.row
        if name == "depth":
            return row.depth
        if name == "parent":
            return row.parent - 1 if row.parent else None
        if name == TIME:
            return self._time_ms // 1000
        if name == BATTERY:
            level = self._battery.get_level()
            return None if level is None else round(100 * level)
        if name not in self._samples:
            self._samples[name] = self._sensors.read(name)
        return self._samples[name]

    def count_events(self, name: str) -> int:
        return self._sensors.count_events(name)

    def run_command(self, name: str, argument: float | None) -> None:
        self._sensors.run_command(name, argument)

    def call_operator(self, name: str, arguments: list[float | None]) -> float | None:
        return self._sensors.call_operator(name, arguments)
