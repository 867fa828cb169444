"""Predictions, fitted values and leave-one-out densities, all at a cost linear in rows."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from streamvi import progress
from streamvi.data.encoding import Rows
from streamvi.data.formula import is_pair
from streamvi.data.levels import find_level
from streamvi.data.sources import Data, Weights
from streamvi.errors import InputError, choose, warn
from streamvi.inference.conditional import GaussianMixture, RowMoments
from streamvi.inference.variance import first_entry
from streamvi.likelihoods.family import Family
from streamvi.linalg.columns import by_level
from streamvi.results import marginals, posterior
from streamvi.results.record import Record
from streamvi.runtime import Array, Scalar

_CHUNK = 2**18  # numbers gathered at once
_LOO_WORK = 2**24  # rows times draws, beyond which there are fewer draws


def training_rows(record: Record) -> Rows:
    if record.training is None or record.training.index is None:
        raise InputError(
            "This fit was streamed, updated or saved without its rows. Give a table to predict "
            "instead, or fit with stream=False."
        )
    return record.training.rows(record.groups)


def response(record: Record, rows: Rows) -> np.ndarray:
    return rows.matrix[-1] + record.encoding.shifts[-1] + rows.offset


def linear_predictor(
    record: Record, rows: Rows, given: RowMoments | None = None
) -> tuple[Array, Array]:
    """The mean and variance of each row's linear predictor, in the data's units.

    They are under the whole posterior, or under a `given` Gaussian, which leaves new groups out.
    """
    blocks, matrix = record.model.blocks, record.column_map
    populations = [] if given else blocks.by_effect(posterior.mean_variances(record))
    given, (mean, variance) = given or posterior.predictor(record), np.zeros((2, len(rows.weight)))
    step = max(_CHUNK // (max(blocks.widths, default=1) * matrix.shape[1]), 2**9)
    for part in (slice(start, start + step) for start in range(0, len(mean), step)):
        Z, X = by_level(matrix[:, :-1].T @ rows.matrix[:, part], blocks.widths)
        terms: dict[int, tuple[Array, Array | None]] = {0: (X, None)}
        for k, code in ((k, code[part]) for k, code in enumerate(rows.codes) if code is not None):
            terms[k + 1] = Z[k] * (code >= 0), code.clip(0)
            if populations and (new := code < 0).any():
                variance[part] += (populations[k] @ Z[k] * Z[k]).sum(0) * new
        mean[part], seen = given(terms)
        variance[part] += seen
    # The standardised response is matrix[0, -1] plus matrix[-1, -1] times the shifted one.
    shift = record.encoding.shifts[-1] if record.family.conjugate else 0
    mean = (mean - matrix[0, -1]) / matrix[-1, -1] + shift
    return mean + rows.offset, variance.clip(0) / matrix[-1, -1] ** 2


def _theta(record: Record) -> Scalar:
    """The family's own parameter, such as 1/σ², in the data's units."""
    return record.column_map[-1, -1] ** 2 / first_entry(posterior.mean_variances(record))


def _third_moments(record: Record, rows: Rows, third: Array | None) -> Array:
    """Those that the rows' linear predictors have from their innermost groups."""
    total, k = np.zeros(len(rows.weight)), record.groups.depth - 1
    if third is not None and (codes := rows.codes[k]) is not None:
        Z = by_level(record.column_map.T, record.model.blocks.widths)[0]
        z = Z[k] @ rows.matrix * (codes >= 0)
        for a, b, c in itertools.product(range(len(z)), repeat=3):
            total += third[codes, a, b, c] * z[a] * z[b] * z[c]
    return total


def _beyond_normal(record: Record, rows: Rows, table: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Give normal summaries the shape of a mixture over the variances, and the groups' skewness."""
    if gaussians := posterior.a_few_gaussians(record):
        means, variances = np.transpose(
            [linear_predictor(record, rows, q) for q in gaussians], (1, 2, 0)
        )
        # What those leave out, such as the effects of new groups, is taken to be normal.
        lacking = table[:, 1] ** 2 - means.var(1) - variances.mean(1)
        variances = variances + lacking.clip(1e-300)[:, None]
        mixed = marginals.mixture(means, variances, np.full(len(gaussians), 1 / len(gaussians)), at)
        table[:, 2:] = table[:, :1] + (mixed[:, 2:] - mixed[:, :1]) * table[:, 1:2] / mixed[:, 1:2]
    third = record.draws.about.third if record.draws else None
    return marginals.skewed(table, _third_moments(record, rows, third))


def describe(
    record: Record, rows: Rows, at: np.ndarray, noisy: bool = False, link: bool = False
) -> np.ndarray:
    """The columns of a summary, for each row's mean response or if `noisy` a new one."""
    (mean, variance), family = linear_predictor(record, rows), record.family
    if noisy:
        new, theta = family(mean, rows.weight), _theta(record)
        centre, spread, noise = new.predictive(mean, variance, theta)
        quantiles = (new.quantile(mean, variance, theta, probability) for probability in at)
        return np.column_stack([centre, np.sqrt(spread + noise), *quantiles])
    table = marginals.normal(mean, variance, at)
    if record.draws and not family.conjugate:
        table = _beyond_normal(record, rows, table, at)
    if not link:
        centre, spread = family.response_moments(mean, variance)
        table[:, 0] = centre
        table[:, 1] = np.sqrt(spread)
        table[:, 2:] = family.inverse_link(table[:, 2:])
    return table


def new_weights(record: Record, given: Weights) -> Weights:
    """The weights of new observations, or their numbers of trials."""
    encoding = record.encoding
    if not (record.family.conjugate or record.family.has_trials):
        if given is not None:
            raise InputError("New counts have no weights. Their exposure goes in an offset.")
        return None
    if given is None and is_pair(encoding.formula.response):
        raise InputError("New observations need their numbers of trials: give them as weights.")
    if given is None and encoding.weights is True:
        raise InputError("The fit has weights, so new observations need theirs: give weights.")
    return encoding.weights if given is None and isinstance(encoding.weights, str) else given


def predict(
    record: Record,
    data: Data,
    kind: str,
    scale: str,
    groups: str,
    through: str | None,
    weights: Weights,
    level: float,
) -> pd.DataFrame:
    choose("kind", kind, "mean", "observation")
    choose("scale", scale, "response", "link")
    if not record.family.conjugate and (kind, scale) == ("observation", "link"):
        raise InputError("An observation has no link scale. Leave out one of kind and scale.")
    choose("groups", groups, "given", "new", "none")
    at, noisy, encoding = marginals.probabilities(level), kind == "observation", record.encoding
    levels = list(range(len(encoding.labels)))
    if through is not None:
        levels = encoding.through(find_level(record.levels, through))
    levels = encoding.population if groups == "none" else levels
    if weights is not None and (data is None or not noisy):
        raise InputError("weights are those of new observations: give data and kind='observation'.")
    if data is None:
        rows = training_rows(record)
        codes = [code if k in levels else None for k, code in enumerate(rows.codes)]
        new = encoding.unlabelled(levels, len(rows.weight))
        rows = replace(rows, codes=new if groups == "new" else codes)
    else:
        weights = new_weights(record, weights) if noisy else None
        rows = encoding.rows(data, levels, groups == "given", weights)
        check_new(record, rows)
        if record.whole_sizes and groups == "given" and (np.asarray(rows.codes[0]) < 0).any():
            warn(
                "Some of these groups are not this process's. They are predicted as new, although "
                "another process may hold their effects."
            )
    table = rows.spread(describe(record, rows, at, noisy, scale == "link"))
    return pd.DataFrame(table, index=rows.index, columns=marginals.COLUMNS)


def check_new(record: Record, rows: Rows) -> None:
    if record.family.has_trials:
        where = rows.index if rows.kept is None else rows.index[rows.kept]
        record.family.check(rows.weight, "The number of trials", lambda k: f"row {where[k]}")
    warn_unless_estimable(record, rows)


def warn_unless_estimable(record: Record, rows: Rows) -> None:
    """A dropped column was a combination of the others. Where it is not, its effect is unknown."""
    encoding, pooled, p = record.encoding, record.pooled, len(record.fixed)
    dropped = [k for k in encoding.parts[0] if encoding.stored[k].name not in record.fixed]
    fixed = record.column_map[:, -p - 1 : -1]
    for k in dropped:
        whole = np.eye(len(fixed))[k] + np.eye(len(fixed))[0] * encoding.shifts[k]
        combination = fixed @ np.linalg.lstsq(pooled @ fixed, pooled @ whole)[0]
        spread = np.linalg.norm(pooled[1:, k]) / abs(pooled[0, 0])
        gaps = np.abs((whole - combination) @ rows.matrix)
        if (unknown := gaps > 1e-4 * spread + 1e-10 * (abs(encoding.shifts[k]) or 1)).any():
            warn(
                f"{encoding.stored[k].name} was dropped from the fit, but is not redundant in "
                f"{unknown.sum():,} of these rows. Their predictions take its effect to be zero."
            )


def mean_response(record: Record, rows: Rows) -> Array:
    return record.family.response_moments(*linear_predictor(record, rows))[0]


def fitted(record: Record) -> pd.Series:
    rows = training_rows(record)
    return pd.Series(rows.spread(mean_response(record, rows)), rows.index, name="fitted")


def observed(record: Record, rows: Rows) -> tuple[Family, Scalar]:
    """The responses of the fit's rows, and the weights of their log likelihoods."""
    if likelihood := record.training and record.training.likelihood:
        return likelihood.family, likelihood.weights
    return record.family(response(record, rows), rows.weight), 1.0


def residuals(record: Record, scaled: bool) -> pd.Series:
    rows = training_rows(record)
    mean = mean_response(record, rows)
    variance = record.family(mean, rows.weight).variance(mean, _theta(record)) if scaled else 1.0
    values = (response(record, rows) - mean) / np.sqrt(np.maximum(variance, 1e-300))
    return pd.Series(rows.spread(values), rows.index, name="residual")


def normal_residuals(record: Record) -> tuple[Array, Array]:
    """Each row's linear predictor, and a residual that is standard normal if the model is right."""
    mean, variance = linear_predictor(record, rows := training_rows(record))
    return mean, observed(record, rows)[0].normal_residuals(mean, variance, _theta(record))


def leave_one_out(record: Record) -> pd.Series:
    """Leave each row out given the variances, and then reweight their draws to leave it out.

    Sites suit only the fixed point, so in a family that has them the variances stay there.
    """
    rows = training_rows(record)
    (family, weights), inverse = observed(record, rows), np.full(len(rows.weight), -np.inf)
    varying = record if record.family.conjugate else replace(record, draws=None)
    roots = posterior.mixture(varying, max(_LOO_WORK // len(inverse), 16)).roots
    for k, given in enumerate(GaussianMixture(record.model, record.groups, roots).each()):
        progress.report(f"leaving rows out: draw {k + 1} of {roots.shape[-1]}")
        theta = (roots[0, 0, k] * record.column_map[-1, -1]) ** 2
        mean, variance = linear_predictor(record, rows, given)
        inverse = np.logaddexp(inverse, -family.left_out(mean, variance, theta, weights))
    return pd.Series(rows.spread(np.log(roots.shape[-1]) - inverse), rows.index, name="loo")
