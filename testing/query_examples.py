"""The examples of docs/queries.md, and the network that it describes."""

import re

from testing.paths import ROOT
from testing.sql_oracle.evaluator import build_network

_PAGE = (ROOT / "docs" / "queries.md").read_text(encoding="utf-8")
_ROWS = re.findall(r"^\| (\d) \| (\d) \| (\w+) \| ([\w.]+) \|$", _PAGE, re.MULTILINE)

EXAMPLES = re.findall(r"```sql\n(.*?)\n```\n(?:```text\n(.*?)\n```)?", _PAGE, re.DOTALL)
"""Pairs of a query and its documented output."""
COOKBOOK = dict(re.findall(r"^\| (.+?) \| `((?:SELECT|WITH) .+)` \|$", _PAGE, re.MULTILINE))
"""The query for each question."""
NETWORK = build_network({int(id): {"floor": int(floor), "room": room} for id, floor, room, _ in _ROWS})
FIRMWARE = {
    "events": [(2, 2, "door")],
    "operators": {"comfort": lambda temperature, light: temperature and temperature + light / 100},
}
_TEMPERATURES = {int(id): None if value == "NULL" else float(value) for id, _, _, value in _ROWS}


def read_sensor(round, mote, name):
    return {"light": 100 * mote + 10 * round, "temperature": _TEMPERATURES[mote], "depth": 1}[name]
