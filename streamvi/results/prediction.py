"""Predictions of the mean response, of new responses, and of each category's probability."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from streamvi.data.encoding import Rows
from streamvi.data.formula import is_pair
from streamvi.data.levels import find_level
from streamvi.data.sources import Data, Weights
from streamvi.errors import InputError, choose, warn
from streamvi.likelihoods.parameters import Theta
from streamvi.likelihoods.quadrature import NODES, WEIGHTS
from streamvi.results import marginals, parameters
from streamvi.results.predictor import beyond_normal, linear_predictor, training_rows
from streamvi.results.record import Record
from streamvi.runtime import Array

_WORK, _CHUNK = 2**22, 2**17  # rows times draws: for as many rows as the fit has, and at once


def describe(
    record: Record, rows: Rows, at: np.ndarray, noisy: bool = False, link: bool = False
) -> np.ndarray:
    """The columns of a summary, for each row's mean response or if `noisy` a new one."""
    family, theta = record.family, parameters.usual_theta(record)
    if family.conjugate and record.model.blocks.further and (noisy or rows.series):
        from streamvi.results import series  # SciPy's sparse matrices are slow to import

        mean, variance, noise = series.predictive(record, rows)
        return marginals.normal(mean, variance + noisy * noise, at)
    mean, variance = linear_predictor(record, rows, shown=link)
    if noisy:
        new = family(mean, rows.weight)
        centre, spread, noise = new.predictive(mean, variance, theta)
        quantiles = (new.quantile(mean, variance, theta, probability) for probability in at)
        return np.column_stack([centre, np.sqrt(spread + noise), *quantiles])
    if family.further and not (link or family.has_units()):
        return _by_draws(record, rows, mean, variance, at, lambda *a: [family.mean(*a)])[:, 0]
    table = marginals.normal(mean, variance, at)
    if record.draws and not record.model.noisy:
        table = beyond_normal(record, rows, table, at, link)
    if not link:
        centre, spread = family.response_moments(mean, variance, theta)
        table[:, 0] = centre
        table[:, 1] = np.sqrt(spread)
        table[:, 2:] = family.mean(table[:, 2:], theta)
    return table


def _by_draws(
    record: Record,
    rows: Rows,
    mean: Array,
    variance: Array,
    at: np.ndarray,
    function: Callable[[Array, Theta], list[Array]],
) -> np.ndarray:
    """Summarise functions of η and θ, in the shape (rows, functions, columns).

    η moves with θ as the mean of β does, and is otherwise normal. The more rows a fit has, the
    surer θ is, and the fewer draws it takes.
    """
    n = int(np.clip(_WORK // record.counts.n_rows, 2**8, 2**12))
    theta, shifts = parameters.representatives(record, n)
    usual = parameters.usual_theta(record)
    # The draws of θ come in order, and the golden ratio spreads those of the noise across them.
    ranks = (np.arange(n) * (5**0.5 - 1) / 2 % 1).argsort().argsort()
    noise, parts = special.ndtri((ranks + 0.5) / n), []
    moves = record.column_map[:, -len(shifts) - 1 : -1] @ shifts
    for start in range(0, max(len(mean), 1), _CHUNK // n):
        part = slice(start, start + _CHUNK // n)
        centre = mean[part, None]
        sd = np.sqrt(variance[part, None])
        moved = rows.matrix[:, part].T @ moves
        share = (moved.std(1, keepdims=True) / sd.clip(1e-300)).clip(1e-300)
        eta = centre + moved / share.clip(1) + sd * np.sqrt(1 - share.clip(max=1) ** 2) * noise
        values = np.sort(function(eta, theta))
        means = np.array(function(centre + sd * NODES, usual)) @ WEIGHTS
        places = (at * n - 0.5).clip(0, n - 1.000001)
        low, high = values[..., places.astype(int)], values[..., places.astype(int) + 1]
        quantiles = low + places % 1 * (high - low)
        parts.append(np.dstack([means, values.std(-1), quantiles]).swapaxes(0, 1))
    return np.concatenate(parts)


def _probabilities(record: Record, rows: Rows, at: np.ndarray) -> pd.DataFrame:
    labels, moments = pd.Index(record.encoding.categories), linear_predictor(record, rows)
    table = rows.spread(_by_draws(record, rows, *moments, at, record.family.probabilities))
    outer = rows.index.repeat(len(labels))
    inner = pd.Categorical.from_codes(np.arange(len(outer)) % len(labels), labels, ordered=True)
    parts = [*map(outer.get_level_values, range(outer.nlevels)), inner]
    index = pd.MultiIndex.from_arrays(parts, names=[*outer.names, "category"])
    return pd.DataFrame(table.reshape(len(index), 2 + len(at)), index, marginals.COLUMNS)


def new_weights(record: Record, given: Weights) -> Weights:
    """The weights of new observations, or their numbers of trials."""
    encoding = record.encoding
    if not (record.family.conjugate or record.family.has_trials):
        if given is not None:
            raise InputError(
                f"New responses have no weights in the family {record.family.name!r}. Any "
                "exposure goes in an offset."
            )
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
    choose("kind", kind, "mean", "observation", "probability")
    choose("scale", scale, "response", "link")
    if kind == "probability" and not record.family.categories:
        raise InputError(
            f"kind='probability' is for the ordinal family, not {record.family.name!r}."
        )
    if not record.family.has_units() and kind != "mean" and scale == "link":
        what = "An observation" if kind == "observation" else "A probability"
        raise InputError(f"{what} has no link scale. Leave out one of kind and scale.")
    choose("groups", groups, "given", "new", "none")
    at, noisy, encoding = marginals.probabilities(level), kind == "observation", record.encoding
    levels = list(range(len(encoding.labels)))
    if through is not None:
        levels = encoding.through(find_level(record.levels, through))
    levels = encoding.population if groups == "none" else levels
    forecast = bool(encoding.formula.ar) and groups == "given" and through is None
    if weights is not None and (data is None or not (noisy or forecast)):
        raise InputError("weights are those of new observations: give data and kind='observation'.")
    if data is None:
        rows = training_rows(record)
        codes = [code if k in levels else None for k, code in enumerate(rows.codes)]
        new = encoding.unlabelled(levels, len(rows.weight))
        rows = replace(rows, codes=new if groups == "new" else codes)
    else:
        weights = new_weights(record, weights) if noisy or forecast else None
        rows = encoding.rows(data, levels, groups == "given", weights, noisy or forecast)
        check_new(record, rows)
        if record.whole_sizes and groups == "given" and (np.asarray(rows.codes[0]) < 0).any():
            warn(
                "Some of these groups are not this process's. They are predicted as new, although "
                "another process may hold their effects."
            )
    if kind == "probability":
        return _probabilities(record, rows, at)
    rows = rows if forecast and data is not None else replace(rows, series=None)
    table = rows.spread(describe(record, rows, at, noisy, scale == "link"))
    return pd.DataFrame(table, index=rows.index, columns=marginals.COLUMNS)


def check_new(record: Record, rows: Rows) -> None:
    if record.family.has_trials:
        record.family.check(rows.weight, "The number of trials", rows.where)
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
    theta = parameters.usual_theta(record)
    return record.family.response_moments(*linear_predictor(record, rows), theta)[0]
