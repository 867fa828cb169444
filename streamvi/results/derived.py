"""Functions of the parameters: linear contrasts and intraclass correlations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.nested.rows import by_level
from streamvi.results import marginals
from streamvi.tables.formula import suggestion

if TYPE_CHECKING:
    from streamvi.results.fit import Fit


def contrasts(fit: "Fit", weights: Any, level: float) -> pd.DataFrame:
    at, table = marginals.probabilities(level), _contrast_table(weights, fit._fixed)
    matrix = table.to_numpy()
    if not len(matrix) or not (np.isfinite(matrix).all() and matrix.any(1).all()):
        raise InputError("Each contrast needs finite weights that are not all zero.")
    return pd.DataFrame(fit._contrast_rows(matrix, at), table.index, marginals.COLUMNS)


def _contrast_table(weights: Any, names: list[str]) -> pd.DataFrame:
    """One row a contrast, one column a fixed effect."""
    if isinstance(weights, pd.DataFrame | pd.Series):
        weights = dict(weights.T.items())
    try:
        if not isinstance(weights, Mapping):
            return pd.DataFrame(np.atleast_2d(np.asarray(weights, float)), columns=names)
        several = all(isinstance(value, Mapping | pd.Series) for value in weights.values())
        named = {k: dict(v) for k, v in (weights if several else {"contrast": weights}).items()}
        rows = [[float(row.get(name, 0)) for name in names] for row in named.values()]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A contrast is a dict from names to numbers, or {len(names)} numbers in the order "
            f"{', '.join(names)}."
        ) from error
    for name in (name for row in named.values() for name in row if name not in names):
        hint = suggestion(str(name), names) or f" They are: {', '.join(names)}."
        raise InputError(f"There is no fixed effect {name!r}.{hint}")
    return pd.DataFrame(rows, list(named), names, float)


def intraclass(fit: "Fit", cumulative: bool, level: float) -> pd.DataFrame:
    at, model = marginals.probabilities(level), fit._task.model
    covariances, weights = fit._variance_draws()
    noise = fit._kind.latent_variance if fit._kind else covariances[0, 0]
    if noise is None:
        raise InputError(
            f"The {fit.family} family has no one intraclass correlation: it varies with the mean."
        )
    if not fit.n_groups:
        raise InputError("This model has no groups.")
    Z = by_level((np.asarray(model.data.pooled) @ fit._task.mix).T, model.blocks.widths)[0]
    squares = model.blocks.pooled([z @ z.T / fit.n_rows for z in Z])[: len(fit.n_groups)]
    pairs = zip(squares, model.blocks.levels[1:], strict=False)
    shares = [np.tensordot(square, covariances[rows, rows]) for square, rows in pairs]
    held = (fit._recipe.through(k) if cumulative else [k] for k in range(len(shares)))
    parts = [sum(shares[k] for k in levels if k < len(shares)) for levels in held]
    ratios = np.array(parts) / (noise + sum(shares))
    return pd.DataFrame(
        marginals.weighted(ratios, weights, at), list(fit.n_groups), marginals.COLUMNS
    )
