"""Gaussian residuals that have a structure: to make them independent, forecast and draw them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from streamvi.data.encoding import Rows
from streamvi.data.series import Series, steps
from streamvi.errors import warn
from streamvi.inference import joint
from streamvi.inference.conditional import RowMoments
from streamvi.likelihoods.parameters import Theta
from streamvi.likelihoods.residuals import Residuals, carried
from streamvi.results import parameters, posterior
from streamvi.results.predictor import linear_predictor, response
from streamvi.results.questions.estimates import Predictions
from streamvi.results.record import Record
from streamvi.runtime import Array

_THETAS, _DRAWS = 32, 2**12


def _whitening(
    record: Record, rows: Rows, theta: Theta, series: Series | None
) -> tuple[Array, Array | None]:
    blocks, covariates = record.model.blocks, record.units.sigma.T @ rows.matrix
    previous = series.previous if series else None
    gaps = steps(series.elapsed, blocks.further[-1]) if series else None
    residuals = Residuals(covariates, previous, gaps, blocks.further)
    return residuals.whitening(theta[blocks.dispersed :])


def precisions(record: Record, rows: Rows, theta: Theta) -> Float[np.ndarray, " rows"]:
    """The rows' weights, times what any formula for σ makes of them."""
    if not record.units.sigma.size:
        return rows.weight
    return rows.weight * np.asarray(_whitening(record, rows, theta, None)[0]) ** 2


def conditional(
    record: Record, rows: Rows, theta: Theta, given_all: bool
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix that takes from each residual its mean given those before it, or `given_all` the
    others, and the precision weights of what is left."""
    assert rows.series is not None
    (own, earlier), n = _whitening(record, rows, theta, rows.series), len(rows.weight)
    before = sparse.csr_array((earlier, rows.series.previous, np.arange(n + 1)), (n, n))
    root = (sparse.diags_array(own) - before) @ sparse.diags_array(np.sqrt(rows.weight))
    matrix = root.T @ root if given_all else root
    pivots = matrix.diagonal()
    return sparse.csr_array(sparse.diags_array(1 / pivots) @ matrix), pivots ** (2 - given_all)


def variance_of_sums(
    record: Record,
    rows: Rows,
    weights: sparse.csr_array,
    own: np.ndarray,
    given: RowMoments | None = None,
) -> Array:
    """That of weighted sums of the linear predictors within a series. Each has a row of its `own`.

    They are rows like any other, unless their crossed groups differ. Then it takes draws.
    """
    if not record.encoding.crossed:
        sums = replace(rows.take(own), matrix=rows.matrix @ weights.T)
        return linear_predictor(record, sums, given)[1]
    predictions, rng = Predictions(record, rows, "given").summed(weights), np.random.default_rng(0)
    totals, centre = np.zeros((3, len(own))), weights @ linear_predictor(record, rows)[0]
    for draws in joint.draws(posterior.usual_mixture(record), _DRAWS, 0, True):
        effects = predictions.with_new_groups(draws, rng)
        for part in predictions.chunks(draws):
            gaps = predictions.link(part, draws, effects) - centre[part, None]
            totals[:, part] += [(gaps**power).sum(1) for power in range(3)]
    return totals[2] / totals[0] - (totals[1] / totals[0]) ** 2


class Later(NamedTuple):
    """The rows that come after the end of a fitted series."""

    chosen: np.ndarray
    last: Rows
    """For each, the row that ends its series."""
    gaps: np.ndarray
    """The steps of time since then."""


def later(record: Record, rows: Rows) -> Later | None:
    if not (series := rows.series) or series.codes.max() < 0:
        return None
    if not (record.training and (known := record.training.series)):
        warn("This fit was saved without its rows, so it predicts without their last residuals.")
        return None
    ends = known.order[np.diff(known.codes[known.order], append=-1) != 0][series.codes.clip(0)]
    elapsed = series.time - known.time[ends]
    if not len(chosen := np.flatnonzero((series.codes >= 0) & (elapsed > 0))):
        return None
    last = record.training.rows(record.groups).take(ends[chosen])
    return Later(chosen, last, steps(elapsed[chosen], record.model.blocks.further[-1]))


def _correlations(record: Record, gaps: np.ndarray, theta: Theta) -> np.ndarray:
    return np.asarray(carried(gaps, theta[-1], record.model.blocks.further[-1].scale == "atanh"))


def _noise(record: Record, rows: Rows, theta: Theta) -> Array:
    """The variance of each row's residual."""
    weights = precisions(record, rows, theta)
    return record.family(weights, weights).variance(weights, theta)


def predictive(record: Record, rows: Rows) -> tuple[Array, Array, Array]:
    """The mean of a new response, the variance of that mean, and the variance about it."""
    (mean, variance), after = map(np.array, linear_predictor(record, rows)), later(record, rows)
    noise, slopes = np.zeros(len(mean)), []
    for theta in parameters.each(parameters.representatives(record, _THETAS)[0], _THETAS):
        own = np.array(_noise(record, rows, theta))
        if after:
            rho = _correlations(record, after.gaps, theta)
            slopes.append(rho * np.sqrt(own[after.chosen] / _noise(record, after.last, theta)))
            own[after.chosen] *= 1 - rho**2
        noise += own / _THETAS
    if after:
        (chosen, last, _), slope = after, np.mean(slopes, 0)
        centre, spread = linear_predictor(record, last)
        residual = response(record, last) - centre
        weights = sparse.hstack([sparse.eye_array(len(slope)), sparse.diags_array(-slope)], "csr")
        both = rows.take(chosen).joined(last)
        mean[chosen] += slope * residual
        variance[chosen] = variance_of_sums(record, both, weights, np.arange(len(slope)))
        variance[chosen] += np.var(slopes, 0) * (residual**2 + spread)
    return mean, variance, noise


def drawn(
    record: Record,
    rows: Rows,
    theta: Theta,
    rng: np.random.Generator,
    after: Later | None = None,
    residuals: Float[np.ndarray, "later draws"] | None = None,
) -> Float[np.ndarray, "rows draws"]:
    """Residuals that follow their autoregression. Those `after` a series start from its last."""
    assert rows.series is not None
    n, is_later = np.size(theta[0]), np.zeros(len(rows.weight), bool)
    is_later[after.chosen if after else []] = True
    series = Series(2 * rows.series.codes + is_later, rows.series.time)
    thetas = parameters.each(theta, n)
    gaps = steps(series.elapsed, record.model.blocks.further[-1])
    starts, values = series.previous == np.arange(len(gaps)), np.zeros((len(gaps), n))
    if after and residuals is not None:
        first = starts[after.chosen]
        sds = np.transpose([_noise(record, after.last, own) for own in thetas]) ** 0.5
        gaps[after.chosen[first]], values[after.chosen[first]] = (
            after.gaps[first],
            (residuals / sds)[first],
        )
    rho = _correlations(record, gaps[:, None], theta)
    values = rho * values + np.sqrt(1 - rho**2) * rng.standard_normal(values.shape)
    # Each round adds what comes from twice as far back as the last did.
    rho, before = rho * ~starts[:, None], series.previous
    while rho.any():
        values, rho, before = values + rho * values[before], rho * rho[before], before[before]
    return values * np.transpose([_noise(record, rows, own) for own in thetas]) ** 0.5
