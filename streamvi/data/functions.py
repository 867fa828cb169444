"""The functions and operators that a formula may use, with R's meanings.

A transform such as `scale` or `poly` needs only the moments of a column. The n-point Gauss
quadrature of its values has those up to order 2n - 1, in a form that batches can merge.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from streamvi.data.splines import Spline, spline_columns, spline_state
from streamvi.data.values import level_name
from streamvi.errors import InputError

MAX_DEGREE = 25

Value: TypeAlias = Any
"""Floats, truth values, a `pandas.Categorical` or a constant. Only the data decide which."""


@dataclass(frozen=True)
class Sample:
    """Values, each of which stands for some rows, or with no weights for one."""

    points: np.ndarray
    weights: np.ndarray | None = None

    @property
    def size(self) -> float:
        return len(self.points) if self.weights is None else float(self.weights.sum())

    def mean(self, values: np.ndarray) -> float:
        return np.average(values, weights=self.weights)

    def has_more_values_than(self, n: int) -> bool:
        return len(np.unique(self.points[:1000])) > n or len(np.unique(self.points)) > n

    def recurrence(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and off-diagonal of the orthonormal polynomials' Jacobi matrix."""
        basis, centres, ratios = [np.ones_like(self.points)], [], []
        for _ in range(degree):
            new = self.points * basis[-1]
            centres.append(self.mean(new * basis[-1]))
            for old in reversed(basis):  # two would do, but for rounding
                new -= self.mean(new * old) * old
            ratios.append(np.sqrt(self.mean(new**2)))
            basis.append(new / ratios[-1])
        return np.array([*centres, self.mean(self.points * basis[-1] ** 2)]), np.array(ratios)

    def condensed(self, n: int) -> "Sample":
        """At most n points."""
        if not self.has_more_values_than(n):
            points, which = np.unique(self.points, return_inverse=True)
            return Sample(points, np.bincount(which, self.weights).astype(float))
        middle, spread = self.mean(self.points), np.ptp(self.points)
        centres, ratios = replace(self, points=(self.points - middle) / spread).recurrence(n - 1)
        points, vectors = np.linalg.eigh(np.diag(centres) + np.diag(ratios, -1))
        return Sample(middle + spread * points, self.size * vectors[0] ** 2)


@dataclass(frozen=True)
class Estimator:
    """How a transform estimates its parameters, such as a centre, from a column."""

    sample: Sample
    points: int
    """How many points of a condensed sample give the same estimate as the rows."""
    learn: Callable[[Sample], np.ndarray]


def pooled(samples: list[Sample], n: int) -> Sample:
    """At most n points for all the samples together."""
    parts = [sample.condensed(n) for sample in samples]
    points, weights = np.hstack([np.array([part.points, part.weights]) for part in parts])
    return Sample(points, weights).condensed(n)


def number(value: Value) -> Value:
    """The value as floats. Truth values count as 0 and 1."""
    if isinstance(value, pd.Categorical | str):
        raise InputError("it needs numbers, not text or a factor")
    return np.asarray(value, float)


def _numeric(function: Callable[..., Value], arguments: int = 1) -> Callable[..., Value]:
    def apply(*values: Value) -> Value:
        if len(values) != arguments:
            raise InputError(f"it takes {arguments} argument{'s' * (arguments > 1)}")
        return function(*map(number, values))

    return apply


def _truth(function: Callable[..., Value], arguments: int) -> Callable[..., Value]:
    return _numeric(lambda *values: function(*(v != 0 for v in values)), arguments)


def _level_index(factor: pd.Categorical, level: Value) -> int:
    names = [level_name(category) for category in factor.categories]
    if level_name(level) not in names:
        raise InputError(f"there is no level {level!r} among {', '.join(names[:10])}")
    return names.index(level_name(level))


def _equal(a: Value, b: Value) -> Value:
    if isinstance(b, pd.Categorical):
        a, b = b, a
    if not isinstance(a, pd.Categorical):
        return number(a) == number(b)
    if isinstance(b, pd.Categorical):
        return np.asarray(a) == np.asarray(b)
    return a.codes == _level_index(a, b)


def _log(x: Value, base: Value = None) -> Value:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(number(base))


def _learn_scale(x: Value, center: Value = True, scale: Value = True) -> Estimator:
    if np.ndim(center) or np.ndim(scale):
        raise InputError("center and scale must be TRUE, FALSE or one number")

    def learn(sample: Sample) -> np.ndarray:
        if scale is True and np.ptp(sample.points) == 0:
            return np.array([sample.points[0], 1.0])  # dropped later, like any constant column
        middle = sample.mean(sample.points) if center is True else number(center)
        square = sample.mean((sample.points - middle) ** 2) * sample.size / (sample.size - 1)
        spread = np.sqrt(square) if scale is True else 1 if scale is False else number(scale)
        return np.array([middle, spread], float)

    return Estimator(Sample(_one_column(x)), 2, learn)


def _one_column(x: Value) -> np.ndarray:
    if np.ndim(x) != 1:
        raise InputError("it needs one column")
    return number(x)


def _scale(state: np.ndarray, x: Value, center: Value = True, scale: Value = True) -> Value:
    middle, spread = state
    return (number(x) - middle) / spread


def _learn_poly(x: Value, degree: Value = 1, raw: Value = False) -> Estimator:
    if np.ndim(degree) or degree not in range(1, MAX_DEGREE + 1):
        raise InputError(f"the degree must be a whole number from 1 to {MAX_DEGREE}")

    def learn(sample: Sample) -> np.ndarray:
        """The centre and spread, and then the two series of the three-term recurrence."""
        if raw:
            return np.empty(0)
        if not sample.has_more_values_than(int(degree)):
            raise InputError("the degree must be less than the number of distinct values")
        unit = _learn_scale(x).learn(sample)  # against overflow
        scaled = Sample(_scale(unit, sample.points), sample.weights)
        centres, ratios = scaled.recurrence(int(degree))
        return np.array([*unit, *centres[:-1], *sample.size * np.cumprod([1, *ratios**2])])

    return Estimator(Sample(_one_column(x)), int(degree) + 1, learn)


def _poly(state: np.ndarray, x: Value, degree: Value = 1, raw: Value = False) -> Value:
    if raw:
        return number(x)[:, None] ** np.arange(1, int(degree) + 1)
    unit, centres, norms = np.split(state, [2, 2 + int(degree)])
    x = _scale(unit, x)
    columns = [np.zeros_like(x), np.ones_like(x)]
    for k, centre in enumerate(centres):
        columns.append((x - centre) * columns[-1] - norms[k] / norms[k - 1] * columns[-2])
    return np.column_stack(columns[2:]) / np.sqrt(norms[1:])


def _learn_spline(x: Value, k: Value) -> Estimator:
    """No condensed sample would do, so a smooth cannot be streamed."""
    sample = Sample(_one_column(x))
    return Estimator(sample, 0, lambda all: spline_state(Spline(all.points, int(k))))


def _relevel(factor: pd.Categorical, ref: Value) -> pd.Categorical:
    first = _level_index(factor, ref)
    order = [first, *(k for k in range(len(factor.categories)) if k != first)]
    return factor.reorder_categories(factor.categories[order])


LEARNERS: dict[str, Callable[..., Estimator]] = {
    "scale": _learn_scale,
    "poly": _learn_poly,
    "s": _learn_spline,
}
"""These functions depend on all the rows of a fit. What they learn is their first argument."""

FACTOR_FUNCTIONS = ("factor", "as.factor", "C")
OF_FACTORS = (*FACTOR_FUNCTIONS, "relevel")
"""The functions whose first argument is made a factor before they see it."""

FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda x: x,
    "log": _log,
    **{
        name: _numeric(getattr(np, name))
        for name in "log2 log10 log1p exp sqrt abs sin cos tan floor round".split()
    },
    "ceiling": _numeric(np.ceil),
    "pmin": _numeric(np.minimum, 2),
    "pmax": _numeric(np.maximum, 2),
    "ifelse": _numeric(np.where, 3),
    "as.numeric": number,
    "scale": _scale,
    "poly": _poly,
    "s": lambda state, x, k: spline_columns(state, int(k), number(x)),
    **dict.fromkeys(FACTOR_FUNCTIONS, lambda factor: factor),
    "relevel": _relevel,
}

PREFIXES = {"-": _numeric(operator.neg), "+": number, "!": _truth(np.logical_not, 1)}

OPERATORS: dict[str, Callable[..., Value]] = {
    "+": _numeric(np.add, 2),
    "-": _numeric(np.subtract, 2),
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    "^": _numeric(np.power, 2),
    "%%": _numeric(np.mod, 2),
    "%/%": _numeric(np.floor_divide, 2),
    "<": _numeric(np.less, 2),
    "<=": _numeric(np.less_equal, 2),
    ">": _numeric(np.greater, 2),
    ">=": _numeric(np.greater_equal, 2),
    "==": _equal,
    "!=": lambda a, b: np.logical_not(_equal(a, b)),
    "&": _truth(np.logical_and, 2),
    "|": _truth(np.logical_or, 2),
}
