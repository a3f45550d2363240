"""Resolve the mote names in stored results to addresses.

A result uses the names of its plan, and a name can pass from one mote to another. So each query binds a
name to an address from an epoch on. Epochs are used because, unlike times, they never decrease.
"""

import sqlite3
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from controller.control import Controller
from controller.control.model.committed_plan import get_next_round
from controller.network.model import NodeId
from protocol.frames import MAX_ADDRESS

Cell = int | float | str | None


class NameRow(NamedTuple):
    """A row of the table `names`."""

    query: int
    id: str
    from_epoch: int
    address: int


def parse_address(name: Cell) -> int | None:
    """Return `name` as an address if it is a valid one, since unnamed motes use their addresses."""
    text = str(name)
    is_number = text.isascii() and text.isdigit() and len(text) <= len(str(MAX_ADDRESS))
    return int(text) if is_number and int(text) <= MAX_ADDRESS else None


class NameHistory:
    """The bindings of names to addresses in one query's results, over time."""

    def __init__(self, rows: Iterable[NameRow] = ()) -> None:
        self._bindings: dict[str, dict[int, int]] = defaultdict(dict)
        """Maps each name to {first epoch: address}."""
        for row in rows:
            self._bindings[row.id][row.from_epoch] = row.address
        self._change_epochs = sorted({epoch for bindings in self._bindings.values() for epoch in bindings})

    @classmethod
    def read(cls, database: sqlite3.Connection, query: int) -> "NameHistory":
        return cls(map(NameRow._make, database.execute("SELECT * FROM names WHERE query = ?", (query,))))

    def get_version(self, epoch: int) -> int:
        """Return a number that is equal for two epochs if no binding changes between them."""
        return bisect_right(self._change_epochs, epoch)

    def resolve_name(self, name: Cell, epoch: int) -> NodeId | None:
        """Return the address bound to `name` at `epoch`, or else `name` as text. None stays None."""
        if name is None:
            return None
        bindings = self._bindings.get(str(name), {})
        if started := [from_epoch for from_epoch in bindings if from_epoch <= epoch]:
            return bindings[max(started)]
        if (address := parse_address(name)) is not None:
            return address
        # A missing mote is listed under its new name before any plan uses that name.
        return bindings[min(bindings)] if bindings else str(name)


def record_names(database: sqlite3.Connection, controller: Controller) -> None:
    """Store the current bindings. Call it for each new plan, before storing any of its results."""
    for query, from_epoch, addresses in _iter_bindings(controller, database):
        history = NameHistory.read(database, query)
        rows = (NameRow(query, str(name), from_epoch, address) for name, address in addresses.items())
        database.executemany(
            "REPLACE INTO names VALUES (?, ?, ?, ?)",
            [row for row in rows if history.resolve_name(row.id, from_epoch) != row.address],
        )


def _iter_bindings(
    controller: Controller, database: sqlite3.Connection
) -> Iterator[tuple[int, int, Mapping[NodeId, int]]]:
    """Yield (query id, first epoch, addresses by name) for the results from that epoch on."""
    present = controller.topology.addresses
    if plan := controller.plan:
        for query in plan.query_ids:
            first_round = plan.first_rounds[query]
            if first_round == controller.queries.by_id[query].first_round:  # False after a clock step.
                first_epoch = max(0, get_next_round(plan.since_ms, plan.get_period_ms(query)) - first_round)
                yield query, first_epoch, {**present, **plan.deployment.addresses}
    else:
        for query in controller.queries.get_statements(controller.now):
            sql = "SELECT COALESCE(MAX(epoch) + 1, 0) FROM results WHERE query = ?"
            yield query, database.execute(sql, (query,)).fetchone()[0], present
