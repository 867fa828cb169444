"""One view of every kind of table: the columns that a model needs, as pandas Series."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from streamvi import progress
from streamvi.errors import InputError
from streamvi.tables import delimited, workbook
from streamvi.tables.cells import Numerals
from streamvi.tables.files import File, UnreadableError
from streamvi.tables.formula import suggestion


@dataclass(frozen=True)
class Table:
    columns: dict[str, pd.Series]
    index: pd.Index | None = None
    """The labels by which the caller knows the rows. A file has none."""
    spellings: dict[str, pd.Series] = field(default_factory=dict)
    """The text of numeric columns whose spelling matters when they are labels: 007 is not 7."""
    notes: tuple[str, ...] = ()
    untyped: bool = False
    """Whether it was all text, so that the columns' types are our own guess."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())) if self.index is None else self.index)

    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    def where(self, position: int) -> str:
        """Name a row for an error message."""
        if self.index is None:
            return f"row {position + 1} below the header"
        return f"row {position + 1} (index {self.index[position]})"


def read_table(data: Any, names: Sequence[str], spelt: Collection[str] = ()) -> Table:
    """Take the named columns from a frame, a dict or a file. The others are never looked at.

    With no names, the first column may stand in, to count the rows. A file keeps the text of the
    columns in `spelt`.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike | File):
        return _from_file(data if isinstance(data, File) else File(data), names, spelt)
    if isinstance(data, pd.DataFrame):
        extra = [name for name in data.index.names if name in names and name not in data.columns]
        frame = data.reset_index(extra) if extra else data
        keys = _find(names, list(frame.columns))
        return Table({n: frame[k] for n, k in zip(names, keys, strict=False)}, data.index)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        keys = _find(names, list(data))
        columns = {
            name: series(data[key], name) for name, key in zip(names or [""], keys, strict=False)
        }
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}.")
    else:
        columns = _from_arrow(_to_arrow(data, names))
    return Table(columns, pd.RangeIndex(max(map(len, columns.values()), default=0)))


def series(values: Any, name: str) -> pd.Series:
    """One column, from any kind of array."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _from_arrow(pa.table({name: values}))[name]
    if type(values).__module__.startswith("polars") and hasattr(values, "to_frame"):
        return _from_arrow(_to_arrow(values.to_frame(name), [name]))[name]
    if not isinstance(values, list | tuple | range | pd.Series | pd.Categorical | np.ndarray):
        values = values.array if isinstance(values, pd.Index) else np.asarray(values)
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} must have one axis, but has shape {values.shape}.")
    # A list goes through objects, because floats would round large integers beside a None.
    return pd.Series(values, dtype=object if isinstance(values, list | tuple) else None, copy=False)


def _find(names: Sequence[str], available: Sequence[Any]) -> list[Any]:
    """The key of each name among a table's columns, which may have spaces round them."""
    keys: dict[str, list[Any]] = {}
    for key in available:
        keys.setdefault(str(key).strip(), []).append(key)
    for name in names:
        if name.strip() not in keys:
            listed = f" The columns are: {', '.join(list(keys)[:30])}." if keys else ""
            raise InputError(f"There is no column {name!r}.{suggestion(name, keys) or listed}")
        if len(keys[name.strip()]) > 1:
            raise InputError(f"More than one column is named {name!r}.")
    return [keys[name.strip()][0] for name in names] or list(available[:1])


def _select(read: Callable[[list[str]], Any], available: list[str], names: Sequence[str]) -> Any:
    return read(_find(names, available)).rename_columns(list(names) or [""] * bool(available))


def _to_arrow(data: Any, names: Sequence[str]) -> pa.Table:
    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(_select(data.select, data.schema.names, names))
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise InputError(
            "The data must be a pandas, Polars or Arrow table, a dict of columns or a path, "
            f"not {type(data).__name__}."
        )

    def read(keys: list[str]) -> pa.Table:
        chosen = frame.lazy().select(keys).collect()
        # The order of such categories is an accident of which row came first.
        unordered = [key for key, dtype in chosen.schema.items() if dtype == nw.Categorical]
        return chosen.with_columns(nw.col(key).cast(nw.String) for key in unordered).to_arrow()

    return _select(read, frame.collect_schema().names(), names)


def _from_arrow(table: pa.Table, keep_order: bool = False) -> dict[str, pd.Series]:
    keep_order |= b"pandas" in (table.schema.metadata or {})
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(column.type) and not (column.type.ordered or keep_order):
            column = column.cast(column.type.value_type)
        # Integers with gaps would otherwise become floats, which merges large labels.
        exact = pa.types.is_integer(column.type) and column.null_count
        columns[name] = column.to_pandas(types_mapper=pd.ArrowDtype if exact else None)
    return columns


def _from_file(file: File, names: Sequence[str], spelt: Collection[str]) -> Table:
    path = Path(file.path).expanduser()
    progress.report(f"reading {path.name}")
    try:
        with path.open("rb") as stream:
            magic = stream.read(4)
            content = b"" if magic == b"PAR1" else magic + stream.read()
        if magic == b"PAR1" or path.suffix.lower() == ".parquet":
            _refuse_options(file, "Parquet")
            return _from_parquet(path, names)
        if magic == b"\xd0\xcf\x11\xe0":
            raise UnreadableError("it is an old or encrypted spreadsheet. Save it as .xlsx or CSV")
        if magic == b"PK\x03\x04":
            _refuse_options(file, "a spreadsheet", "sheet")
            sheet = workbook.open_sheet(content, names, file.sheet)
            numbers, spellings = Numerals().typed(_select(sheet.read, sheet.header, names), spelt)
            notes: tuple[str, ...] = ()
        else:
            _refuse_options(file, "text", "separator", "decimal", "encoding")
            text = delimited.open_text(content, names, file)
            numbers, spellings = text.numerals.typed(_select(text.read, text.header, names), spelt)
            notes = text.notes(numbers)
        return Table(_from_arrow(numbers), None, _from_arrow(spellings), notes, untyped=True)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (pa.ArrowException, UnreadableError) as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _refuse_options(file: File, kind: str, *meaningful: str) -> None:
    for name, value in vars(file).items():
        if value is not None and name not in ("path", *meaningful):
            raise UnreadableError(f"it is {kind}, for which the option {name} has no meaning")


def _from_parquet(path: Path, names: Sequence[str]) -> Table:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as parquet:
        table = _select(parquet.read, parquet.schema_arrow.names, names)
        saved_by_frame = bool({b"pandas", b"r"} & set(parquet.schema_arrow.metadata or {}))
    return Table(_from_arrow(table, saved_by_frame))
