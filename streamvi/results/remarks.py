"""What a user should know about a fit, beyond its numbers."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from streamvi.data.design import Design
from streamvi.data.levels import Level
from streamvi.inference import newton
from streamvi.inference.ascent import Result
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.sites import Likelihood, Sites
from streamvi.inference.sweeps import LinearModel, Sweep
from streamvi.likelihoods.family import Family
from streamvi.results import parameters, summary
from streamvi.results.record import Record
from streamvi.results.separation import endless_direction
from streamvi.runtime import Array, fused, processes, sum_rows

_MAX_K_HAT = 0.7
_FEW_DRAWS = 100
_FEW_GROUPS = 5
_FEW_TRIALS = 5
_OVERDISPERSED = 2.0
_VAGUE = 0.5  # the posterior sd of a row's Xβ, from which separation is looked for
_PRIOR_ALONE = 0.01  # the data's share of the information, below which the prior decides
_NEAR_ZERO = 0.2  # the lower end of an sd's interval, as a share of its median
_DOUBTFUL, _ROUGH = 0.25, 0.025  # posterior sds


def unidentified(record: Record, model: LinearModel, swept: Sweep) -> Iterator[str]:
    """Warn of variances on which the data have next to no information, beside the prior's."""
    blocks = model.blocks
    data = np.asarray(newton.likelihood_derivatives(model, swept)[1][0])
    prior = np.asarray(newton.prior_derivatives(blocks, swept.root)[1][1])
    unit = np.asarray(blocks.dof)[np.triu(blocks.same_block).nonzero()[0]] ** -0.5
    values, vectors = np.linalg.eigh((data + prior) * unit * unit[:, None])
    vectors = vectors * unit[:, None] / np.sqrt(np.abs(values).clip(1e-14))
    shares, rotation = np.linalg.eigh(vectors.T @ data @ vectors)
    names, found = summary.parameter_names(record)[len(record.fixed) :], list[str]()
    for direction in (vectors @ rotation).T[shares < _PRIOR_ALONE]:
        # See which parameters a small step in that direction moves.
        step = np.tensordot(1e-4 * direction / np.abs(direction).max(), blocks.basis, 1)
        T = record.units.of_variances(blocks) @ np.linalg.inv(swept.root)
        pair = T @ (np.eye(len(T)) + np.array([0 * step, step])) @ T.T
        before, after = np.transpose(summary.of_matrices(record, pair))
        moves = np.abs(after - before) / np.where([n.startswith("cor(") for n in names], 1, before)
        # The likelihood's own parameters move on their logarithmic scales.
        own = np.abs(np.log(np.divide(*pair.diagonal(0, 1, 2)))[: blocks.first]) / 2
        moves[len(moves) - len(own) :] = own
        moved = moves > 0.02 * moves.max()
        # A further parameter that may vanish is flat there, and its wide interval shows that.
        if moves.argmax() < len(moves) - len(blocks.further):
            found += itertools.compress(names, moved)
    if found := [name for name in names if name in found] or _one_row_each(record):
        what = f"identify {found[0]}" if len(found) == 1 else f"tell {_listed(found)} apart"
        yield (
            f"The data cannot {what}, so the prior decides. Look for a grouping that is also a "
            "fixed factor, levels that form the same groups, or one that has one row in a group, "
            "or too few for its effects."
        )


def _one_row_each(record: Record) -> list[str]:
    """Sites hide that a row's own effect does just what θ does, or nothing to a single trial."""
    if not (record.levels and (given := record.training and record.training.likelihood)):
        return []
    level, own = record.levels[record.groups.depth - 1], list(parameters.headings(record))
    own = own[: record.model.blocks.dispersed]
    if processes.total(level.size) < record.counts.n_rows or "Intercept" not in level.effects:
        return []
    binary = given.family.categories or given.family.has_trials and given.family.trials.max() <= 1
    return [f"sd(Intercept|{level.name})", *own] if binary or own else []


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1][:8])}{', ..' * (len(names) > 9)} and {names[-1]}"


def _remedy(record: Record) -> str:
    sampled = record.family.conjugate and not record.model.blocks.further
    return "use method='gibbs'" if sampled else "check them by MCMC"


def poor_sampling(record: Record) -> Iterator[str]:
    """Warn if importance sampling did not cover the posterior."""
    if not (draws := record.draws):
        return
    advice = f"Raise draws, simplify the random effects, or {_remedy(record)}."
    size = f"an effective size of {draws.effective_size:,.0f}"
    # Weights that are nearly equal can have a long tail that does no harm.
    uneven = draws.effective_size < len(draws.weights) / 4
    if draws.k_hat is not None and not draws.k_hat <= _MAX_K_HAT and uneven:
        yield (
            f"The exact intervals and the evidence are unreliable: k-hat is {draws.k_hat:.2f}, "
            f"and should be at most {_MAX_K_HAT}, with {size}. {advice}"
        )
    elif draws.effective_size < _FEW_DRAWS:
        yield f"The intervals are rough: the draws of the variances have {size}. {advice}"


def rough_estimates(model: LinearModel, swept: Sweep) -> Iterator[str]:
    """Warn if even the most probes leave the variances depending on the seed."""
    if not (error := newton.estimation_error(model, swept)) <= _ROUGH:
        yield (
            "The crossed factors are weakly connected, so another seed may move a variance by "
            f"about {error:.2f} of a posterior standard deviation."
        )


def doubtful_intervals(record: Record, doubt: float) -> Iterator[str]:
    """Say so if calibrated intervals may be out by `doubt` posterior sds, and that is too many."""
    if not doubt <= _DOUBTFUL:
        size = f"about {doubt:.1f} of a" if doubt < 1 else "more than a"
        yield (
            f"The intervals may be out by {size} posterior standard deviation, because their "
            f"approximation suits this model poorly. Try intervals='exact', or {_remedy(record)}."
        )


def weak_variances(record: Record) -> Iterator[str]:
    """Note variances that rest on few groups, or whose intervals reach nearly to zero."""
    names = summary.parameter_names(record)[len(record.fixed) :]
    ends = summary.variance_rows(record, np.array([0.025, 0.5]))[:, 2:]
    near_zero = dict(zip(names, ends[:, 0] < _NEAR_ZERO * ends[:, 1], strict=True))
    for level in (level for level in record.levels if level.labels):
        if level.size < _FEW_GROUPS:
            yield f"{level.name!r} has only {level.size} groups, so the prior matters."
            continue
        for term in (
            term for block in level.variances for term in block if term not in level.shared
        ):
            if near_zero[name := f"sd({term}|{level.name})"]:
                yield f"{name} may be zero: its interval reaches nearly that far."


def extreme_responses(record: Record, point: FixedPoint) -> Iterator[str]:
    """Warn if responses at the ends of their range, such as zeros, leave the fit to the prior."""
    if not (record.training and (likelihood := record.training.likelihood) and record.family.whole):
        return
    observed, spread = likelihood.family, point.beta[:, :-1]
    matrix, fixed = record.training.matrix, record.column_map[:, -len(spread) - 1 : -1]
    direction = None
    widest = fused(lambda a: (((fixed @ spread).T @ a) ** 2).sum(0).max(keepdims=True), matrix)
    if processes.anywhere(widest.max() > _VAGUE**2) and likelihood.earlier is None:
        used = observed.trials * likelihood.weights > 0
        direction = endless_direction(matrix.T[used] @ fixed, np.asarray(observed.ends)[used])
    if not processes.anywhere(direction is None) and direction is not None:
        moved = np.abs(record.units.beta @ direction) > 1e-6 * np.abs(record.units.beta).sum(1)
        culprits = [name for name, flag in zip(record.fixed, moved, strict=True) if flag]
        shown = ", ".join(culprits[:6]) + ", .." * (len(culprits) > 6)
        yield (
            f"The data show separation: {shown} can predict some outcomes perfectly, so only the "
            "prior keeps the estimates finite. Merge levels, drop the predictor, or give a prior "
            "that you believe."
        )
    if observed.whole and not (observed.categories or record.draws) and likelihood.earlier is None:
        for k, (level, codes) in enumerate(zip(record.levels, record.groups.codes(), strict=True)):
            if level.labels and k >= record.groups.depth - 1:
                weighted = (likelihood.weights * a for a in (observed.trials, observed.y))
                sums = [np.bincount(codes, a, level.size) for a in weighted]
                sums = sums if k < record.groups.depth else processes.total(sums)
                yield from _thin_groups(observed, level, *sums)


def _thin_groups(observed: Family, level: Level, trials: Array, counts: Array) -> Iterator[str]:
    """Warn where the groups' posteriors are far from Gaussian, which biases mean field."""
    at_end = (counts == 0) | observed.has_trials & (counts == trials)
    bias = "The standard deviations and effects may be too small, and their intervals too narrow."
    if observed.has_trials and (size := float(np.median(trials))) < _FEW_TRIALS:
        yield (
            f"The groups of {level.name!r} are very small for a binary response, with a median of "
            f"{size:g} trial{'s' * (size != 1)}. {bias}"
        )
    elif at_end.mean() > 0.5:
        alike = "only successes or only failures" if observed.has_trials else "only zeros"
        yield f"{at_end.mean():.0%} of the groups of {level.name!r} hold {alike}. {bias}"


def overdispersion(design: Design, result: Result) -> Iterator[str]:
    """Note counts whose Pearson statistic is far above its degrees of freedom."""
    model, sites = design.model, result.sites
    if not (isinstance(model, GeneralisedModel) and sites) or model.blocks.first:
        return

    def terms(rows: Likelihood, own: Sites) -> Array:
        return rows.weights * np.array(
            [
                own.slope**2 / own.precision,
                rows.family.trials > 1,
                own.precision > 0,
            ]
        )

    observed = model.likelihood.family
    pearson, several, n = sum_rows(terms, model.likelihood, sites)
    fitted = result.working.dimension - np.trace(result.sweep.spread)
    ratio = pearson / max(n - fitted * (model.likelihood.earlier is None), 1)
    if ratio > _OVERDISPERSED and (several or not observed.has_trials):
        remedy = "an effect for each row" if observed.has_trials else "family='negative_binomial'"
        yield (
            f"The counts vary {ratio:.3g} times as much as this family allows, so the intervals "
            f"are too narrow. Try {remedy}."
        )
