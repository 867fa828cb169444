"""The columns that a model needs, as pandas Series, and where their rows came from."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from streamvi.data.files.cells import Numerals
from streamvi.data.formula import suggestion
from streamvi.errors import InputError


@dataclass(frozen=True)
class Origin:
    """The source of some consecutive rows of a table."""

    name: str
    """It completes "row 7"."""
    rows: Any
    """Their positions there, as a range or an array."""


@dataclass(frozen=True)
class Table:
    columns: dict[str, pd.Series]
    index: pd.Index | None = None
    """The labels by which the caller knows the rows. A file has none."""
    spellings: dict[str, pd.Series] = field(default_factory=dict)
    """The text of numeric columns whose spelling matters when they are labels: 007 is not 7."""
    notes: tuple[str, ...] = ()
    numerals: Numerals | None = None
    """How it wrote numbers, if it was all text, so that the columns' types are our own guess."""
    origins: tuple[Origin, ...] = ()
    counts: np.ndarray | None = None
    """In a digest of a larger table, how many rows each of these stands for."""

    @property
    def untyped(self) -> bool:
        return self.numerals is not None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())) if self.index is None else self.index)

    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    def _origins(self) -> tuple[Origin, ...]:
        return self.origins or (Origin("", range(len(self))),)

    def where(self, position: int) -> str:
        """Name a row for an error message."""
        label = "" if self.index is None else f" (index {self.index[position]})"
        for origin in self._origins():
            if position < len(origin.rows):
                break
            position -= len(origin.rows)
        return f"row {origin.rows[position] + 1}{origin.name}{label}"

    def spelt(self, name: str) -> pd.Series:
        """A column as labels."""
        return self.spellings.get(name, self.columns[name])

    def take(self, rows: slice | np.ndarray) -> "Table":
        """Some of the rows, which must be in order."""
        positions: Any = range(len(self))[rows] if isinstance(rows, slice) else rows
        origins, start = [], 0
        for origin in self._origins():
            stop = start + len(origin.rows)
            if isinstance(positions, range):
                own = origin.rows[max(positions.start - start, 0) : max(positions.stop - start, 0)]
            else:
                own = positions[slice(*positions.searchsorted([start, stop]))] - start
                is_range = isinstance(origin.rows, range)
                own = origin.rows.start + own if is_range else origin.rows[own]
            origins += [Origin(origin.name, own)] * bool(len(own))
            start = stop
        return replace(
            self,
            columns={name: column.iloc[rows] for name, column in self.columns.items()},
            index=None if self.index is None else self.index[rows],
            spellings={name: column.iloc[rows] for name, column in self.spellings.items()},
            origins=tuple(origins),
        )

    def retyped(self, spelt: Collection[str] = ()) -> "Table":
        """Guess the types of text columns again, now that all their distinct cells are together."""
        text = {n: c for n, c in self.columns.items() if c.dtype.kind in "OU" and n not in spelt}
        if self.numerals is None or not text:
            return self
        cells = pa.table({n: pa.array(c.astype(str), pa.string()) for n, c in text.items()})
        numbers, spellings = map(from_arrow, self.numerals.typed(cells, ()))
        return replace(self, columns=self.columns | numbers, spellings=spellings)


def concat(tables: Sequence[Table]) -> Table:
    """One table below another. Types are reconciled as by `pandas.concat`."""
    tables = [table for table in tables if len(table)] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    spelt = {name for table in tables for name in table.spellings}
    counts = [table.counts for table in tables if table.counts is not None]
    return Table(
        {
            n: pd.concat([t.columns[n] for t in tables], ignore_index=True)
            for n in tables[0].columns
        },
        None,
        {n: pd.concat([t.spelt(n) for t in tables], ignore_index=True) for n in spelt},
        tuple(dict.fromkeys(note for table in tables for note in table.notes)),
        next((table.numerals for table in tables if table.untyped), None),
        tuple(origin for table in tables for origin in table._origins()),
        np.concatenate(counts) if counts else None,
    )


def find(names: Sequence[str], available: Sequence[Any]) -> list[Any]:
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


def select(read: Callable[[list[str]], Any], available: list[str], names: Sequence[str]) -> Any:
    """The Arrow table that `read` makes from the keys of the named columns, under those names."""
    return read(find(names, available)).rename_columns(list(names) or [""] * bool(available))


def from_arrow(table: pa.Table, keep_order: bool = False) -> dict[str, pd.Series]:
    keep_order |= b"pandas" in (table.schema.metadata or {})
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(column.type) and not (column.type.ordered or keep_order):
            column = column.cast(column.type.value_type)
        # Integers with gaps would otherwise become floats, which merges large labels.
        exact = pa.types.is_integer(column.type) and column.null_count
        columns[name] = column.to_pandas(types_mapper=pd.ArrowDtype if exact else None)
    return columns
