"""Map a posterior for standardised columns back to the data's own units, on the host."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.posterior import Draws, Effects, Gaussian, Posterior, blocks_of
from streamvi.inference.variance import VarianceBlocks


@dataclass(frozen=True)
class Units:
    """β = beta β̃ + beta_shift, uₗ = levels[l] ũₗ and σ = noise σ̃, where a tilde is standardised."""

    beta: np.ndarray
    beta_shift: np.ndarray
    levels: tuple[np.ndarray, ...]
    noise: float
    log_jacobian: float
    variances: tuple[np.ndarray, ...]
    """`levels`, with one row for the effects that share a variance."""

    @classmethod
    def of(cls, blocks: VarianceBlocks, **fields: Any) -> "Units":
        firsts = (np.cumsum([0, *blocks.copies[rows]])[:-1] for rows in blocks.levels[1:])
        pairs = zip(fields["levels"], firsts, strict=True)
        return cls(**fields, variances=tuple(T[np.ix_(rows, rows)] for T, rows in pairs))

    def restore(self, posterior: Posterior) -> Posterior:
        beta, noise = posterior.beta, posterior.noise
        return dataclasses.replace(
            posterior,
            beta=Gaussian(self.beta @ beta.mean + self.beta_shift, self.beta @ beta._loadings),
            effects=tuple(map(self._effects, self.levels, posterior.effects)),
            noise=noise and InverseChiSquared(noise.xi, noise.scale * self.noise**2),
            covariances=tuple(map(_covariances, self.variances, posterior.covariances)),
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
            tuple(own @ loadings for loadings in effects._loadings),
            effects._ancestors,
        )

    def restore_draws(self, draws: Draws) -> Draws:
        return Draws(
            draws.beta @ self.beta.T + self.beta_shift,
            tuple(u @ T.T for T, u in zip(self.levels, draws.effects, strict=False)),
            None if draws.noise is None else draws.noise * self.noise**2,
            tuple(T @ S @ T.T for T, S in zip(self.variances, draws.covariances, strict=True)),
        )

    def restore_chains(self, chains: Any) -> Any:
        moments = tuple(
            dataclasses.replace(u, mean=u.mean @ T.T, cov=T @ u.cov @ T.T)
            for T, u in zip(self.levels, chains.effects, strict=True)
        )
        return dataclasses.replace(chains, draws=self.restore_draws(chains.draws), effects=moments)


def _covariances(
    transform: np.ndarray, level: InverseGWishart | tuple[InverseGWishart, ...]
) -> object:
    restored, start = [], 0
    for block in blocks_of(level):
        rows = slice(start, start := start + len(block.scale))
        part = transform[rows, rows]
        restored.append(InverseGWishart(block.xi, part @ block.scale @ part.T))
    return tuple(restored) if isinstance(level, tuple) else restored[0]
