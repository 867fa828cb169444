"""Fit a formula to a table: the layers, joined."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamvi import progress as display
from streamvi.errors import ConvergenceWarning, FitWarning, InputError
from streamvi.inference import loop, solution
from streamvi.inference.compiled import run
from streamvi.inference.intervals import calibrated, exact
from streamvi.inference.priors import Prior
from streamvi.inference.solution import Solution
from streamvi.inference.sweep import Model
from streamvi.inference.task import Task
from streamvi.nested.crossed import Crossed, cross
from streamvi.nested.devices import on_host
from streamvi.nested.reduction import reduce_rows
from streamvi.nested.rows import by_level
from streamvi.options import Options
from streamvi.results import remarks
from streamvi.results.fit import Fit, Level
from streamvi.results.meanfield import MeanFieldFit
from streamvi.results.weighted import WeightedFit
from streamvi.tables.batches import should_stream
from streamvi.tables.design import Design, build_design
from streamvi.tables.formula import read_formula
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
    stream: bool | None = None,
    device: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian mixed model, in float64.

    Args:
        formula: as in lme4, for example `"math ~ year + (1 + year | schoolid/childid)"`.
            Factors may be crossed, `s(x)` is a smooth, and `(s(x) | g)` a curve for each group.
        data: a pandas, Polars or Arrow table, a dict of columns, the path (or `File`) of a CSV,
            Parquet or .xlsx file or of a folder of Parquet files, or an iterable of any of those.
            Rows that lack a value which the model uses are dropped.
        family: "gaussian"; "binomial" (logit link) for zeros and ones, truth values, two labels
            or `cbind(successes, failures)`; or "poisson" or "negative_binomial" (log link).
        weights: a column's name, or one value a row. They are precisions in the Gaussian family,
            and otherwise multiply the log likelihood. A zero drops the row.
        prior: in the data's own units. Parts left out take defaults that do not depend on units.
        method: "mfvb" (mean field variational Bayes), "vmp" (variational message passing, which
            reaches the same fit by plain sweeps) or "gibbs" (sampling from the exact posterior).
        intervals: "calibrated" (the default: mean field mended by linear response, at almost no
            cost), "exact" (importance sampling, with a pass over the groups for each draw) or
            "mean-field" (the paper's, too narrow for variances). Gibbs's come from its draws.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6.
        max_iter: the most sweeps. The default is 200, or 1,000 for other families than the
            Gaussian, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.
        seed: of all draws. The same seed gives the same result.
        draws: of the variances: 4,096 for calibrated intervals, 16,384 for exact ones, and 1,000
            in each chain of Gibbs.
        chains, warmup: the Gibbs sampler's chains, and the draws that each first discards.
        keep_effects: whether it keeps the draws of the groups' effects, or only their moments.
        stream: whether to reduce the rows batch by batch, and keep none. The default is to for
            iterables and for large files.
        device: where to run: a name such as "gpu" or "gpu:1", a `jax.Device`, a list of those, or
            "all". Several devices share out the groups. Under `jax.distributed`, "all" spans the
            processes, and each gives its own rows as `data`.
        progress: whether to show long work on standard error. The default is to on a terminal.

    Raises:
        InputError: if the formula, data, prior or options cannot be used.

    Warns:
        ConvergenceWarning: if the fit did not converge.
        FitWarning: if columns were dropped, variances cannot be told apart, importance sampling
            was poor, outcomes are separated, or groups are too small for their family.
    """
    options = Options.checked(
        family=family,
        method=method,
        intervals=intervals,
        tol=tol,
        max_iter=max_iter,
        accelerate=accelerate,
        seed=seed,
        chains=chains,
        draws=draws,
        warmup=warmup,
        keep_effects=keep_effects,
        device=device,
        progress=progress,
    )
    with options.running():
        design = _design(formula, data, weights, stream, options)
        return solve(design, options, lambda pooled: pose(design, pooled, prior))


def _design(formula: str, data: Any, weights: Any, stream: Any, options: Options) -> Design:
    if stream not in (None, True, False):
        raise InputError(f"stream must be True, False or None, not {stream!r}.")
    obstacle = None
    if options.family != "gaussian":
        obstacle = f"need the Gaussian family: {options.family!r} needs every row in every sweep"
    elif read_formula(formula).has_smooths:
        obstacle = "cannot have smooths, whose knots need every row at once"
    if obstacle and (stream or options.across_processes):
        raise InputError(f"Streaming, and fits across processes, {obstacle}.")
    if stream is None and not obstacle:
        stream = options.across_processes or should_stream(data, weights)
    if stream:
        from streamvi.tables.streaming import stream_design

        return stream_design(formula, data, weights, options.device, options.gather)
    if options.across_processes:
        raise InputError("A fit across processes always streams. Leave out stream=False.")
    return build_design(formula, data, weights, options.device, options.family)


def solve(design: Design, options: Options, posed: Callable[[np.ndarray], Problem]) -> Fit:
    """Pose the problem from the rows' pooled triangle, solve it, and warn."""
    result = (_gaussian if options.family == "gaussian" else _family)(design, options, posed)
    for caution in result.warnings:
        warnings.warn(caution, FitWarning, stacklevel=3)
    if complaint := result._complaint():
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
        return replace(result, warnings=(complaint, *result.warnings), notes=design.tally.notes)
    return result


def _gaussian(design: Design, options: Options, posed: Callable[[np.ndarray], Problem]) -> Fit:
    display.report(f"reducing {design.n_rows:,} rows")
    groups, q = design.nesting.groups, design.outline.n_random
    reduced = on_host(run(reduce_rows, groups.n_rows, design.matrix, groups._layout, q=q))
    problem = posed(reduced.pooled)
    if groups._crossing is not None:
        reduced = replace(reduced, crossed=_crossed(design, problem, options))
    model = Model(reduced, groups._layout.tree, problem.beta_rows, problem.blocks)
    task = Task(model, problem.mix, groups, design.n_rows)
    facts = _facts(design, problem, options.method) | {"_task": task.local()}

    display.report("compiling and " + ("sampling" if options.plan else "fitting"))
    if options.plan:
        return _sampled(facts, design, solution.by_gibbs(task, options.seed, options.plan))
    if options.method == "vmp":
        solved = solution.by_vmp(task, options.tol, options.max_iter)
    else:
        solved = solution.by_mfvb(task, options.tol, options.max_iter, options.accelerate)
    noise: Any = solved.population.noise
    _refuse_degenerate(design, noise.scale / noise.xi, solved.population.elbo)
    return _variational(facts, solved, options, lambda: None)


def _crossed(design: Design, problem: Problem, options: Options) -> Crossed:
    if options.method == "vmp":
        raise InputError("method='vmp' cannot fit crossed factors or smooths. Use 'mfvb'.")
    groups, q = design.nesting.groups, design.outline.n_random
    mixes = by_level(problem.mix.T, problem.blocks.widths)[0][len(groups.parents) :]
    W = [mix @ design.matrix for mix in mixes]
    return on_host(run(cross, groups.n_rows, design.matrix, W, groups._crossing, q=q))


def _family(design: Design, options: Options, posed: Callable[[np.ndarray], Problem]) -> Fit:
    from streamvi.inference.family_solution import Settled
    from streamvi.results import family_remarks
    from streamvi.tables.generalised import generalised, pooled_rows

    display.report("compiling and fitting")
    problem = posed(pooled := pooled_rows(design))
    rows = generalised(design, problem)
    settled = Settled.of(rows, options.tol, options.max_iter, options.accelerate)
    _refuse_degenerate(design, 1.0, settled.trace.history[-1])
    solved = settled.solution(design.nesting.groups, pooled)
    facts = _facts(design, problem, options.method)
    facts["_task"] = solved.task
    facts["warnings"] += tuple(family_remarks.cautions(rows, solved, problem, facts["_levels"]))
    facts["notes"] += tuple(family_remarks.overdispersion(rows, settled.overdispersion()))
    return _variational(facts, solved, options, settled.curvature)


def _facts(design: Design, problem: Problem, method: str) -> dict[str, Any]:
    """The fields of a `Fit` that do not depend on the solution."""
    labels, sizes = design.nesting.labels, design.nesting.groups.sizes
    shared = ([block.shared for block in level] for level in design.random)
    levels = list(map(Level, design.level_names, labels, problem.random, sizes, shared))
    return {
        "formula": design.recipe.formula.text,
        "method": method,
        "n_rows": design.n_rows,
        "dropped_rows": design.tally.dropped,
        "warnings": (*problem.cautions, *remarks.confounded(levels, design)),
        "notes": design.tally.notes,
        "_fixed": problem.fixed,
        "_levels": levels,
        "_units": problem.units,
        "_recipe": design.recipe,
        "_training": design.training,
    }


def _sampled(facts: dict[str, Any], design: Design, chains: Any) -> Fit:
    from streamvi.results.sampled import SampledFit

    _refuse_degenerate(design, chains.draws.noise.mean(), 0.0)
    return SampledFit(**facts, _solution=chains)


def _variational(
    facts: dict[str, Any], solved: Solution, options: Options, measure: Callable[[], Any]
) -> Fit:
    """`measure` gives the curvature for the intervals, or None if a sweep does."""
    weak = remarks.weak_variances(facts["_levels"], solved.shrinkage())
    facts = facts | {"_solution": solved.local(), "notes": (*facts["notes"], *weak)}
    # A correction to the fixed point means nothing anywhere else.
    if options.intervals == "mean-field" or not solved.population.converged:
        return MeanFieldFit(**facts)
    solved = replace(solved, measured=measure())
    facts["_solution"] = solved.local()
    weigh = exact if options.intervals == "exact" else calibrated
    mixture = weigh(solved, facts["_units"].beta, options.seed, options.draws)
    facts["warnings"] += tuple(remarks.doubtful_intervals(mixture))
    return WeightedFit(**facts, _mixture=mixture)


def _refuse_degenerate(design: Design, variance: float, elbo: Any) -> None:
    if variance < 1e-24:
        raise InputError(
            f"The fixed and random effects fit {design.response} exactly, leaving no noise."
        )
    if not np.isfinite(variance + elbo):
        raise InputError(loop.complaint(loop.Status.NOT_FINITE, 0, np.inf))
