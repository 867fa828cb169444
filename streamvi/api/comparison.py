"""Several fits of one response, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from streamvi.api.facade import Fit
from streamvi.errors import InputError, warn
from streamvi.results import prediction
from streamvi.results.record import Record, record_of
from streamvi.runtime import host

_DIFFUSE = 100.0  # a prior standard deviation of a standardised coefficient


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out predictive density, best first.

    `fits` is a dict by name, or a list, which is named by formula. The columns are `elpd_loo` (the
    sum of `Fit.loo`) and its `se`; its `difference` from the best and the `difference_se`; and the
    `elbo` and `log_evidence`, where a fit has them. If large crossed factors make those two
    estimates, `elbo_error` is their standard error.

    Warns:
        FitWarning: if a diffuse prior decides the last two, as it does when fixed effects differ,
            or if they are too close to rank.
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(given, Sequence) or len(given) < 2 or {*map(type, given)} != {Fit}:
        raise InputError("compare needs a list or a dict of at least two fits.")
    names = list(fits) if isinstance(fits, Mapping) else [fit.formula for fit in given]
    _check_same_rows(records := list(map(record_of, given)), names)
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
    if any(errors := [fit.elbo_error for fit in given]):
        table["elbo_error"] = errors
        elbos = np.array(table["elbo"], float)
        close = np.abs(elbos - elbos[:, None]) < 2 * np.hypot(errors, np.c_[errors])
        for a, b in np.argwhere(np.triu(close, 1))[:1]:
            warn(
                f"The ELBOs of {names[a]!r} and {names[b]!r} differ by less than the error of "
                "their estimates. Go by elpd_loo."
            )
    roots = np.concatenate([np.abs(np.diagonal(one.model.beta_rows)) for one in records])
    if (roots < 1 / _DIFFUSE).any() and len({frozenset(one.fixed) for one in records}) > 1:
        warn(
            "The fixed effects differ and their prior is diffuse, so elbo and log_evidence mostly "
            "count coefficients. Go by elpd_loo, or give the fits a realistic prior."
        )
    return pd.DataFrame(table, names, dtype=float).sort_values("elpd_loo", ascending=False)


@host()
def _check_same_rows(fits: list[Record], names: list[str]) -> None:
    if len({fit.family.whole for fit in fits}) > 1:
        raise InputError("A continuous density cannot be compared with the probability of a count.")
    first, *others = (prediction.response(fit, prediction.training_rows(fit)) for fit in fits)
    for name, y in zip(names[1:], others, strict=True):
        if len(y) != len(first) or not np.allclose(y, first, rtol=1e-13, atol=1e-8 * first.std()):
            raise InputError(
                f"{names[0]!r} and {name!r} were not fitted to the same response in the same rows "
                f"and order (they have {len(first):,} and {len(y):,} rows)."
            )
