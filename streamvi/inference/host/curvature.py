"""How the likelihood of the variances, and β given them, change about a fixed point.

A sweep of a nested Gaussian model gives all of it. Otherwise part of it is measured, by moving each
variance a little and letting everything else follow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from streamvi.inference import newton
from streamvi.inference.sweep import Estimate, Model

_STEP = 0.01

Probe = Callable[[np.ndarray], tuple[Float[np.ndarray, " k"], Float[np.ndarray, "p p+1"]]]
"""From a root of the precisions, to the likelihood's gradient and the loadings of β there."""


@dataclass(frozen=True)
class Curvature:
    """Of log p(y | σ², Σ), for the relative changes x of `newton.derivatives`."""

    gradient: Float[np.ndarray, " k"]
    expected: Float[np.ndarray, "k k"]
    observed: Float[np.ndarray, "k k"]
    volume: Float[np.ndarray, " k"]
    """The gradient of half the log determinant of the data's covariance."""
    tilts: Float[np.ndarray, "k p+1 p+1"]
    """Each x multiplies the density of β by the exponential of half this form in its (ε, 1)."""

    @classmethod
    def of(cls, model: Model, estimate: Estimate) -> "Curvature":
        basis = model.blocks.basis
        gradient, (expected, observed) = newton.likelihood_derivatives(model, estimate)
        tilts = np.tensordot(newton.scatter_entries(model), estimate.moments.forms, 1)
        tilts[0, :-1, :-1] += model.noisy * np.eye(len(estimate.top))
        volume = np.tensordot(basis, np.diag(model.blocks.count) - estimate.spread) / 2
        return cls(gradient, expected, observed, volume, tilts)

    def measured(
        self, basis: np.ndarray, root: np.ndarray, top: np.ndarray, probe: Probe
    ) -> "Curvature":
        """With the observed curvature and the tilts from differences."""
        slopes, tilts, p = [], np.zeros_like(self.tilts), len(top)
        for direction, tilt in zip(basis, tilts, strict=True):
            values, vectors = np.linalg.eigh(direction)
            rotation, moved = np.linalg.qr(vectors * np.exp(-_STEP / 2 * values) @ vectors.T @ root)
            signs = np.sign(np.diagonal(moved))
            gradient, loadings = probe(signs[:, None] * moved)
            turned = rotation * signs @ np.tensordot(gradient, basis, 1) @ (rotation * signs).T
            slopes.append(np.tensordot(basis, turned) - self.gradient)
            relative = np.linalg.solve(top[:, :p], loadings - top * (np.arange(p + 1) == p))
            tilt[:p, :p] = relative[:, :p] @ relative[:, :p].T - np.eye(p)
            tilt[:p, p] = tilt[p, :p] = relative[:, p]
        observed = -(slopes + np.transpose(slopes)) / (2 * _STEP)
        return replace(self, observed=observed, tilts=tilts / _STEP)
