"""Map a posterior for standardised columns back to the data's own units, on the host."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from streamvi.inference.posterior import (
    Effects,
    Gaussian,
    InverseChiSquared,
    InverseGWishart,
    Posterior,
)


@dataclass(frozen=True)
class Units:
    """β = beta β̃ + beta_shift, uₗ = levels[l] ũₗ and σ = noise σ̃, where a tilde is standardised."""

    beta: np.ndarray
    beta_shift: np.ndarray
    levels: tuple[np.ndarray, ...]
    noise: float
    log_jacobian: float

    def restore(self, posterior: Posterior) -> Posterior:
        beta, noise = posterior.beta, posterior.noise
        return dataclasses.replace(
            posterior,
            beta=Gaussian(
                self.beta @ beta.mean + self.beta_shift, self.beta @ beta.cov @ self.beta.T
            ),
            effects=tuple(map(self._effects, self.levels, posterior.effects)),
            noise=InverseChiSquared(noise.xi, noise.scale * self.noise**2),
            covariances=tuple(map(_covariances, self.levels, posterior.covariances)),
            elbo_history=posterior.elbo_history + self.log_jacobian,
        )

    def _effects(self, own: np.ndarray, effects: Effects) -> Effects:
        def between(cov: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.einsum("ab,gbc,dc->gad", own, cov, other, optimize=True)

        return Effects(
            effects.mean @ own.T,
            between(effects.cov, own),
            between(effects.cov_beta, self.beta),
            tuple(map(between, effects.cov_ancestors, self.levels)),
        )


def blocks_of(level: InverseGWishart | tuple[InverseGWishart, ...]) -> tuple[InverseGWishart, ...]:
    """A level's entry of `Posterior.covariances`, always as a tuple."""
    return level if isinstance(level, tuple) else (level,)


def _covariances(
    transform: np.ndarray, level: InverseGWishart | tuple[InverseGWishart, ...]
) -> object:
    restored, start = [], 0
    for block in blocks_of(level):
        rows = slice(start, start := start + len(block.scale))
        part = transform[rows, rows]
        restored.append(InverseGWishart(block.xi, part @ block.scale @ part.T))
    return tuple(restored) if isinstance(level, tuple) else restored[0]
