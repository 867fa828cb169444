"""How a fit went: whether it converged, and where its intervals come from."""

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference import loop
from streamvi.inference.posterior import FixedPoint
from streamvi.results import summary
from streamvi.results.record import Record, remembered

_MAX_R_HAT = 1.05


@remembered
def diagnostics(record: Record) -> pd.DataFrame:
    """Rank-normalised split R-hat, and bulk and tail effective sample sizes, from ArviZ."""
    if isinstance(record.solution, FixedPoint):
        raise InputError("Only a fit by method='gibbs' has chains. See converged and k_hat.")
    from arviz_stats.base import array_stats

    draws = np.moveaxis(summary.sampled_parameters(record), -1, 0)
    # R-hat needs two chains, and the halves of a single one will do.
    halves = draws[..., : draws.shape[-1] // 2 * 2].reshape(len(draws), 2 * draws.shape[1], -1)
    columns = {
        "r_hat": array_stats.rhat(draws if draws.shape[1] > 1 else halves),
        "ess_bulk": array_stats.ess(draws, method="bulk"),
        "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
    }
    return pd.DataFrame(columns, index=summary.parameter_names(record))


def complaint(record: Record) -> str | None:
    """Why the fit did not converge, or None if it did."""
    if isinstance(record.solution, FixedPoint):
        return loop.complaint(record.solution.outcome)
    if (r_hat := diagnostics(record).r_hat.fillna(np.inf)).max() <= _MAX_R_HAT:
        return None
    return (
        f"The chains did not converge: R-hat is {r_hat.max():.2f} for {r_hat.idxmax()}, and "
        f"should be at most {_MAX_R_HAT}. Raise warmup and draws."
    )


def elbo_history(record: Record) -> np.ndarray:
    """The ELBO after each sweep, in the data's units. Gibbs sampling has none."""
    if not isinstance(record.solution, FixedPoint):
        return np.empty(0)
    outcome = record.solution.outcome
    return np.asarray(outcome.elbo_history)[: int(outcome.iterations)] + record.units.log_jacobian


def iterations(record: Record) -> int:
    """The number of sweeps, or of the draws that each chain kept."""
    found = record.solution
    if isinstance(found, FixedPoint):
        return int(found.outcome.iterations)
    return found.draws.beta.shape[1]


def intervals(record: Record) -> str:
    if record.draws:
        return "calibrated" if record.draws.k_hat is None else "exact"
    return "mean-field" if isinstance(record.solution, FixedPoint) else "sampled"


def log_evidence(record: Record) -> float | None:
    standardised = record.draws.log_evidence if record.draws else None
    return None if standardised is None else standardised + record.units.log_jacobian
