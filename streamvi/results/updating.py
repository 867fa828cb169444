"""Add rows to a fit. Its reduced rows stand in for the old ones, exactly."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from streamvi.errors import InputError
from streamvi.inference.host.options import Options
from streamvi.nested.inverse import in_label_order
from streamvi.results.fit import Fit
from streamvi.results.solving import solve
from streamvi.tables.design import Design, Tally
from streamvi.tables.problem import Problem, pose
from streamvi.tables.streaming import Digest, extend_design


def update(fit: Fit, data: Any, weights: Any, given: dict[str, Any]) -> Fit:
    known = set(inspect.signature(Options.checked).parameters) - {"family"}
    for name in sorted(set(given) - known):
        reason = "keeps the model of the fit, and " * (name in ("family", "prior", "stream"))
        raise InputError(f"An update {reason}has no option {name}.")
    if fit.family != "gaussian":
        raise InputError(
            f"An update needs the Gaussian family, not {fit.family!r}. Fit all the rows."
        )
    if fit._task.model.data.crossed is not None:
        raise InputError(
            "A fit with crossed factors or smooths cannot be updated. Fit all the rows."
        )
    options, recipe = Options.checked(**_inherited(fit, given.get("method")) | given), fit._recipe
    if weights is None and recipe.weights is True:
        raise InputError("The fit has weights, so new rows need theirs: give weights.")
    weights = (recipe.weights or None) if weights is None else weights
    reduced: Any = fit._task.model.data
    (grouped,) = in_label_order([reduced.grouped], fit._task.groups._places[-1:])
    old = Digest(None, grouped, reduced.shared, Tally(fit.n_rows, 0.0, fit.dropped_rows))
    with options.running():
        design = extend_design(recipe, old, data, weights, options.device, options.gather)
        return solve(design, options, lambda pooled: _problem(fit, design, pooled))


def _inherited(fit: Fit, method: str | None) -> dict[str, Any]:
    if method not in (None, fit.method):
        return {}
    if fit.method != "gibbs":
        return {"method": fit.method, "intervals": fit.intervals if fit.converged else None}
    draws = fit._solution.draws
    chains, kept = draws.noise.shape
    return {"method": "gibbs", "chains": chains, "draws": kept, "keep_effects": bool(draws.effects)}


def _problem(fit: Fit, design: Design, pooled: np.ndarray) -> Problem:
    """The fit's own standardisation and priors, for more rows and groups."""
    task = fit._task
    blocks, units, afresh = task.model.blocks, fit._units, pose(design, pooled, None)
    counts = np.repeat([design.n_rows, *design.nesting.groups.sizes], list(map(sum, blocks.sizes)))
    added = design.tally.log_weights / 2 - (design.n_rows - fit.n_rows) * np.log(units.noise)
    random = [level.blocks for level in fit._levels]
    cautions = afresh.cautions
    if (afresh.fixed, afresh.random) != (fit._fixed, random):
        cautions = (
            *(warning for warning in fit.warnings if warning.startswith("Dropped from")),
            "The new rows could estimate columns that the fit dropped. They stay dropped: fit all "
            "the rows afresh to include them.",
        )
    return Problem(
        task.mix,
        task.model.beta_rows,
        replace(blocks, count=counts * np.array(blocks.copies, float)),
        replace(units, log_jacobian=units.log_jacobian + added),
        fit._fixed,
        random,
        tuple(dict.fromkeys(cautions)),
    )
