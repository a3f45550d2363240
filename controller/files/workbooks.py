"""Convert a sheet of an xlsx workbook to CSV text, so that one table parser handles both formats."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from controller.errors import InputError
from controller.files.tables import HEAD_ROWS, TableSchema, has_header
from controller.files.text import Text, decode, format_value, read_bytes, split_sheet_path

MAX_UNCOMPRESSED_BYTES = 64_000_000
"""About a million cells, which openpyxl reads in about ten seconds."""
MAX_CELLS = 20_000_000
"""Includes the empty cells before a row's last cell, which occupy no space in the file."""

_ZIP_MAGIC = b"PK\x03\x04"
_UNCALCULATED = re.compile(rb"<c(?![^>]*t=\"str\")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>")


def read_text_or_sheet(path: Path | str, schema: TableSchema, encoding: str | None = None) -> Text:
    """Read a text file, or the sheet that `path` names, or else the first sheet that matches `schema`."""
    file, sheet = split_sheet_path(path)
    data = read_bytes(file)
    if not data.startswith(_ZIP_MAGIC):
        if sheet is not None:
            raise InputError(f"{file} is not a workbook, so it has no sheet {format_value(sheet)}")
        return decode(data, file, encoding)
    with _open_workbook(data, file) as (sheets, notices):
        names = ", ".join(map(format_value, list(sheets)[:10]))
        if sheet is None:
            heads = {name: _convert_sheet(file, sheets[name], HEAD_ROWS) for name in sheets}
            non_empty = [name for name in sheets if heads[name].content.strip()]
            if not non_empty:
                raise InputError(f"{file}: the workbook is empty")
            name = next((name for name in non_empty if has_header(heads[name], schema)), non_empty[0])
            if non_empty[1:]:
                hint = f"{file}#SHEET names another"
                notices.append(f"{file}: read the sheet {format_value(name)} of {names}; {hint}")
        elif not (name := next((name for name in sheets if name.casefold() == sheet.casefold()), "")):
            raise InputError(f"{file} has no sheet {format_value(sheet)}; it has {names}")
        text = _convert_sheet(file, sheets[name])
    return Text(text.source, text.content, tuple(notices), separator=text.separator)


@contextmanager
def _open_workbook(data: bytes, file: str) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Yield the sheets by name, hidden ones last, and the notices about the workbook."""
    from openpyxl import load_workbook  # Imported lazily: the import takes 0.2 s.

    try:
        notices = _check_archive(zipfile.ZipFile(io.BytesIO(data)), file)
        with warnings.catch_warnings(action="ignore"):  # The warnings concern styles and drawings.
            workbook = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = sorted(workbook.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
            yield {sheet.title: sheet for sheet in sheets}, notices
    except InputError:
        raise
    except Exception as error:  # openpyxl propagates the exceptions of its ZIP, XML and number parsers.
        raise InputError(f"{file}: damaged or truncated workbook ({format_value(str(error))})") from None


def _check_archive(archive: zipfile.ZipFile, file: str) -> list[str]:
    if "[Content_Types].xml" not in archive.namelist() or "xl/workbook.bin" in archive.namelist():
        raise InputError(f"{file}: this is not an xlsx workbook; save it as xlsx or CSV, or extract it")
    members = [member for member in archive.infolist() if not member.filename.startswith("xl/media/")]
    if sum(member.file_size for member in members) > MAX_UNCOMPRESSED_BYTES:
        limit = f"{MAX_UNCOMPRESSED_BYTES / 1e6:g} MB"
        raise InputError(f"{file}: the workbook unpacks to more than the limit of {limit}; save it as CSV")
    notices: list[str] = []
    for member in members:
        content = archive.read(member)
        if b"<!ENTITY" in content:
            raise InputError(f"{file}: the workbook declares XML entities, which are not expanded")
        if not notices and b"</f>" in content and _UNCALCULATED.search(content):
            notices.append(f"{file} has formulas without results, read as empty; save it from a spreadsheet")
    return notices


def _convert_sheet(file: str, sheet: Any, max_rows: int | None = None) -> Text:
    """Return one CSV line per row of `sheet`, so that line numbers in messages equal row numbers."""
    source = f"{file}#{sheet.title if sheet.title.isprintable() else format_value(sheet.title)}"
    sheet.reset_dimensions()  # Some programs write incorrect dimensions.
    stream, cell_count = io.StringIO(), 0
    writer = csv.writer(stream, lineterminator="\n")
    for row in islice(sheet.iter_rows(), max_rows):
        cell_count += len(row) + 1
        if cell_count > MAX_CELLS:
            raise InputError(f"{source}: more cells than the limit of {MAX_CELLS:,}; save it as CSV")
        cells = ["" if cell.value is None else _format_cell(cell.value, cell.number_format) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
    return Text(source, stream.getvalue(), separator=",")


def _format_cell(value: object, number_format: str | None) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).splitlines())
    # A quoted or escaped % is a literal; an unquoted one displays the value times 100.
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")
    text = f"{value * 100:.15g}" if percent else repr(value)
    # 1.234 could be parsed as 1234; 1.2340 is unambiguous.
    return text + "0" * (text[-4:-3] == "." and "e" not in text) + "%" * percent
