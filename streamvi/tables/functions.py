"""The functions and operators that a formula may use, with R's meanings.

Values are float arrays, boolean arrays, `pandas.Categorical`s and constants.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference.splines import Spline
from streamvi.tables.samples import Lesson, Sample
from streamvi.tables.values import level_name

MAX_DEGREE = 25


def number(value: Any) -> Any:
    """The value as floats. Truth values count as 0 and 1."""
    if isinstance(value, pd.Categorical | str):
        raise InputError("it needs numbers, not text or a factor")
    return np.asarray(value, float)


def _numeric(function: Callable[..., Any], arguments: int = 1) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) != arguments:
            raise InputError(f"it takes {arguments} argument{'s' * (arguments > 1)}")
        return function(*map(number, values))

    return apply


def _truth(function: Callable[..., Any], arguments: int) -> Callable[..., Any]:
    return _numeric(lambda *values: function(*(v != 0 for v in values)), arguments)


def _level_index(factor: pd.Categorical, level: Any) -> int:
    names = [level_name(category) for category in factor.categories]
    if level_name(level) not in names:
        raise InputError(f"there is no level {level!r} among {', '.join(names[:10])}")
    return names.index(level_name(level))


def _equal(a: Any, b: Any) -> Any:
    if isinstance(b, pd.Categorical):
        a, b = b, a
    if not isinstance(a, pd.Categorical):
        return number(a) == number(b)
    if isinstance(b, pd.Categorical):
        return np.asarray(a) == np.asarray(b)
    return a.codes == _level_index(a, b)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(number(base))


def _learn_scale(x: Any, center: Any = True, scale: Any = True) -> Lesson:
    if np.ndim(center) or np.ndim(scale):
        raise InputError("center and scale must be TRUE, FALSE or one number")

    def learn(sample: Sample) -> np.ndarray:
        if scale is True and np.ptp(sample.points) == 0:
            return np.array([sample.points[0], 1.0])  # dropped later, like any constant column
        middle = sample.mean(sample.points) if center is True else number(center)
        square = sample.mean((sample.points - middle) ** 2) * sample.size / (sample.size - 1)
        spread = np.sqrt(square) if scale is True else 1 if scale is False else number(scale)
        return np.array([middle, spread], float)

    return Lesson(Sample(_one_column(x)), 2, learn)


def _one_column(x: Any) -> np.ndarray:
    if np.ndim(x) != 1:
        raise InputError("it needs one column")
    return number(x)


def _scale(state: np.ndarray, x: Any, center: Any = True, scale: Any = True) -> Any:
    middle, spread = state
    return (number(x) - middle) / spread


def _learn_poly(x: Any, degree: Any = 1, raw: Any = False) -> Lesson:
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

    return Lesson(Sample(_one_column(x)), int(degree) + 1, learn)


def _poly(state: np.ndarray, x: Any, degree: Any = 1, raw: Any = False) -> Any:
    from formulaic import transforms

    if raw:
        return np.asarray(transforms.poly(number(x), degree=int(degree), raw=True))
    unit, alpha, norms = np.split(state, [2, 2 + int(degree)])
    learned = {"alpha": alpha, "norms2": norms}
    return np.asarray(transforms.poly(_scale(unit, x), degree=int(degree), _state=learned))


def _learn_spline(x: Any, k: Any) -> Lesson:
    """No condensed sample would do, so a smooth cannot be streamed."""
    return Lesson(Sample(_one_column(x)), 0, lambda sample: Spline(sample.points, int(k))._state())


def _relevel(factor: pd.Categorical, ref: Any) -> pd.Categorical:
    first = _level_index(factor, ref)
    order = [first, *(k for k in range(len(factor.categories)) if k != first)]
    return factor.reorder_categories(factor.categories[order])


LEARNERS: dict[str, Callable[..., Lesson]] = {
    "scale": _learn_scale,
    "poly": _learn_poly,
    "s": _learn_spline,
}
"""These functions depend on all the rows of a fit. What they learn is their first argument."""

FACTOR_FUNCTIONS = ("factor", "as.factor", "C")
OF_FACTORS = (*FACTOR_FUNCTIONS, "relevel")
"""The functions whose first argument is made a factor before they see it."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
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
    "s": lambda state, x, k: Spline._from_state(state, int(k))(number(x)),
    **dict.fromkeys(FACTOR_FUNCTIONS, lambda factor: factor),
    "relevel": _relevel,
}

PREFIXES = {"-": _numeric(operator.neg), "+": number, "!": _truth(np.logical_not, 1)}

OPERATORS: dict[str, Callable[..., Any]] = {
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
