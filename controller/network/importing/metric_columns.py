"""Select the columns of a link table that give the PDR, preferring measurements to estimates."""

from collections.abc import Iterator, Sequence
from itertools import islice

from controller.errors import InputError
from controller.files.numbers import MISSING, is_number, strip_percent
from controller.files.tables import TextTable, parse_unit
from controller.files.text import format_value
from controller.network.importing import link_metrics
from controller.network.importing.link_metrics import LOSS_ALIASES, PDR_ALIASES, SIGNAL_ALIASES


def _add_count_affixes(*names: str) -> tuple[str, ...]:
    forms: tuple[str, ...] = ("{}", "{}count", "{}cnt", "{}packets", "{}pkts", "{}frames")
    forms += ("packets{}", "pkts{}", "frames{}", "num{}", "n{}", "total{}")
    return tuple(form.format(name) for name in names for form in forms)


_SENT = _add_count_affixes("sent", "transmitted", "attempts", "expected", "tx")
_RECEIVED = _add_count_affixes("received", "recv", "rcvd", "delivered", "acked", "successes", "success", "rx")
_LOST = _add_count_affixes("lost", "dropped", "missed")
METRIC_COLUMNS = PDR_ALIASES + LOSS_ALIASES + SIGNAL_ALIASES + _RECEIVED + _LOST
"""A link table must have one of these columns."""

_SAMPLE_ROWS = 100
_POWER_UNITS = ("db", "dbm", "mw")
_ROUNDING_DB = 1
"""Radios report integer decibels."""


class MetricReader:
    """Reads a link metric from one column, or from a count of received or lost frames and of sent ones."""

    def __init__(self, table: TextTable) -> None:
        self._table = table
        roles = {i for role, i in table.role_index.items() if role != "pdr"}
        names = (name.replace("_", "") for name in table.names)
        self._unassigned = {name: i for i, name in enumerate(names) if name and i not in roles}
        powers = {i for i in self._find_columns(_SENT + _RECEIVED + LOSS_ALIASES) if self._is_power(i)}
        sent = next((i for i in self._find_columns(_SENT) if i not in powers), None)
        losses = [i for i in self._find_columns(LOSS_ALIASES) if i not in powers]
        counts = [] if sent is None else [i for i in self._find_columns(_RECEIVED + _LOST) if i not in powers]
        candidates = self._find_columns(PDR_ALIASES) + counts + losses + self._find_columns(SIGNAL_ALIASES)
        if not candidates:
            cause = "no column pdr, loss, rssi or lqi, nor both sent and received"
            cause += f", among {format_value(', '.join(table.headings))}"
            raise InputError(f"{table.source}: {cause}; name the columns in order with --link-columns")
        self.column = next((i for i in candidates if self._has_values(i)), candidates[0])
        self._sent = sent if self.column in counts else None
        self._lost = self.column in self._find_columns(_LOST)
        self.uses_counts = self._sent is not None

    def __iter__(self) -> Iterator[float]:
        values = (self.read_value(line, cells) for line, cells in self._table.iter_rows())
        return (value for value in values if value is not None)

    def read_value(self, line: int, cells: list[str]) -> float | None:
        """Return the metric in `cells`, or None if it is missing. For frame counts, return the PDR."""
        table, cell = self._table, cells[self.column]
        if cell.lower() in MISSING:
            return None
        if self._sent is None:
            return table.parse_number(line, self.column, strip_percent(cell))
        if cells[self._sent].lower() in MISSING:
            return None
        count, sent = (table.parse_number(line, i, cells[i]) for i in (self.column, self._sent))
        if not (count.is_integer() and sent.is_integer() and min(count, sent) >= 0):
            cause = f"frames are counted in whole numbers from 0, not {count:g} of {sent:g}"
            raise table.make_error(line, cause, self.column)
        if count > sent * (1 if self._lost else link_metrics.MAX_MEASURED_PDR):
            raise table.make_error(line, f"{count:g} frames, though only {sent:g} were sent", self.column)
        return round((sent - count if self._lost else count) / sent, 6) if sent else None

    def format_formula(self) -> str:
        """Return the formula that derives the PDR from the count columns."""
        names = self._table.names
        return f"{'1 - ' * self._lost}{names[self.column]} / {names[self._sent or 0]}"

    def get_unused_columns(self) -> list[str]:
        """Return the names of the other numeric columns, any of which may contain a measured PDR."""
        sample = [cells for _, cells in islice(self._table.iter_rows(), _SAMPLE_ROWS)]
        unused = set(self._unassigned.values()) - {self.column, *self._find_columns(SIGNAL_ALIASES)}
        return [self._table.names[i] for i in sorted(unused) if any(is_number(row[i]) for row in sample)]

    def _find_columns(self, aliases: Sequence[str]) -> list[int]:
        return [self._unassigned[alias] for alias in aliases if alias in self._unassigned]

    def _is_power(self, column: int) -> bool:
        """Return whether `column` is a power level or a path loss rather than a frame count or loss ratio."""
        if parse_unit(self._table.headings[column]) in _POWER_UNITS:
            return True
        if column in self._find_columns(("tx", "rx")):
            levels = [level for (level,) in self._sample_numbers(column) if level]
            return bool(levels) and max(levels) < 0
        if column in self._find_columns(("loss",)) and (signals := self._find_columns(SIGNAL_ALIASES)):
            # Path loss plus RSSI equals the transmit power, however the path loss varies.
            rows = self._sample_numbers(column, signals[0])
            losses, sent = [loss for loss, _ in rows], [loss + rssi for loss, rssi in rows]
            return bool(rows) and max(sent) - min(sent) <= _ROUNDING_DB < (max(losses) - min(losses)) / 2
        return False

    def _sample_numbers(self, *columns: int) -> list[list[float]]:
        """Return the values of `columns` in those sampled rows where all are numbers without a % sign."""
        return [
            [self._table.parse_number(line, i, cells[i]) for i in columns]
            for line, cells in islice(self._table.iter_rows(), _SAMPLE_ROWS)
            if all(is_number(cells[i]) and not cells[i].endswith("%") for i in columns)
        ]

    def _has_values(self, column: int) -> bool:
        return any(cells[column].lower() not in MISSING for _, cells in self._table.iter_rows())
