"""Import a table with one row per mote: its position and other attributes."""

import re
from collections.abc import Iterator, Sequence

from controller.errors import InputError
from controller.files.numbers import MISSING, is_number
from controller.files.tables import TableSchema, TextTable, parse_unit
from controller.files.text import Text, format_value
from controller.network.ids import ID_COLUMNS
from controller.network.importing.coordinates import LATITUDES, LONGITUDES, is_geographic
from controller.network.importing.positions import PositionRecord, add_positions
from controller.network.importing.survey import SiteSurvey

_X, _Y = ("x", "xm", "posx", "xpos", "xcoord", "easting"), ("y", "ym", "posy", "ypos", "ycoord", "northing")
_ROLES = {"nodeid": ID_COLUMNS, "x": _X + LONGITUDES, "y": _Y + LATITUDES}
POSITION_SCHEMA = TableSchema(_ROLES, "--position-columns", default_columns=tuple(_ROLES))
_METRES_PER_UNIT = {"": 1.0, "m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_METRES_PER_UNIT |= dict.fromkeys(("meters", "metres", "meter", "metre"), 1.0)
_DEGREES = ("deg", "degree", "degrees", "°")
_NUMBER = r"([0-9]+(?:[.,][0-9]+)?)\s*"
_ANGLE = re.compile(
    rf"([-NSEW]?)\s*{_NUMBER}(?:[°º:d ]\s*(?:{_NUMBER}"
    rf"(?:['\u2032\u2019:m ]\s*(?:{_NUMBER}[\"\u2033\u201d']*)?)?)?)?"
    r"\s*([NSEW]?)"
)
_SIGNS = {"latitude": {"N": 1, "S": -1}, "longitude": {"E": 1, "W": -1}}


def read_positions(
    text: Text, survey: SiteSurvey, columns: Sequence[str] | None = None, crs: str | None = None
) -> None:
    table = TextTable(text, POSITION_SCHEMA, columns)
    x_column, y_column = table.role_index["x"], table.role_index["y"]
    angular = {
        table.names[i].replace("_", "") in names or parse_unit(table.headings[i]) in _DEGREES
        for i, names in ((x_column, LONGITUDES), (y_column, LATITUDES))
    }
    if len(angular) > 1:
        pair = f"{format_value(table.headings[x_column])} and {format_value(table.headings[y_column])}"
        raise InputError(f"{table.source}: of {pair}, one is in degrees and the other is not")
    axes = {"longitude": x_column, "latitude": y_column} if any(angular) else {"x": x_column, "y": y_column}
    has_unit = any(parse_unit(table.headings[i]) or table.names[i].endswith("m") for i in axes.values())
    survey.in_metres = "x" in axes and has_unit
    motes = list(_iter_records(table, axes))
    positions = [(float(mote.values["x"]), float(mote.values["y"])) for mote in motes if "x" in mote.values]
    if not (columns or crs or table.get_file_heading(x_column)) and is_geographic(positions):
        raise InputError(
            f"{table.source}: the positions look like degrees, and no header gives their order; add "
            "--position-columns id,latitude,longitude or id,longitude,latitude, or else --crs metres"
        )
    survey.notices += table.notices
    add_positions(table.source, motes, survey)


def _iter_records(table: TextTable, axes: dict[str, int]) -> Iterator[PositionRecord]:
    scales = {axis: _get_unit_scale(table, i) for axis, i in axes.items() if axis not in _SIGNS}
    extra = table.get_extra_columns()
    numeric = {i for i in extra.values() if _is_numeric_column(table, i)}
    for line, cells in table.iter_rows():
        values: dict[str, int | float | str] = {}
        for name, i in extra.items():
            if cells[i].lower() not in MISSING:
                is_numeric = i in numeric or name in ("energy_j", "round_j", "harvest_w")
                values[name] = table.parse_number(line, i, cells[i]) if is_numeric else cells[i]
        if any(cells[i].lower() not in MISSING for i in axes.values()):
            for axis, i in axes.items():
                if axis in scales:
                    values[axis] = round(table.parse_number(line, i, cells[i]) * scales[axis], 9)
                else:
                    values[axis] = _parse_degrees(table, line, i, cells[i], axis)
        yield PositionRecord(f"line {line}", cells[table.role_index["nodeid"]], values)


def _parse_degrees(table: TextTable, line: int, column: int, cell: str, axis: str) -> float:
    """Parse decimal degrees, or degrees, minutes and seconds. In 48,858 the comma is a decimal mark."""
    if (match := _ANGLE.fullmatch(cell.replace("\u2212", "-").removeprefix("+"))) is None:
        return table.parse_number(line, column, cell)
    prefix, *numbers, suffix = match.groups("")
    degrees, minutes, seconds = (float(number.replace(",", ".") or 0) for number in numbers)
    sign = ({"": 1, "-": -1} | _SIGNS[axis]).get(prefix + suffix)
    if sign is None or max(minutes, seconds) >= 60:
        raise table.make_error(line, f"{format_value(cell)} is not a valid {axis}", column)
    return sign * round(degrees + minutes / 60 + seconds / 3600, 10)


def _get_unit_scale(table: TextTable, column: int) -> float:
    unit = parse_unit(table.headings[column])
    if unit not in _METRES_PER_UNIT:
        cause = f"positions are in m, km, cm, mm, ft or deg, not {format_value(unit)}"
        raise InputError(f"{table.source}: {cause}")
    return _METRES_PER_UNIT[unit]


def _is_numeric_column(table: TextTable, column: int) -> bool:
    """Return whether `column` is numeric. Values such as 007, 50% or long serial numbers are labels."""
    values = (cells[column] for _, cells in table.iter_rows() if cells[column].lower() not in MISSING)
    return all(is_number(cell) and not re.search(r"^0[0-9]|^[0-9]{16}|%", cell) for cell in values)
