"""The unpenalised bases `bs` and `ns`, with the columns that R's package splines gives them."""

from collections.abc import Callable

import numpy as np

from streamvi.data.functions.arithmetic import constants, flag, one_column, whole
from streamvi.data.functions.samples import Sample, Transform
from streamvi.data.functions.transforms import with_gaps
from streamvi.data.splines import MOST_K
from streamvi.data.values import Value
from streamvi.errors import InputError
from streamvi.runtime import processes


def _knots(df: Value, fewest: int, knots: Value, boundary: Value) -> Callable[[Sample], np.ndarray]:
    """What finds the knots, in order. With no inner ones, the basis has the `fewest` columns."""
    count = 0 if df is None or knots is not None else whole(df, "df", fewest, MOST_K) - fewest
    inner, ends = np.sort(constants(knots, "knots")), np.sort(constants(boundary, "Boundary.knots"))
    if len(inner) > MOST_K or len(ends) not in (0, 2):
        raise InputError(f"it takes two Boundary.knots, and at most {MOST_K} others")

    def learn(sample: Sample) -> np.ndarray:
        low, high = ends if len(ends) else sample.ends().points
        within, found = (low <= sample.points) & (sample.points <= high), inner
        if count and processes.anywhere(within.any()):
            inside = Sample(sample.points[within], sample.counts[within])
            found = inside.quantiles(np.linspace(0, 1, count + 2)[1:-1])
            # As in R, a knot that ties put on a boundary moves an eighth of the way to the next.
            if found[0] == low < found[-1]:
                found[found == low] += (found[found > low][0] - low) / 8
            if found[0] < high == found[-1]:
                found[found == high] -= (high - found[found < high][-1]) / 8
        every = np.array([low, *found, high])
        if not (
            low < every[1] and every[-2] < high and np.isfinite(every).all() and len(found) >= count
        ):
            raise InputError("its knots must lie within the range of the values")
        return every

    return learn


def _b_splines(knots: np.ndarray, degree: int) -> Callable[..., np.ndarray]:
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, degree, "edge"), np.eye(len(knots) + degree - 1), degree)


def b_spline(
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> Transform:
    """Beyond the boundary knots, the outer polynomials go on."""
    column = one_column(x)
    degree = whole(degree, "degree", 1, 10)
    first = 1 - flag(intercept, "intercept")

    def apply(state: np.ndarray) -> np.ndarray:
        return with_gaps(_b_splines(state, degree), column)[:, first:]

    return Transform(
        column,
        _knots(df, degree + 1 - first, knots, Boundary_knots),
        apply,
        Sample.distinct,
        long=True,
    )


def natural_spline(
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> Transform:
    """The cubic splines that have no curvature at the boundary knots, and are linear beyond."""
    column, first = one_column(x), 1 - flag(intercept, "intercept")

    def apply(state: np.ndarray) -> np.ndarray:
        curves, inside = _b_splines(state, 3), column.clip(state[0], state[-1])
        basis, beyond = with_gaps(curves, inside), np.abs(column - inside) > 0
        basis[beyond] += curves(inside[beyond], nu=1) * (column - inside)[beyond, None]
        bends = curves(state[[0, -1]], nu=2)[:, first:] + 0.0  # a negative zero would flip a sign
        return basis[:, first:] @ np.linalg.qr(bends.T, "complete")[0][:, 2:]

    return Transform(
        column, _knots(df, 2 - first, knots, Boundary_knots), apply, Sample.distinct, long=True
    )
