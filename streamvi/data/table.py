"""The columns that a model needs, as pandas Series, and where their rows came from."""

import collections
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from streamvi.data.stacking import stacked
from streamvi.data.text.numbers import Numerals
from streamvi.errors import InputError, suggestion
from streamvi.frozen import Frozen


class Origin(Frozen):
    """The source of some consecutive rows of a table."""

    name: str
    """It completes "row 7"."""
    rows: Any
    """Their positions there, as a range or an array."""


class Table(Frozen):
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
    totals: np.ndarray | None = None
    """Which rows only summed up the others, if any did."""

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
            totals=None if self.totals is None else self.totals[rows],
        )

    def retyped(self, spelt: Collection[str] = ()) -> "Table":
        """Guess the types of text columns again, now that all their distinct cells are together."""
        text = {n: c for n, c in self.columns.items() if c.dtype.kind in "OU"}
        if self.numerals is None or not text:
            return self
        strings = {n: self.spelt(n).astype(str).mask(c.isna()) for n, c in text.items()}
        cells = pa.table({n: pa.array(c, pa.string()) for n, c in strings.items()})
        numbers, spellings = map(from_arrow, self.numerals.typed(cells, spelt))
        others = {name: column for name, column in self.spellings.items() if name not in text}
        return replace(self, columns=self.columns | numbers, spellings=others | spellings)


def concat(tables: Sequence[Table]) -> Table:
    """One table below another."""
    notes = tuple(dict.fromkeys(note for table in tables for note in table.notes))
    tables = [table for table in tables if len(table)] or tables[:1]
    if len(tables) == 1:
        return replace(tables[0], notes=notes)
    spelt = {name for table in tables for name in table.spellings}
    counts = [table.counts for table in tables if table.counts is not None]
    totals = (np.zeros(len(t), bool) if t.totals is None else t.totals for t in tables)
    return Table(
        {name: stacked([t.columns[name] for t in tables], name) for name in tables[0].columns},
        None,
        {name: stacked([t.spelt(name) for t in tables], name) for name in spelt},
        notes,
        next((table.numerals for table in tables if table.untyped), None),
        tuple(origin for table in tables for origin in table._origins()),
        np.concatenate(counts) if counts else None,
        np.concatenate(list(totals)) if any(t.totals is not None for t in tables) else None,
    )


def folded(name: object) -> str:
    """A name without its letter case, its Unicode form or any spaces round it."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def find(names: Sequence[str], available: Sequence[Any]) -> list[Any]:
    """The key of each name among a table's columns. Failing an exact one, case does not matter."""
    keys, by_name = [], collections.defaultdict(list)
    for key in available:
        by_name[str(key).strip()].append(key)
    for name in names:
        found = by_name.get(name.strip())
        # A column that another name has taken cannot stand in for this one.
        near = (key for key in available if folded(key) == folded(name) and key not in names)
        if not (found := found or list(near)):
            known = list(dict.fromkeys(str(key).strip() for key in available))
            listed = f" The columns are: {', '.join(known[:30])}." if known else ""
            raise InputError(f"There is no column {name!r}.{suggestion(name, known) or listed}")
        if len(found) > 1:
            raise InputError(f"More than one column is named {name!r}.")
        keys.append(found[0])
    return keys or list(available[:1])


def renamings(names: Sequence[str], keys: Sequence[Any]) -> tuple[str, ...]:
    """A note for each column that `find` took under another name."""
    pairs = ((a.strip(), str(b).strip()) for a, b in zip(names, keys, strict=False))
    return tuple(
        f"The column {key!r} was taken for {name!r}." for name, key in pairs if name != key
    )


def from_arrow(table: pa.Table, keep_order: bool = False) -> dict[str, pd.Series]:
    """With `keep_order`, any dictionary is a factor. Otherwise its order may be an accident."""
    keep_order |= b"pandas" in (table.schema.metadata or {})
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        try:
            columns[name] = _series(column, name, keep_order)
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise InputError(
                f"Column {name!r}, of {column.type}, cannot be read: {error}"
            ) from error
    return columns


def _factor(chunk: pa.DictionaryArray) -> pd.Series:
    places, levels = pd.factorize(_without_views(chunk.dictionary).to_pandas())
    codes = np.append(places, -1)[np.asarray(chunk.indices.cast(pa.int64()).fill_null(-1))]
    return pd.Series(pd.Categorical.from_codes(codes, levels, chunk.type.ordered))


def _series(column: pa.ChunkedArray, name: str, keep_order: bool) -> pd.Series:
    if pa.types.is_dictionary(column.type):
        chunks = column.chunks or [column.combine_chunks()]
        if column.type.ordered or keep_order:
            return stacked(list(map(_factor, chunks)), name)
        column = pa.chunked_array([_without_views(a.dictionary).take(a.indices) for a in chunks])
    # Integers with gaps would otherwise become floats, which merges large labels.
    exact = pa.types.is_integer(column.type) and column.null_count
    return _without_views(column).to_pandas(types_mapper=pd.ArrowDtype if exact else None)


def _without_views(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Polars's own kind of text lacks most of Arrow's functions."""
    return cells.cast(pa.large_string()) if pa.types.is_string_view(cells.type) else cells
