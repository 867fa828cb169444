"""Summaries of the marginal q-densities. They are computed, not sampled."""

import numbers
from typing import Any

import numpy as np
from scipy import special

from streamvi.errors import InputError

COLUMNS = ["mean", "sd", "lower", "median", "upper"]


def probabilities(level: Any) -> np.ndarray:
    """Those of the lower end of a central interval, the median and the upper end."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return 0.5 + np.array([-0.5, 0, 0.5]) * float(level)


def normal(mean: np.ndarray, variance: np.ndarray, at: np.ndarray) -> np.ndarray:
    sd = np.sqrt(variance)
    return np.column_stack([mean, sd, mean[:, None] + sd[:, None] * special.ndtri(at)])


def standard_deviation(dof: float, scale: float, at: np.ndarray) -> np.ndarray:
    """For the square root of an Inverse-χ²(dof, scale) variable."""
    shape = dof / 2
    ratio = special.poch(shape - 0.5, 0.5)  # Γ(a) / Γ(a - ½)
    # The exact difference cancels for large shapes, where its series is accurate to 1e-9.
    excess = (
        ratio**2 / (shape - 1) - 1 if shape < 1e4 else (1 + 0.125 / (shape - 1)) / (4 * shape - 4)
    )
    mean = np.sqrt(scale / 2) / ratio
    quantiles = np.sqrt(scale / 2 / special.gammainccinv(shape, at))
    return np.array([mean, mean * np.sqrt(excess), *quantiles])


def correlation(dof: float, scale: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For the correlation of a 2 by 2 inverse Wishart matrix.

    It is distributed as a sample correlation with `dof` degrees of freedom. That density
    (Hotelling, 1953) is integrated on Fisher's scale, where it is nearly Gaussian.
    """
    rho = scale[0, 1] / np.sqrt(scale[0, 0]) / np.sqrt(scale[1, 1])
    centre = np.arctanh(np.clip(rho, -1 + 1e-16, 1 - 1e-16))
    step = np.linspace(-1, 1, 4001) * (9 / np.sqrt(dof - 1) + 20 / (dof - 1))
    z = centre + step
    r = np.tanh(z)
    # In Hotelling's series each term is under half the last.
    k = np.arange(40 if dof < 100 else 8)
    series = np.cumprod(np.r_[1, (k + 0.5) ** 2 / ((k + dof + 0.5) * (k + 1))])
    log_density = np.log(np.cosh(z)) / 2 - (dof - 0.5) * np.log(np.cosh(step))
    density = np.exp(log_density - log_density.max()) * np.polyval(series[::-1], (1 + rho * r) / 2)
    density /= density.sum()
    mean = (density * r).sum()
    quantiles = np.tanh(np.interp(at, np.cumsum(density) - density / 2, z))
    return np.array([mean, np.sqrt((density * (r - mean) ** 2).sum()), *quantiles])
