"""Fit a formula to a table: the layers, joined."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from streamvi.errors import FitWarning, InputError
from streamvi.inference import loop
from streamvi.inference.compiled import run
from streamvi.inference.priors import Prior
from streamvi.inference.solution import solve
from streamvi.inference.sweep import Model
from streamvi.nested.reduction import reduce_rows
from streamvi.results import remarks
from streamvi.results.fit import Fit, Level
from streamvi.tables.design import Design, build_design
from streamvi.tables.problem import Problem, pose


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    weights: Any = None,
    prior: Prior | None = None,
    method: str = "mfvb",
    intervals: str = "mean-field",
    tol: float | None = None,
    max_iter: int | None = None,
    accelerate: bool = True,
) -> Fit:
    """Fit a Bayesian mixed model with nested groups, in float64.

    Args:
        formula: as in lme4, for example `"math ~ year + (1 + year | schoolid/childid)"`.
        data: a pandas, Polars or Arrow table, a dict of columns, or the path of a CSV or Parquet
            file. Rows with a missing value in a column that the model uses are dropped.
        family: the distribution of the response: "gaussian".
        weights: precision weights, as a column's name or one value a row. A zero drops the row.
        prior: in the data's own units. Parts left out take defaults that do not depend on units.
        method: "mfvb", mean field variational Bayes.
        intervals: "mean-field", the intervals of the variational posterior.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6.
        max_iter: the most sweeps. The default is 200, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.

    Raises:
        InputError: if the formula, data, prior or options cannot be used.

    Warns:
        ConvergenceWarning: if the fit did not converge.
        FitWarning: if columns were dropped, or variances cannot be told apart.
    """
    _choose("family", family, "gaussian")
    _choose("method", method, "mfvb")
    _choose("intervals", intervals, "mean-field")
    tol, max_iter = loop.limits(tol, max_iter, accelerate, np.float64)
    design = build_design(formula, data, weights)
    layout = design.nesting.groups._layout
    with jax.enable_x64(True):
        reduced = run(reduce_rows, design.n_rows, design.matrix, layout, q=design.n_random)
        problem = pose(design, np.asarray(reduced.pooled), prior)
        model = Model(reduced, layout.tree, problem.beta_rows, problem.blocks)
        solution = solve(
            model,
            problem.mix,
            problem.units,
            design.nesting.groups,
            float(tol),
            max_iter,
            bool(accelerate),
        )

    trace = solution.trace
    outcome = int(trace.status), int(trace.iterations), float(trace.distance)
    complaint = loop.complaint(*outcome)
    if trace.status == loop.Status.NOT_FINITE:
        raise InputError(complaint)
    if solution.estimate.noise < 1e-12:
        raise InputError(
            f"The fixed and random effects fit {design.response} exactly, leaving no noise."
        )
    levels = _levels(design, problem)
    cautions = [*_dropped_columns(design, problem), *remarks.confounded(levels, design.n_rows)]
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    loop.warn_unless_converged(*outcome)
    weak = () if complaint else remarks.weak_variances(levels, solution.shrinkage())
    return Fit(
        formula=formula,
        n_rows=design.n_rows,
        dropped_rows=design.dropped,
        warnings=(complaint, *cautions) if complaint else tuple(cautions),
        notes=(*design.notes, *weak),
        _fixed=[column.name for column in problem.fixed.columns],
        _levels=levels,
        _solution=solution,
    )


def _choose(option: str, value: Any, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def _levels(design: Design, problem: Problem) -> list[Level]:
    names = [[[c.name for c in basis.columns] for basis in level] for level in problem.random]
    nesting = design.nesting
    return list(map(Level, design.level_names, nesting.labels, names, nesting.groups.sizes))


def _dropped_columns(design: Design, problem: Problem) -> Iterator[str]:
    parts = {"fixed effects": problem.fixed.dropped}
    for name, level in zip(design.level_names, problem.random, strict=True):
        parts[f"random effects of {name!r}"] = [c for basis in level for c in basis.dropped]
    for part, names in parts.items():
        if names:
            yield (
                f"Dropped from the {part}, as empty, constant or a combination of other columns: "
                f"{', '.join(names)}."
            )
