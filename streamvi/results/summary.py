"""Tables of means, standard deviations and intervals: of parameters, groups and contrasts."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from streamvi.data.design import Design
from streamvi.data.levels import Level, find_level, group_sizes
from streamvi.errors import InputError, suggestion
from streamvi.inference.gibbs import Chains
from streamvi.inference.posterior import FixedPoint, Posterior, own_variances
from streamvi.linalg.columns import by_level
from streamvi.results import marginals, parameters, posterior
from streamvi.results.record import Record, remembered
from streamvi.runtime import Array

FIXED, GROUPS, SMOOTHS, THRESHOLDS = "Fixed effects", "Groups", "Smooths", "Thresholds"


def parameter_names(record: Design) -> list[str]:
    """Those of β, and then those of `variance_parameters`."""
    variances = (name for level in record.levels for name in level.parameter_names())
    return [*record.fixed, *variances, *parameters.headings(record)]


def fixed_names(record: Design) -> list[str]:
    """The fixed effects that results show. An ordinal model's intercept is in its thresholds."""
    return record.fixed[record.family.categories is not None :]


def headings(record: Design) -> dict[str, str]:
    """The names of the rows of the summary, each with its heading in a report."""
    found = dict.fromkeys(fixed_names(record), FIXED)
    for level in record.levels:
        found |= dict.fromkeys(level.parameter_names(), GROUPS if level.labels else SMOOTHS)
    thresholds = dict.fromkeys(parameters.threshold_names(record), THRESHOLDS)
    return found | (thresholds or parameters.headings(record))


def variance_parameters(
    record: Design, levels: Sequence[Array], own: Sequence[Array]
) -> list[Array]:
    """The parameters after the fixed effects, for draws of each Σ and of the likelihood's `own`."""
    pairs = zip(record.levels, levels, strict=True)
    columns = [column for level, draws in pairs for column in level.parameters(np.asarray(draws))]
    return [*columns, *parameters.values(record, own)]


def of_matrices(record: Design, whole: Float[Array, "*draws size size"]) -> list[Array]:
    """The same, for draws of the matrix of all the variances."""
    blocks = record.model.blocks
    levels = [whole[..., rows, rows] for rows in blocks.levels[1:]]
    return variance_parameters(record, levels, [whole[..., k, k] for k in range(blocks.first)])


def summary(record: Record, level: float) -> pd.DataFrame:
    return table(record, marginals.probabilities(level))


def table(record: Record, at: np.ndarray) -> pd.DataFrame:
    rows = np.vstack([contrast_rows(record, None, at), variance_rows(record, at)])
    if record.family.categories:
        rows = np.vstack([rows[1 : len(rows) - record.model.blocks.first], _thresholds(record, at)])
    return pd.DataFrame(rows, index=list(headings(record)), columns=marginals.COLUMNS)


def _thresholds(record: Record, at: np.ndarray) -> np.ndarray:
    """Each is the family's own, whose mean is zero, less the intercept."""
    variances, weights = parameters.draws(record)
    if record.draws:
        mean, variance = record.draws.beta[:, 0]
    else:
        mean, variance = contrast_rows(record, None, at)[0, :2] ** [1, 2]
    cuts = record.family.thresholds(parameters.thetas(record, variances))
    means = np.array([cut - mean + 0 * weights for cut in cuts])
    if not np.any(variance):
        return marginals.weighted(means, weights, at)
    return marginals.mixture(means, variance + 0 * means, weights, at)


def sampled_parameters(record: Record) -> Float[np.ndarray, "chains draws parameters"]:
    """The Gibbs sampler's draws of the rows of `summary`."""
    draws = cast(Chains, posterior.in_data_units(record)).draws
    variances = variance_parameters(record, draws.covariances, own_variances(draws))
    return np.stack([*draws.beta.transpose(2, 0, 1), *variances], axis=-1)


def contrast_rows(record: Record, matrix: np.ndarray | None, at: np.ndarray) -> np.ndarray:
    """The summaries of `matrix @ β`, or with None of β itself."""
    point, draws, units = record.solution, record.draws, record.units
    weights = np.eye(len(record.fixed)) if matrix is None else matrix
    if not isinstance(point, FixedPoint):
        return marginals.sampled(sampled_parameters(record)[..., : len(weights.T)] @ weights.T, at)
    if not draws:
        beta = weights @ units.fixed_point(point, record.model.blocks).beta
        return marginals.normal(beta[:, -1], (beta[:, :-1] ** 2).sum(1), at)
    means, variances = draws.beta
    if matrix is not None:
        means, variances = draws.contrasts(matrix, units.beta)
    shift = (weights @ units.beta_shift)[:, None]
    if draws.of_beta:
        return marginals.weighted(means + shift, draws.weights, at).reshape(-1, 2 + len(at))
    return marginals.mixture(means + shift, variances, draws.weights, at)


def variance_rows(record: Record, at: np.ndarray) -> np.ndarray:
    """The summaries of the parameters that follow the fixed effects."""
    blocks, point = record.model.blocks, record.solution
    if not len(blocks.df):
        return np.zeros((0, 2 + len(at)))
    if not isinstance(point, FixedPoint):
        return marginals.sampled(sampled_parameters(record)[..., len(record.fixed) :], at)
    if record.draws:
        whole = record.draws.covariances(np.asarray(record.units.of_variances(blocks))).T
        return marginals.weighted(np.array(of_matrices(record, whole)), record.draws.weights, at)
    scale, rows = np.asarray(record.units.fixed_point(point, blocks).scale), []
    for span in itertools.chain(*blocks.spans()[1:]):
        # The marginal of k rows and columns has dof + k - 1 degrees of freedom.
        dof = float((blocks.xi - 2 * blocks.q + 2)[span.start])
        members = range(span.start, span.stop)
        rows += [marginals.standard_deviation(dof, scale[k, k], at) for k in members]
        pairs = (np.ix_(pair, pair) for pair in itertools.combinations(members, 2))
        rows += [marginals.correlation(dof + 1, scale[pair], at) for pair in pairs]
    if blocks.further:
        variances, weights = parameters.draws(record)
        values = parameters.values(record, parameters.own(record, variances))
        rows += list(marginals.weighted(np.array(values), weights, at))
    elif own := record.family.dispersion:
        describe = marginals.precision if own.power < 0 else marginals.standard_deviation
        rows.append(describe(float(blocks.xi[0]), scale[0, 0], at))
    return np.array(rows)


@remembered
def _effect_moments(record: Record) -> list[np.ndarray]:
    return posterior.usual_mixture(record).marginals(record.units.levels)


def _mixed(record: Record, index: int, moments: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Summarise a level's means and variances under each Gaussian, with any skewness."""
    n, third = moments.shape[-1], record.draws.about.third if record.draws else None
    means, variances = moments.swapaxes(0, 1).reshape(2, -1, n)
    table = marginals.mixture(means, variances, np.full(n, 1 / n), at)
    if third is None or index != record.groups.depth - 1:
        return table
    T = record.units.levels[index]
    thirds = np.einsum("ia,ib,ic,gabc->gi", T, T, T, third, optimize=True)
    return marginals.skewed(table, thirds.ravel())


def effect_rows(record: Record, index: int, at: np.ndarray) -> np.ndarray:
    """The summaries of one level's effects, group by group."""
    if record.draws:
        return _mixed(record, index, _effect_moments(record)[index], at)
    found = posterior.in_data_units(record)
    if not isinstance(found, Posterior) and found.draws.effects:
        return marginals.sampled(found.draws.effects[index], at)
    effects = found.effects[index]
    return marginals.normal(effects.mean.ravel(), np.einsum("gii->gi", effects.cov).ravel(), at)


def random_effects(record: Record, group: str | None, level: float) -> pd.DataFrame:
    at, index = marginals.probabilities(level), find_level(record.levels, group)
    return _by_group(record.levels[index], effect_rows(record, index, at))


def coefficients(record: Record, group: str | None, level: float) -> pd.DataFrame:
    """An effect that has no fixed one of its name stays as it is."""
    at, index = marginals.probabilities(level), find_level(record.levels, group)
    found, units = record.levels[index], record.units
    same = np.equal.outer(np.array(found.effects, object), np.array(record.fixed, object)) * 1.0
    same[:, : len(record.fixed) - len(fixed_names(record))] = 0
    mixture = posterior.usual_mixture(record)
    moments = mixture.with_beta(index, units.levels[index], same @ units.beta)
    moments[:, 0] += (same @ units.beta_shift)[:, None]
    return _by_group(found, _mixed(record, index, moments, at))


def _by_group(found: Level, rows: np.ndarray) -> pd.DataFrame:
    terms = found.effects
    table = {"term": pd.Index(terms)[np.tile(np.arange(len(terms)), found.size)]}
    table |= zip(marginals.COLUMNS, rows.T, strict=True)
    labels = {
        f"{name}_label" if name in table else name: label.repeat(len(terms))
        for name, label in found.labels.items()
    }
    return pd.DataFrame(labels | table)


def contrasts(record: Record, weights: Any, level: float) -> pd.DataFrame:
    at, table = marginals.probabilities(level), _contrast_table(weights, fixed_names(record))
    matrix = np.pad(table.to_numpy(), ((0, 0), (len(record.fixed) - table.shape[1], 0)))
    if not len(matrix) or not (np.isfinite(matrix).all() and matrix.any(1).all()):
        raise InputError("Each contrast needs finite weights that are not all zero.")
    return pd.DataFrame(contrast_rows(record, matrix, at), table.index, marginals.COLUMNS)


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


def level_variances(record: Record, covariances: Array) -> list[np.ndarray]:
    """For draws of the variances, what each level of groups adds to that of an average row."""
    blocks, count = record.model.blocks, len(group_sizes(record.levels))
    Z = by_level((record.pooled @ record.column_map).T, blocks.widths)[0]
    squares = blocks.pooled([z @ z.T / record.counts.n_rows for z in Z])[:count]
    pairs = zip(squares, blocks.levels[1:], strict=False)
    return [np.tensordot(square, covariances[rows, rows]) for square, rows in pairs]


def intraclass(record: Record, cumulative: bool, level: float) -> pd.DataFrame:
    if not (names := list(group_sizes(record.levels))):
        raise InputError("This model has no groups.")
    at = marginals.probabilities(level)
    covariances, weights = posterior.variance_draws(record)
    noise = record.family.latent_variance(parameters.thetas(record, covariances))
    if noise is None:
        name = record.family.name
        raise InputError(
            f"The {name} family has no one intraclass correlation: it varies with the mean."
        )
    shares = level_variances(record, covariances)
    held = (record.encoding.through(k) if cumulative else [k] for k in range(len(shares)))
    parts = [sum(shares[k] for k in levels if k < len(shares)) for levels in held]
    ratios = np.array(parts) / (noise / record.units.noise**2 + sum(shares))
    return pd.DataFrame(marginals.weighted(ratios, weights, at), names, marginals.COLUMNS)
