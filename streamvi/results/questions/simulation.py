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
from streamvi.inference.variance import first_entry
from streamvi.results import posterior, prediction
from streamvi.results.questions import grids
from streamvi.results.questions.estimates import Predictions, with_numbered_groups
from streamvi.results.record import Record


def _rows(record: Record, data: Data, weights: Weights, groups: str) -> Rows:
    encoding, levels = record.encoding, range(len(record.levels))
    if data is None:
        if weights is not None:
            raise InputError("weights are those of new observations: give data too.")
        rows = prediction.training_rows(record)
    else:
        weights = prediction.new_weights(record, weights)
        table, name = read_weighted(
            data, encoding.needs(levels, True).columns, weights, encoding.spelt()
        )
        rows = encoding.rows(table, levels, True, name)
        prediction.check_new(record, rows)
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


def thetas(record: Record, draws: Joint) -> Float[np.ndarray, " draws"]:
    """The family's own parameter, such as 1/σ², in the data's units."""
    return record.column_map[-1, -1] ** 2 / np.asarray(first_entry(draws.variances))


def responses(
    record: Record,
    rows: Rows,
    eta: Float[np.ndarray, "rows draws"],
    theta: np.ndarray,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws rows"]:
    family = record.family(rows.weight, rows.weight)
    return np.array([family.draw(rng, *pair) for pair in zip(eta.T, theta, strict=True)], float)


def simulate(
    record: Record, data: Data, n: int, seed: int, groups: str, weights: Weights
) -> Float[np.ndarray, "draws rows"]:
    choose("groups", groups, "given", "new")
    rows, rng, found = _rows(record, data, weights, groups), np.random.default_rng([seed, 1]), []
    if not len(rows.weight):
        return np.full((n, len(rows.index)), np.nan)
    predictions, mixture = Predictions(record, rows, groups), posterior.usual_mixture(record)
    # Only one of each opposite pair is used, so that the draws are independent.
    pairs = len(mixture.means) * -(-n // len(mixture.means))
    wanted = rng.permutation(pairs) < n
    for draws in joint.draws(mixture, 2 * pairs, seed, bool(predictions.Z)):
        chosen, wanted = np.split(wanted, [draws.beta.shape[1] // 2])
        if (index := 2 * np.flatnonzero(chosen)).size:
            draws = jax.tree.map(lambda a, index=index: a[..., index], draws)
            eta = predictions.link(slice(None), draws, predictions.with_new_groups(draws, rng))
            found.append(responses(record, rows, eta, thetas(record, draws), rng))
    return np.asarray(rows.spread(rng.permutation(np.vstack(found)).T)).T
