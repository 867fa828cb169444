"""The first two moments of every parameter, and of linear predictors, on the host."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int

from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.layout import lineages

_CHUNK = 2**18  # numbers gathered at once


@dataclass(frozen=True)
class Moments:
    effects: Blocks
    """The mean of (β, u), and the blocks of its covariance."""
    variances: Float[np.ndarray, "size size"]
    """The means of σ² and of each level's Σ, as the blocks of one matrix."""

    def linear_predictor(
        self,
        columns: Float[np.ndarray, "stored rows"],
        mix: Float[np.ndarray, "stored columns"],
        codes: Sequence[Int[np.ndarray, " rows"]],
    ) -> Float[np.ndarray, "2 rows"]:
        """The mean and variance of Xβ + Σₗ Zₗuₗ, where `mix` gives [Z_L ... Z_1 X y].

        Only the outer levels that have `codes` count. A code of -1 is a new group.
        """
        widths = [level.vector.shape[1] for level in self.effects.levels]
        result = np.empty((2, columns.shape[1]))
        step = max(_CHUNK // (max(widths) * mix.shape[1]), 1)
        for start in range(0, columns.shape[1], step):
            part = slice(start, start + step)
            *Z, X = np.split(columns[:, part].T @ mix[:, :-1], np.cumsum(widths[::-1]), axis=1)
            result[:, part] = self._given(X, Z[::-1], [code[part] for code in codes])
        return result

    def _given(
        self, X: np.ndarray, Z: Sequence[np.ndarray], codes: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = X @ self.effects.vector, (X @ self.effects.own * X).sum(1)
        start = len(self.variances) - sum(z.shape[1] for z in Z)
        for z, u, code in zip(Z, self.effects.levels, codes, strict=False):
            rows = slice(start, start := start + z.shape[1])
            known = z * (code >= 0)[:, None]
            mean += (known * u.vector[code]).sum(1)
            variance += (z @ self.variances[rows, rows] * (z - known)).sum(1)
            # The ancestors of a known group are known too.
            crossed = zip((u.own, u.top, *u.ancestors), (z / 2, X, *Z), strict=False)
            for cov, other in crossed:
                variance += 2 * np.einsum("ni,nij,nj->n", known, cov[code], other)
        return mean, variance.clip(0)


def average(gaussians: Iterable[Blocks], parents: Sequence[np.ndarray]) -> Blocks:
    """The mean and covariance of an equal mixture, holding only one component at a time."""
    lines, components = lineages(parents), iter(gaussians)
    mixture = next(components)
    for count, new in enumerate(components, 2):
        gap, share = jax.tree.map(np.subtract, new, mixture), 1 / count
        spread = _outer(gap, lines)
        mixture = jax.tree.map(
            lambda a, b, c, s=share: a + s * (b + (1 - s) * c), mixture, gap, spread
        )
    return mixture


def _outer(blocks: Blocks, lines: Sequence[Sequence[np.ndarray]]) -> Blocks:
    """The blocks of the vector's outer product, beside a vector of zeros."""
    levels = []
    for level, lineage in zip(blocks.levels, lines, strict=True):
        u = level.vector[:, :, None]
        *above, own = (
            u * a.vector[k][:, None] for a, k in zip(blocks.levels, lineage, strict=False)
        )
        levels.append(LevelBlocks(0 * level.vector, own, u * blocks.vector, tuple(above)))
    return Blocks(0 * blocks.vector, np.outer(blocks.vector, blocks.vector), tuple(levels))
