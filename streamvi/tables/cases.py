"""The complete cases of a table, and the values of a formula's expressions on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.tables import functions, values
from streamvi.tables.formula import column_names
from streamvi.tables.sources import Table
from streamvi.tables.syntax import Node


class Cases:
    """The rows that have every value and a positive weight.

    Attributes:
        dropped: the number of rows that went, by reason. A row counts under its first reason.
    """

    def __init__(self, table: Table, weights: str | None):
        if not len(table):
            raise InputError("The table has no rows.")
        self.table = table
        self.dropped: dict[str, int] = {}
        self._kept: np.ndarray | None = None
        self._cache: dict[str, Any] = {}
        for name, column in table.columns.items():
            self._drop(_missing(column), f"missing {name}")
        if weights is not None:
            weight = self.numbers(Node("name", weights, 0), "The weights")
            if weight.min() < 0:
                raise InputError(f"The weight in {self.where((weight < 0).argmax())} is negative.")
            zero = np.zeros(len(table), bool)
            zero[slice(None) if self._kept is None else self._kept] = weight == 0
            self._drop(zero, "zero weight")

    def _drop(self, rows: np.ndarray | None, reason: str) -> None:
        if rows is None or not rows.any():
            return
        kept = np.ones(len(rows), bool) if self._kept is None else self._kept
        if count := int(np.count_nonzero(rows & kept)):
            self.dropped[reason] = count
        self._kept, self._cache = kept & ~rows, {}
        if not len(self):
            reasons = ", ".join(f"{count} for {reason}" for reason, count in self.dropped.items())
            raise InputError(f"No rows are left to fit. Dropped: {reasons}.")

    def __len__(self) -> int:
        return len(self.table) - sum(self.dropped.values())

    def where(self, case: Any) -> str:
        """Name a case by its row in the original table."""
        return self.table.where(int(case if self._kept is None else self._kept.nonzero()[0][case]))

    def _column(self, name: str, spelt: bool = False) -> pd.Series:
        source = (
            self.table.spellings if spelt and name in self.table.spellings else self.table.columns
        )
        return source[name] if self._kept is None else source[name].iloc[self._kept]

    def labels(self, name: str) -> tuple[np.ndarray, pd.Index | None]:
        """A column's labels as integers, and what each stands for unless it stands for itself."""
        column = self._column(name, spelt=True)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
            return column.to_numpy(), None
        factor = self._factor(name, column)
        return factor.codes, factor.categories

    def _factor(self, name: str, column: pd.Series) -> pd.Categorical:
        if values.kind(column) == "number":
            self._check_finite(column.to_numpy(float), f"Column {name!r}")
        try:
            factor = values.as_factor(column)
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} holds values that cannot be labels.") from error
        if factor.categories.inferred_type in ("mixed", "mixed-integer"):
            self._refuse_stray_word(name, strict=False)
            types = sorted({type(level).__name__ for level in factor.categories})
            if len(types) > 1:
                raise InputError(f"Column {name!r} mixes labels of the types {', '.join(types)}.")
        return factor

    def numbers(self, node: Node, role: str) -> np.ndarray:
        """An expression that must give one number a row."""
        value = self.evaluate(node)
        if isinstance(value, pd.Categorical):
            if node.kind == "name" and values.kind(self._column(node.value)) == "text":
                self._refuse_stray_word(node.value, strict=True)
            example = f"{self.where(0)} holds {value[0]!r}"
            raise InputError(f"{role} {node} must be numeric, but is text or a factor: {example}.")
        if value.ndim != 1:
            raise InputError(f"{role} {node} must be one column.")
        return value.astype(float, copy=False)

    def evaluate(self, node: Node) -> Any:
        """Floats (all finite), truth values, a `Categorical` or a constant."""
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            if node.value not in self._cache:
                self._cache[node.value] = self._variable(node.value)
            return self._cache[node.value]
        first = node.parts[0]
        if (
            node.kind == "call"
            and node.value in functions.FACTOR_FUNCTIONS
            and first.kind == "name"
        ):
            start = self._factor(first.value, self._column(first.value, spelt=True))
        else:
            start = self.evaluate(first)
        arguments = [start, *map(self.evaluate, node.parts[1:])]
        try:
            with np.errstate(all="ignore"):
                value = _apply(node, arguments)
        except (TypeError, ValueError) as error:
            # Python's own complaints about arguments start with the name of a private function.
            reason = str(error).split("() ", 1)[-1] if isinstance(error, TypeError) else error
            raise InputError(f"Cannot compute {node}: {reason}.") from error
        if isinstance(value, np.ndarray) and value.ndim:
            if len(value) != len(self) or value.ndim > 2:
                raise InputError(f"Cannot compute {node}: it does not give one value a row.")
            self._check_finite(value, f"{node}, from {_quoted(column_names(node))},")
        return value

    def _variable(self, name: str) -> Any:
        column = self._column(name)
        kind = values.kind(column)
        if kind == "number":
            return self._check_finite(column.to_numpy(float), f"Column {name!r}")
        if kind == "boolean":
            return column.to_numpy(bool)
        if kind not in ("text", "categorical"):
            raise InputError(
                f"Column {name!r} holds {kind} values. Convert them to numbers, or use them as "
                f"labels with factor({Node('name', name, 0)})."
            )
        factor = self._factor(name, column)
        if kind == "text":
            self._refuse_stray_word(name, strict=False)
        return factor

    def _refuse_stray_word(self, name: str, strict: bool) -> None:
        """Dropped rows count too: a word in one of them is enough to make a column text."""
        column = self.table.columns[name]
        row = values.stray_word(column, strict)
        hint = "" if strict else f" If they are labels, write factor({Node('name', name, 0)})."
        if row == -1:
            example = column.dropna().iloc[0]
            raise InputError(f"Column {name!r} holds numbers as text, such as {example!r}.{hint}")
        if row is not None:
            cell = f"{self.table.where(row)} holds {column.iloc[row]!r}"
            raise InputError(f"Column {name!r} looks numeric, but {cell}.{hint}")

    def _check_finite(self, array: np.ndarray, subject: str) -> np.ndarray:
        if not (finite := np.isfinite(array)).all():
            cell = np.argwhere(~finite)[0]
            what = "undefined" if np.isnan(array[tuple(cell)]) else "infinite"
            raise InputError(f"{subject} is {what} in {self.where(cell[0])}.")
        return array


def _missing(column: pd.Series) -> np.ndarray | None:
    kind, nullable = column.dtype.kind, not isinstance(column.dtype, np.dtype)
    if kind == "f":
        # Nullable types keep NaN apart from missing. Here they are the same.
        return np.isnan(column.to_numpy(float, na_value=np.nan) if nullable else column.to_numpy())
    return None if kind in "iub" and not nullable else column.isna().to_numpy()


def _quoted(names: Sequence[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {', '.join(map(repr, names))}"


def _apply(node: Node, arguments: list[Any]) -> Any:
    if node.kind == "call":
        named = list(zip(node.keywords, arguments, strict=True))
        keywords = {key: value for key, value in named if key}
        return functions.FUNCTIONS[node.value](*(v for key, v in named if not key), **keywords)
    value, *others = arguments
    if node.kind == "prefix":
        return functions.PREFIXES[node.value](value)
    for operator, other in zip(node.value or (), others, strict=True):
        value = functions.OPERATORS[operator](value, other)
    return value
