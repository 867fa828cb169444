"""One view of every kind of table that fits in memory."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from streamvi import progress
from streamvi.data.files import readers
from streamvi.data.files.file import File
from streamvi.data.table import Table, concat, find, from_arrow, select
from streamvi.errors import InputError
from streamvi.runtime import Array
from streamvi.runtime.mode import outside

Data: TypeAlias = Any
"""A table of any library, a dict of columns, a path or a `File`, or an iterable of those."""
Weights: TypeAlias = str | Sequence[float] | Array | pd.Series | None
"""The name of a column, or one value a row."""

_GIVEN_WEIGHTS = "(weights)"


def as_file(data: Data) -> File | None:
    if isinstance(data, str | os.PathLike):
        return File(data)
    return data if isinstance(data, File) else None


def is_batches(data: Data) -> bool:
    """Whether it is an iterable of tables, and not a table itself."""
    tables = str | bytes | Mapping | np.ndarray | pd.DataFrame | pd.Series | pa.Table
    if isinstance(data, tables | pa.RecordBatch) or not isinstance(data, Iterable):
        return False
    import narwhals as nw

    return nw.from_native(data, pass_through=True, allow_series=True) is data


def read_table(data: Data, names: Sequence[str], spelt: Collection[str] = ()) -> Table:
    """Take the named columns from a frame, a dict or a file. The others are never looked at.

    With no names, the first column may stand in, to count the rows. A file keeps the text of the
    columns in `spelt`.
    """
    if isinstance(data, Table):
        return data
    if file := as_file(data):
        progress.report(f"reading {os.path.basename(file.path)}")
        return concat(list(readers.read(file, names, spelt, whole=True)))
    if is_batches(data):
        parts = [read_table(part, names, spelt) for part in outside(data)]
        return concat(parts) if parts else Table({}, pd.RangeIndex(0))
    if isinstance(data, pd.DataFrame):
        extra = [name for name in data.index.names if name in names and name not in data.columns]
        frame = data.reset_index(extra) if extra else data
        keys = find(names, list(frame.columns))
        return Table({n: frame[k] for n, k in zip(names, keys, strict=False)}, data.index)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        keys = find(names, list(data))
        pairs = zip(names or [""], keys, strict=False)
        columns = {name: series(data[key], name) for name, key in pairs}
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}.")
    else:
        columns = from_arrow(_to_arrow(data, names))
    return Table(columns, pd.RangeIndex(max(map(len, columns.values()), default=0)))


def needed(names: Sequence[str], weights: Weights) -> list[str]:
    """The named columns, and that of the weights if they are a column's name."""
    return list(dict.fromkeys([*names, weights] if isinstance(weights, str) else names))


def read_weighted(
    data: Data, names: Sequence[str], weights: Weights, spelt: Collection[str] = ()
) -> tuple[Table, str | None]:
    """As `read_table`, with any weights as a column. Also returns the name of that column."""
    table = read_table(data, needed(names, weights), spelt)
    if not needed(names, weights):
        table = Table({}, table.row_labels())
    if isinstance(weights, str | None):
        return table, weights
    given = series(weights, "weights")
    if len(given) != len(table):
        raise InputError(f"There are {len(given)} weights for {len(table)} rows.")
    index = weights.index if isinstance(weights, pd.Series) else None
    if isinstance(data, pd.DataFrame) and not (index is None or data.index.equals(index)):
        raise InputError("The weights have another index than the table. Align them first.")
    return replace(table, columns=table.columns | {_GIVEN_WEIGHTS: given}), _GIVEN_WEIGHTS


def series(values: Any, name: str) -> pd.Series:
    """One column, from any kind of array."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(pa.table({name: values}))[name]
    if type(values).__module__.startswith("polars") and hasattr(values, "to_frame"):
        return from_arrow(_to_arrow(values.to_frame(name), [name]))[name]
    if not isinstance(values, list | tuple | range | pd.Series | pd.Categorical | np.ndarray):
        values = values.array if isinstance(values, pd.Index) else np.asarray(values)
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} must have one axis, but has shape {values.shape}.")
    # A list goes through objects, because floats would round large integers beside a None.
    return pd.Series(values, dtype=object if isinstance(values, list | tuple) else None, copy=False)


def _to_arrow(data: Data, names: Sequence[str]) -> pa.Table:
    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(select(data.select, data.schema.names, names))
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise InputError(
            "The data must be a pandas, Polars or Arrow table, a dict of columns, a path or an "
            f"iterable of those, not {type(data).__name__}."
        )

    def read(keys: list[str]) -> pa.Table:
        chosen = frame.lazy().select(keys).collect()
        # The order of such categories is an accident of which row came first.
        unordered = [key for key, dtype in chosen.schema.items() if dtype == nw.Categorical]
        return chosen.with_columns(nw.col(key).cast(nw.String) for key in unordered).to_arrow()

    return select(read, frame.collect_schema().names(), names)
