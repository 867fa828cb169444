"""What a user should know about a fit in a family that is not Gaussian."""

from collections.abc import Iterator

import jax
import numpy as np

from streamvi.inference.families import Family
from streamvi.inference.host.solution import Solution
from streamvi.inference.nonconjugate.generalised import Generalised
from streamvi.nested import lapack
from streamvi.results.levels import Level
from streamvi.tables.problem import Problem

_VAGUE = 0.5  # the posterior sd of a row's Xβ, from which separation is looked for
_SAMPLE = 2_000
_FEW_TRIALS = 5
_OVERDISPERSED = 2.0


def _ends(observed: Family) -> np.ndarray:
    """-1 for a row at the least possible count, 1 for one at the most, and otherwise 0."""
    return 1.0 * observed.has_trials * (observed.y == observed.trials) - (observed.y == 0)


def cautions(
    rows: Generalised, solved: Solution, problem: Problem, levels: list[Level]
) -> Iterator[str]:
    groups = solved.task.groups
    likelihood = jax.tree.map(lambda a: a[: groups.n_rows], rows.likelihood)
    cov = solved.population.beta.cov
    X = rows.columns[:, : groups.n_rows].T @ problem.mix[:-1, -len(cov) - 1 : -1]
    if (X @ cov * X).sum(1).max() > _VAGUE**2:
        yield from _separation(likelihood.family, X, problem.fixed, problem.units.beta)
    for k, (level, codes) in enumerate(zip(levels, groups._host_codes(), strict=True)):
        if level.labels and k >= len(groups.parents) - 1:
            yield from _thin_groups(likelihood.family, likelihood.weights, level, codes)


def _separation(
    observed: Family, X: np.ndarray, names: list[str], to_names: np.ndarray
) -> Iterator[str]:
    """Warn if the likelihood rises without end along some direction of the standardised β."""
    used = observed.trials > 0
    direction = _endless(X[used], _ends(observed)[used])
    if direction is not None:
        moved = np.abs(to_names @ direction) > 1e-6 * np.abs(to_names).sum(1)
        culprits = [name for name, flag in zip(names, moved, strict=True) if flag]
        shown = ", ".join(culprits[:6]) + ", .." * (len(culprits) > 6)
        yield (
            f"The data show separation: {shown} can predict some outcomes perfectly, so only the "
            "prior keeps the estimates finite. Merge levels, drop the predictor, or give a prior "
            "that you believe."
        )


def _endless(X: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """A direction that moves rows only toward their ends, by linear programs on ever more rows."""
    inner, toward = lapack.qr(X[ends == 0]), X * ends[:, None]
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


def _thin_groups(
    observed: Family, weights: np.ndarray, level: Level, codes: np.ndarray
) -> Iterator[str]:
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


def overdispersion(rows: Generalised, ratio: float) -> Iterator[str]:
    observed = rows.likelihood.family
    binary = observed.has_trials and observed.trials.max() <= 1
    if ratio > _OVERDISPERSED and not (observed.has_theta or binary):
        remedy = "an effect for each row" if observed.has_trials else "family='negative_binomial'"
        yield (
            f"The counts vary {ratio:.3g} times as much as this family allows, so the intervals "
            f"are too narrow. Try {remedy}."
        )
