"""What a user should know about a fit, beyond its numbers."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamvi.inference import families
from streamvi.inference.intervals.mixture import Mixture
from streamvi.results.levels import Level
from streamvi.tables.design import Design

_MAX_K_HAT = 0.7
_FEW_DRAWS = 100
_FEW_GROUPS = 5
_EVIDENCE = 6.0  # on the scale of a likelihood-ratio statistic with one degree of freedom


def confounded(levels: Sequence[Level], design: Design) -> Iterator[str]:
    """Warn of variances that only the prior can tell apart."""
    levels = levels[: len(design.recipe.parents)]
    for outer, inner in zip(levels, levels[1:], strict=False):
        if outer.size == inner.size and set(outer.effects) & set(inner.effects):
            yield (
                f"{outer.name!r} and {inner.name!r} form the same groups, so the data cannot tell "
                "their variances apart."
            )
    family = families.named(design.recipe.family)
    other = "sigma" if not family else "theta" * family.has_theta
    if other and levels and levels[-1].size == design.n_rows and "Intercept" in levels[-1].effects:
        yield (
            f"Every group of {levels[-1].name!r} has one row, so the data can hardly tell its "
            f"variance from {other}."
        )


def doubtful_intervals(mixture: Mixture) -> Iterator[str]:
    """Warn if importance sampling did not cover the posterior of the variances."""
    advice = "Raise draws, simplify the random effects, or use method='gibbs'."
    size = f"an effective size of {mixture.effective_size:,.0f}"
    if mixture.k_hat is not None and not mixture.k_hat <= _MAX_K_HAT:
        yield (
            f"The exact intervals and the evidence are unreliable: k-hat is {mixture.k_hat:.2f}, "
            f"and should be at most {_MAX_K_HAT}, with {size}. {advice}"
        )
    elif mixture.effective_size < _FEW_DRAWS:
        yield f"The intervals are rough: the draws of the variances have {size}. {advice}"


def weak_variances(levels: Sequence[Level], shrinkage: np.ndarray) -> Iterator[str]:
    """Note variances that rest on few groups or on little evidence.

    `shrinkage` is each effect's posterior variance over that of its population, averaged over
    groups. For balanced groups it gives the likelihood-ratio statistic against a variance of zero.
    """
    ratios = iter(shrinkage)
    for level in (level for level in levels if level.labels):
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
