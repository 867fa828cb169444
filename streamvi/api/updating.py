"""Add rows to a fit. The old ones are there as they were, or reduced, or else as their sites."""

from dataclasses import fields, replace
from typing import Any, cast

import numpy as np

from streamvi.api.solving import Options, solve
from streamvi.data.design import Design, log_jacobian, standardise
from streamvi.data.model import model_of, reduced
from streamvi.data.reading import ModelMatrix, RowCounts
from streamvi.data.sources import Data, Weights
from streamvi.data.streams.source import Stream
from streamvi.errors import InputError
from streamvi.inference import conditional
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.sweeps import LinearModel, factor_for, rows_squares
from streamvi.results import convergence
from streamvi.results.record import Record, require_whole

_OF_MODEL = "family", "link", "sigma", "df", "prior", "stream"


def update(old: Record, data: Data, weights: Weights, given: dict[str, Any]) -> Record:
    encoding = old.encoding
    require_whole(old, "updated")
    for name in sorted(set(given) - ({field.name for field in fields(Options)} - {"family"})):
        reason = "keeps the model of the fit, and " * (name in _OF_MODEL)
        raise InputError(f"An update {reason}has no option {name}.")
    same_method = given.get("method") in (None, old.method)
    options = Options(family=encoding.family, **(_inherited(old) if same_method else {}) | given)
    if weights is None and encoding.weights is True:
        raise InputError("The fit has weights, so new rows need theirs: give weights.")
    weights = encoding.weights if weights is None and isinstance(encoding.weights, str) else weights
    by_sites = not (old.family.conjugate or old.training)
    with options.running():
        if by_sites:
            old = _at_best_sites(old)
        read = Stream(
            encoding.formula,
            data,
            weights,
            encoding.family,
            options.device,
            old,
            options.across_processes,
            categories=encoding.categories,
        ).read()
        design = _carried_over(old, read, standardise(read, None, old.pooled if by_sites else None))
        return solve(_after_sites(old, design) if by_sites else design, options)


def _inherited(old: Record) -> dict[str, Any]:
    if isinstance(old.solution, FixedPoint):
        chosen = old.solution.outcome.converged and not old.automatic
        return {"method": old.method, "intervals": convergence.intervals(old) if chosen else None}
    chains, kept = (draws := old.solution.draws).beta.shape[:2]
    return {"method": "gibbs", "chains": chains, "draws": kept, "keep_effects": bool(draws.effects)}


def _at_best_sites(old: Record) -> Record:
    """The fit with the sites that quadrature refined, if it has those."""
    return replace(old, model=old.draws.about.model) if old.draws else old


def _after_sites(old: Record, new: Design) -> Design:
    """The design, if the old rows are known only by their sites.

    Those make a Gaussian likelihood. It is scaled so that, by itself, it has the old ELBO.
    """
    sites, point = old.model, cast(FixedPoint, old.solution)
    swept = conditional.one_sweep(sites.placed(), point.root)
    squares = rows_squares(sites, swept.moments, factor_for(sites, point.root))
    blocks = sites.blocks
    message = (
        None if sites.squares is None else np.array([blocks.count[: blocks.first], sites.squares])
    )
    model = replace(cast(GeneralisedModel, new.model), earlier=message)
    elbo = swept.elbo - squares / 2
    if further := blocks.theta(point.root)[blocks.dispersed :]:
        elbo += (
            blocks.log_further_prior(further)
            + blocks.log_further_width()
            + model.of_earlier(further)
        )
    gap = point.outcome.elbo - (elbo + sites.constant())
    note = (
        f"The first {old.counts.n_rows:,} rows were not kept, so their likelihood is taken to be "
        "Gaussian about the earlier fit. The farther the new rows move a group, the more this "
        "differs from a refit, and the intervals of the variances may be a little narrow."
    )
    return replace(
        new,
        model=model,
        units=replace(new.units, log_jacobian=new.units.log_jacobian + float(gap)),
        counts=new.counts + RowCounts(notes=(note,)),
    )


def _carried_over(old: Record, read: ModelMatrix, new: Design) -> Design:
    """The design of all the rows, with the old fit's columns, standardisation and priors."""
    blocks, n_rows = old.model.blocks, new.counts.n_rows
    counts = np.repeat([n_rows, *new.groups.sizes], list(map(sum, blocks.sizes)))
    blocks = replace(blocks, count=counts * np.array(blocks.copies, float))
    rows = new.model.rows if isinstance(new.model, LinearModel) else None
    if old.family.conjugate and not (rows or blocks.further):
        rows = reduced(read.matrix, read.groups, read.outline.n_random)
    jacobian = log_jacobian(read, n_rows - old.counts.n_rows, old.units.noise)
    # Where the old rows are back with their weights, they have just been counted again.
    jacobian += old.units.log_jacobian * (not (old.training and old.training.likelihood))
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
        units=replace(old.units, log_jacobian=jacobian),
        model=model_of(read, rows, old.column_map, old.units, old.model.beta_rows, blocks),
        warnings=tuple(dict.fromkeys(warnings)),
    )
