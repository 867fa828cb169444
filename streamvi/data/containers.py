"""The named columns of any kind of table that is in memory."""

import itertools
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from streamvi.data.table import Table, find, from_arrow, renamings
from streamvi.errors import InputError

Container: TypeAlias = Any
"""A table of any library, a dict of columns, or `Records`."""


@dataclass(frozen=True)
class Records(Mapping[str, list]):
    """Rows that are each a dict, seen as a dict of columns. A key that a row lacks is missing."""

    rows: Sequence[Mapping]

    def __getitem__(self, key: str) -> list:
        return [row.get(key) for row in self.rows]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(itertools.chain.from_iterable(self.rows)))

    def __len__(self) -> int:
        return len(list(iter(self)))


def _is_scalar(value: object) -> bool:
    return pd.api.types.is_scalar(value) or getattr(value, "shape", None) == ()


def is_record(item: object) -> bool:
    """Whether it is one row, and not a dict of columns. A row may hold a few lists as well."""
    if not isinstance(item, Mapping) or any(getattr(a, "ndim", 0) for a in item.values()):
        return False
    return 2 * sum(map(_is_scalar, item.values())) > len(item)


def is_container(data: object) -> bool:
    """Whether it is a table, or anything else that is not an iterable of tables."""
    tables = str | bytes | Mapping | np.ndarray | pd.DataFrame | pd.Series | pa.Table
    if isinstance(data, tables | pa.RecordBatch) or not isinstance(data, Iterable):
        return True
    import narwhals as nw

    return nw.from_native(data, pass_through=True, allow_series=True) is not data


def header(data: Container) -> list[Any]:
    """The names of all the columns."""
    if isinstance(data, pd.DataFrame | Mapping):
        return list(iter(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.schema.names
    return _other_frame(data).collect_schema().names()


def read(data: Container, names: Sequence[str]) -> Table:
    """The others are never looked at. With no names, the first stands in, to count the rows."""
    index, titles = None, list(names) or [""]
    if isinstance(data, pd.DataFrame):
        extra = [name for name in data.index.names if name in names and name not in data.columns]
        data, index = data.reset_index(extra) if extra else data, data.index
    keys = find(names, header(data))
    if isinstance(data, pd.DataFrame | Mapping | np.ndarray):
        given = dict(zip(titles, (data[key] for key in keys), strict=False))
        if isinstance(data, Mapping) and any(map(_is_scalar, given.values())):
            rows = next((len(a) for a in (*given.values(), *data.values()) if not _is_scalar(a)), 1)
            given |= {name: [np.array(a)[()]] * rows for name, a in given.items() if _is_scalar(a)}
        columns = {
            name: series(column, name) for name, column in given.items() if names or index is None
        }
    else:
        columns = from_arrow(
            _to_arrow(data, keys).rename_columns(titles[: len(keys)]), _by_pandas(data)
        )
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns differ in length: {lengths}.")
    index = pd.RangeIndex(max(lengths.values(), default=0)) if index is None else index
    return Table(columns, index, notes=renamings(names, keys))


def _by_pandas(data: Container) -> bool:
    return isinstance(data, pa.Table | pa.RecordBatch) and b"pandas" in (data.schema.metadata or {})


def copied(table: Table) -> Table:
    """The table in memory of its own. Arrow's arrays may be views of a buffer that is refilled."""

    def copy(column: pd.Series) -> pd.Series:
        return (
            column.copy()
            if isinstance(column.dtype, np.dtype)
            else pickle.loads(pickle.dumps(column))
        )

    columns = {name: copy(column) for name, column in table.columns.items()}
    return replace(table, columns=columns)


def series(values: Any, name: str) -> pd.Series:
    """One column, from any kind of array."""
    if pa.types.is_dictionary(getattr(getattr(values, "dtype", None), "pyarrow_dtype", pa.null())):
        return from_arrow(pa.table({name: values}), keep_order=True)[name]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(pa.table({name: values}))[name]
    if type(values).__module__.startswith("polars") and hasattr(values, "to_frame"):
        return from_arrow(_to_arrow(values.to_frame(name), [name]))[name]
    if isinstance(values, Mapping):
        values = list(values.values())
    if not isinstance(values, list | tuple | range | pd.api.extensions.ExtensionArray | np.ndarray):
        values = values.array if isinstance(values, pd.Index) else np.asarray(values)
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"Column {name!r} must have one axis, but has shape {values.shape}.")
    # A list goes through objects, because floats would round large integers beside a None.
    return pd.Series(values, dtype=object if isinstance(values, list | tuple) else None, copy=False)


def _other_frame(data: Container) -> Any:
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise InputError(
            "The data must be a pandas, Polars or Arrow table, a dict of columns, a path, an open "
            f"file or an iterable of those, not {type(data).__name__}."
        )
    return frame


def _to_arrow(data: Container, keys: Sequence[str]) -> pa.Table:
    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(data.select(keys))
    import narwhals as nw

    frame, columns = _other_frame(data).lazy().select(list(dict.fromkeys(keys))).collect(), []
    for column in map(frame.get_column, keys):
        if column.dtype in (nw.Int128, nw.UInt128):  # which Arrow lacks
            small = (column.min() or 0) >= -(2**63) and (column.max() or 0) < 2**63
            columns.append(column.cast(nw.Int64 if small else nw.String).to_arrow())
        else:
            # The order of such categories is an accident of which row came first.
            unordered = column.dtype == nw.Categorical
            columns.append((column.cast(nw.String) if unordered else column).to_arrow())
    return pa.table(columns, list(keys))
