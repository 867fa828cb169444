"""The distinct labels of data that arrive in batches."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from streamvi.data.cases import Cases
from streamvi.data.stacking import alike, refuse_rounded
from streamvi.data.table import Table, concat
from streamvi.data.values import native

_LARGEST_GRID = 2**25


class _Register:
    """Numbers values in the order in which they arrive."""

    def __init__(self, name: str = ""):
        self._name, self._parts = name, list[pd.Index]()

    def number(self, distinct: pd.Index) -> np.ndarray:
        numbers, left, count = np.empty(len(distinct), np.int64), np.arange(len(distinct)), 0
        if any(part.dtype != distinct.dtype for part in self._parts):
            *self._parts, distinct = every = alike([*self._parts, distinct])
            refuse_rounded(np.concatenate(every), self._name)
        for part in self._parts:
            found = part.get_indexer(distinct[left])
            numbers[left], left, count = count + found, left[found < 0], count + len(part)
        if len(left):
            numbers[left] = count + np.arange(len(left))
            self._parts.append(distinct[left])
        # An index hashes all its values again when it grows, so only like sizes are joined.
        while len(self._parts) > 1 and len(self._parts[-2]) <= 2 * len(self._parts[-1]):
            self._parts[-2:] = [self._parts[-2].append(self._parts[-1])]
        return numbers


class _Grid:
    """Remembers numbers by position, for integer labels in a small range. It saves hashing them."""

    def __init__(self) -> None:
        self._ranges: list[range] = []
        self.numbers = np.zeros(0, np.int32)
        """One more than each number, or zero if it is not known."""

    def cells(self, columns: Sequence[np.ndarray]) -> np.ndarray | None:
        """Each row's position. A grid that is too small is started afresh."""
        ranges = [range(int(column.min()), int(column.max()) + 1) for column in columns]
        pairs = zip(ranges, self._ranges, strict=False)
        if not self._ranges or any(a.start < b.start or a.stop > b.stop for a, b in pairs):
            margins = [(span.stop - span.start) // 16 for span in ranges]
            wider = [range(a.start - m, a.stop + m) for a, m in zip(ranges, margins, strict=True)]
            size = math.prod(span.stop - span.start for span in wider)
            if size > _LARGEST_GRID:
                return None
            self._ranges, self.numbers = wider, np.zeros(size, np.int32)
        # Overflow on the way does no harm, as the result is small.
        cells, first = columns[0].astype(np.int32), self._ranges[0].start
        for column, span in zip(columns[1:], self._ranges[1:], strict=True):
            cells *= len(span)
            np.add(cells, column, out=cells, dtype=np.int32, casting="unsafe")
            first = first * len(span) + span.start
        return np.subtract(cells, np.uint32(first % 2**32).view(np.int32), out=cells)


class Distinct:
    """The combinations of some columns' labels, numbered as they arrive."""

    def __init__(self, names: Sequence[str], shown: Sequence[str] = ()):
        """The `examples` have the columns that are `shown`, or else just these."""
        self._labels, self._shown = {name: _Register(name) for name in names}, shown or names
        self._pairs, self._grid = [_Register() for _ in names[1:]], _Grid()
        self._examples: list[Table] = []
        self.size = 0

    def number(self, cases: Cases) -> np.ndarray:
        """The number of each case's combination."""
        labels = [cases.labels(name) for name in self._labels]
        if not labels:  # all rows are alike
            self._examples, self.size = [Table({"": pd.Series([0])})], 1
            return np.zeros(len(cases), np.int32)
        plain = all(meanings is None for _, meanings in labels)
        cells = self._grid.cells([integers for integers, _ in labels]) if plain else None
        if cells is None:
            return self._look_up(cases, labels, np.arange(len(cases)))
        numbers = self._grid.numbers.take(cells, mode="clip")
        if not numbers.all():
            rows = np.flatnonzero(numbers == 0)
            numbers[rows] = self._grid.numbers[cells[rows]] = self._look_up(cases, labels, rows) + 1
        numbers -= 1
        return numbers

    def _look_up(self, cases: Cases, labels: list[Any], rows: np.ndarray) -> np.ndarray:
        columns = []
        for register, (integers, meanings) in zip(self._labels.values(), labels, strict=True):
            code, distinct = pd.factorize(integers[rows])
            given = pd.Index(distinct) if meanings is None else native(meanings[distinct])
            columns.append(register.number(given)[code])
        numbers = columns[0]
        for register, column in zip(self._pairs, columns[1:], strict=True):
            code, pairs = pd.factorize(numbers << 32 | column)
            numbers = register.number(pd.Index(pairs))[code]
        # Numbers are given out in the order of the rows, so a new one is the largest so far.
        largest = np.maximum.accumulate(np.maximum(numbers, self.size - 1))
        if len(new := rows[np.diff(largest, prepend=self.size - 1) > 0]):
            spelt = {name: cases.table.spelt(name) for name in self._shown}
            table = replace(cases.table, columns=spelt, index=None, spellings={}, totals=None)
            self._examples.append(table.take(cases.rows[new]))
            self.size += len(new)
        return numbers

    def examples(self) -> Table | None:
        """The first row that had each combination, in order."""
        return concat(self._examples) if self.size else None
