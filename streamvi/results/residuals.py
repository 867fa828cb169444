"""How well the fit suits its own rows: fitted values, residuals and leave-one-out densities."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from streamvi import progress
from streamvi.data.encoding import Rows
from streamvi.inference.conditional import GaussianMixture, RowMoments
from streamvi.inference.intervals.coordinates import invert_upper, square
from streamvi.likelihoods.family import Family
from streamvi.likelihoods.parameters import Theta
from streamvi.results import parameters, posterior, series
from streamvi.results.prediction import mean_response
from streamvi.results.predictor import linear_predictor, response, training_rows
from streamvi.results.record import Record
from streamvi.runtime import Array, Scalar

_LOO_WORK = 2**24  # rows times draws, beyond which there are fewer draws


def fitted(record: Record) -> pd.Series:
    rows = training_rows(record)
    return pd.Series(rows.spread(mean_response(record, rows)), rows.index, name="fitted")


def observed(record: Record, rows: Rows) -> Array:
    """The responses of the fit's rows. A binomial's are numbers of successes."""
    likelihood = record.training and record.training.likelihood
    return likelihood.family.y if likelihood else response(record, rows)


def independent(
    record: Record, rows: Rows, theta: Theta, given_all: bool = True
) -> tuple[Family, Scalar, sparse.csr_array | None]:
    """The responses of the fit's rows, and the weights of their log likelihoods.

    In an autoregression they are `series.conditional`, by the matrix that comes last.
    """
    if likelihood := record.training and record.training.likelihood:
        return likelihood.family, likelihood.weights, None
    if not rows.series:
        return (
            record.family(response(record, rows), series.precisions(record, rows, theta)),
            1.0,
            None,
        )
    matrix, precisions = series.conditional(record, rows, theta, given_all)
    return record.family(matrix @ response(record, rows), precisions), 1.0, matrix


def _moments(
    record: Record, rows: Rows, matrix: sparse.csr_array | None, given: RowMoments | None = None
) -> tuple[Array, Array]:
    mean, variance = linear_predictor(record, rows, given)
    if matrix is None:
        return mean, variance
    return matrix @ mean, series.variance_of_sums(record, rows, matrix, np.arange(len(mean)), given)


def residuals(record: Record, scaled: bool) -> pd.Series:
    rows, theta = training_rows(record), parameters.usual_theta(record)
    mean, weights = mean_response(record, rows), series.precisions(record, rows, theta)
    variance = record.family(mean, weights).variance(mean, theta) if scaled else 1.0
    values = (response(record, rows) - mean) / np.sqrt(np.maximum(variance, 1e-300))
    return pd.Series(rows.spread(values), rows.index, name="residual")


def normal_residuals(record: Record) -> tuple[Array, Array]:
    """Each row's linear predictor, and residuals that the model makes independent and normal."""
    rows, theta = training_rows(record), parameters.usual_theta(record)
    family, _, matrix = independent(record, rows, theta, given_all=False)
    shown = linear_predictor(record, rows, shown=True)[0]
    return shown, family.normal_residuals(*_moments(record, rows, matrix), theta)


def leave_one_out(record: Record) -> pd.Series:
    """Leave each row out given the variances, and then reweight their draws to leave it out.

    Sites and whitened rows suit only one point, so where there are those the variances stay there.
    """
    rows, model = training_rows(record), record.model
    inverse, reduced = np.full(len(rows.weight), -np.inf), not model.blocks.further
    varying = record if record.family.conjugate and reduced else replace(record, draws=None)
    roots = posterior.mixture(varying, max(_LOO_WORK // len(inverse), 16)).roots
    if record.family.latent and record.draws:
        # The sites of a bound are not those of the likelihood itself, as the refined ones are.
        model, roots = record.draws.about.model, np.asarray(record.draws.about.root)[..., None]
    thetas = parameters.each(
        parameters.thetas(record, square(invert_upper(roots))), roots.shape[-1]
    )
    for k, given in enumerate(GaussianMixture(model, record.groups, roots).each()):
        progress.report(f"leaving rows out: draw {k + 1} of {len(thetas)}")
        family, weights, matrix = independent(record, rows, thetas[k])
        mean, variance = _moments(record, rows, matrix, given)
        inverse = np.logaddexp(inverse, -family.left_out(mean, variance, thetas[k], weights))
    return pd.Series(rows.spread(np.log(len(thetas)) - inverse), rows.index, name="loo")
