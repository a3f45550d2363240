"""Print answers on the terminal, one line at a time."""

from collections.abc import Sequence

_WIDTH = 10
_MAX_IDS = 8


def format_cell(value: object) -> str:
    if value is None:
        return "NULL"
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else ascii(text)


class AnswerTable:
    """Prints rows in fixed-width columns as they arrive, and marks those of partial answers."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.header = ("epoch", *columns, "sources", "expected")

    def print_header(self) -> None:
        self._print_line(self.header, ())

    def print_rows(
        self,
        epoch: int,
        rows: Sequence[Sequence[object]],
        sources: int,
        expected: int,
        truncated: bool,
        missing: Sequence[object] = (),
        unconfirmed: bool = False,
        revised: bool = False,
    ) -> None:
        marks = ["partial"] * (sources < expected) + ["truncated"] * truncated + ["no rows"] * (not rows)
        marks += ["silence unconfirmed"] * unconfirmed + ["revised"] * revised
        if missing:
            suffix = f" and {len(missing) - _MAX_IDS:,} more" if len(missing) > _MAX_IDS else ""
            marks.append(f"missing {' '.join(map(format_cell, missing[:_MAX_IDS]))}{suffix}")
        for row in rows or [("",) * (len(self.header) - 3)]:
            self._print_line((epoch, *row, sources, expected), marks)

    def _print_line(self, cells: Sequence[object], marks: Sequence[str]) -> None:
        widths = (max(len(name), _WIDTH) for name in self.header)
        texts = (format_cell(cell).rjust(width) for cell, width in zip(cells, widths, strict=True))
        print("  ".join((*texts, *marks)), flush=True)
