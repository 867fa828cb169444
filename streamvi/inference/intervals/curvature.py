"""How the likelihood of the variances, and β given them, change about a fixed point."""

import numpy as np
from jaxtyping import Float

from streamvi.frozen import Frozen
from streamvi.inference import newton
from streamvi.inference.sweeps import LinearModel, Sweep


class Curvature(Frozen):
    """The derivatives of log p(y | σ², Σ), for the relative changes x of `newton.derivatives`."""

    gradient: Float[np.ndarray, " k"]
    expected: Float[np.ndarray, "k k"]
    observed: Float[np.ndarray, "k k"]
    volume: Float[np.ndarray, " k"]
    """The gradient of half the log determinant of the data's covariance."""
    tilts: Float[np.ndarray, "k width width"]
    """Each x multiplies the density of β by the exponential of half this form in its (ε, 1)."""
    responsive: Float[np.ndarray, " k"]
    """From 0 to 1, how much of the response to each x comes from sites that follow it."""


def of_sweep(model: LinearModel, swept: Sweep) -> Curvature:
    gradient, (expected, observed) = newton.likelihood_derivatives(model, swept)
    tilts = np.tensordot(newton.square_entries(model), swept.moments.forms, 1)
    tilts[: model.noisy, :-1, :-1] += model.noisy * np.eye(len(swept.beta))
    volume = np.tensordot(model.blocks.basis, np.diag(model.blocks.count) - swept.spread) / 2
    return Curvature(np.asarray(gradient), expected, observed, volume, tilts, 0 * volume)
