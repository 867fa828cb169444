"""The way from a model of standardised columns back to the data's own units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from streamvi.frozen import Frozen
from streamvi.inference.posterior import Draws, FixedPoint
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg.blocks import LevelBlocks
from streamvi.linalg.kernels import block_diag
from streamvi.runtime import Array


class Units(Frozen):
    """β = beta β̃ + beta_shift, uₗ = levels[l] ũₗ and σ = noise σ̃, where a tilde is standardised."""

    beta: Float[np.ndarray, "p p"]
    beta_shift: Float[np.ndarray, " p"]
    levels: tuple[Float[np.ndarray, "_ _"], ...]
    noise: float
    log_jacobian: float
    """What the change of units adds to the ELBO and to the log evidence."""
    sigma: Float[np.ndarray, "stored _"]
    """The matrix from the stored columns to the standardised ones of any formula for log σ."""

    def _by_variance(self, blocks: VarianceBlocks) -> list[np.ndarray]:
        """`levels`, with one row for the effects that share a variance."""
        firsts = (np.cumsum([0, *blocks.copies[rows]])[:-1] for rows in blocks.levels[1:])
        return [T[np.ix_(rows, rows)] for T, rows in zip(self.levels, firsts, strict=True)]

    def of_variances(self, blocks: VarianceBlocks) -> Float[Array, "size size"]:
        """The matrix T that takes a standardised matrix V of all the variances to TVTᵀ."""
        own = [self.noise] * blocks.dispersed + [1.0] * len(blocks.further)
        return block_diag(*own, *self._by_variance(blocks))

    def fixed_point(self, point: FixedPoint, blocks: VarianceBlocks) -> FixedPoint:
        """Restore all but the root, which only the standardised model can use."""
        T, beta = self.of_variances(blocks), self.beta @ point.beta
        beta[:, -1] += self.beta_shift
        elbos = point.outcome.elbo_history + self.log_jacobian
        outcome = replace(point.outcome, elbo_history=elbos)
        return FixedPoint(point.root, beta, T @ point.scale @ T.T, outcome)

    def effects(
        self, level: int, u: LevelBlocks, loadings: Sequence[Array]
    ) -> tuple[LevelBlocks, list[Array]]:
        """Restore one level's moments and loadings, which must be in label order."""
        T = self.levels[level]

        def between(cov: Array, other: np.ndarray) -> np.ndarray:
            return np.einsum("ab,gbc,dc->gad", T, cov, other, optimize=True)

        above = tuple(map(between, u.ancestors, self.levels))
        moments = LevelBlocks(u.vector @ T.T, between(u.own, T), between(u.top, self.beta), above)
        return moments, [T @ part for part in loadings]

    def draws(self, draws: Draws, blocks: VarianceBlocks) -> Draws:
        pairs = zip(self._by_variance(blocks), draws.covariances, strict=True)
        return replace(
            draws,
            beta=draws.beta @ self.beta.T + self.beta_shift,
            effects=tuple(u @ T.T for T, u in zip(self.levels, draws.effects, strict=False)),
            noise=None if draws.noise is None else draws.noise * self.noise**2,
            covariances=tuple(T @ S @ T.T for T, S in pairs),
        )
