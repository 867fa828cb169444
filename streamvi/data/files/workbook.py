"""A sheet of an Excel workbook, as the text of its cells."""

import datetime
import io
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from streamvi.data.files.cells import TITLE_LINES, trimmed
from streamvi.data.files.file import UnreadableError, option
from streamvi.errors import import_extra


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Sequence[Any]]

    def read(self, keys: list[str]) -> Iterator[pa.Table]:
        """The named columns as trimmed text, with nulls for missing values."""
        chosen = [self.header.index(key) for key in keys]
        columns = [[_text(row[k]) if k < len(row) else "" for row in self.rows] for k in chosen]
        yield trimmed(pa.table([pa.array(c, pa.string()) for c in columns], list(map(str, chosen))))


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("\N{NO-BREAK SPACE}", " ")


def open_sheet(content: bytes, wanted: Sequence[str], name: str | None) -> Sheet:
    """Find the sheet, and its header: the row that has most `wanted` names."""
    openpyxl = import_extra("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _choose(book.worksheets, {name.strip() for name in wanted}, name)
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
            "it is a zip archive, but not an .xlsx spreadsheet, or it is damaged"
        ) from error


def _choose(sheets: list[Any], wanted: set[str], name: str | None) -> Sheet:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    headers = {}
    for sheet in (sheet for sheet in sheets if name in (None, sheet.title)):
        sheet.reset_dimensions()  # some programs record a size that cuts rows off
        rows = [list(map(_text, row)) for row in itertools.islice(sheet.values, TITLE_LINES)]
        scores = [(len(wanted & set(map(str.strip, row))), sum(map(bool, row))) for row in rows]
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
    return Sheet(header, [row for row in body if any(cell is not None for cell in row)])
