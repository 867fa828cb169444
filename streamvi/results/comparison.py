"""Several fits of one response, side by side."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import FitWarning, InputError
from streamvi.results import prediction
from streamvi.results.fit import Fit

_DIFFUSE = 100.0  # a prior standard deviation of a standardised coefficient


def compare(fits: Mapping[Any, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out predictive density, best first.

    `fits` is a dict by name, or a list, which is named by formula. The columns are `elpd_loo` (the
    sum of `Fit.loo`) and its `se`; its `difference` from the best and the `difference_se`; and the
    `elbo` and `log_evidence`, where a fit has them.

    Warns:
        FitWarning: if a diffuse prior decides the last two, as it does when fixed effects differ.
    """
    given = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else []
    )
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("compare needs a list or a dict of at least two fits.")
    names = list(fits) if isinstance(fits, Mapping) else [fit.formula for fit in given]
    _check_same_rows(given, names)
    densities = np.array([fit.loo().dropna() for fit in given])
    gaps = densities - densities[densities.sum(1).argmax()]
    root = np.sqrt(densities.shape[1])
    table = {
        "elpd_loo": densities.sum(1),
        "se": root * densities.std(1, ddof=1),
        "difference": gaps.sum(1),
        "difference_se": root * gaps.std(1, ddof=1),
        "elbo": [fit.elbo for fit in given],
        "log_evidence": [fit.log_evidence for fit in given],
    }
    diffuse = any(
        (np.abs(np.diagonal(fit._task.model.beta_rows)) < 1 / _DIFFUSE).any() for fit in given
    )
    if diffuse and len({frozenset(fit._fixed) for fit in given}) > 1:
        warnings.warn(
            "The fixed effects differ and their prior is diffuse, so elbo and log_evidence mostly "
            "count coefficients. Go by elpd_loo, or give the fits a realistic prior.",
            FitWarning,
            stacklevel=2,
        )
    return pd.DataFrame(table, names, dtype=float).sort_values("elpd_loo", ascending=False)


def _check_same_rows(fits: list[Fit], names: list[Any]) -> None:
    if len({fit.family == "gaussian" for fit in fits}) > 1:
        raise InputError("A Gaussian density cannot be compared with the probability of a count.")
    first, *others = (prediction.response(fit, prediction.training_rows(fit)) for fit in fits)
    for name, y in zip(names[1:], others, strict=True):
        if len(y) != len(first) or not np.allclose(y, first, rtol=1e-13, atol=1e-8 * first.std()):
            raise InputError(
                f"{names[0]!r} and {name!r} were not fitted to the same response in the same rows "
                f"and order (they have {len(first):,} and {len(y):,} rows)."
            )
