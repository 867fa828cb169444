"""How the likelihood of the variances, and β given them, change about a fixed point."""

import numpy as np
from jaxtyping import Float

from streamvi.frozen import Frozen
from streamvi.inference import newton
from streamvi.inference.sweeps import LinearModel, Sweep
from streamvi.linalg import kernels
from streamvi.runtime import Array, jnp


class Curvature(Frozen):
    """The derivatives of log p(y | σ², Σ), for the relative changes x of `newton.derivatives`."""

    gradient: Float[Array, " k"]
    expected: Float[Array, "k k"]
    observed: Float[Array, "k k"]
    volume: Float[Array, " k"]
    """The gradient of half the log determinant of the data's covariance."""
    tilts: Float[Array, "k width width"]
    """Each x multiplies the density of β by the exponential of half this form in its (ε, 1)."""
    responsive: Float[Array, " k"]
    """From 0 to 1, how much of the response to each x comes from sites that follow it."""


def of_sweep(model: LinearModel, swept: Sweep) -> Curvature:
    gradient, (expected, observed) = newton.likelihood_derivatives(model, swept)
    entries, basis, p = newton.square_entries(model), model.blocks.basis, len(swept.beta)
    of_noise = model.noisy * np.eye(len(basis), 1)[..., None] * np.diag(np.arange(p + 1) < p)
    tilts = kernels.einsum("ke,eab->kab", entries, swept.moments.forms) + of_noise
    if model.linked is not None:
        tilts = tilts + model.linked.tilts
    volume = (basis * (jnp.diag(model.blocks.count) - swept.spread)).sum((1, 2)) / 2
    return Curvature(gradient, expected, observed, volume, tilts, np.zeros(len(basis)))
