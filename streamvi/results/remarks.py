"""What a user should know about a fit, beyond its numbers."""

from collections.abc import Iterator

import numpy as np

from streamvi.data.design import Design
from streamvi.data.levels import Level
from streamvi.inference.ascent import Result
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.intervals.draws import VarianceDraws
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.variance import unwhiten
from streamvi.likelihoods.family import Family
from streamvi.runtime import Array

_MAX_K_HAT = 0.7
_FEW_DRAWS = 100
_FEW_GROUPS = 5
_FEW_TRIALS = 5
_OVERDISPERSED = 2.0
_VAGUE = 0.5  # the posterior sd of a row's Xβ, from which separation is looked for
_EVIDENCE = 6.0  # on the scale of a likelihood-ratio statistic with one degree of freedom
_SAMPLE = 2_000


def confounded(design: Design) -> Iterator[str]:
    """Warn of variances that only the prior can tell apart."""
    levels, own = design.levels[: design.groups.depth], design.family.parameter
    for outer, inner in zip(levels, levels[1:], strict=False):
        if outer.size == inner.size and set(outer.effects) & set(inner.effects):
            yield (
                f"{outer.name!r} and {inner.name!r} form the same groups, so the data cannot tell "
                "their variances apart."
            )
    single = levels and levels[-1].size == design.counts.n_rows
    if own and single and "Intercept" in levels[-1].effects:
        yield (
            f"Every group of {levels[-1].name!r} has one row, so the data can hardly tell its "
            f"variance from {own.name}."
        )


def doubtful_intervals(draws: VarianceDraws) -> Iterator[str]:
    """Warn if importance sampling did not cover the posterior of the variances."""
    advice = "Raise draws, simplify the random effects, or use method='gibbs'."
    size = f"an effective size of {draws.effective_size:,.0f}"
    if draws.k_hat is not None and not draws.k_hat <= _MAX_K_HAT:
        yield (
            f"The exact intervals and the evidence are unreliable: k-hat is {draws.k_hat:.2f}, "
            f"and should be at most {_MAX_K_HAT}, with {size}. {advice}"
        )
    elif draws.effective_size < _FEW_DRAWS:
        yield f"The intervals are rough: the draws of the variances have {size}. {advice}"


def weak_variances(design: Design, point: FixedPoint, result: Result) -> Iterator[str]:
    """Note variances that rest on few groups or on little evidence.

    An effect's posterior variance over that of its population is averaged over the groups. For
    balanced groups that ratio gives the likelihood-ratio statistic against a variance of zero.
    """
    blocks, spread = design.model.blocks, unwhiten(point.root, result.sweep.spread)
    shrinkage = np.diagonal(spread) / np.diagonal(point.scale) * blocks.dof / blocks.count
    ratios = iter(shrinkage[blocks.first :])
    for level in (level for level in design.levels if level.labels):
        terms = [(term, next(ratios)) for block in level.variances for term in block]
        if level.size < _FEW_GROUPS:
            yield f"{level.name!r} has only {level.size} groups, so the prior matters."
            continue
        for term, ratio in (pair for pair in terms if pair[0] not in level.shared):
            if level.size * (1 / ratio - 1 + np.log(ratio)) < _EVIDENCE:
                yield (
                    f"sd({term}|{level.name}) may be zero: the groups differ by little more than "
                    "noise would explain."
                )


def extreme_responses(design: Design, point: FixedPoint) -> Iterator[str]:
    """Warn if responses at the ends of their range, such as zeros, leave the fit to the prior."""
    if not (design.training and (likelihood := design.training.likelihood)):
        return
    observed, spread = likelihood.family, point.beta[:, :-1]
    X = design.training.matrix.T @ design.column_map[:, -len(spread) - 1 : -1]
    used = observed.trials > 0
    vague = ((X @ spread) ** 2).sum(1).max() > _VAGUE**2
    direction = endless_direction(X[used], np.asarray(observed.ends)[used]) if vague else None
    if direction is not None:
        moved = np.abs(design.units.beta @ direction) > 1e-6 * np.abs(design.units.beta).sum(1)
        culprits = [name for name, flag in zip(design.fixed, moved, strict=True) if flag]
        shown = ", ".join(culprits[:6]) + ", .." * (len(culprits) > 6)
        yield (
            f"The data show separation: {shown} can predict some outcomes perfectly, so only the "
            "prior keeps the estimates finite. Merge levels, drop the predictor, or give a prior "
            "that you believe."
        )
    for k, (level, codes) in enumerate(zip(design.levels, design.groups.codes(), strict=True)):
        if observed.whole and level.labels and k >= design.groups.depth - 1:
            yield from _thin_groups(observed, likelihood.weights, level, codes)


def _thin_groups(observed: Family, weights: Array, level: Level, codes: Array) -> Iterator[str]:
    """Warn where the groups' posteriors are far from Gaussian, which biases the fit."""
    trials, counts = (np.bincount(codes, weights * a) for a in (observed.trials, observed.y))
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
    if not (isinstance(model, GeneralisedModel) and sites and result.working) or model.blocks.first:
        return
    observed, weights = model.likelihood.family, model.likelihood.weights
    left = weights.sum() - result.working.dimension + np.trace(result.sweep.spread)
    ratio = weights @ (sites.slope**2 / sites.precision) / max(left, 1)
    if ratio > _OVERDISPERSED and not (observed.has_trials and observed.trials.max() <= 1):
        remedy = "an effect for each row" if observed.has_trials else "family='negative_binomial'"
        yield (
            f"The counts vary {ratio:.3g} times as much as this family allows, so the intervals "
            f"are too narrow. Try {remedy}."
        )


def endless_direction(X: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """A direction that moves rows only toward their `ends`, which are those of `Family.ends`.

    It is found by linear programs on ever more of the rows.
    """
    inner, toward = np.asarray(np.linalg.qr(X[ends == 0], "r")), X * ends[:, None]
    if _balanced(toward[ends != 0], inner):
        return None
    from scipy.optimize import linprog

    inner /= np.abs(inner).max(initial=1)
    rows = np.arange(0, len(X), 1 + len(X) // _SAMPLE)
    for _ in range(50):
        limits = -toward[rows], np.zeros(len(rows)), inner, np.zeros(len(inner))
        direction = linprog(-toward.mean(0), *limits, bounds=(-1, 1)).x
        if direction is None or (moves := toward @ direction).max() < 1e-4:
            return None
        if moves.min() > -1e-6:
            return direction
        rows = np.union1d(rows, moves.argsort()[: _SAMPLE // 4])
    return None


def _balanced(toward: np.ndarray, inner: np.ndarray) -> bool:
    """Whether a few Newton steps prove that there is no such direction. They usually do.

    There is none if some positive weights on the rows of `toward` sum them to a combination of
    the rows of `inner` (Stiemke's lemma). A Newton step on Σ exp(-toward d) + ‖inner d‖²/2 gives
    such weights, exp(-toward d) (1 - toward step), as soon as it is short.
    """
    direction, squares = np.zeros(toward.shape[1]), inner.T @ inner
    for _ in range(8):
        weights = np.exp(-toward @ direction)
        curvature = toward.T * weights @ toward + squares
        if not np.linalg.cond(curvature) < 1e10:
            return False
        step = np.linalg.solve(curvature, weights @ toward - squares @ direction)
        if (moves := toward @ step).max(initial=0) < 0.5:
            return True
        direction += step / max(-moves.min() / 2, 1)
    return False
