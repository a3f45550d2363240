"""The workloads of the field benchmark: their queries and readings."""

import math
import zlib
from itertools import combinations
from random import Random

from hil.emulator.readings import SyntheticReadings

WORKLOAD_PERIODS_S = {
    "average": 300,
    "rows": 300,
    "groups": 300,
    "subset": 300,
    "join": 300,
    "batch": 60,
    "alarm": 300,
    "mixed": 300,
    "daily": 86_400,
}
"""The period of each workload's first query."""

_ROWS_SQL = "SELECT nodeid, temperature, humidity FROM sensors"


class FieldReadings(SyntheticReadings):
    """Adds the sensor `risk`, which is independent and uniform over the integers 0 to 999."""

    def get_value(self, node, name, round):
        if name == "risk":
            return Random(zlib.crc32(f"{self._seed} {node} {round}".encode())).randrange(1000)
        return super().get_value(node, name, round)


def list_queries(workload, network, period_s):
    """Return the SQL texts of `workload` on `network`, the one with the shortest period first."""
    period = f"SAMPLE PERIOD {period_s}s"
    alarm = f"SELECT nodeid, risk FROM sensors WHERE risk >= 999 {period} HEARTBEAT 1 h"
    match workload:
        case "average":
            return [f"SELECT AVG(temperature) FROM sensors {period}"]
        case "rows" | "daily":
            return [f"{_ROWS_SQL} {period}"]
        case "groups":
            return [f"SELECT nodeid % 4, MAX(temperature) FROM sensors GROUP BY nodeid % 4 {period}"]
        case "subset":
            ids = ", ".join(str(mote.id) for mote in network.motes[::-5])
            return [f"{_ROWS_SQL} WHERE nodeid IN ({ids}) {period}"]
        case "join":
            a, b = _find_most_distant(network.motes)
            condition = f"a.nodeid = {a.id} AND b.nodeid = {b.id} AND a.light > b.light"
            return [f"SELECT a.light, b.light FROM sensors a, sensors b WHERE {condition} {period}"]
        case "batch":
            return [f"{_ROWS_SQL} {period} REPORT EVERY 1 h"]
        case "alarm":
            return [alarm]
        case "mixed":
            return [alarm, f"{_ROWS_SQL} SAMPLE PERIOD {3 * period_s}s"]
    raise ValueError(f"unknown workload {workload!r}; expected {', '.join(WORKLOAD_PERIODS_S)}")


def _find_most_distant(motes):
    """Return the two motes with the greatest distance, or the first and last if a position is unknown."""
    if any(mote.x is None for mote in motes):
        return motes[0], motes[-1]
    return max(combinations(motes, 2), key=lambda pair: math.dist(*((mote.x, mote.y) for mote in pair)))
