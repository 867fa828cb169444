"""Predictions, fitted values and leave-one-out densities, all at a cost linear in rows."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi import progress
from streamvi.errors import FitWarning, InputError, choose
from streamvi.inference.moments import Moments
from streamvi.results import marginals
from streamvi.tables.recipe import Rows

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_LOO_WORK = 2**24  # rows times draws, beyond which there are fewer draws


def training_rows(fit: "Fit") -> Rows:
    if fit._training is None:
        raise InputError(
            "This fit was streamed, updated or saved without its rows. Give a table to predict "
            "instead, or fit with stream=False."
        )
    return fit._training.rows(fit._task.groups)


def response(fit: "Fit", rows: Rows) -> np.ndarray:
    return rows.matrix[-1] + fit._recipe.shifts[-1] + rows.offset


def moments(
    fit: "Fit", rows: Rows, given: Moments, noisy: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each row's mean response, or if `noisy` of an observation."""
    mix = fit._task.mix
    mean, variance = given.linear_predictor(rows.matrix, mix, rows.codes)
    variance += noisy * given.variances[0, 0] / rows.weight
    # The standardised response is mix[0, -1] plus mix[-1, -1] times the shifted one.
    mean = (mean - mix[0, -1]) / mix[-1, -1] + fit._recipe.shifts[-1] + rows.offset
    return mean, variance / mix[-1, -1] ** 2


def predict(
    fit: "Fit", data: Any, kind: str, groups: str, through: str | None, weights: Any, level: float
) -> pd.DataFrame:
    choose("kind", kind, "mean", "observation")
    choose("groups", groups, "given", "new", "none")
    at, noisy, recipe = marginals.probabilities(level), kind == "observation", fit._recipe
    depth = len(recipe.labels) if through is None else fit._find(through) + 1
    depth *= groups != "none"
    if weights is not None and (data is None or not noisy):
        raise InputError("weights are those of new observations: give data and kind='observation'.")
    if data is None:
        rows = training_rows(fit)
        codes = [code if groups == "given" else np.full_like(code, -1) for code in rows.codes]
        rows = replace(rows, codes=codes[:depth])
    else:
        if noisy and weights is None and recipe.weights is True:
            raise InputError("The fit has weights, so new observations need theirs: give weights.")
        weights = (recipe.weights or None) if noisy and weights is None else weights
        rows = recipe.rows(data, depth, groups == "given", weights)
        _warn_unless_estimable(fit, rows)
    table = rows.spread(marginals.normal(*moments(fit, rows, fit._moments, noisy), at))
    return pd.DataFrame(table, index=rows.index, columns=marginals.COLUMNS)


def _warn_unless_estimable(fit: "Fit", rows: Rows) -> None:
    """A dropped column was a combination of the others. Where it is not, its effect is unknown."""
    recipe, pooled, p = fit._recipe, np.asarray(fit._task.model.data.pooled), len(fit._fixed)
    dropped = [k for k in recipe.parts[0] if recipe.stored[k].name not in fit._fixed]
    fixed = fit._task.mix[:, -p - 1 : -1]
    for k in dropped:
        whole = np.eye(len(fixed))[k] + np.eye(len(fixed))[0] * recipe.shifts[k]
        combination = fixed @ np.linalg.lstsq(pooled @ fixed, pooled @ whole)[0]
        spread = np.linalg.norm(pooled[1:, k]) / abs(pooled[0, 0])
        gaps = np.abs((whole - combination) @ rows.matrix)
        if (unknown := gaps > 1e-4 * spread + 1e-10 * (abs(recipe.shifts[k]) or 1)).any():
            warnings.warn(
                f"{recipe.stored[k].name} was dropped from the fit, but is not redundant in "
                f"{unknown.sum():,} of these rows. Their predictions take its effect to be zero.",
                FitWarning,
                stacklevel=4,
            )


def residuals(fit: "Fit", scaled: bool, leverage: bool = False) -> pd.Series:
    """With `leverage`, the scale allows for how far the fit follows each row."""
    rows = training_rows(fit)
    mean, variance = moments(fit, rows, fit._moments)
    noise = fit._moments.variances[0, 0] / fit._task.mix[-1, -1] ** 2 / rows.weight
    scale = np.sqrt(np.maximum(noise - leverage * variance, 1e-3 * noise)) if scaled else 1
    return pd.Series(rows.spread((response(fit, rows) - mean) / scale), rows.index, name="residual")


def leave_one_out(fit: "Fit") -> pd.Series:
    """Given the variances, leaving a row out is exact. They are then reweighted to leave it out."""
    rows = training_rows(fit)
    y, inverse = response(fit, rows), np.full(len(rows.weight), -np.inf)
    roots, _ = fit._components(max(_LOO_WORK // len(y), 16))
    for k, root in enumerate(np.moveaxis(roots, -1, 0)):
        progress.report(f"leaving rows out: draw {k + 1} of {roots.shape[-1]}")
        mean, variance = moments(fit, rows, Moments(fit._task.gaussian(root), 0 * root))
        noise = (root[0, 0] * fit._task.mix[-1, -1]) ** -2 / rows.weight
        left = np.maximum(1 - variance / noise, 1e-14)
        surprise = np.log(2 * np.pi * noise / left) + (y - mean) ** 2 / (noise * left)
        inverse = np.logaddexp(inverse, surprise / 2)
    return pd.Series(rows.spread(np.log(roots.shape[-1]) - inverse), rows.index, name="loo")
