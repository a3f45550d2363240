"""Plain-text tables, whose cells are never interpreted as markup."""

from collections.abc import Sequence

from rich.cells import cell_len


def align_columns(rows: Sequence[Sequence[str]], align: str, indent: str = "  ") -> list[str]:
    """`align` has `<` or `>` for each column."""
    widths = [max(cell_len(row[index]) for row in rows) for index in range(len(align))]
    lines = []
    for row in rows:
        cells = []
        for cell, width, side in zip(row, widths, align, strict=True):
            padding = " " * (width - cell_len(cell))
            cells.append(cell + padding if side == "<" else padding + cell)
        lines.append((indent + "  ".join(cells)).rstrip())
    return lines


def join_sections(*sections: Sequence[str]) -> str:
    """Join the lines of the non-empty `sections`, with a blank line between sections."""
    return "\n\n".join("\n".join(lines) for lines in sections if lines)
