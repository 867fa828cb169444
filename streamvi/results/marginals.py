"""Means, standard deviations and quantiles of single parameters."""

import numbers

import numpy as np
from jaxtyping import Float
from scipy import special

from streamvi.errors import InputError
from streamvi.runtime import Array, Scalar

COLUMNS = ["mean", "sd", "lower", "median", "upper"]
_MOST_SKEW, _MOST_EXCESS = 0.4, 0.5


def probabilities(level: float) -> np.ndarray:
    """The probabilities of the lower end of a central interval, the median and the upper end."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return 0.5 + np.array([-0.5, 0, 0.5]) * float(level)


def normal(mean: Array, variance: Array, at: np.ndarray) -> np.ndarray:
    """Summarise normal distributions: a row for each, with quantiles `at` some probabilities."""
    sd = np.sqrt(variance)
    return np.column_stack([mean, sd, mean[:, None] + sd[:, None] * special.ndtri(at)])


def skewed(table: np.ndarray, third: Array) -> np.ndarray:
    """Bend the quantiles of some summaries, as a log-normal's are, to add these third moments."""
    mean, sd, quantiles = table[:, :1], table[:, 1:2].clip(1e-300), table[:, 2:]
    lean, z = (third[:, None] / sd / sd / sd).clip(-1.5, 1.5) / 3, (quantiles - mean) / sd
    bent = (z - lean / 2) * special.exprel(lean * (z - lean / 2)) / special.exprel(lean**2) ** 0.5
    return np.column_stack([table[:, :2], mean + sd * bent])


def sampled(draws: Float[Array, "chains draws ..."], at: np.ndarray) -> np.ndarray:
    """Summarise equally weighted draws, with a row for each of their entries."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    return np.column_stack([flat.mean(0), flat.std(0, ddof=1), *np.quantile(flat, at, axis=0)])


def weighted(draws: np.ndarray, weights: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Summarise each row of weighted draws."""
    rows = []
    for values in draws:
        order, mean = values.argsort(), values @ weights
        quantiles = np.interp(at, weights[order].cumsum() - weights[order] / 2, values[order])
        rows.append([mean, np.sqrt((values - mean) ** 2 @ weights), *quantiles])
    return np.array(rows)


def by_moments(
    means: np.ndarray, variances: Scalar, weights: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Summarise normal mixtures, along their last axis, by Cornish and Fisher's expansion.

    Their moments need far fewer draws than their quantiles. It also says which are so nearly normal
    that the expansion holds.
    """

    def average(values: np.ndarray) -> np.ndarray:
        return np.einsum("...n,...n->...", values, weights)[..., None]

    gaps = means - (mean := average(means))
    squares = gaps * gaps
    sd = np.sqrt(average(total := squares + variances))
    skew = average(gaps * (squares + 3 * variances)) / sd**3
    excess = average(3 * total * total - 2 * squares * squares) / sd**4 - 3
    z = special.ndtri(at)
    z = z + skew * (z**2 - 1) / 6 + excess * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    nearly_normal = (np.abs(skew) < _MOST_SKEW) & (np.abs(excess) < _MOST_EXCESS)
    return np.concatenate([mean, sd, mean + sd * z], -1), nearly_normal[..., 0]


def mixture(
    means: np.ndarray, variances: np.ndarray, weights: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Summarise each row's mixture of normal distributions."""
    rows, step = np.empty((len(means), 2 + len(at))), max(2**16 // len(weights), 1)
    for start in range(0, len(means), step):
        part = slice(start, start + step)
        mean = means[part] @ weights
        offsets, sds = means[part] - mean[:, None], np.sqrt(variances[part])
        rows[part, 0], rows[part, 1] = mean, np.sqrt((offsets**2 + variances[part]) @ weights)
        for k, probability in enumerate(at, 2):
            # An upper tail is the lower one of the mirror image, where rounding does no harm.
            sign, tail = (-1, 1 - probability) if probability > 0.5 else (1, probability)
            rows[part, k] = mean + sign * _lower_quantile(sign * offsets, sds, weights, tail)
    return rows


def _lower_quantile(
    means: np.ndarray, sds: np.ndarray, weights: np.ndarray, probability: float
) -> np.ndarray:
    """Newton's method on the probit scale, where a mixture is nearly linear, within a bracket."""
    goal = special.ndtri(probability)
    ends = means + sds * goal
    found, low, high = ends @ weights, ends.min(1), ends.max(1)
    left = np.arange(len(found))
    for _ in range(200):
        at, sd = found[left], sds[left]
        z = (at[:, None] - means[left]) / sd
        probit = special.ndtri(special.ndtr(z) @ weights)
        low[left] = np.where(probit < goal, at, low[left])
        high[left] = np.where(probit < goal, high[left], at)
        with np.errstate(all="ignore"):
            new = at + (goal - probit) / (np.exp((probit[:, None] ** 2 - z**2) / 2) / sd @ weights)
        inside, close = (low[left] <= new) & (new <= high[left]), np.abs(goal - probit) < 2e-3
        found[left] = np.where(inside, new, np.where(close, at, (low[left] + high[left]) / 2))
        if not len(left := left[~close]):
            break
    return found


def standard_deviation(dof: float, scale: float, at: np.ndarray) -> np.ndarray:
    """Summarise the square root of an Inverse-χ²(dof, scale) variable."""
    shape = dof / 2
    ratio = special.poch(shape - 0.5, 0.5)  # Γ(a) / Γ(a - ½)
    # The exact difference cancels for large shapes, where its series is accurate to 1e-9.
    series = (1 + 0.125 / (shape - 1)) / (4 * shape - 4)
    excess = ratio**2 / (shape - 1) - 1 if shape < 1e4 else series
    mean = np.sqrt(scale / 2) / ratio
    quantiles = np.sqrt(scale / 2 / special.gammainccinv(shape, at))
    return np.array([mean, mean * np.sqrt(excess), *quantiles])


def precision(dof: float, scale: float, at: np.ndarray) -> np.ndarray:
    """Summarise the inverse of an Inverse-χ²(dof, scale) variable."""
    return np.array([dof, np.sqrt(2 * dof), *2 * special.gammaincinv(dof / 2, at)]) / scale


def correlation(dof: float, scale: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Summarise the correlation of a 2 by 2 inverse Wishart matrix.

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
