"""The linear predictor of the fit's rows or of new ones, at a cost linear in rows."""

import itertools

import numpy as np

from streamvi.data.encoding import Rows
from streamvi.errors import InputError
from streamvi.inference.conditional import RowMoments
from streamvi.linalg.columns import by_level
from streamvi.results import marginals, parameters, posterior
from streamvi.results.record import Record
from streamvi.runtime import Array

_CHUNK = 2**18  # numbers gathered at once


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
    record: Record, rows: Rows, given: RowMoments | None = None, shown: bool = False
) -> tuple[Array, Array]:
    """The mean and variance of each row's linear predictor, in the data's units.

    They are under the whole posterior, or under a `given` Gaussian, which leaves new groups out.
    As it is `shown`, it lacks any intercept that has gone into thresholds.
    """
    blocks, matrix = record.model.blocks, record.column_map
    populations = [] if given else blocks.by_effect(posterior.mean_variances(record))
    given, (mean, variance) = given or posterior.predictor(record), np.zeros((2, len(rows.weight)))
    hidden = parameters.in_thresholds(record) * shown
    step = max(_CHUNK // (max(blocks.widths, default=1) * matrix.shape[1]), 2**9)
    for part in (slice(start, start + step) for start in range(0, len(mean), step)):
        Z, X = by_level(matrix[:, :-1].T @ rows.matrix[:, part], blocks.widths)
        terms: dict[int, tuple[Array, Array | None]] = {
            0: (X - hidden[:, None] if hidden.any() else X, None)
        }
        for k, code in ((k, code[part]) for k, code in enumerate(rows.codes) if code is not None):
            terms[k + 1] = Z[k] * (code >= 0), code.clip(0)
            if populations and (new := code < 0).any():
                variance[part] += (populations[k] @ Z[k] * Z[k]).sum(0) * new
        mean[part], seen = given(terms)
        variance[part] += seen
    # The standardised response is matrix[0, -1] plus matrix[-1, -1] times the shifted one.
    shift = record.encoding.shifts[-1] if record.family.has_units() else 0
    mean = (mean - matrix[0, -1]) / matrix[-1, -1] + shift
    return mean + rows.offset, variance.clip(0) / matrix[-1, -1] ** 2


def _third_moments(record: Record, rows: Rows, third: Array | None) -> Array:
    """Those that the rows' linear predictors have from their innermost groups."""
    total, k = np.zeros(len(rows.weight)), record.groups.depth - 1
    if third is not None and (codes := rows.codes[k]) is not None:
        Z = by_level(record.column_map.T, record.model.blocks.widths)[0]
        z = Z[k] @ rows.matrix * (codes >= 0)
        for a, b, c in itertools.product(range(len(z)), repeat=3):
            total += third[codes, a, b, c] * z[a] * z[b] * z[c]
    return total / record.column_map[-1, -1] ** 3


def beyond_normal(
    record: Record, rows: Rows, table: np.ndarray, at: np.ndarray, shown: bool
) -> np.ndarray:
    """Give normal summaries the shape of a mixture over the variances, and the groups' skewness."""
    if gaussians := posterior.a_few_gaussians(record):
        means, variances = np.transpose(
            [linear_predictor(record, rows, q, shown) for q in gaussians], (1, 2, 0)
        )
        # What those leave out, such as the effects of new groups, is taken to be normal.
        lacking = table[:, 1] ** 2 - means.var(1) - variances.mean(1)
        variances = variances + lacking.clip(1e-300)[:, None]
        mixed = marginals.mixture(means, variances, np.full(len(gaussians), 1 / len(gaussians)), at)
        table[:, 2:] = table[:, :1] + (mixed[:, 2:] - mixed[:, :1]) * table[:, 1:2] / mixed[:, 1:2]
    third = record.draws.about.third if record.draws else None
    return marginals.skewed(table, _third_moments(record, rows, third))
