"""Variance blocks: σ² and every Σ, as one block-diagonal matrix, so that one update serves all.

The expected precision M = E[Σ⁻¹] is carried as its upper triangular root U, with M = UᵀU. A matrix
S is *whitened* as USUᵀ. Working there keeps nearly singular covariances accurate.
"""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from streamvi.inference.distributions import bartlett
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.kernels import diagonal, matmul


class VarianceBlocks(eqx.Module):
    """Huang-Wand priors on the blocks. Each array has an entry for each row of the matrix."""

    df: Float[AnyArray, " size"]
    scale: Float[AnyArray, " size"]
    count: Float[AnyArray, " size"]
    """The number of draws: rows for σ², groups for Σ."""
    sizes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The sizes of the blocks on each level. The first level is σ² alone."""

    def spans(self) -> Iterator[list[slice]]:
        """For each level, the rows of each of its blocks."""
        start = 0
        for sizes in self.sizes:
            edges = start + np.cumsum([0, *sizes])
            yield [slice(int(a), int(b)) for a, b in zip(edges, edges[1:], strict=False)]
            start = edges[-1]

    @property
    def levels(self) -> list[slice]:
        """The rows of each level."""
        return [slice(spans[0].start, spans[-1].stop) for spans in self.spans()]

    @property
    def same_level(self) -> np.ndarray:
        return _block_mask([sum(sizes) for sizes in self.sizes])

    @property
    def same_block(self) -> np.ndarray:
        return _block_mask([size for sizes in self.sizes for size in sizes])

    @property
    def q(self) -> np.ndarray:
        """The size of each row's block."""
        return self.same_block.sum(1).astype(self.df.dtype)

    @property
    def dof(self) -> Array:
        """The degrees of freedom of q(Σ) as an inverse Wishart: κ + n."""
        return self.df + (self.q - 1) + self.count

    @property
    def xi(self) -> Array:
        """The shape of q(Σ) as an Inverse G-Wishart."""
        return self.dof + (self.q - 1)

    @property
    def _pivot_dofs(self) -> Array:
        """Those of the χ² pivots in Bartlett's decomposition of each block's inverse."""
        return self.dof - np.tril(self.same_block, -1).sum(1).astype(self.df.dtype)

    def _scale_given(self, root: Array, scatter: Array, auxiliary: Array) -> Array:
        """The whitened scale of Σ, from the whitened scatter and the diagonal of A⁻¹."""
        return jnp.where(self.same_block, scatter + matmul(root * auxiliary, root.T), 0)

    def _auxiliary_scale(self, root: Array) -> Array:
        return (root**2).sum(0) + 1 / (self.df * self.scale**2)

    def auxiliary(self, root: Float[Array, "size size"]) -> Float[Array, " size"]:
        """The diagonal of E[A⁻¹] when q(A) is optimal."""
        return (self.df + self.q) / self._auxiliary_scale(root)

    def update(self, root: Array, scatter: Array) -> tuple[Array, Array, Array]:
        """Update q(Σ), then q(A), from the whitened `scatter` E[Σᵢ uᵢuᵢᵀ].

        Returns the whitened scale Λ of q(Σ), the new root, and the ELBO's terms from these blocks,
        less `elbo_constant`.
        """
        auxiliary = self.auxiliary(root)
        scale = self._scale_given(root, scatter, auxiliary)
        new = rebase(root, scale / self.dof)
        terms = (
            (new**2).sum(0) * auxiliary / 2
            + self.dof * jnp.log(diagonal(new))
            - (self.df + self.q) / 2 * jnp.log(self._auxiliary_scale(new) / 2)
        )
        return scale, new, terms.sum()

    def draw(self, key: PRNGKeyArray, root: Array, scatter: Array) -> Array:
        """Draw A and then Σ from their full conditionals, given the whitened `scatter` Σᵢ uᵢuᵢᵀ."""
        first, second = jax.random.split(key)
        squares = jax.random.chisquare(first, self.df + self.q, dtype=root.dtype)
        auxiliary = squares / self._auxiliary_scale(root)
        scale = self._scale_given(root, scatter, auxiliary)
        return matmul(bartlett(second, self._pivot_dofs, self.same_block), rebase(root, scale))

    def elbo_constant(self) -> Array:
        """The terms of the ELBO that depend only on the priors and the counts."""
        xp = namespace(self.df, self.scale, self.count)
        log_gamma = special.gammaln if xp is np else lax.lgamma
        # Row j of a block supplies the j-th factor of the multivariate gamma functions.
        dof = self._pivot_dofs
        prior_dof = self.df + np.triu(self.same_block, 1).sum(1).astype(self.df.dtype)
        gammas = log_gamma(dof / 2) - log_gamma(prior_dof / 2) + log_gamma((self.df + self.q) / 2)
        logs = (self.count + 1) * math.log(math.pi) + xp.log(2 * self.df * self.scale**2)
        return (gammas - (logs + self.dof * xp.log(self.dof)) / 2).sum()


def rebase(root: Float[Array, "size size"], covariance: Float[Array, "size size"]) -> Array:
    """The root of the precision whose inverse, whitened by `root`, is `covariance`."""
    upper = lax.linalg.cholesky(covariance[::-1, ::-1], symmetrize_input=False)[::-1, ::-1]
    return lax.linalg.triangular_solve(upper, root, left_side=True)


def unwhiten(root: AnyArray, whitened: AnyArray) -> AnyArray:
    """U⁻¹SU⁻ᵀ, for NumPy or JAX arrays."""
    inverse = namespace(root).linalg.inv(root)
    return matmul(matmul(inverse, whitened), inverse.T)


def _block_mask(sizes: list[int]) -> np.ndarray:
    block = np.repeat(np.arange(len(sizes)), sizes)
    return block[:, None] == block
