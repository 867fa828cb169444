"""Several fits of one response, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from streamvi.api.facade import Fit
from streamvi.errors import InputError, warn
from streamvi.results import predictor, side_by_side
from streamvi.results.record import Record, record_of
from streamvi.runtime import host

_DIFFUSE = 100.0  # a prior standard deviation of a standardised coefficient


Fits = Fit | Mapping[str, Fit] | Sequence[Fit]


def _named(fits: Fits, others: Sequence[Fit], least: int) -> tuple[list[Fit], list[str] | None]:
    """The fits, and their names if they have any."""
    given: Any = [*fits.values()] if isinstance(fits, Mapping) else fits
    given = [*given, *others] if isinstance(given, list | tuple) else [given, *others]
    if len(given) < least or {*map(type, given)} != {Fit} or (others and isinstance(fits, Mapping)):
        raise InputError(
            f"Give {'at least two' if least > 1 else 'some'} fits: one after another, or in a "
            "list, or in a dict by name."
        )
    return given, list(fits) if isinstance(fits, Mapping) else None


def regression_table(fits: Fits, *others: Fit, format: str = "text", level: float = 0.95) -> str:
    """Several fits' posterior means and intervals side by side, with a row for each parameter.

    The fits come as for `compare`, and are numbered unless they are in a dict. The `format` is
    "text", "markdown", "html" or "latex".
    """
    given, names = _named(fits, others, 1)
    titles = list(map(str, names)) if names else [f"({k + 1})" for k in range(len(given))]
    with host():
        return side_by_side.table(list(map(record_of, given)), titles, format, level)


def compare(fits: Fits, *others: Fit) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out predictive density, best first.

    The fits come one after another or in a list, and are named by formula, or in a dict by name.
    The columns are `elpd_loo` (the sum of `Fit.loo`) and its `se`; its `difference` from the best
    and the `difference_se`; and the `elbo` and `log_evidence`, if any fit has them. If large
    crossed factors make those two estimates, `elbo_error` is their standard error.

    Warns:
        FitWarning: if a diffuse prior decides the last two, as it does when fixed effects differ,
            or if they are too close to rank.
    """
    given, names = _named(fits, others, 2)
    if names is None:
        names = [fit.formula for fit in given]
        names = [f"{a} ({k + 1})" if names.count(a) > 1 else a for k, a in enumerate(names)]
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
    return (
        pd.DataFrame(table, names, dtype=float)
        .dropna(axis=1, how="all")
        .sort_values("elpd_loo", ascending=False)
    )


@host()
def _check_same_rows(fits: list[Record], names: list[str]) -> None:
    if len({fit.family.whole for fit in fits}) > 1:
        raise InputError("A continuous density cannot be compared with the probability of a count.")
    first, *others = (predictor.response(fit, predictor.training_rows(fit)) for fit in fits)
    for name, y in zip(names[1:], others, strict=True):
        if len(y) != len(first) or not np.allclose(y, first, rtol=1e-13, atol=1e-8 * first.std()):
            raise InputError(
                f"{names[0]!r} and {name!r} were not fitted to the same response in the same rows "
                f"and order (they have {len(first):,} and {len(y):,} rows)."
            )
