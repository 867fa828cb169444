"""Add rows to a fit. Its reduced rows stand in for the old ones, exactly."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from streamvi.api.solving import Options, solve
from streamvi.data.design import Design, standardise
from streamvi.data.sources import Data, Weights
from streamvi.data.streams.source import Stream
from streamvi.errors import InputError
from streamvi.inference.posterior import FixedPoint
from streamvi.results import convergence
from streamvi.results.record import Record


def update(old: Record, data: Data, weights: Weights, given: dict[str, Any]) -> Record:
    encoding = old.encoding
    for name in sorted(set(given) - ({field.name for field in fields(Options)} - {"family"})):
        reason = "keeps the model of the fit, and " * (name in ("family", "prior", "stream"))
        raise InputError(f"An update {reason}has no option {name}.")
    if not old.family.conjugate:
        raise InputError(
            f"An update needs the Gaussian family, not {encoding.family!r}. Fit all the rows."
        )
    if old.groups.cells:
        raise InputError(
            "A fit with crossed factors or smooths cannot be updated. Fit all the rows."
        )
    same_method = given.get("method") in (None, old.method)
    options = Options(**(_inherited(old) if same_method else {}) | given)
    if weights is None and encoding.weights is True:
        raise InputError("The fit has weights, so new rows need theirs: give weights.")
    weights = encoding.weights if weights is None and isinstance(encoding.weights, str) else weights
    source = Stream(encoding.formula, data, weights, encoding.family, options.device, old)
    with options.running():
        return solve(_carried_over(old, standardise(source.read(), None)), options)


def _inherited(old: Record) -> dict[str, Any]:
    if isinstance(old.solution, FixedPoint):
        chosen = old.solution.outcome.converged and not old.automatic
        return {"method": old.method, "intervals": convergence.intervals(old) if chosen else None}
    chains, kept = (draws := old.solution.draws).beta.shape[:2]
    return {"method": "gibbs", "chains": chains, "draws": kept, "keep_effects": bool(draws.effects)}


def _carried_over(old: Record, new: Design) -> Design:
    """The design of all the rows, with the old fit's columns, standardisation and priors."""
    blocks, model, n_rows = old.model.blocks, new.model.linearised(None), new.counts.n_rows
    counts = np.repeat([n_rows, *new.groups.sizes], list(map(sum, blocks.sizes)))
    blocks = replace(blocks, count=counts * np.array(blocks.copies, float))
    rows = replace(model.rows, column_map=old.column_map)
    added = new.counts.log_weights / 2 - (n_rows - old.counts.n_rows) * np.log(old.units.noise)
    levels = [replace(a, blocks=b.blocks) for a, b in zip(new.levels, old.levels, strict=True)]
    warnings = new.warnings
    if (new.fixed, [a.blocks for a in new.levels]) != (old.fixed, [a.blocks for a in levels]):
        warnings = (
            *(warning for warning in old.warnings if warning.startswith("Dropped from")),
            "The new rows could estimate columns that the fit dropped. They stay dropped: fit all "
            "the rows afresh to include them.",
        )
    return replace(
        new,
        fixed=old.fixed,
        levels=levels,
        column_map=old.column_map,
        units=replace(old.units, log_jacobian=old.units.log_jacobian + added),
        model=replace(model, rows=rows, beta_rows=old.model.beta_rows, blocks=blocks),
        warnings=tuple(dict.fromkeys(warnings)),
    )
