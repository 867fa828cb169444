"""The complete cases of a table, and the values of a formula's expressions on them."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from streamvi.data import functions, values
from streamvi.data.formula import column_names
from streamvi.data.functions import Value
from streamvi.data.syntax import Node
from streamvi.data.table import Table
from streamvi.data.values import Variable
from streamvi.errors import InputError


@dataclass(frozen=True)
class Codebook:
    """What evaluating a formula learned from the rows of a fit."""

    labels: dict[str, pd.Index] = field(default_factory=dict)
    """The levels of each column that was used as a factor."""
    factors: dict[str, pd.Index] = field(default_factory=dict)
    """For each expression that was a factor, or was made one, its levels."""
    transforms: dict[str, np.ndarray] = field(default_factory=dict)

    def covers(self, node: Node) -> bool:
        """Whether it holds what this one node of a formula needs."""
        if node.kind == "name":
            return str(node) not in self.factors or node.value in self.labels
        if node.kind == "call" and node.value in functions.OF_FACTORS:
            first = node.parts[0]
            if first.kind == "name":
                return first.value in self.labels
            return str(first) in self.factors or first.value in functions.OF_FACTORS
        learns = node.kind == "call" and node.value in functions.LEARNERS
        return not learns or str(node) in self.transforms


def truth_of(variable: Node) -> Node:
    """What a variable of truth values is remembered as, when it is a factor."""
    return Node("brackets", None, variable.at, (variable,))


def by_keyword(call: Node, arguments: Sequence[Value]) -> tuple[list[Value], dict[str, Value]]:
    named = list(zip(call.keywords, arguments, strict=True))
    return [value for key, value in named if not key], {key: value for key, value in named if key}


@contextlib.contextmanager
def computing(node: Node) -> Iterator[None]:
    """Blame whatever goes wrong within on an expression."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (IndexError, TypeError, ValueError) as error:
        # Python's own complaints about arguments start with the name of a private function.
        reason = str(error).split("() ", 1)[-1] if isinstance(error, TypeError) else error
        raise InputError(f"Cannot compute {node}: {str(reason).removesuffix('.')}.") from error


def no_rows(dropped: dict[str, int]) -> InputError:
    reasons = ", ".join(f"{count} for {reason}" for reason, count in dropped.items())
    return InputError(
        f"No rows are left to fit. Dropped: {reasons}." if dropped else "The table has no rows."
    )


class ModelFrame:
    """The rows that have every value and a positive weight.

    Given the `codebook` of a fit, expressions mean what they did there, and no row need be left.

    Attributes:
        kept: which rows they are, or None for all.
        dropped: the number of rows that went, by reason. A row counts under its first reason.
        weight: their weights, if there are any.
    """

    def __init__(self, table: Table, weights: str | None, codebook: Codebook | None = None):
        self.codebook, self._fitting = codebook or Codebook(), codebook is None
        if self._fitting and not len(table):
            raise no_rows({})
        self.table = table
        self.dropped: dict[str, int] = {}
        self.kept: np.ndarray | None = None
        self.weight: np.ndarray | None = None
        self._cache: dict[str, Variable] = {}
        for name, column in table.columns.items():
            self._drop(_missing(column), f"missing {name}")
        if weights is not None and len(self):
            weight = self.numbers(Node("name", weights, 0), "The weights")
            if weight.min() < 0:
                raise InputError(f"The weight in {self.where((weight < 0).argmax())} is negative.")
            zero = np.zeros(len(table), bool)
            zero[slice(None) if self.kept is None else self.kept] = weight == 0
            self._drop(zero, "zero weight")
            self.weight = weight[weight > 0] if "zero weight" in self.dropped else weight

    def _drop(self, rows: np.ndarray | None, reason: str) -> None:
        if rows is None or not rows.any():
            return
        kept = np.ones(len(rows), bool) if self.kept is None else self.kept
        if count := int(np.count_nonzero(rows & kept)):
            self.dropped[reason] = count
        self.kept, self._cache = kept & ~rows, {}
        if self._fitting and not len(self):
            raise no_rows(self.dropped)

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
        factor = self._factor(name, column)
        return factor.codes, factor.categories

    def positions(self, name: str, known: pd.Index) -> np.ndarray:
        """Where each case's label is among the distinct labels of a fit, or -1."""
        factor = self._factor(name, self.column(name, spelt=True))
        subject = f"Column {name!r}"
        return values.match(known, factor.categories, subject, self.table.untyped)[factor.codes]

    def levels(self, node: Node) -> pd.Categorical:
        """An expression as a factor, with the levels that it had in the fit."""
        is_column = node.kind == "name"
        remembered = self.codebook.labels if is_column else self.codebook.factors
        key = node.value if is_column else str(node)
        if is_column:
            factor = self._factor(key, self.column(key, spelt=True))
        elif not isinstance(factor := self.evaluate(node), pd.Categorical):
            if np.ndim(factor) != 1:
                raise InputError(
                    f"Cannot compute factor({node}): a factor is made from one column."
                )
            factor = values.as_factor(factor)
        elif node.kind == "call" and node.value in functions.OF_FACTORS:
            return factor
        if self._fitting:
            remembered[key] = factor.categories
            return factor
        subject, known = f"Column {key!r}" if is_column else key, remembered[key]
        codes = values.match(known, factor.categories, subject, self.table.untyped)[factor.codes]
        if (unseen := codes < 0).any():
            case, seen = unseen.argmax(), ", ".join(map(values.level_name, known[:10]))
            raise InputError(
                f"{subject} has the level {values.level_name(factor[case])!r} in "
                f"{self.where(case)}, which the fit did not see. Its levels are: {seen}"
                f"{', ..' * (len(known) > 10)}."
            )
        return pd.Categorical.from_codes(codes, known, validate=False)

    def variable(self, node: Node) -> Variable:
        """A variable of a term: floats, or a `Categorical`."""
        value = self.evaluate(node)
        if np.ndim(value) == 0:
            raise InputError(f"{node} does not depend on {column_names(node)[0]!r}.")
        if isinstance(value, pd.Categorical):
            return value
        # Truth values count as numbers inside a calculation, but make a factor on their own.
        truth = truth_of(node)
        was_truth = str(truth) in self.codebook.factors
        if self._fitting or was_truth:
            return self.levels(truth) if value.dtype == bool or not self._fitting else value
        if value.dtype == bool:
            raise InputError(f"{node} held numbers in the fit, but now holds truth values.")
        return value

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
            if node.kind == "name" and values.kind(self.column(node.value)) == "text":
                self._refuse_stray_word(node.value, strict=True)
            example = f"{self.where(0)} holds {value[0]!r}"
            raise InputError(f"{role} {node} must be numeric, but is text or a factor: {example}.")
        if value.ndim != 1:
            raise InputError(f"{role} {node} must be one column.")
        return value.astype(float, copy=False)

    def evaluate(self, node: Node) -> Value:
        """Floats (all finite), truth values, a `Categorical` or a constant."""
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            if node.value not in self._cache:
                self._cache[node.value] = self._variable(node.value)
            return self._cache[node.value]
        arguments = self.arguments(node)
        with computing(node):
            value = self._apply(node, arguments)
        if isinstance(value, np.ndarray) and value.ndim:
            if len(value) != len(self) or value.ndim > 2:
                raise InputError(f"Cannot compute {node}: it does not give one value a row.")
            used = list(map(repr, column_names(node)))
            columns = f"column{'s' * (len(used) > 1)} {', '.join(used)}"
            self._check_finite(value, f"{node}, from {columns},")
        return value

    def arguments(self, node: Node) -> list[Value]:
        """The values of the parts of a call or a calculation."""
        of_factor = node.kind == "call" and node.value in functions.OF_FACTORS
        start = (self.levels if of_factor else self.evaluate)(node.parts[0])
        return [start, *map(self.evaluate, node.parts[1:])]

    def _apply(self, node: Node, arguments: list[Value]) -> Value:
        if node.kind == "call":
            given, keywords = by_keyword(node, arguments)
            if node.value in functions.LEARNERS:
                if self._fitting:
                    estimator = functions.LEARNERS[node.value](*given, **keywords)
                    self.codebook.transforms[str(node)] = estimator.learn(estimator.sample)
                given.insert(0, self.codebook.transforms[str(node)])
            return functions.FUNCTIONS[node.value](*given, **keywords)
        value, *others = arguments
        if node.kind == "prefix":
            return functions.PREFIXES[node.value](value)
        for operator, other in zip(node.value or (), others, strict=True):
            value = functions.OPERATORS[operator](value, other)
        return value

    def _variable(self, name: str) -> Variable:
        node, column = Node("name", name, 0), self.column(name)
        if not self._fitting and str(node) in self.codebook.factors:
            return self.levels(node)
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
        if not self._fitting:
            self._refuse_stray_word(name, strict=True)
            cell = f"{self.where(0)} holds {column.iloc[0]!r}"
            raise InputError(f"Column {name!r} held numbers before, but {cell}.")
        factor = self.levels(node)
        if kind == "text":
            self._refuse_stray_word(name, strict=False)
        self.codebook.factors[str(node)] = factor.categories
        return factor

    def _refuse_stray_word(self, name: str, strict: bool) -> None:
        """Dropped rows count too: a word in one of them is enough to make a column text."""
        column = self.table.columns[name]
        row = values.stray_word(column, strict, self.table.counts)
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
