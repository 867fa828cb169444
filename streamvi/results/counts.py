"""From each row's normal linear predictor η, to what a family that is not Gaussian observes."""

from typing import Any

import numpy as np
from scipy import special

from streamvi.inference.families import NODES, WEIGHTS, Family
from streamvi.results import marginals

_FEW = np.polynomial.hermite_e.hermegauss(8)
_GRID = np.linspace(-5, 5, 101)


def means(kind: type[Family], mean: np.ndarray, variance: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The columns of a summary, for the mean response."""
    first, second = kind.response_moments(mean, variance)
    quantiles = kind.inverse_link(marginals.normal(mean, variance, at)[:, 2:])
    return np.column_stack([first, np.sqrt(second), quantiles])


def observations(
    blank: Family, mean: np.ndarray, variance: np.ndarray, theta: Any, at: np.ndarray
) -> np.ndarray:
    """The same for a new response, as a share of the trials of `blank`."""
    centre, spread = blank.response_moments(mean, variance)
    sd, n = np.sqrt(spread), blank.trials
    # The family's variance is quadratic in its mean, so two points give its expectation.
    noise = (blank.variance(centre - sd, theta) + blank.variance(centre + sd, theta)) / 2
    total = np.sqrt(noise + n**2 * spread)
    quantiles = np.empty((len(mean), len(at)))
    # Where the noise is the larger part, the probability of a count is smooth in η.
    smooth = (n**2 * spread < noise) & (variance < 1)
    for rows, rule in ((smooth, _FEW), (~smooth, (_GRID, np.exp(-(_GRID**2) / 2)))):
        for k, probability in enumerate(at):
            # Cantelli's inequality bounds the quantile.
            most = n * centre + total * np.sqrt(probability / (1 - probability))
            most = np.minimum(most, n if blank.has_trials else 2.0**53)
            given = n[rows], mean[rows], np.sqrt(variance[rows]), most[rows]
            quantiles[rows, k] = _quantile(type(blank), *given, theta, rule, probability)
    return np.column_stack([n * centre, total, quantiles]) / n[:, None]


def _quantile(
    kind: Any, trials: Any, mean: Any, sd: Any, most: Any, theta: Any, rule: Any, probability: float
) -> np.ndarray:
    """The least count with this probability or more at or below it, by bisection."""
    low, high = np.zeros(len(mean)), np.floor(most)
    while len(rows := np.flatnonzero(low < high)):
        middle = kind(low[rows] + (high[rows] - low[rows]) // 2, trials[rows])
        terms = zip(*rule, strict=True)
        below = sum(w * middle.cdf(mean[rows] + z * sd[rows], theta) for z, w in terms)
        enough = below >= probability * rule[1].sum()
        low[rows] = np.where(enough, low[rows], middle.y + 1)
        high[rows] = np.where(enough, middle.y, high[rows])
    return high


def quantile_residuals(observed: Family, mean: np.ndarray, theta: Any) -> np.ndarray:
    """Dunn and Smyth's (1996), which are standard normal if the model is right."""
    fewer = type(observed)((observed.y - 1).clip(0), observed.trials)
    low, high = fewer.cdf(mean, theta) * (observed.y > 0), observed.cdf(mean, theta)
    return special.ndtri(
        np.random.default_rng(0).uniform(low, high.clip(low)).clip(1e-15, 1 - 1e-15)
    )


def left_out(
    observed: Family, weights: np.ndarray, mean: np.ndarray, variance: np.ndarray, theta: Any
) -> np.ndarray:
    """Each row's log probability under q with its own site taken out."""
    sd, slope, bend = np.sqrt(variance.clip(1e-12)), 0.0, 0.0
    for z, w in zip(NODES, WEIGHTS, strict=True):
        part = w * weights * sd * observed.kernel(mean + sd * z, theta)[1]
        slope, bend = slope + part, bend - z * part
    total = np.full(len(mean), -np.inf)
    for z, w in zip(NODES, WEIGHTS, strict=True):
        site = z * (slope - bend * z / 2)
        beyond_site = weights * observed.kernel(mean + sd * z, theta)[0] - site
        total = np.logaddexp(total, np.log(w) + beyond_site)
    left = np.maximum(1 - bend, 1e-14)
    return total + weights * observed.constant(theta) + (np.log(left) - slope**2 / left) / 2
