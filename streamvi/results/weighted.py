"""A formula fit whose intervals average over weighted draws of the variances."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from streamvi.inference.intervals import Mixture
from streamvi.results import marginals
from streamvi.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class WeightedFit(Fit):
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

    def _rows(self, at: np.ndarray) -> np.ndarray:
        mixture, units = self._mixture, self._units
        means, variances = mixture.beta
        fixed = marginals.mixture(means + units.beta_shift[:, None], variances, mixture.weights, at)
        whole = mixture.covariances(block_diag(units.noise, *units.levels)).T
        levels = [whole[:, rows, rows] for rows in self._solution.task.model.blocks.levels[1:]]
        draws = np.array(self._variance_parameters(levels, whole[:, 0, 0]))
        return np.vstack([fixed, marginals.weighted(draws, mixture.weights, at)])

    @functools.cached_property
    def _effect_moments(self) -> list[np.ndarray]:
        """Given each of a few draws. The more effects there are, the fewer draws."""
        effects = sum(level.size * sum(map(len, level.blocks)) for level in self._levels)
        # A power of two, so that similar fits share a compiled program.
        n = max(2 ** round(math.log2(len(self._mixture.weights) * min(32 / effects, 1 / 16))), 16)
        roots = self._mixture.representatives(n)
        return list(self._solution.task.effect_moments(roots, self._units.levels))

    def _effect_rows(self, index: int, at: np.ndarray) -> np.ndarray:
        moments = self._effect_moments[index]
        n = moments.shape[-1]
        means, variances = moments.swapaxes(0, 1).reshape(2, -1, n)
        return marginals.mixture(means, variances, np.full(n, 1 / n), at)
