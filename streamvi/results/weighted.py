"""A formula fit whose intervals average over weighted draws of the variances."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamvi.inference.host.coordinates import Matrices, precision_roots
from streamvi.inference.intervals.mixture import Mixture
from streamvi.inference.posterior import Draws
from streamvi.nested.kernels import block_diag
from streamvi.results import marginals
from streamvi.results.meanfield import MeanFieldFit


@dataclass(frozen=True, eq=False, repr=False)
class WeightedFit(MeanFieldFit):
    """A `Fit` with calibrated or exact intervals. Its `posterior` is still the mean-field one."""

    _mixture: Mixture

    @property
    def intervals(self) -> str:
        return "calibrated" if self.k_hat is None else "exact"

    @property
    def k_hat(self) -> float | None:
        return self._mixture.k_hat

    @property
    def log_evidence(self) -> float | None:
        standardised = self._mixture.log_evidence
        return None if standardised is None else standardised + self._units.log_jacobian

    def _interval_details(self) -> str:
        if self.k_hat is None:
            return "by linear response"
        return f"k-hat {self.k_hat:.2f}, log evidence {self.log_evidence:.2f}"

    def _contrast_rows(self, matrix: np.ndarray | None, at: np.ndarray) -> np.ndarray:
        mixture, shift = self._mixture, self._units.beta_shift
        means, variances = mixture.beta
        if matrix is not None:
            means, variances = mixture.contrasts(self._solution, matrix @ self._units.beta)
            shift = matrix @ shift
        return marginals.mixture(means + shift[:, None], variances, mixture.weights, at)

    def _variance_rows(self, at: np.ndarray) -> np.ndarray:
        first = [self._units.noise] * self._task.model.blocks.first
        whole = self._mixture.covariances(block_diag(*first, *self._units.variances)).T
        levels = [whole[:, rows, rows] for rows in self._task.model.blocks.levels[1:]]
        draws = np.array(self._variance_parameters(levels, whole[:, 0, 0]))
        return marginals.weighted(draws, self._mixture.weights, at)

    def _variance_draws(self) -> tuple[Matrices, np.ndarray]:
        return self._mixture.covariances(np.eye(len(self._mixture.free))), self._mixture.weights

    def _components(self, most: int | None = None) -> tuple[Matrices, Any]:
        """β keeps the mean of `summary`, so that predictions add up to what the tables show."""
        n = self._task.affordable(len(self._mixture.weights), most)
        roots, betas = self._mixture.representatives(n)
        return roots, np.linalg.solve(self._units.beta, betas).T

    def _mean_variances(self) -> np.ndarray:
        return np.dot(*self._variance_draws())

    def _draws(self, n: int, seed: int, effects: bool) -> Draws:
        covariances, weights = self._variance_draws()
        chosen = covariances[..., np.random.default_rng(seed).choice(len(weights), n, p=weights)]
        beta, levels = self._task.draw(precision_roots(chosen), seed, effects)
        blocks = tuple(chosen.T[None, :, rows, rows] for rows in self._task.model.blocks.levels[1:])
        noise = chosen[None, 0, 0] if self._last_rows else None
        return Draws(beta[None], tuple(u[None] for u in levels), noise, blocks)

    @functools.cached_property
    def _effect_moments(self) -> list[np.ndarray]:
        return self._gaussians.marginals(self._units.levels)

    def _effect_rows(self, index: int, at: np.ndarray) -> np.ndarray:
        moments = self._effect_moments[index]
        n = moments.shape[-1]
        means, variances = moments.swapaxes(0, 1).reshape(2, -1, n)
        return marginals.mixture(means, variances, np.full(n, 1 / n), at)
