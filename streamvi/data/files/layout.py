"""Which lines of a text file or a sheet are not data: titles, units and notes."""

import re
from collections.abc import Collection, Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from streamvi.data.table import folded
from streamvi.data.text.numbers import MISSING

Line = Sequence[str]
MOST_LINES = 50
"""The most lines of titles, or of notes."""
_NUMBER = re.compile(r"\W*\d[\d.,'’\s]*([eE][-+]?\d+)?\W*")


def header_score(line: Line, wanted: Collection[str]) -> int:
    """How many of the wanted names a line has. The best line is the header."""
    return len({*map(folded, wanted)} & {*map(folded, line)})


def lines_of_units(lines: Sequence[Line]) -> int:
    """How many of the first lines below the header only describe the columns, as units do.

    Such a line has words above columns of numbers, no number, and no label that recurs.
    """
    for count, line in enumerate(lines[:3]):
        cells = {k: cell.strip() for k, cell in enumerate(line) if cell.strip() not in MISSING}
        below = [[a[k].strip() for a in lines[count + 1 :] if k < len(a)] for k in cells]
        numbers = (sum(bool(_NUMBER.fullmatch(cell[:60])) for cell in column) for column in below)
        if (
            any(_NUMBER.fullmatch(cell[:60]) for cell in cells.values())
            or any(column.count(cell) for cell, column in zip(cells.values(), below, strict=True))
            or not any(n >= 3 and 2 * n > len(a) for n, a in zip(numbers, below, strict=True))
        ):
            return count
    return min(len(lines), 3)


def is_note(line: Line, width: int) -> bool:
    """Whether a line below the data is a remark: it starts with prose, and is not a full row."""
    first, *others = [cell.strip() for cell in line]
    prose = re.match(r"[#*]|```|[^\W\d]+:|.*[^\W\d]{2}[.,:]? +\S", first[:200])
    alone = not others and re.search(r"[^\W\d]{2}", first)
    return width > 1 and bool(prose or alone) and (len(line) < width or not any(others))


def skipped(lines: Iterable[Line], where: str) -> tuple[str, ...]:
    """A note for each line that was taken for no data."""
    texts = (" ".join(" ".join(line).split()) for line in lines)
    return tuple(
        f"The line {text[:60]!r}, {where}, was not read as data." for text in texts if text
    )


def trimmed(table: pa.Table, marks: Sequence[str]) -> pa.Table:
    """Without spaces round the cells, and with nulls for the usual missing values and `marks`."""
    cells, missing = map(pc.utf8_trim_whitespace, table.columns), pa.array([*MISSING, *marks])
    return pa.table([pc.if_else(pc.is_in(c, missing), None, c) for c in cells], table.column_names)
