"""The rows of a table that are used, the reasons why the others are not, and their labels."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.stacking import refuse_rounded
from streamvi.data.table import Table
from streamvi.data.text.readings import TextColumn
from streamvi.errors import InputError


def no_rows(dropped: dict[str, int]) -> InputError:
    reasons = ", ".join(f"{count} for {reason}" for reason, count in dropped.items())
    return InputError(
        f"No rows are left to fit. Dropped: {reasons}." if dropped else "The table has no rows."
    )


class Cases:
    """The rows that are not totals, and have a value in every column but the `optional` ones.

    Attributes:
        kept: which rows they are, or None for all.
        dropped: the number of rows that went, by reason. A row counts under its first reason.
        notes: what the user should know of how they were read.
    """

    def __init__(self, table: Table, optional: Collection[str] = ()):
        self.table, self.notes = table, list(table.notes)
        self.dropped: dict[str, int] = {}
        self.kept: np.ndarray | None = None
        if table.totals is not None:
            self._drop(table.totals, "totals")
        for name, column in table.columns.items():
            complete = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"
            if name not in optional and not complete:
                self._drop(values.missing(column), f"missing {name}")

    def _drop(self, rows: np.ndarray, reason: str) -> None:
        """`rows` marks some of the whole table's."""
        if not rows.any():
            return
        kept = np.ones(len(rows), bool) if self.kept is None else self.kept
        if count := int(np.count_nonzero(rows & kept)):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        self.kept = kept & ~rows

    def __len__(self) -> int:
        return len(self.table) - sum(self.dropped.values())

    @property
    def rows(self) -> np.ndarray:
        """Each case's position in the table."""
        return np.arange(len(self.table)) if self.kept is None else np.flatnonzero(self.kept)

    def where(self, case: int | np.integer) -> str:
        """Name a case by its row in the original table."""
        return self.table.where(int(self.rows[case]))

    def column(self, name: str, spelt: bool = False) -> pd.Series:
        column = self.table.spelt(name) if spelt else self.table.columns[name]
        return column if self.kept is None else column.iloc[self.kept]

    def labels(self, name: str) -> tuple[np.ndarray, pd.Index | None]:
        """A column's labels as integers, and what each stands for unless it stands for itself."""
        column = self.column(name, spelt=True)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
            return column.to_numpy(), None
        factor = self.factor(name)
        return factor.codes, factor.categories

    def positions(self, name: str, known: pd.Index) -> np.ndarray:
        """Where each case's label is among the distinct labels of a fit, or -1."""
        factor, subject = self.factor(name), f"Column {name!r}"
        return values.match(known, factor.categories, subject, self.table.untyped)[factor.codes]

    def factor(self, name: str) -> pd.Categorical:
        """A column as labels, with the levels that these cases have."""
        column = self.column(name, spelt=True)
        if values.kind(column) == "number":
            if (infinite := np.isinf(column.to_numpy(float, na_value=np.nan))).any():
                raise InputError(f"Column {name!r} is infinite in {self.where(infinite.argmax())}.")
            refuse_rounded(column, name)
        try:
            factor = values.as_factor(column)
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} holds values that cannot be labels.") from error
        if factor.categories.inferred_type in ("mixed", "mixed-integer"):
            types = sorted({type(level).__name__ for level in factor.categories})
            if len(types) > 1:
                if (text := TextColumn(self.table, name)).has_numbers_and_words():
                    raise text.refusal()
                raise InputError(f"Column {name!r} mixes labels of the types {', '.join(types)}.")
        return factor
