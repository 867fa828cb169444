"""Fit a formula to a table: the layers, joined."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from streamvi.errors import ConvergenceWarning, FitWarning, InputError
from streamvi.inference import loop, solution
from streamvi.inference.compiled import run
from streamvi.inference.priors import Prior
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
    intervals: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    accelerate: bool = True,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    keep_effects: bool = False,
) -> Fit:
    """Fit a Bayesian mixed model with nested groups, in float64.

    Args:
        formula: as in lme4, for example `"math ~ year + (1 + year | schoolid/childid)"`.
        data: a pandas, Polars or Arrow table, a dict of columns, or the path of a CSV or Parquet
            file. Rows with a missing value in a column that the model uses are dropped.
        family: the distribution of the response: "gaussian".
        weights: precision weights, as a column's name or one value a row. A zero drops the row.
        prior: in the data's own units. Parts left out take defaults that do not depend on units.
        method: "mfvb" (mean field variational Bayes), "vmp" (variational message passing, which
            reaches the same fit by plain sweeps) or "gibbs" (sampling from the exact posterior).
        intervals: "mean-field", the default for variational fits. Gibbs's come from its draws.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6.
        max_iter: the most sweeps. The default is 200, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.
        seed: of the Gibbs sampler.
        chains, draws, warmup: its chains, and the draws that each keeps and first discards.
        keep_effects: whether it keeps the draws of the groups' effects, or only their moments.

    Raises:
        InputError: if the formula, data, prior or options cannot be used.

    Warns:
        ConvergenceWarning: if the fit did not converge.
        FitWarning: if columns were dropped, or variances cannot be told apart.
    """
    _choose("family", family, "gaussian")
    _choose("method", method, "mfvb", "vmp", "gibbs")
    if intervals is not None:
        _choose("intervals", intervals, "mean-field")
        if method == "gibbs":
            raise InputError("The intervals of method='gibbs' come from its draws. Leave them out.")
    tol, max_iter = loop.limits(tol, max_iter, accelerate and method == "mfvb", np.float64)
    seed = loop.whole_number(seed, "seed", 0, 2**63 - 1)
    design = build_design(formula, data, weights)
    groups = design.nesting.groups
    with jax.enable_x64(True):
        reduced = run(reduce_rows, design.n_rows, design.matrix, groups._layout, q=design.n_random)
        problem = pose(design, np.asarray(reduced.pooled), prior)
        model = Model(reduced, groups._layout.tree, problem.beta_rows, problem.blocks)
        task = model, problem.mix, groups
        if method == "gibbs":
            solved = solution.by_gibbs(*task, seed, chains, draws, warmup, keep_effects)
        elif method == "vmp":
            solved = solution.by_vmp(*task, float(tol), max_iter)
        else:
            solved = solution.by_mfvb(*task, float(tol), max_iter, bool(accelerate))
    return _result(formula, method, design, problem, solved)


def _result(formula: str, method: str, design: Design, problem: Problem, solved: Any) -> Fit:
    """Refuse a degenerate fit, and warn of a doubtful one."""
    kind = Fit
    if method == "gibbs":
        from streamvi.results.sampled import SampledFit

        kind, variance = SampledFit, solved.draws.noise.mean()
    else:
        variance = solved.population.noise.scale / solved.population.noise.xi
    if variance < 1e-24:
        raise InputError(
            f"The fixed and random effects fit {design.response} exactly, leaving no noise."
        )
    if not np.isfinite(variance) or (kind is Fit and not np.isfinite(solved.population.elbo)):
        raise InputError(loop.complaint(loop.Status.NOT_FINITE, 0, np.inf))

    levels, fixed = _levels(design, problem), [column.name for column in problem.fixed.columns]
    cautions = (*_dropped_columns(design, problem), *remarks.confounded(levels, design.n_rows))
    facts = formula, method, design.n_rows, design.dropped, cautions, design.notes
    result = kind(*facts, fixed, levels, solved, problem.units)
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=3)
    if complaint := result._complaint():
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
        return replace(result, warnings=(complaint, *cautions))
    weak = remarks.weak_variances(levels, solved.shrinkage()) if kind is Fit else ()
    return replace(result, notes=(*design.notes, *weak))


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
