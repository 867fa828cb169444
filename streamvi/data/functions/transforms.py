"""Functions that depend on all the rows of a fit. New data get the parameters that it learned."""

from collections.abc import Callable

import numpy as np

from streamvi.data.functions.arithmetic import constants, flag, number, one_column, whole
from streamvi.data.functions.samples import Sample, Transform
from streamvi.data.splines import Spline, spline_columns, spline_state
from streamvi.data.values import Value
from streamvi.errors import InputError

MAX_DEGREE = 25


def _two_moments(sample: Sample) -> Sample:
    return sample.gauss(2)


def _summary(
    statistic: Callable[[Sample], float], condense: Callable[[Sample], Sample], long: bool = False
) -> Callable[..., Transform]:
    """Missing values are always left out, whatever `na.rm` says."""

    def apply(x: Value, *, na_rm: Value = False) -> Transform:
        return Transform(
            one_column(x),
            lambda all: np.array([statistic(all)]),
            lambda state: state[0],
            condense,
            long,
        )

    return apply


SUMMARIES = {
    "mean": _summary(lambda all: all.mean(all.points), _two_moments),
    "sum": _summary(lambda all: all.mean(all.points) * all.size, _two_moments),
    "var": _summary(Sample.variance, _two_moments),
    "sd": _summary(lambda all: np.sqrt(all.variance()), _two_moments),
    "min": _summary(lambda all: all.points.min(), Sample.ends),
    "max": _summary(lambda all: all.points.max(), Sample.ends),
    "median": _summary(lambda all: all.quantiles(np.array([0.5]))[0], Sample.distinct, long=True),
}


def value_range(x: Value, *, na_rm: Value = False) -> Transform:
    return Transform(one_column(x), lambda all: all.ends().points, tuple, Sample.ends)


def quantile(
    x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: Value = False, names: Value = True
) -> Transform:
    if not (len(at := constants(probs, "probs")) and ((at >= 0) & (at <= 1)).all()):
        raise InputError("probs must lie from 0 to 1")
    return Transform(
        one_column(x),
        lambda all: all.quantiles(at),
        lambda state: tuple(state) if len(state) > 1 else state[0],
        Sample.distinct,
        long=True,
    )


def scale(x: Value, center: Value = True, scale: Value = True) -> Transform:
    if np.ndim(center) or np.ndim(scale):
        raise InputError("center and scale must be TRUE, FALSE or one number")
    column = one_column(x)

    def learn(sample: Sample) -> np.ndarray:
        if scale is True and np.ptp(sample.points) == 0:
            return np.array([sample.points[0], 1.0])  # dropped later, like any constant column
        middle = sample.mean(sample.points) if center is True else float(number(center))
        spread = (
            np.sqrt(sample.variance(middle))
            if scale is True
            else 1
            if scale is False
            else number(scale)
        )
        return np.array([middle, spread], float)

    return Transform(column, learn, lambda state: (column - state[0]) / state[1], _two_moments)


def poly(
    x: Value, degree: Value = 1, raw: Value = False, simple: Value = False
) -> Transform | np.ndarray:
    if np.ndim(degree) or np.ndim(raw):
        raise InputError("it takes one variable, so write poly(x, 2) * poly(z, 2)")
    column, degree = one_column(x), whole(degree, "the degree", 1, MAX_DEGREE)
    if flag(raw, "raw"):
        return column[:, None] ** np.arange(1, degree + 1)

    def learn(sample: Sample) -> np.ndarray:
        """The centre and spread, and then the two series of the three-term recurrence."""
        if not sample.has_more_values_than(degree):
            raise InputError("the degree must be less than the number of distinct values")
        middle, spread = scale(x).learn(sample)  # against overflow
        centres, ratios = Sample((sample.points - middle) / spread, sample.weights).recurrence(
            degree
        )
        return np.array([middle, spread, *centres[:-1], *sample.size * np.cumprod([1, *ratios**2])])

    def apply(state: np.ndarray) -> np.ndarray:
        (middle, spread), centres, norms = np.split(state, [2, 2 + degree])
        unit = (column - middle) / spread
        columns = [np.zeros_like(unit), np.ones_like(unit)]
        for k, centre in enumerate(centres):
            columns.append((unit - centre) * columns[-1] - norms[k] / norms[k - 1] * columns[-2])
        return np.column_stack(columns[2:]) / np.sqrt(norms[1:])

    return Transform(column, learn, apply, lambda sample: sample.gauss(degree + 1))


def with_gaps(basis: Callable[[np.ndarray], np.ndarray], column: np.ndarray) -> np.ndarray:
    """A basis of the finite values, with a row of NaN for each of the others."""
    if (finite := np.isfinite(column)).all():
        return basis(column)
    return np.where(finite[:, None], basis(np.where(finite, column, 0)), np.nan)


def smooth(x: Value, k: Value) -> Transform:
    column = one_column(x)
    return Transform(
        column,
        lambda all: spline_state(Spline(all.points, int(k))),
        lambda state: with_gaps(lambda x: spline_columns(state, int(k), x), column),
        lambda all: all,
        long=True,
    )
