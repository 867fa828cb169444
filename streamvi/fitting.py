"""Fit a formula to a table: the layers, joined."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from streamvi import progress as display
from streamvi.errors import ConvergenceWarning, FitWarning, InputError, choose
from streamvi.inference import loop, solution
from streamvi.inference.compiled import run
from streamvi.inference.intervals import calibrated, exact
from streamvi.inference.priors import Prior
from streamvi.inference.solution import Solution
from streamvi.inference.sweep import Model
from streamvi.inference.task import Task, on_host
from streamvi.nested.reduction import reduce_rows
from streamvi.results import remarks
from streamvi.results.fit import Fit, Level
from streamvi.results.meanfield import MeanFieldFit
from streamvi.results.weighted import WeightedFit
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
    draws: int | None = None,
    warmup: int = 500,
    keep_effects: bool = False,
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian mixed model with nested groups, in float64.

    Args:
        formula: as in lme4, for example `"math ~ year + (1 + year | schoolid/childid)"`.
        data: a pandas, Polars or Arrow table, a dict of columns, or the path (or `File`) of a CSV,
            Parquet or .xlsx file. Rows that lack a value which the model uses are dropped.
        family: the distribution of the response: "gaussian".
        weights: precision weights, as a column's name or one value a row. A zero drops the row.
        prior: in the data's own units. Parts left out take defaults that do not depend on units.
        method: "mfvb" (mean field variational Bayes), "vmp" (variational message passing, which
            reaches the same fit by plain sweeps) or "gibbs" (sampling from the exact posterior).
        intervals: "calibrated" (the default: mean field mended by linear response, at almost no
            cost), "exact" (importance sampling, with a pass over the groups for each draw) or
            "mean-field" (the paper's, too narrow for variances). Gibbs's come from its draws.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6.
        max_iter: the most sweeps. The default is 200, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.
        seed: of all draws. The same seed gives the same result.
        draws: of the variances: 4,096 for calibrated intervals, 16,384 for exact ones, and 1,000
            in each chain of Gibbs.
        chains, warmup: the Gibbs sampler's chains, and the draws that each first discards.
        keep_effects: whether it keeps the draws of the groups' effects, or only their moments.
        progress: whether to show long work on standard error. The default is to on a terminal.

    Raises:
        InputError: if the formula, data, prior or options cannot be used.

    Warns:
        ConvergenceWarning: if the fit did not converge.
        FitWarning: if columns were dropped, variances cannot be told apart, or importance
            sampling was poor.
    """
    choose("family", family, "gaussian")
    choose("method", method, "mfvb", "vmp", "gibbs")
    if method == "gibbs":
        from streamvi.inference.gibbs import Plan

        if intervals is not None:
            raise InputError("The intervals of method='gibbs' come from its draws. Leave them out.")
        plan = Plan.checked(chains, 1000 if draws is None else draws, warmup, keep_effects)
    else:
        intervals = "calibrated" if intervals is None else intervals
        choose("intervals", intervals, "calibrated", "exact", "mean-field")
        draws = None if draws is None else loop.whole_number(draws, "draws", least=100)
    tol, max_iter = loop.limits(tol, max_iter, accelerate and method == "mfvb", np.float64)
    seed = loop.whole_number(seed, "seed", 0, 2**63 - 1)
    with display.shown(progress), jax.enable_x64(True):
        design = build_design(formula, data, weights)
        task, facts = _prepare(formula, method, design, prior)
        display.report("compiling and " + ("sampling" if method == "gibbs" else "fitting"))
        if method == "gibbs":
            result = _sampled(facts, design, solution.by_gibbs(task, seed, plan))
        else:
            if method == "vmp":
                solved = solution.by_vmp(task, float(tol), max_iter)
            else:
                solved = solution.by_mfvb(task, float(tol), max_iter, bool(accelerate))
            result = _variational(facts, design, solved, intervals, seed, draws)
    for caution in result.warnings:
        warnings.warn(caution, FitWarning, stacklevel=2)
    if complaint := result._complaint():
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
        return replace(result, warnings=(complaint, *result.warnings), notes=design.notes)
    return result


def _prepare(formula: str, method: str, design: Design, prior: Any) -> tuple[Task, dict[str, Any]]:
    """Reduce the rows. Also returns the fields of a `Fit` that do not depend on the solution."""
    display.report(f"reducing {design.n_rows:,} rows")
    groups = design.nesting.groups
    reduced = on_host(
        run(reduce_rows, design.n_rows, design.matrix, groups._layout, q=design.n_random)
    )
    problem = pose(design, reduced.pooled, prior)
    model = Model(reduced, groups._layout.tree, problem.beta_rows, problem.blocks)
    task = Task(model, problem.mix, groups)
    levels = _levels(design, problem)
    cautions = (*_dropped_columns(design, problem), *remarks.confounded(levels, design.n_rows))
    return task, {
        "formula": formula,
        "method": method,
        "n_rows": design.n_rows,
        "dropped_rows": design.dropped,
        "warnings": cautions,
        "notes": design.notes,
        "_fixed": [column.name for column in problem.fixed.columns],
        "_levels": levels,
        "_units": problem.units,
        "_task": task,
        "_recipe": design.recipe,
        "_training": design.training,
    }


def _sampled(facts: dict[str, Any], design: Design, chains: Any) -> Fit:
    from streamvi.results.sampled import SampledFit

    _refuse_degenerate(design, chains.draws.noise.mean(), 0.0)
    return SampledFit(**facts, _solution=chains)


def _variational(
    facts: dict[str, Any], design: Design, solved: Solution, kind: Any, seed: int, draws: int | None
) -> Fit:
    noise = solved.population.noise
    _refuse_degenerate(design, noise.scale / noise.xi, solved.population.elbo)
    weak = remarks.weak_variances(facts["_levels"], solved.shrinkage())
    facts = facts | {"_solution": solved, "notes": (*design.notes, *weak)}
    # A correction to the fixed point means nothing anywhere else.
    if kind == "mean-field" or not solved.population.converged:
        return MeanFieldFit(**facts)
    mixture = (exact if kind == "exact" else calibrated)(solved, facts["_units"].beta, seed, draws)
    facts["warnings"] += tuple(remarks.doubtful_intervals(mixture))
    return WeightedFit(**facts, _mixture=mixture)


def _refuse_degenerate(design: Design, variance: float, elbo: float) -> None:
    if variance < 1e-24:
        raise InputError(
            f"The fixed and random effects fit {design.response} exactly, leaving no noise."
        )
    if not np.isfinite(variance + elbo):
        raise InputError(loop.complaint(loop.Status.NOT_FINITE, 0, np.inf))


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
