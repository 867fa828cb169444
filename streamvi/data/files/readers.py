"""Tell a file's format from its first bytes, and read it whole or in batches."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from streamvi.data import containers
from streamvi.data.containers import Container, Records
from streamvi.data.files import delimited, layout, parquet, records, statistical, workbook
from streamvi.data.files.file import File, UnreadableError, missing_marks
from streamvi.data.files.opening import ZIP, OpenFile, naming
from streamvi.data.table import Origin, Table, find, from_arrow, renamings

BATCH = 2**18
"""The most rows in a batch."""
LARGE_ROWS, LARGE_BYTES = 2_000_000, 64_000_000
"""Beyond these, of Parquet and of text, a file is streamed."""

_MAGIC = {
    "Parquet": parquet.MAGIC + rb"[^\w,;\t ]",
    "a spreadsheet": ZIP,
    "Feather": rb"ARROW1\0|FEA1\0",
    "an Arrow stream": rb"\xff\xff\xff\xff",
    "JSON": records.MAGIC,
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}",
    "R": rb"RD[ABX][23]\n|X\n\0\0",
    "an old spreadsheet": rb"\xd0\xcf\x11\xe0",
    "a tar archive": rb"(?s).{257}ustar[\0 ]",
}
_REFUSED = {
    "R": "it is an R data file. In R, save the table with write.csv or arrow::write_parquet",
    "an old spreadsheet": "it is an old or encrypted spreadsheet. Save it as .xlsx or CSV",
    "a tar archive": "it is a tar archive. Unpack it first",
}
_OPTIONS = {"text": ("separator", "decimal", "encoding"), "a spreadsheet": ("sheet", "decimal")}
_FOLDER = "a folder of Parquet files"


def _feather(file: OpenFile) -> Iterable[Container]:
    from pyarrow.feather import read_table

    return [read_table(file.content())]


def _readstat(kind: str, file: OpenFile) -> Iterable[Container]:
    return [statistical.read_with_readstat(file.content(), kind)]


_IN_MEMORY: dict[str, Callable[[OpenFile], Iterable[Container]]] = {
    "Feather": _feather,
    "an Arrow stream": lambda file: [pa.ipc.open_stream(file.content()).read_all()],
    "JSON": records.read,
    "Stata": lambda file: [statistical.read_stata(file.content())],
    "SPSS": functools.partial(_readstat, "sav"),
    "SAS": functools.partial(_readstat, "sas7bdat"),
    "SAS transport": functools.partial(_readstat, "xport"),
}
"""The formats that a library turns into tables."""


@contextlib.contextmanager
def _identified(file: OpenFile) -> Iterator[tuple[str, OpenFile]]:
    """The name of the format, and the file out of any packing. Errors within name the file."""
    with naming(file.title):
        if file.path and file.path.is_dir():
            kind = _FOLDER
        else:
            start = (file := file.unpacked()).start()
            usual = "Parquet" if file.title.lower().endswith(parquet.SUFFIXES) else "text"
            kind = next((name for name, magic in _MAGIC.items() if re.match(magic, start)), usual)
        if kind in _REFUSED:
            raise UnreadableError(_REFUSED[kind])
        for name, value in vars(file.options).items():
            if value is not None and name not in ("path", "missing", *_OPTIONS.get(kind, ())):
                raise UnreadableError(f"it is {kind}, for which the option {name} has no meaning")
        yield kind, file


def count_rows(file: OpenFile) -> int | None:
    """The number of rows, if the file records it, as Parquet does."""
    with _identified(file) as (kind, file):
        if not file.path or kind not in (_FOLDER, "Parquet"):
            return None
        parts, rows = list(parquet.listing(file.path)[0]) if kind == _FOLDER else [file.path], 0
    for part in parts:
        with naming(part), parquet.opened(part) as opened:
            rows += opened.metadata.num_rows
    return rows


def is_large(file: OpenFile) -> bool:
    if (rows := count_rows(file)) is not None:
        return rows > LARGE_ROWS
    with _identified(file) as (kind, unpacked):
        size = file.path.stat().st_size if file.path and kind in ("text", "JSON") else 0
        return (1 if unpacked.path else 4) * size > LARGE_BYTES


def _cells(kind: str, file: OpenFile, wanted: Sequence[str]) -> delimited.Text | workbook.Sheet:
    if kind == "text":
        return delimited.open_text(file, wanted)
    return workbook.open_sheet(file.content(), wanted, file.options)


def header(file: OpenFile, known: Sequence[str]) -> list[str]:
    """The names of all the columns. Some `known` ones show which line has them."""
    with _identified(file) as (kind, file):
        if kind in _OPTIONS:
            return _cells(kind, file, known).header
        if kind in _IN_MEMORY:
            return containers.header(next(iter(_IN_MEMORY[kind](file))))
        source, given = file.path or file.content(), parquet.Constants()
        if file.path and kind == _FOLDER:
            source, given = next(iter(parquet.listing(file.path)[0].items()))
        with parquet.opened(source) as opened:
            own = [name for name in opened.schema_arrow.names if not name.startswith("__index_")]
        return list(dict.fromkeys([*own, *given]))


def read(
    file: OpenFile, names: Sequence[str], spelt: Collection[str], whole: bool
) -> Iterator[Table]:
    """The named columns, a file or else a batch at a time. Those in `spelt` keep their text."""
    tables = _read(file, names, spelt, None if whole else BATCH)
    if whole:
        yield from tables
        return
    # Each table is read while the one before it is in use.
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, tables, None)
        while (table := coming.result()) is not None:
            coming = pool.submit(next, tables, None)
            yield table


def _read(
    file: OpenFile, names: Sequence[str], spelt: Collection[str], rows: int | None
) -> Iterator[Table]:
    with _identified(file) as (kind, file):
        if kind in _OPTIONS:
            yield from _untyped(_cells(kind, file, names), file, names, spelt, whole=not rows)
            return
        if kind in _IN_MEMORY:
            tables = _from_memory(_IN_MEMORY[kind](file), file.name, names)
        elif file.path and kind == _FOLDER:
            tables = parquet.read_folder(file.path, names, rows)
        else:
            tables = parquet.read(file.path or file.content(), file.name, names, rows, {})
        yield from (_without_marks(table, file.options) for table in tables)


def _untyped(
    source: delimited.Text | workbook.Sheet,
    file: OpenFile,
    names: Sequence[str],
    spelt: Collection[str],
    whole: bool,
) -> Iterator[Table]:
    """A text file or a sheet, whose cells have no types."""
    pieces, start = source.read(keys := find(names, source.header)), 0
    # Notes below the last row are known only once the pieces have run out.
    every = itertools.chain([pa.concat_tables(pieces)] if whole else pieces, [None])
    for piece, _ in itertools.pairwise(every):
        cells = layout.trimmed(piece, missing_marks(file.options))
        cells = cells.rename_columns(list(names) or [""] * cells.num_columns)
        numbers, spellings = source.numerals.typed(cells, spelt)
        origin = Origin(
            f" below the header of {file.name}", range(start, start := start + len(cells))
        )
        notes = *source.notes(numbers), *renamings(names, keys)
        yield Table(
            from_arrow(numbers), None, from_arrow(spellings), notes, source.numerals, (origin,)
        )


def _from_memory(parts: Iterable[Container], title: str, names: Sequence[str]) -> Iterator[Table]:
    start, keys = 0, list[str]()
    for part in parts:
        if start and isinstance(part, Records):  # a later batch may lack a key throughout
            part = Records([dict.fromkeys(keys) | dict(part.rows[0]), *part.rows[1:]])
        table, keys = containers.read(part, names), find(names, containers.header(part))
        origin = Origin(f" of {title}", range(start, start := start + len(table)))
        yield replace(table, index=None if table.columns else table.index, origins=(origin,))


def _without_marks(table: Table, options: File) -> Table:
    """Make the user's marks of missing values missing, in columns that have types."""
    if not (marks := missing_marks(options)):
        return table
    every = [*marks, *pd.to_numeric(pd.Series(marks), errors="coerce").dropna()]
    columns = {}
    for name, column in table.columns.items():
        marked = column.astype(object).isin(every) & (column.dtype.kind != "b")
        exact = column.dtype.kind in "iu" and marked.any()
        columns[name] = (column.convert_dtypes() if exact else column).mask(marked)
    return replace(table, columns=columns)
