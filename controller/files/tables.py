"""Parse delimited tables: detect title rows, the header, column roles and the first data row."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from controller.errors import InputError, suggest_names
from controller.files.numbers import NumberParser, is_number
from controller.files.rows import SPACES, Row, detect_separator, split_rows
from controller.files.text import Text, format_value

MAX_COLUMNS = 1000
HEAD_ROWS = 50
"""Number of leading rows that are searched for the header or the first data row."""

_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]$|(%)$")
_HORIZONTAL_RULE = re.compile(r"[-=:+_\u2013\u2014]*")
_UNIT_CELL = re.compile(
    r"[(\[].*[)\]]|\D*[°%µ/]\D*|(?:yy|dd|mm|hh)[-ymdhs:./ ]*|[mck]?m|ft|met(?:er|re)s?|deg(?:rees?|c|f)?"
    r"|[mun]?s|sec|min|utc|dbm?|ratio|percent|id|[cfkvj]|m[va]|[hk]?pa|m?bar|lux|lx|pp[mb]|rh|#|units?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TableSchema:
    """The required and optional columns of one kind of table."""

    roles: Mapping[str, tuple[str, ...]]
    """The aliases of each required column, in order of priority and without underscores."""
    option: str | None
    """The command-line option that sets the column names; None if the format fixes them."""
    default_columns: tuple[str, ...] = ()
    """The conventional columns of a file without a header, if any."""
    optional: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The aliases of each optional column."""


def normalise_name(heading: str) -> str:
    """Convert `Air Temperature (°C)` to `air_temperature`, and an ignored heading such as `-` to ""."""
    composed = unicodedata.normalize("NFC", heading.strip())
    return re.sub(r"\W+", "_", _UNIT.sub("", composed).lower()).strip("_")


def parse_unit(heading: str) -> str:
    unit = _UNIT.search(heading.strip())
    return (unit[1] or unit[2] or "").strip().lower() if unit else ""


def has_header(text: Text, schema: TableSchema) -> bool:
    """Return whether one of the first `HEAD_ROWS` rows names every required column of `schema`."""
    head = islice(split_rows(text, detect_separator(text)), HEAD_ROWS)
    return any(not _find_missing_roles(cells, schema) for _, cells in head)


class TextTable:
    """The rows of a delimited text, with the column index of each role of a `TableSchema`."""

    def __init__(self, text: Text, schema: TableSchema, columns: Sequence[str] | None = None) -> None:
        self.source, self.notices = text.source, list(text.notices)
        self._text, self._schema = text, schema
        self._separator = detect_separator(text)
        self._header: list[str] = []
        self._first_line = 1
        self._units: list[str] = []
        head = list(islice(split_rows(text, self._separator), HEAD_ROWS))
        self.headings = self._override_headings(head, columns) if columns else self._detect_headings(head)
        self._merge_unit_row(head)
        self.names = [normalise_name(heading) for heading in self.headings]
        self.role_index = _match_roles(self.headings, schema)
        self._check_names()
        # A semicolon delimiter suggests a decimal-comma locale, where 1.234 may mean 1234.
        default_mark = None if self._separator == ";" else "."
        self._numbers = NumberParser(self.source, self._iter_cells, self.notices, default_mark)

    def iter_rows(self) -> Iterator[Row]:
        """Yield the data rows, padded to the width of the header."""
        width = len(self.names)
        for line, cells in split_rows(self._text, self._separator):
            if line < self._first_line or _is_comment(cells) or cells in (self._header, self._units):
                continue
            if not cells[-1][-1].isalnum() and all(map(_HORIZONTAL_RULE.fullmatch, cells)):
                continue
            if len(cells) > width:
                hint = "; a decimal comma needs quotes here" if self._separator == "," else ""
                cause = f"{len(cells)} values for {width} columns ({self._format_names()})"
                raise self.make_error(line, cause + hint)
            if len(cells) < width:
                # Two ids without a value are unambiguous; in a wider row any cell could be missing.
                if self._separator == SPACES and (len(cells), width) != (2, 3):
                    cause = f"{len(cells)} of {width} values ({self._format_names()})"
                    raise self.make_error(line, f"{cause}; write NULL where one is missing")
                cells += [""] * (width - len(cells))
            yield line, cells

    def estimate_row_count(self) -> int:
        """Return an upper bound on the number of data rows, from the line count and without parsing."""
        content = self._text.content.rstrip("\n")
        return content.count("\n") - content.count("\n\n") + 1 - (self._first_line - self._text.first_line)

    def get_extra_columns(self) -> dict[str, int]:
        """Return the index of each named column that has no role."""
        return {name: i for i, name in enumerate(self.names) if name and i not in self.role_index.values()}

    def get_file_heading(self, column: int) -> str:
        """Return the heading of `column` in the file, even if the user has overridden it; "" if none."""
        return self._header[column] if len(self._header) == len(self.headings) else ""

    def parse_number(self, line: int, column: int, cell: str) -> float:
        try:
            return self._numbers.parse(cell)
        except InputError:
            raise  # An error in another row, raised by decimal mark detection.
        except ValueError as error:
            raise self.make_error(line, str(error), column) from None

    def add_notice(self, notice: str) -> None:
        self.notices.append(f"{self.source}: {notice}")

    def make_error(self, line: int, cause: str, column: int | None = None) -> InputError:
        suffix = "" if column is None else f", column {self.names[column][:60]}"
        return InputError(f"{self.source}, line {line}{suffix}: {cause}")

    def _iter_cells(self) -> Iterator[str]:
        return (cell for _, cells in self.iter_rows() for cell in cells)

    def _format_names(self) -> str:
        return ", ".join(name[:30] or "-" for name in self.names[:12])

    def _detect_headings(self, head: list[Row]) -> list[str]:
        """Return the header's cells, or the schema's default columns if there is no header."""
        schema = self._schema
        candidates = []
        for index, (_, cells) in enumerate(head):
            headings, width = cells, len(cells)
            if self._separator == SPACES:
                # A title may contain the same words, but beyond the width of the data.
                headings = _join_units(cells)
                width = max((len(row) for _, row in head[index + 1 :][-5:]), default=width)
            if not _find_missing_roles(headings[:width], schema):
                # One match is weak evidence: a title such as `Date,3 March` is narrower than the data.
                weak = len(schema.roles) == 1 and len(_match_roles(headings[:width], schema)) == 1
                candidates.append((weak, weak and len(cells) < len(head[-1][1]), index, headings))
        if candidates:
            *_, index, headings = min(candidates)
            self._set_data_start(head[:index], head[index][0] + 1, head[index][1])
            return list(headings)
        index = self._find_first_row(head)
        if schema.option is None:
            raise self.make_error(head[0][0], self._describe_missing(head[0][1], advise=False))
        if index and self._is_header(head[index - 1][1], head[index][1]):
            raise self.make_error(head[index - 1][0], self._describe_missing(head[index - 1][1]))
        indent = min(_get_indent(cells) for _, cells in head[index:])
        line, cells = head[index]
        if len(cells) - indent > len(schema.default_columns):
            cause = f"{len(cells) - indent} columns and no header; name them in order with {schema.option}"
            raise self.make_error(line, f"{cause}, among them {', '.join(schema.roles)}")
        self._set_data_start(head[:index], line, [])
        return [""] * indent + list(schema.default_columns)

    def _override_headings(self, head: list[Row], columns: Sequence[str]) -> list[str]:
        """Return the headings that the user passed in `columns`, which replace any header."""
        option = self._schema.option
        joined = columns if isinstance(columns, str) else ",".join(columns)
        headings = [name.strip() for name in joined.split("," if "," in joined else None)]
        if _find_missing_roles(headings, self._schema):
            raise InputError(f"{option}: {self._describe_missing(headings, advise=False)}")
        index = self._find_first_row(head, len(headings))
        header = head[index - 1][1] if index and self._is_header(head[index - 1][1], head[index][1]) else []
        actual, expected = list(map(normalise_name, header)), list(map(normalise_name, headings))
        if actual != expected and sorted(actual) == sorted(expected):
            cause = f"the header has these columns in another order than {option}"
            raise self.make_error(head[index - 1][0], cause)
        indent = min(_get_indent(cells) for _, cells in head[index:])
        width = max(len(cells) for _, cells in head[index:])
        if self._separator == SPACES and width < len(headings):
            raise self.make_error(head[index][0], f"{width} columns, but {option} names {len(headings)}")
        self._set_data_start(head[: index - bool(header)], head[index][0], header)
        return [""] * min(indent, width - len(headings)) + headings

    def _find_first_row(self, head: list[Row], width: int = 0) -> int:
        """Return the index in `head` of the first data row.

        It is mostly numeric, or has `width` values and a number, or else is as wide as the next row.
        """
        width = width or len(self._schema.default_columns)
        for index, (_, cells) in enumerate(head):
            values = [cell for cell in cells if cell]
            numeric = sum(map(is_number, values))
            fits = numeric and len(values) == width and (is_number(values[-1]) or self._separator != SPACES)
            if not _is_comment(cells) and len(values) > 1 and (fits or 2 * numeric > len(values)):
                return index
        for index, (_, cells) in enumerate(head[:-1]):
            if len(cells) > 2 and any(map(is_number, cells)) and len(cells) == len(head[index + 1][1]):
                return index
        if head and _match_roles(head[0][1], self._schema) and _find_missing_roles(head[0][1], self._schema):
            raise self.make_error(head[0][0], self._describe_missing(head[0][1]))
        raise InputError(f"{self.source}: found no table with the columns {', '.join(self._schema.roles)}")

    def _is_header(self, cells: list[str], data: list[str]) -> bool:
        """Return whether `cells` is the header of `data`. With spaces, a title lacks a known column name."""
        if self._separator == SPACES or _is_comment(cells):
            return len(cells) == len(data) and bool(_match_roles(cells, self._schema))
        return sum(map(bool, cells)) >= max(2, sum(map(bool, data)))

    def _describe_missing(self, headings: list[str], advise: bool = True) -> str:
        roles = _match_roles(headings, self._schema)
        role = next(iter(_find_missing_roles(headings, self._schema) or self._schema.roles))
        aliases = self._schema.roles[role]
        unused = [normalise_name(cell) for i, cell in enumerate(headings) if i not in roles.values()]
        similar = suggest_names(role, unused, cutoff=0.6)
        hint = f"; is it {format_value(similar[0])}?" if similar else ""
        advice = f"; rename it, or name all columns in order with {self._schema.option}" if advise else ""
        alternatives = f" (or {', '.join(aliases[1:5])})" if aliases[1:] else ""
        return f"no column {role}{alternatives} among {format_value(', '.join(headings))}{advice}{hint}"

    def _set_data_start(self, titles: list[Row], first_line: int, header: list[str]) -> None:
        self._first_line, self._header = first_line, header
        titles = [row for row in titles if not _is_comment(row[1])]
        for line, cells in titles:
            if len(cells) == len(header) and 2 * sum(map(is_number, cells)) > len(cells):
                raise self.make_error(line, "this looks like data, but the header comes after it")
        if titles:
            (first, cells), last = titles[0], titles[-1][0]
            lines = f"line {first}" if first == last else f"lines {first} to {last}"
            self.add_notice(f"skipped {lines} as a title ({format_value(' '.join(cells).strip())})")

    def _merge_unit_row(self, head: list[Row]) -> None:
        """Append the units from a row directly below the header to the headings."""
        line, cells = next((row for row in head if row[0] >= self._first_line), (0, []))
        units = [cell for cell in cells if not _HORIZONTAL_RULE.fullmatch(cell)]
        if not (self._header and units and all(map(_UNIT_CELL.fullmatch, units))):
            return
        self._units = cells
        self.add_notice(f"line {line} is read as the units of the columns")
        for index, unit in enumerate(cells[: len(self.headings)]):
            if unit in units and self.headings[index] and not parse_unit(self.headings[index]):
                self.headings[index] += f" ({unit.strip('()[]')})"

    def _check_names(self) -> None:
        if len(self.names) > MAX_COLUMNS:
            raise InputError(f"{self.source}: {len(self.names):,} columns, and the limit is {MAX_COLUMNS}")
        for index, name in enumerate(self.names):
            if name and name in self.names[:index]:
                raise InputError(f"{self.source}: two columns are named {format_value(name)}")


def _match_roles(headings: Sequence[str], schema: TableSchema) -> dict[str, int]:
    names = [normalise_name(heading).replace("_", "") for heading in headings]
    indices = {}
    for role, aliases in (*schema.roles.items(), *schema.optional.items()):
        if name := next((alias for alias in aliases if alias in names), None):
            indices[role] = names.index(name)
    return indices


def _find_missing_roles(headings: Sequence[str], schema: TableSchema) -> list[str]:
    matched = _match_roles(headings, schema)
    return [role for role in schema.roles if role not in matched]


def _join_units(cells: list[str]) -> list[str]:
    """Join each unit cell to the preceding heading, so that `# id x (m) y (m)` yields three headings."""
    headings: list[str] = []
    for cell in cells[cells[0] == "#" :]:
        if headings and _UNIT.fullmatch(cell):
            headings[-1] += cell
        else:
            headings.append(cell)
    return headings


def _is_comment(cells: list[str]) -> bool:
    """Return true for `# a note` or `#note`, but not for an id like `#12` or an error like `#N/A`."""
    first = cells[0]
    return first.startswith("#") and not first[1:2].isdigit() and not first.endswith(("N/A", "!", "?"))


def _get_indent(cells: list[str]) -> int:
    """Return the number of leading empty cells, as in a sheet that starts at B1."""
    return next((index for index, cell in enumerate(cells) if cell), 0)
