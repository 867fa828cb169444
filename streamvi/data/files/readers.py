"""Files, and folders of Parquet files, read whole or in batches."""

import contextlib
import functools
import io
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa

from streamvi.data.files import delimited, workbook
from streamvi.data.files.cells import Numerals
from streamvi.data.files.file import File, UnreadableError
from streamvi.data.table import Origin, Table, find, from_arrow, select
from streamvi.errors import InputError

BATCH = 2**18
"""The most rows in a batch."""
LARGE_ROWS, LARGE_BYTES = 2_000_000, 64_000_000
"""Beyond these, of Parquet and of text, a file is streamed."""

_PARQUET, _ZIP, _OLD_OFFICE = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SUFFIXES = (".parquet", ".pq", ".parq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def count_rows(file: File) -> int | None:
    """The number of rows, if the file records it, as Parquet does."""
    from pyarrow.parquet import read_metadata

    path, rows = Path(file.path).expanduser(), 0
    with _naming(path):
        parts = _parts(path)[0] if path.is_dir() else [path] * _is_parquet(path)
    for part in parts:
        with _naming(part):
            rows += read_metadata(part).num_rows
    return rows if parts else None


def is_lasting(file: File) -> bool:
    """Whether it can be read again, as a pipe cannot."""
    path = Path(file.path).expanduser()
    return path.is_file() or path.is_dir()


def is_large(file: File) -> bool:
    path = Path(file.path).expanduser()
    with _naming(path):
        if path.is_dir() or _is_parquet(path):
            return (count_rows(file) or 0) > LARGE_ROWS
        magic = _magic(path)
        packing = 4 if magic.startswith(delimited.GZIP) else 1
        return magic != _ZIP and packing * path.stat().st_size > LARGE_BYTES


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (pa.ArrowException, UnreadableError) as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _magic(path: Path) -> bytes:
    """A pipe has none, as looking would use it up."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(4)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES or _magic(path) == _PARQUET


def read(file: File, names: Sequence[str], spelt: Collection[str], whole: bool) -> Iterator[Table]:
    """The named columns, a file or else a batch at a time. Those in `spelt` keep their text."""
    path = Path(file.path).expanduser()
    with _naming(path):
        if path.is_dir():
            _refuse_options(file, "a folder of Parquet files")
            yield from _folder(path, names, whole)
        elif _is_parquet(path):
            _refuse_options(file, "Parquet")
            yield from _parquet(path, path.name, names, whole, {})
        else:
            opener: Any = functools.partial(path.open, "rb")
            if not path.is_file():
                opener = functools.partial(io.BytesIO, path.read_bytes())
            yield from _cells(file, opener, names, spelt, whole)


def _refuse_options(file: File, kind: str, *meaningful: str) -> None:
    for name, value in vars(file).items():
        if value is not None and name not in ("path", *meaningful):
            raise UnreadableError(f"it is {kind}, for which the option {name} has no meaning")


def _cells(
    file: File,
    opener: Callable[[], IO[bytes]],
    names: Sequence[str],
    spelt: Collection[str],
    whole: bool,
) -> Iterator[Table]:
    """A text file or a workbook, whose cells have no types."""
    with opener() as stream:
        magic = stream.read(4)
        content = magic + stream.read() if magic == _ZIP else b""
    if magic == _OLD_OFFICE:
        raise UnreadableError("it is an old or encrypted spreadsheet. Save it as .xlsx or CSV")
    source: Any
    if magic == _ZIP:
        _refuse_options(file, "a spreadsheet", "sheet")
        source, numerals = workbook.open_sheet(content, names, file.sheet), Numerals()
    else:
        _refuse_options(file, "text", "separator", "decimal", "encoding")
        source = delimited.open_text(opener, names, file)
        numerals = source.numerals
    pieces, start = source.read(find(names, source.header)), 0
    for piece in [pa.concat_tables(pieces)] if whole else pieces:
        cells = piece.rename_columns(list(names) or [""] * piece.num_columns)
        numbers, spellings = numerals.typed(cells, spelt)
        rows = range(start, start := start + len(cells))
        origin = Origin(f" below the header of {Path(file.path).name}", rows)
        notes = () if magic == _ZIP else source.notes(numbers)
        yield Table(from_arrow(numbers), None, from_arrow(spellings), notes, numerals, (origin,))


def _parquet(
    path: Path, title: str, names: Sequence[str], whole: bool, constants: dict[str, Any]
) -> Iterator[Table]:
    from pyarrow.parquet import ParquetFile

    # Buffering keeps a large row group from being read all at once.
    with ParquetFile(path, pre_buffer=False, buffer_size=2**20) as parquet:
        own, start = parquet.schema_arrow.names, 0
        available = [*own, *(name for name in constants if name not in own)]
        keys = [key for key in find(names, available) if key in own]
        saved_by_frame = bool({b"pandas", b"r"} & set(parquet.schema_arrow.metadata or {}))
        batches = [parquet.read(keys)] if whole else parquet.iter_batches(BATCH, columns=keys)
        for batch in map(pa.table, batches):
            for name in available[len(own) :]:
                batch = batch.append_column(name, pa.repeat(constants[name], len(batch)))
            columns = from_arrow(select(batch.select, batch.column_names, names), saved_by_frame)
            rows = range(start, start := start + len(batch))
            yield Table(columns, origins=(Origin(f" of {title}", rows),))


def _parts(folder: Path) -> tuple[list[Path], list[Path]]:
    """The Parquet files and the others. Names that start with . or _ are bookkeeping."""
    # `pyarrow.dataset` would not tell which files it skipped, and reads the partition 007 as 7.
    listed = (path for path in sorted(folder.rglob("*")) if path.is_file())
    paths = [a for a in listed if not any(name[0] in "._" for name in a.relative_to(folder).parts)]
    parts = list(filter(_is_parquet, paths))
    if not parts:
        raise UnreadableError("it is a folder that holds no Parquet file")
    return parts, sorted(set(paths) - set(parts))


def _folder(folder: Path, names: Sequence[str], whole: bool) -> Iterator[Table]:
    """A subfolder such as year=2020 gives the column `year` to the files within it."""
    parts, others = _parts(folder)
    notes = [
        f"{len(others):,} files are not Parquet, such as {p.name}, and were skipped."
        for p in others[:1]
    ]
    for path, constants in zip(parts, _partitions(folder, parts), strict=True):
        title = str(Path(folder.name) / path.relative_to(folder))
        with _naming(path):
            try:
                for table in _parquet(path, title, names, whole, constants):
                    yield replace(table, notes=tuple(notes))
            except InputError as error:
                raise UnreadableError(error) from error


def _partitions(folder: Path, parts: list[Path]) -> list[dict[str, Any]]:
    """For each file, the values that its subfolders' names give. They are typed as cells are."""
    folders = (path.relative_to(folder).parent.parts for path in parts)
    pairs = ([name.split("=", 1) for name in names if "=" in name] for names in folders)
    named = [{unquote(key): unquote(value) for key, value in some} for some in pairs]
    keys = dict.fromkeys(key for values in named for key in values)
    cells = ([None if (v := a.get(key)) == _NO_VALUE else v for a in named] for key in keys)
    text = pa.table([pa.array(column, pa.string()) for column in cells], list(keys))
    numbers, spellings = Numerals().typed(text, ())
    columns = {key: (spellings if key in spellings.column_names else numbers)[key] for key in keys}
    return [{key: column[k] for key, column in columns.items()} for k in range(len(parts))]
