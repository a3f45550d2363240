"""The columns of a log that have no role yet, with a sample of their values."""

from collections.abc import Mapping, Sequence
from itertools import islice

from controller.durations import HEADING_UNITS_S
from controller.errors import InputError
from controller.files.numbers import MISSING, is_number
from controller.files.tables import TextTable, parse_unit

NO_VALUE = MISSING | {"unavailable", "unknown"}
BOOLEANS = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
SAMPLE_ROWS = 1000


class ColumnPool:
    """The unassigned columns. Those left after time and label detection are value columns."""

    def __init__(self, table: TextTable) -> None:
        self.table = table
        self._sample = [cells for _, cells in islice(table.iter_rows(), SAMPLE_ROWS)]
        if not self._sample:
            raise InputError(f"{table.source}: there are no rows under the header")
        self.unassigned: Mapping[str, int] = {name: index for index, name in enumerate(table.names) if name}

    def get_samples(self, column: int) -> list[str]:
        return [cells[column] for cells in self._sample if cells[column].lower() not in NO_VALUE]

    def is_text(self, column: int) -> bool:
        samples = self.get_samples(column)
        return bool(samples) and not any(is_number(cell) or cell.lower() in BOOLEANS for cell in samples)

    def get_time_unit(self, column: int) -> str:
        heading, name = self.table.headings[column], self.table.names[column]
        words = (parse_unit(heading).replace("µ", "u"), *name.split("_"))
        return next((word for word in words if word in HEADING_UNITS_S), "")

    def find_columns(self, aliases: Sequence[str]) -> list[int]:
        """Return the unassigned columns that match `aliases`, in the order of `aliases`."""
        by_alias = {name.replace("_", ""): index for name, index in self.unassigned.items()}
        return [by_alias[alias] for alias in aliases if alias in by_alias]

    def assign(self, *columns: int | None) -> None:
        self.unassigned = {name: index for name, index in self.unassigned.items() if index not in columns}

    def assign_first(self, aliases: Sequence[str]) -> int | None:
        """Assign and return the first column that matches `aliases`; None if there is none."""
        self.assign(column := next(iter(self.find_columns(aliases)), None))
        return column
