"""The values of a formula's expressions in the usable rows of a table."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.cases import Cases, no_rows
from streamvi.data.codebook import Codebook, Lesson, UnlearnedError
from streamvi.data.functions import catalogue
from streamvi.data.functions.arithmetic import truth
from streamvi.data.functions.catalogue import Role
from streamvi.data.functions.samples import Transform
from streamvi.data.needs import Needs
from streamvi.data.syntax import Node, column_names, column_node
from streamvi.data.table import Table
from streamvi.data.text import readings
from streamvi.data.text.readings import NUMBERS, TextColumn
from streamvi.data.values import Contrasted, Value, Variable
from streamvi.errors import InputError


@contextlib.contextmanager
def computing(node: Node) -> Iterator[None]:
    """Blame whatever goes wrong within on an expression."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"Cannot compute {node}: {str(error).removesuffix('.')}.") from error


class ModelFrame(Cases):
    """The rows that have a positive weight, and a value of every expression that the model `needs`.

    Given the `codebook` of a fit, expressions mean what they did there, and no row need be left.
    With `gaps`, rows stay even if an expression such as `ifelse` or `cut` is missing in them.

    Attributes:
        weight: the weights of the cases, if there are any.
        valued: the columns whose values are used, and not only their labels.
    """

    def __init__(
        self,
        table: Table,
        needs: Needs,
        weights: str | None = None,
        codebook: Codebook | None = None,
        gaps: bool = False,
    ):
        self.codebook, self._fitting = codebook or Codebook(), codebook is None
        self._cache: dict[tuple[str, Role], Value] = {}
        self.valued = needs.valued
        for name in dict.fromkeys([*needs.valued, *filter(None, [weights])]):
            if self._fitting and (found := readings.reading_of(table, name)):
                self.codebook.readings[name] = found
            table = readings.converted(table, name, self.codebook.readings.get(name, NUMBERS))
        super().__init__(table, needs.optional - {weights})
        self.weight: np.ndarray | None = None
        if weights is not None and len(self):
            weight = self.numbers(column_node(weights), "The weights")
            if weight.min() < 0:
                raise InputError(f"The weight in {self.where((weight < 0).argmax())} is negative.")
            self._drop(self._in_table(weight == 0), "zero weight")
        gappy = needs.gappy if len(self) and not gaps else []
        for cause, rows in [gap for node in gappy for gap in self._gaps(node)]:
            self._drop(rows, f"missing {cause}")
        if self._fitting and not len(self):
            raise no_rows(self.dropped)
        if weights is not None and len(self):
            self.weight = self.evaluate(column_node(weights)).astype(float, copy=False)

    def _drop(self, rows: np.ndarray, reason: str) -> None:
        super()._drop(rows, reason)
        self._cache = {}

    def _in_table(self, cases: np.ndarray) -> np.ndarray:
        """Mark among the whole table's rows the cases that are marked."""
        rows = np.zeros(len(self.table), bool)
        rows[slice(None) if self.kept is None else self.kept] = cases
        return rows

    def variable(self, node: Node) -> Variable:
        """A variable of a term: finite floats, or a factor."""
        if node.kind == "name" and self.codebook.readings.get(node.value, NUMBERS).kind == "dates":
            if (
                values.kind(self.column(node.value)) in values.DATES
                and node.value not in self.codebook.labels
            ):
                raise InputError(
                    f"Column {node.value!r} holds {values.kind(self.column(node.value))} values. "
                    "For a trend in "
                    f"days, write as.numeric({node}), and to use them as labels factor({node})."
                )
            return self.levels(node)
        if values.is_labels(value := self.value(node)):
            return value
        # Truth values count as numbers inside a calculation, but make a factor on their own.
        key = Node("brackets", None, node.at, (node,))
        if value.dtype != bool and str(key) not in self.codebook.factors:
            return value
        if not self._fitting and str(key) not in self.codebook.factors:
            message = f"{node} held numbers in the fit, but now holds truth values."
            raise UnlearnedError(message, Lesson("levels", key))
        return self.levels(key)

    def numbers(self, node: Node, role: str) -> np.ndarray:
        """An expression that must give one number a row."""
        if node.kind == "name":
            self._refuse_text(node, f"{role} {node} must be numeric")
        if values.is_labels(value := self.value(node)):
            example = f"{self.where(0)} holds {values.as_factor(value)[0]!r}"
            raise InputError(f"{role} {node} must be numeric, but is text or a factor: {example}.")
        if value.ndim != 1:
            raise InputError(f"{role} {node} must be one column.")
        return value.astype(float, copy=False)

    def value(self, node: Node) -> Value:
        """A whole expression: finite floats, truth values, or a factor with the fit's levels."""
        value = self._in_each_row(node)
        if (bad := _unusable(value)).any():
            raise self._fault(*next(self._causes(node, bad)))
        if not values.is_labels(value):
            return value
        factor = self.levels(node, value)
        if not isinstance(value, Contrasted) or len(factor.categories) == 1:
            return factor
        with computing(node):
            assert len((value := replace(value, factor=factor)).contrasts)
        return value

    def _in_each_row(self, node: Node) -> Value:
        value = self.evaluate(node)
        if isinstance(value, tuple) or not np.ndim(value) or np.shape(value)[0] != len(self):
            raise InputError(f"{node} does not depend on the row, so it cannot be a variable.")
        return value

    def levels(self, node: Node, value: Value = None) -> pd.Categorical:
        """An expression, whose `value` may be given, as a factor with the levels of the fit."""
        if node.kind == "name":
            return self._argument(node, "labels")
        value = self._in_each_row(node) if value is None else value
        if np.ndim(value) != 1:
            raise InputError(f"Cannot compute factor({node}): a factor is made from one column.")
        if values.is_labels(value) and catalogue.has_known_levels(node):
            return value.factor if isinstance(value, Contrasted) else value
        return self._conformed(node, values.as_factor(value), self.codebook.factors, str(node))

    def _conformed(
        self, node: Node, factor: pd.Categorical, remembered: dict[str, pd.Index], key: str
    ) -> pd.Categorical:
        if key not in remembered:
            if not self._fitting:
                raise UnlearnedError(f"The fit has no levels of {node}.", Lesson("levels", node))
            if node.kind == "name" and self.codebook.readings.get(key, NUMBERS).kind == "dates":
                factor = factor.reorder_categories(readings.in_date_order(factor.categories))
            remembered[key] = factor.categories
            return factor
        subject, known = f"Column {key!r}" if node.kind == "name" else key, remembered[key]
        places = values.match(known, factor.categories, subject, self.table.untyped)
        codes = np.append(places, -1)[factor.codes]
        if (unseen := (codes < 0) & (factor.codes >= 0)).any():
            case, seen = unseen.argmax(), ", ".join(map(values.level_name, known[:10]))
            raise InputError(
                f"{subject} has the level {values.level_name(factor[case])!r} in "
                f"{self.where(case)}, which the fit did not see. Its levels are: {seen}"
                f"{', ..' * (len(known) > 10)}."
            )
        return pd.Categorical.from_codes(codes, known, validate=False)

    def evaluate(self, node: Node) -> Value:
        """Any part of an expression. It may be missing or infinite in some rows."""
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            return self._argument(node, "values")
        if not isinstance(value := self.applied(node), Transform):
            return value
        if (key := str(node)) not in self.codebook.transforms and not self._fitting:
            raise UnlearnedError(f"The fit has no parameters of {node}.", Lesson("transform", node))
        with computing(node):
            if key not in self.codebook.transforms:
                self.codebook.transforms[key] = value.learned()
            return value.apply(self.codebook.transforms[key])

    def applied(self, node: Node) -> Value:
        """The value of a call or a calculation, or the `Transform` that will give it."""
        arguments = self._arguments(node)
        with computing(node):
            return catalogue.apply(node, arguments)

    def _arguments(self, node: Node) -> list[Value]:
        found, unlearned = [], []
        for part, role in zip(node.parts, catalogue.roles(node), strict=True):
            try:
                found.append(self._argument(part, role))
            except UnlearnedError as error:
                unlearned.append(error)
        if unlearned:  # all at once, so that one pass over a stream can learn them
            raise UnlearnedError(
                str(unlearned[0]), *(a for error in unlearned for a in error.lessons)
            )
        return found

    def _argument(self, node: Node, role: Role) -> Value:
        if node.kind != "name":
            return self.levels(node) if role == "labels" else self.evaluate(node)
        if (key := (node.value, role)) not in self._cache:
            self._cache[key] = self._column(node, role)
        return self._cache[key]

    def _column(self, node: Node, role: Role) -> Value:
        name, reading = node.value, self.codebook.readings.get(node.value, NUMBERS)
        if role == "text":
            return self.factor(name)
        if role == "labels":
            return self._conformed(node, self.factor(name), self.codebook.labels, name)
        if role == "numbers":
            self._refuse_text(node, f"Column {name!r} must hold numbers or dates")
        if reading.kind == "labels":
            return self.levels(node)
        found = readings.plain_values(self.table, name, reading)
        found = found if self.kept is None else found[self.kept]
        if isinstance(found, pd.arrays.BooleanArray):
            return truth(found.to_numpy(bool, na_value=False), found.isna())
        return found

    def _refuse_text(self, node: Node, rule: str) -> None:
        reading = self.codebook.readings.get(node.value, NUMBERS)
        if reading.kind == "labels" and reading.example:
            if (text := TextColumn(self.table, node.value)).has_numbers_and_words():
                raise text.refusal()
            raise InputError(
                f"{rule}, but is text: {self.where(0)} holds {self.column(node.value).iloc[0]!r}."
            )

    def _gaps(self, node: Node) -> Iterator[tuple[str, np.ndarray]]:
        """The rows of the table in which an expression is missing, by what they lack."""
        for cause, cases in self._causes(node, _unusable(self._in_each_row(node))):
            absent = cause.kind == "name" and values.missing(self.column(cause.value))[cases].all()
            if not (absent or catalogue.makes_gaps(cause)):
                raise self._fault(cause, cases)
            name = cause.value if absent else node if cause.kind == "constant" else cause
            yield str(name), self._in_table(cases)

    def _causes(self, node: Node, cases: np.ndarray) -> Iterator[tuple[Node, np.ndarray]]:
        """The innermost parts that leave some cases without a finite value, each with its cases."""
        arguments = self._arguments(node) if cases.any() else []
        for part, value, matters in zip(
            node.parts, arguments, catalogue.matter(node, arguments), strict=False
        ):
            if (own := cases & matters & _unusable(value)).any():
                yield from self._causes(part, own)
                cases = cases & ~own
        if cases.any():
            yield node, cases

    def _fault(self, node: Node, cases: np.ndarray) -> InputError:
        used, value = list(map(repr, column_names(node))), self.evaluate(node)
        if node.kind == "name":
            cases, subject = cases & ~values.missing(value), f"Column {used[0]}"
        else:
            subject = f"{node}" + f", from column{'s' * (len(used) > 1)} {', '.join(used)}," * bool(
                used
            )
        gaps = values.missing(value)
        what = "undefined" if (gaps[cases.argmax()] if gaps.ndim else gaps).any() else "infinite"
        return InputError(f"{subject} is {what} in {self.where(cases.argmax())}.")


def _unusable(value: Value) -> np.ndarray:
    """Which rows are missing or infinite. A constant is so in all of them, or in none."""
    if isinstance(value, tuple) or value is None or callable(value):
        return np.array(False)
    is_float = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f"
    bad = ~np.isfinite(value) if is_float else values.missing(value)
    return np.asarray(bad.any(1) if bad.ndim == 2 else bad)
