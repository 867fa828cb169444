"""Draws of new responses."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from streamvi.data.encoding import Rows
from streamvi.data.sources import Data, Weights, read_weighted
from streamvi.errors import InputError, choose
from streamvi.inference import joint
from streamvi.inference.joint import Joint
from streamvi.results import parameters, posterior, prediction, predictor, series
from streamvi.results.questions import grids
from streamvi.results.questions.estimates import Predictions, with_numbered_groups
from streamvi.results.record import Record


def _rows(record: Record, data: Data, weights: Weights, groups: str) -> Rows:
    encoding, levels = record.encoding, range(len(record.levels))
    if data is None:
        if weights is not None:
            raise InputError("weights are those of new observations: give data too.")
        rows = predictor.training_rows(record)
    else:
        weights = prediction.new_weights(record, weights)
        table, name = read_weighted(
            data, encoding.needs(levels, True, True).columns, weights, encoding.spelt()
        )
        rows = encoding.rows(table, levels, True, name, True)
        prediction.check_new(record, rows)
        if rows.series and (ar := encoding.formula.ar):
            rows.series.refuse_repeats(str(ar.time), rows.where)
        if len(rows.weight):
            usable = table if rows.kept is None else table.take(np.flatnonzero(rows.kept))
            rows = with_numbered_groups(record, rows, grids.observed(record, usable, True))
    if groups == "given":
        return rows
    pairs = zip(rows.codes, record.levels, strict=True)
    new = [
        -1 - np.unique(np.asarray(a), return_inverse=True)[1] if level.labels else a
        for a, level in pairs
    ]
    return replace(rows, codes=new)


def responses(
    record: Record,
    rows: Rows,
    eta: Float[np.ndarray, "rows draws"],
    draws: Joint,
    rng: np.random.Generator,
    after: series.Later | None = None,
    residuals: np.ndarray | None = None,
) -> Float[np.ndarray, "draws rows"]:
    """The last two arguments are those of `series.drawn`."""
    theta, found = parameters.thetas(record, draws.variances), []
    if rows.series:
        return (eta + series.drawn(record, rows, theta, rng, after, residuals)).T
    for mean, own in zip(eta.T, parameters.each(theta, eta.shape[1]), strict=True):
        weights = series.precisions(record, rows, own)
        found.append(record.family(weights, weights).draw(rng, mean, own))
    return np.array(found, float)


def simulate(
    record: Record, data: Data, n: int, seed: int, groups: str, weights: Weights
) -> Float[np.ndarray, "draws rows"]:
    choose("groups", groups, "given", "new")
    rows, rng, found = _rows(record, data, weights, groups), np.random.default_rng([seed, 1]), []
    if not len(rows.weight):
        return np.full((n, len(rows.index)), np.nan)
    predictions, mixture = Predictions(record, rows, groups), posterior.usual_mixture(record)
    after, left = series.later(record, rows) if groups == "given" else None, None
    ends = after and Predictions(record, after.last, groups)
    # Only one of each opposite pair is used, so that the draws are independent.
    pairs = len(mixture.means) * -(-n // len(mixture.means))
    wanted = rng.permutation(pairs) < n
    for draws in joint.draws(mixture, 2 * pairs, seed, bool(predictions.Z)):
        chosen, wanted = np.split(wanted, [draws.beta.shape[1] // 2])
        if (index := 2 * np.flatnonzero(chosen)).size:
            draws = jax.tree.map(lambda a, index=index: a[..., index], draws)
            eta = predictions.link(slice(None), draws, predictions.with_new_groups(draws, rng))
            if after and ends:
                last = ends.link(slice(None), draws, ends.with_new_groups(draws, rng))
                left = predictor.response(record, after.last)[:, None] - last
            found.append(responses(record, rows, eta, draws, rng, after, left))
    return np.asarray(rows.spread(rng.permutation(np.vstack(found)).T)).T
