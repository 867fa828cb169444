"""A sheet of an Excel workbook, as the text of its cells."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from streamvi.data.files import layout
from streamvi.data.files.file import File, UnreadableError, option
from streamvi.data.table import folded
from streamvi.data.text.numbers import Numerals
from streamvi.errors import import_extra
from streamvi.frozen import Frozen


class Sheet(Frozen):
    header: list[str]
    rows: Sequence[Sequence[Any]]
    skipped: tuple[str, ...]
    numerals: Numerals

    def notes(self, _: pa.Table) -> tuple[str, ...]:
        return self.skipped

    def read(self, keys: list[str]) -> Iterator[pa.Table]:
        """The named columns as text."""
        chosen = [self.header.index(key) for key in keys]
        columns = [[_text(row[k]) if k < len(row) else "" for row in self.rows] for k in chosen]
        yield pa.table([pa.array(c, pa.string()) for c in columns], list(map(str, chosen)))


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", str(value)):
        return f"{value}0"  # so that its dot cannot be taken to group thousands
    return "" if value is None else str(value).replace("\N{NO-BREAK SPACE}", " ")


def open_sheet(content: io.BytesIO, wanted: Sequence[str], options: File) -> Sheet:
    """Find the sheet, and its header: the row that has most `wanted` names."""
    openpyxl = import_extra("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            return _choose(book.worksheets, {*map(folded, wanted)}, options)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise UnreadableError(
            "it is a damaged zip archive, or is not an .xlsx spreadsheet. Save it as one"
        ) from error


def _choose(sheets: list[Any], wanted: set[str], options: File) -> Sheet:
    name, titles = options.sheet, ", ".join(repr(sheet.title) for sheet in sheets)
    headers = {}
    for sheet in (sheet for sheet in sheets if name in (None, sheet.title)):
        sheet.reset_dimensions()  # some programs record a size that cuts rows off
        rows = [list(map(_text, row)) for row in itertools.islice(sheet.values, layout.MOST_LINES)]
        scores = [(layout.header_score(row, wanted), sum(map(bool, row))) for row in rows]
        if scores:
            start = scores.index(max(scores))
            headers[sheet] = scores[start][0], start, rows[start]
    if not headers:
        raise UnreadableError(
            f"no sheet{f' named {name!r}' * bool(name)} has cells; it has {titles}"
        )
    most = max(found for found, *_ in headers.values())
    best, *rivals = (sheet for sheet, (found, *_) in headers.items() if found == most)
    if rivals and most == len(wanted):
        raise UnreadableError(
            f"the sheets {best.title!r} and {rivals[0].title!r} both have the columns. Choose one, "
            f"as in {option('sheet', best.title)}"
        )
    _, start, header = headers[best]
    body = itertools.islice(best.values, start + 1, None)
    rows = [row for row in body if any(cell is not None for cell in row)]
    first, last = (
        [list(map(_text, row)) for row in some] for some in (rows[:200], rows[-layout.MOST_LINES :])
    )
    units = layout.lines_of_units(first)
    notes = list(itertools.takewhile(lambda line: layout.is_note(line, len(header)), last[::-1]))
    skipped = layout.skipped(first[:units], "below the header")
    skipped += layout.skipped(notes[::-1], "below the last row")
    return Sheet(header, rows[units : len(rows) - len(notes)], skipped, Numerals(options.decimal))
