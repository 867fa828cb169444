"""From a design to a `Fit`, by the method and the intervals that were asked for."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamvi import progress as display
from streamvi.errors import ConvergenceWarning, FitWarning, InputError
from streamvi.inference import loop
from streamvi.inference.host import solution
from streamvi.inference.host.options import Options
from streamvi.inference.host.solution import Solution
from streamvi.inference.host.task import Task
from streamvi.inference.intervals.mixture import calibrated, exact
from streamvi.inference.sweep import Model
from streamvi.nested.crossed import Crossed, cross
from streamvi.nested.reduction import Reduced, reduce_rows
from streamvi.nested.rows import by_level
from streamvi.results import remarks
from streamvi.results.fit import Fit
from streamvi.results.levels import Level
from streamvi.results.meanfield import MeanFieldFit
from streamvi.results.weighted import WeightedFit
from streamvi.runtime import program
from streamvi.tables.design import Design
from streamvi.tables.problem import Problem

_reduce_rows, _cross = program(reduce_rows), program(cross)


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
    groups, reduced = design.nesting.groups, _reduced(design)
    problem = posed(reduced.pooled)
    if groups._crossing is not None:
        reduced = replace(reduced, crossed=_crossed(design, problem, options))
    model = Model(reduced, groups._layout.tree, problem.beta_rows, problem.blocks)
    task = Task(model, problem.mix, groups, design.n_rows)
    facts = _facts(design, problem, options.method) | {"_task": task.local()}

    display.report("sampling" if options.plan else "fitting")
    if options.plan:
        return _sampled(facts, design, solution.by_gibbs(task, options.seed, options.plan))
    if options.method == "vmp":
        solved = solution.by_vmp(task, options.tol, options.max_iter)
    else:
        solved = solution.by_mfvb(task, options.tol, options.max_iter, options.accelerate)
    noise: Any = solved.population.noise
    _refuse_degenerate(design, noise.scale / noise.xi, solved.population.elbo)
    return _variational(facts, solved, options, lambda: None)


def _reduced(design: Design) -> Reduced:
    groups, q = design.nesting.groups, design.outline.n_random
    return _reduce_rows.on_host(design.matrix, groups._layout, q=q)


def _crossed(design: Design, problem: Problem, options: Options) -> Crossed:
    if options.method == "vmp":
        raise InputError("method='vmp' cannot fit crossed factors or smooths. Use 'mfvb'.")
    groups, q = design.nesting.groups, design.outline.n_random
    mixes = by_level(problem.mix.T, problem.blocks.widths)[0][len(groups.parents) :]
    W = [mix @ design.matrix for mix in mixes]
    return _cross.on_host(design.matrix, W, groups._crossing, q=q)


def _family(design: Design, options: Options, posed: Callable[[np.ndarray], Problem]) -> Fit:
    from streamvi.inference.host.family_solution import Settled
    from streamvi.results import family_remarks
    from streamvi.tables.generalised import generalised, pooled_rows

    display.report("fitting")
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
