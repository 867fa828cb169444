"""The share of the variance that is explained, after Nakagawa, Johnson and Schielzeth (2017)."""

import numpy as np
import pandas as pd

from streamvi.inference import joint
from streamvi.linalg.columns import by_level
from streamvi.results import marginals, parameters, posterior, summary
from streamvi.results.record import Record
from streamvi.runtime import Array

_DRAWS = 2**12


def _population(record: Record, n: int) -> Array:
    """n draws of the population's linear predictor, as weights on the stored columns."""
    smooths, mixture = record.encoding.population, posterior.usual_mixture(record)
    Z, X = by_level(record.column_map[:, :-1].T, record.model.blocks.widths)
    found = list(joint.draws(mixture, _DRAWS, 0, bool(smooths)))
    beta = np.hstack([draws.beta for draws in found])
    curves = sum(
        (Z[k].T @ np.hstack([a.effects[k][0] for a in found]) for k in smooths), 0 * X.T @ beta
    )
    chosen = np.resize(np.random.default_rng(0).permutation(beta.shape[1]), n)
    if not (weighted := record.draws):
        return (X.T @ beta + curves)[:, chosen]
    # Each draw of the variances brings its own mean of β, which in other families grows with them.
    own = np.linalg.solve(record.units.beta, weighted.beta[0])
    noise = beta - mixture.means.T.repeat(beta.shape[1] // len(mixture.means), 1)
    return X.T @ (own + noise[:, chosen] * (not weighted.of_beta)) + curves[:, chosen]


def r2(record: Record, level: float) -> pd.DataFrame:
    at, (covariances, weights) = marginals.probabilities(level), posterior.variance_draws(record)
    values = (
        np.asarray(record.pooled) @ _population(record, len(weights)) / record.counts.n_rows**0.5
    )
    fixed, random = (values[1:] ** 2).sum(0), sum(summary.level_variances(record, covariances))
    theta, family = parameters.thetas(record, covariances), record.family
    if (noise := family.latent_variance(theta)) is None:
        # The lognormal approximation, at the mean response.
        mean = family.response_moments(
            values[0] * np.sign(record.pooled[0, 0]), fixed + random, theta
        )[0]
        noise = np.log1p(family(mean, np.ones(len(mean))).variance(mean, theta) / mean**2)
    shares = np.array([fixed, fixed + random]) / (fixed + random + noise / record.units.noise**2)
    table = marginals.weighted(shares, weights, at)
    return pd.DataFrame(table, ["marginal", "conditional"], marginals.COLUMNS)
