"""Predictions, fitted values and leave-one-out densities, all at a cost linear in rows."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi import progress
from streamvi.errors import FitWarning, InputError, choose
from streamvi.inference.host.moments import Moments
from streamvi.results import counts, marginals
from streamvi.runtime import job
from streamvi.tables.formula import is_pair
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
    """The mean and variance of each row's linear predictor, plus any Gaussian noise if `noisy`."""
    mix = fit._task.mix
    mean, variance = given.linear_predictor(rows.matrix, mix, rows.codes)
    if fit._kind:
        return mean + rows.offset, variance
    variance += noisy * given.variances[0, 0] / rows.weight
    # The standardised response is mix[0, -1] plus mix[-1, -1] times the shifted one.
    mean = (mean - mix[0, -1]) / mix[-1, -1] + fit._recipe.shifts[-1] + rows.offset
    return mean, variance / mix[-1, -1] ** 2


def describe(
    fit: "Fit", rows: Rows, at: np.ndarray, noisy: bool = False, link: bool = False
) -> np.ndarray:
    """The columns of a summary, for each row's mean response or if `noisy` a new one."""
    mean, variance = moments(fit, rows, fit._moments, noisy)
    if link or not fit._kind:
        return marginals.normal(mean, variance, at)
    with np.errstate(over="ignore", invalid="ignore"):
        if not noisy:
            return counts.means(fit._kind, mean, variance, at)
        return counts.observations(
            fit._kind(0 * mean, rows.weight), mean, variance, _theta(fit), at
        )


def _theta(fit: "Fit") -> Any:
    return 1 / fit._moments.variances[0, 0] if fit._kind.has_theta else None


def _observed(fit: "Fit") -> Any:
    training: Any = fit._training
    return fit._kind(training.outcomes.y, training.outcomes.trials)


def _weights(fit: "Fit", given: Any) -> Any:
    """Those of new observations."""
    recipe = fit._recipe
    if fit._kind and not fit._kind.has_trials:
        if given is not None:
            raise InputError("New counts have no weights. Their exposure goes in an offset.")
        return None
    if given is None and is_pair(recipe.formula.response):
        raise InputError("New observations need their numbers of trials: give them as weights.")
    if given is None and recipe.weights is True:
        raise InputError("The fit has weights, so new observations need theirs: give weights.")
    return (recipe.weights or None) if given is None else given


def predict(
    fit: "Fit",
    data: Any,
    kind: str,
    scale: str,
    groups: str,
    through: str | None,
    weights: Any,
    level: float,
) -> pd.DataFrame:
    choose("kind", kind, "mean", "observation")
    choose("scale", scale, "response", "link")
    if fit._kind and (kind, scale) == ("observation", "link"):
        raise InputError("An observation has no link scale. Leave out one of kind and scale.")
    choose("groups", groups, "given", "new", "none")
    at, noisy, recipe = marginals.probabilities(level), kind == "observation", fit._recipe
    levels: Sequence[int] = (
        range(len(recipe.labels)) if through is None else recipe.through(fit._find(through))
    )
    levels = recipe.population if groups == "none" else levels
    if weights is not None and (data is None or not noisy):
        raise InputError("weights are those of new observations: give data and kind='observation'.")
    if data is None:
        rows = training_rows(fit)
        codes = [code if k in levels else None for k, code in enumerate(rows.codes)]
        rows = replace(
            rows, codes=recipe.unlabelled(levels, len(rows.weight)) if groups == "new" else codes
        )
    else:
        rows = recipe.rows(
            data, levels, groups == "given", _weights(fit, weights) if noisy else None
        )
        if fit._kind:
            where = rows.index if rows.kept is None else rows.index[rows.kept]
            fit._kind.check(rows.weight, "The number of trials", lambda k: f"row {where[k]}")
        _warn_unless_estimable(fit, rows)
    table = rows.spread(describe(fit, rows, at, noisy, scale == "link"))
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


def fitted(fit: "Fit", rows: Rows) -> np.ndarray:
    mean, variance = moments(fit, rows, fit._moments)
    return fit._kind.response_moments(mean, variance)[0] if fit._kind else mean


def residuals(fit: "Fit", scaled: bool) -> pd.Series:
    rows = training_rows(fit)
    mean, variance = fitted(fit, rows), 1.0
    if scaled and fit._kind:
        variance = fit._kind(mean, rows.weight).variance(mean, _theta(fit)) / rows.weight**2
    elif scaled:
        variance = _noise(fit, rows)
    values = (response(fit, rows) - mean) / np.sqrt(np.maximum(variance, 1e-300))
    return pd.Series(rows.spread(values), rows.index, name="residual")


def _noise(fit: "Fit", rows: Rows) -> Any:
    return fit._moments.variances[0, 0] / fit._task.mix[-1, -1] ** 2 / rows.weight


def normal_residuals(fit: "Fit") -> tuple[np.ndarray, np.ndarray]:
    """Each row's linear predictor, and a residual that is standard normal if the model is right."""
    rows = training_rows(fit)
    mean, variance = moments(fit, rows, fit._moments)
    if fit._kind:
        return mean, counts.quantile_residuals(_observed(fit), mean, _theta(fit))
    # The fit follows each row a little, and the rows of small groups a lot.
    noise = _noise(fit, rows)
    return mean, (response(fit, rows) - mean) / np.sqrt(np.maximum(noise - variance, 1e-3 * noise))


def leave_one_out(fit: "Fit") -> pd.Series:
    rows = training_rows(fit)
    with job():
        densities = _without_sites(fit, rows) if fit._kind else _without_rows(fit, rows)
    return pd.Series(rows.spread(densities), rows.index, name="loo")


def _without_sites(fit: "Fit", rows: Rows) -> np.ndarray:
    """The variances stay at their fixed point."""
    root, training = fit._solution.root, fit._training
    given = moments(fit, rows, next(Moments.given(fit._task, root[..., None])))
    theta = root[0, 0] ** 2 if fit._kind.has_theta else None
    return counts.left_out(_observed(fit), training.outcomes.weights, *given, theta)  # type: ignore[union-attr]


def _without_rows(fit: "Fit", rows: Rows) -> np.ndarray:
    """Given the variances, leaving a row out is exact. They are then reweighted to leave it out."""
    y, inverse = response(fit, rows), np.full(len(rows.weight), -np.inf)
    roots, _ = fit._components(max(_LOO_WORK // len(y), 16))
    for k, given in enumerate(Moments.given(fit._task, roots)):
        progress.report(f"leaving rows out: draw {k + 1} of {roots.shape[-1]}")
        mean, variance = moments(fit, rows, given)
        noise = (roots[0, 0, k] * fit._task.mix[-1, -1]) ** -2 / rows.weight
        left = np.maximum(1 - variance / noise, 1e-14)
        surprise = np.log(2 * np.pi * noise / left) + (y - mean) ** 2 / (noise * left)
        inverse = np.logaddexp(inverse, surprise / 2)
    return np.log(roots.shape[-1]) - inverse
