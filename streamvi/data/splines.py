"""Penalised splines in mixed-model form."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from streamvi.data import ranks
from streamvi.errors import InputError, whole_number
from streamvi.runtime import processes

LEAST_K, MOST_K = 4, 200
_PART = 2**18  # values, whose basis is held at once


class Spline:
    """The penalised columns of a cubic O'Sullivan spline, from k B-splines that suit the values x.

    Calling it on n values gives a matrix of shape (n, k - 2), which is linear beyond the range of
    x. With 1 and x those columns span the B-splines, and independent coefficients of one variance
    penalise the integral of the squared second derivative.

    Knots lie at the quantiles of the distinct values. Over x, the columns are orthogonal to 1 and
    x, and their squares sum to one on average.
    """

    _knots: Float[np.ndarray, " k+4"]
    _coefficients: Float[np.ndarray, "k k-2"]

    def __init__(self, x: ArrayLike, k: int = 20):
        from scipy.interpolate import BSpline

        k, x = whole_number(k, "k", LEAST_K, MOST_K), _values(x)
        if processes.total(len(distinct := ranks.distinct(x))) < 3:
            raise InputError("A spline needs at least three distinct values.")
        breaks = ranks.quantiles(distinct.searchsorted, np.linspace(0, 1, k - 2))
        knots = np.pad(breaks, 3, "edge")
        with np.errstate(over="ignore", invalid="ignore"):
            unit = (knots - knots[0]) / (knots[-1] - knots[0])
        if not np.diff(unit[3:-3]).min() > 1e-9:
            raise InputError("The values are too unevenly spread for a spline. Transform them.")

        # The second derivatives are linear between knots, so two Gauss nodes integrate exactly.
        widths = np.diff(unit[3:-3])[:, None]
        nodes = unit[3:-4, None] + widths * (1 + np.array([-1, 1]) / 3**0.5) / 2
        bends = BSpline(unit, np.eye(k), 3)(nodes, nu=2) * np.sqrt(widths / 2)[..., None]
        _, sizes, vectors = np.linalg.svd(bends.reshape(-1, k))
        coefficients = (vectors[: k - 2].T / sizes[: k - 2])[:, ::-1]

        parts = np.array_split(x, 1 + len(x) // _PART)
        scaled = ((part - knots[0]) / (knots[-1] - knots[0]) for part in parts)
        bases = (BSpline.design_matrix(part, unit, 3) for part in scaled if len(part))
        gram = sum(((B.T @ B).toarray() for B in bases), np.zeros((k, k)))
        gram = processes.total(gram) / processes.total(len(x))
        lines = np.column_stack([np.ones(k), np.convolve(unit[1:-1], np.ones(3) / 3, "valid")])
        projected = lines.T @ gram
        coefficients -= lines @ np.linalg.solve(projected @ lines, projected @ coefficients)
        # A singular vector may take either sign, and a seed's draws should not depend on which.
        coefficients *= np.where(coefficients[0] < 0, -1, 1)
        self._knots = knots
        self._coefficients = coefficients / np.sqrt((gram @ coefficients * coefficients).sum())

    def __call__(self, x: ArrayLike) -> Float[np.ndarray, "n columns"]:
        return spline_columns(spline_state(self), len(self._coefficients), _values(x))


def spline_state(spline: Spline) -> np.ndarray:
    """The k + 4 knots, and then the coefficients of the B-splines, as a saved fit holds them."""
    return np.append(spline._knots, spline._coefficients)


def spline_columns(state: np.ndarray, k: int, x: np.ndarray) -> Float[np.ndarray, "n columns"]:
    from scipy.interpolate import BSpline

    curve = BSpline(state[: k + 4], state[k + 4 :].reshape(k, k - 2), 3)
    columns = curve(inside := _values(x).clip(state[0], state[k + 3]))
    beyond = x != inside
    columns[beyond] += curve(inside[beyond], nu=1) * (x - inside)[beyond, None]
    return columns


def _values(x: ArrayLike) -> np.ndarray:
    array = np.asarray(x)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError("A spline needs one column of finite numbers.")
    return array.astype(float, copy=False)
