"""What a user should know about a fit, beyond its numbers."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamvi.inference.posterior import Posterior
from streamvi.inference.units import blocks_of
from streamvi.results.fit import Level

_FEW_GROUPS = 5
_EVIDENCE = 7.0  # on the scale of a likelihood-ratio statistic with one degree of freedom


def confounded(levels: Sequence[Level], n_rows: int) -> Iterator[str]:
    """Warn of variances that only the prior can tell apart."""
    for outer, inner in zip(levels, levels[1:], strict=False):
        if len(outer.place) == len(inner.place) and _terms(outer) & _terms(inner):
            yield (
                f"{outer.name!r} and {inner.name!r} form the same groups, so the data cannot tell "
                "their variances apart."
            )
    if len(levels[-1].place) == n_rows and "Intercept" in _terms(levels[-1]):
        yield (
            f"Every group of {levels[-1].name!r} has one row, so the data can hardly tell its "
            "variance from sigma."
        )


def _terms(level: Level) -> set[str]:
    return {term for block in level.blocks for term in block}


def weak_variances(levels: Sequence[Level], posterior: Posterior) -> Iterator[str]:
    """Note variances that rest on few groups or little evidence. Effects are still in slots."""
    for level, effects, covariances in zip(
        levels, posterior.effects, posterior.covariances, strict=True
    ):
        if len(level.place) < _FEW_GROUPS:
            yield f"{level.name!r} has only {len(level.place)} groups, so its variances lean on the prior."
            continue
        priors = [np.diagonal(b.scale) / (b.xi - len(b.scale) + 1) for b in blocks_of(covariances)]
        terms = [term for block in level.blocks for term in block]
        for k, (term, variance) in enumerate(zip(terms, np.concatenate(priors), strict=True)):
            if not _evident(np.asarray(effects.cov[:, k, k]), variance):
                yield (
                    f"sd({term}|{level.name}) may be zero: the groups differ by little more than "
                    "noise would explain."
                )


def _evident(variances: np.ndarray, prior_variance: float) -> bool:
    """Whether the data shrink the groups' variances well below that of their population.

    For balanced groups the sum is the likelihood-ratio statistic against a variance of zero.
    """
    statistic = 0.0
    for block in variances:
        ratio = prior_variance / block[block > 0]
        statistic += (ratio - 1 - np.log(ratio)).sum()
        if statistic > _EVIDENCE:
            return True
    return False
