"""Draws of a fit, for ArviZ."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from streamvi.data.encoding import Rows
from streamvi.data.levels import group_names
from streamvi.errors import InputError, import_extra
from streamvi.inference.joint import Joint
from streamvi.inference.posterior import Draws, as_blocks, own_variances
from streamvi.results import parameters, predictor, residuals, summary
from streamvi.results.posterior import joint_draws
from streamvi.results.questions import simulation
from streamvi.results.questions.estimates import Predictions
from streamvi.results.record import Record
from streamvi.runtime import Array


def to_arviz(
    record: Record, n: int, seed: int, with_effects: bool, likelihood: bool, predictive: bool
) -> Any:
    arviz = import_extra("arviz", "arviz")
    rows = predictor.training_rows(record) if likelihood or predictive else None
    standard = joint_draws(record, n, seed, with_effects or bool(rows))
    draws = record.units.draws(
        standard if with_effects else replace(standard, effects=()), record.model.blocks
    )
    own, fixed = own_variances(draws), summary.fixed_names(record)
    values = iter(summary.variance_parameters(record, draws.covariances, own))
    variables: dict[str, tuple[Array, dict[str, object]]] = {
        "beta": (draws.beta[..., len(record.fixed) - len(fixed) :], {"coefficient": fixed})
    }
    for level, effects in itertools.zip_longest(record.levels, draws.effects):
        name = level.name.replace("/", "_") if level.labels else "smooths"
        sds, correlations = dict[str, Array](), dict[str, Array]()
        for terms in level.variances:
            sds |= {term: next(values) for term in terms}
            correlations |= {f"{a},{b}": next(values) for a, b in itertools.combinations(terms, 2)}
        for kind, axis, found in (("sd", "term", sds), ("cor", "pair", correlations)):
            if found:
                stacked = np.stack(list(found.values()), -1)
                variables[f"{kind}_{name}"] = stacked, {f"{name}_{axis}": list(found)}
        names = {f"{name}_{'effect' if any(level.shared) else 'term'}": level.effects}
        if effects is not None and level.labels:
            taken = name in (
                "chain",
                "draw",
                "coefficient",
                "beta",
                "threshold",
                "thresholds",
                *parameters.headings(record),
            )
            variables[f"u_{name}"] = effects, {name + "_label" * taken: group_names(level)} | names
        elif effects is not None:
            variables[f"u_{name}"] = effects[..., 0, :], names
    if between := parameters.threshold_names(record):
        cuts = record.family.thresholds(tuple(1 / variance for variance in own))
        stacked = np.stack([cut - draws.beta[..., 0] for cut in cuts], -1)
        variables["thresholds"] = stacked, {"threshold": between}
    else:
        variables |= {
            name.replace("/", "_"): (next(values), {}) for name in parameters.headings(record)
        }

    groups: dict[str, dict[str, Array]] = {
        "posterior": {name: array for name, (array, _) in variables.items()}
    }
    if rows:
        name = record.encoding.response.replace("/", "_")
        name += "_observed" * (name in variables or name in ("row", "chain", "draw"))
        by_row = _of_rows(record, rows, standard, seed, likelihood, predictive)
        groups |= {group: {name: array} for group, array in by_row.items()}
        used = rows.index if rows.kept is None else rows.index[rows.kept]
        variables[name] = by_row["observed_data"], {"row": used.to_flat_index()}
    options = {
        "dims": {name: list(axes) for name, (_, axes) in variables.items()},
        "coords": {
            axis: _writable(a) for _, axes in variables.values() for axis, a in axes.items()
        },
    }
    old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups, **options) if old else arviz.from_dict(groups, **options)


def _writable(labels: object) -> object:
    """Labels of a type that netCDF lacks, such as zoned times, become text."""
    if not isinstance(labels, pd.Index) or labels.inferred_type == "string":
        return labels
    plain = isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O"
    return labels if plain else labels.map(str)


def _of_rows(
    record: Record, rows: Rows, draws: Draws, seed: int, likelihood: bool, predictive: bool
) -> dict[str, np.ndarray]:
    """ArviZ's groups that have a value for each row, from standardised draws."""
    if record.levels and not draws.effects:
        raise InputError("That needs the draws of the effects. Sample with keep_effects=True.")
    shape, rng = draws.beta.shape[:2], np.random.default_rng([seed, 1])
    beta, *effects = (np.moveaxis(np.concatenate(a), 0, -1) for a in (draws.beta, *draws.effects))
    variances = as_blocks(draws) if len(record.model.blocks.df) else np.zeros((0, 0, beta.shape[1]))
    joint = Joint(beta, effects, variances.swapaxes(0, 1))
    predictions = Predictions(record, rows, "given")
    eta = predictions.link(slice(None), joint, predictions.with_new_groups(joint, rng))
    found = {"observed_data": np.asarray(residuals.observed(record, rows))}
    if predictive:
        new = simulation.responses(record, rows, eta, joint, rng)
        found["posterior_predictive"] = new.reshape(*shape, -1)
    if record.family.whole and not np.any(np.mod(record.family.categories or 0, 1)):
        found = {name: values.astype(int) for name, values in found.items()}
    if likelihood:
        thetas, logs = parameters.each(parameters.thetas(record, joint.variances), len(eta.T)), []
        for mean, theta in zip(eta.T, thetas, strict=True):
            family, weights, matrix = residuals.independent(record, rows, theta)
            mean = mean if matrix is None else matrix @ mean
            logs.append(weights * (family.kernel_value(mean, theta) + family.constant(theta)))
        found["log_likelihood"] = np.reshape(logs, (*shape, -1))
    return found
