"""Variance blocks: σ² and every Σ, as one block-diagonal matrix, so that one update serves all.

The expected precision M = E[Σ⁻¹] is carried as its upper triangular root U, with M = UᵀU. A matrix
S is *whitened* as USUᵀ. Working there keeps nearly singular covariances accurate.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from streamvi.inference.distributions import bartlett
from streamvi.likelihoods.parameters import Further, Theta
from streamvi.linalg import lapack
from streamvi.linalg.kernels import diagonal, matmul
from streamvi.runtime import Array, Module, field, jnp, lax

Answer = TypeVar("Answer")


def _structural(method: Callable[["VarianceBlocks"], Answer]) -> Answer:
    """A property that depends only on the sizes of the blocks, and so is worked out once."""

    @functools.lru_cache(maxsize=64)
    def of(sizes: tuple[tuple[int, ...], ...], copies: tuple[int, ...], dtype: np.dtype) -> Answer:
        empty = np.zeros(0, dtype)
        return method(VarianceBlocks(empty, empty, empty, sizes, copies))

    def get(blocks: "VarianceBlocks") -> Answer:
        return of(blocks.sizes, blocks.copies, blocks.df.dtype)

    return cast(Answer, property(get, doc=method.__doc__))


class VarianceBlocks(Module):
    """Huang-Wand priors on the blocks. Each array has an entry for each row of the matrix."""

    df: Float[Array, " size"]
    scale: Float[Array, " size"]
    count: Float[Array, " size"]
    """The number of draws: rows for σ², and for Σ groups times copies."""
    sizes: tuple[tuple[int, ...], ...] = field(static=True)
    """The sizes of the blocks on each level. The first level is the likelihood's own: σ² or the
    1/θ of any other dispersion, and then the 1/θ of each further parameter."""
    copies: tuple[int, ...] = field(static=True)
    """How many of a group's effects each row describes. Only a block of size one may have more."""
    further: tuple[Further, ...] = field(static=True, default=())
    """The parameters that end the first level. Their prior is an F with `df` degrees of freedom
    above and below, where a squared half-t has one above. The ELBO is taken at their modes."""

    def spans(self) -> list[list[slice]]:
        """For each level, the rows of each of its blocks."""
        ends = itertools.accumulate(itertools.chain(*self.sizes), initial=0)
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        return [[next(spans) for _ in sizes] for sizes in self.sizes]

    @_structural
    def levels(self) -> list[slice]:
        """The rows of each level."""
        edges = np.cumsum([0, *map(sum, self.sizes)]).tolist()
        return list(map(slice, edges, edges[1:]))

    @property
    def first(self) -> int:
        """The first row that belongs to a level of groups."""
        return len(self.sizes[0])

    @property
    def dispersed(self) -> int:
        """One if the first row is σ² or another dispersion, and otherwise zero."""
        return self.first - len(self.further)

    @property
    def is_further(self) -> Bool[np.ndarray, " size"]:
        rows = np.arange(len(self.copies))
        return (self.dispersed <= rows) & (rows < self.first)

    def theta(self, root: Array) -> Theta:
        """The likelihood's own parameters, from the root of the precisions."""
        return tuple(root[k, k] ** 2 for k in range(self.first))

    @_structural
    def widths(self) -> list[int]:
        """How many effects a group of each level has."""
        return [sum(self.copies[rows]) for rows in self.levels[1:]]

    @_structural
    def _effects(self) -> list[tuple[slice, np.ndarray, np.ndarray | None]]:
        """For each level: its rows, the row of each effect, and which pairs of effects are not
        two copies of one row (None if no row has copies)."""
        found = []
        for rows in self.levels[1:]:
            index = np.arange(rows.stop - rows.start).repeat(self.copies[rows])
            apart = (index[:, None] != index) | np.eye(len(index), dtype=bool)
            found.append((rows, index, None if apart.all() else apart))
        return found

    def by_effect(self, matrix: Array) -> list[Array]:
        """Each level's part of a matrix on the last two axes, with a row for each effect."""
        parts = []
        for rows, index, apart in self._effects:
            part = matrix[..., rows, rows]
            parts.append(part if apart is None else part[..., index[:, None], index] * apart)
        return parts

    def pooled(self, levels: Sequence[Array]) -> list[Array]:
        """The reverse of `by_effect`: sum each level's matrix over the copies of a block."""
        parts = []
        for (_, index, apart), part in zip(self._effects, levels, strict=True):
            sums = np.eye(index[-1] + 1, dtype=part.dtype)[index]
            parts.append(part if apart is None else matmul(sums.T, matmul(part * apart, sums)))
        return parts

    def by_variance(self, levels: Sequence[Array]) -> Array:
        """Sum a value for each effect of each level into one for each of their variances."""
        sums = map(jnp.diagonal, self.pooled(list(map(jnp.diag, levels))))
        return jnp.concatenate([self.df[:0], *sums])

    @_structural
    def same_block(self) -> Bool[np.ndarray, "size size"]:
        """Which pairs of rows lie in one block."""
        sizes = [size for level in self.sizes for size in level]
        block = np.repeat(np.arange(len(sizes)), sizes)
        return block[:, None] == block

    @_structural
    def basis(self) -> Float[np.ndarray, "k size size"]:
        """An orthonormal basis of the symmetric matrices that are zero outside the blocks."""
        i, j = np.triu(self.same_block).nonzero()
        basis, k = np.zeros((len(i), *self.same_block.shape), self.df.dtype), np.arange(len(i))
        basis[k, i, j] = basis[k, j, i] = np.where(i == j, 1, 0.5**0.5)
        return basis

    @_structural
    def direction_of(self) -> Int[np.ndarray, "size size"]:
        """The element of the basis that moves each entry, or zero outside the blocks."""
        return np.tensordot(np.arange(len(self.basis)), self.basis != 0, 1)

    @_structural
    def directions(self) -> list[Float[Array, "k q q"]]:
        """The elements of the basis that belong to each level, `by_effect`."""
        return [part[part.any((1, 2))] for part in self.by_effect(self.basis)]

    @_structural
    def q(self) -> np.ndarray:
        """The size of each row's block."""
        return self.same_block.sum(1).astype(self.df.dtype)

    @_structural
    def _position(self) -> np.ndarray:
        """How many rows of its block come before each row."""
        return np.tril(self.same_block, -1).sum(1).astype(self.df.dtype)

    @property
    def dof(self) -> Array:
        """The degrees of freedom of q(Σ) as an inverse Wishart: κ + n."""
        return self.df + (self.q - 1) + self.count

    @property
    def xi(self) -> Array:
        """The shape of q(Σ) as an Inverse G-Wishart."""
        return self.dof + (self.q - 1)

    @property
    def _above(self) -> Array | float:
        """The degrees of freedom of the prior of each entry of A."""
        return jnp.where(self.is_further, self.df, 1) if self.further else 1.0

    @property
    def auxiliary_dof(self) -> Array:
        """The degrees of freedom of q(A)."""
        return self.df + (self.q - 1 + self._above)

    @property
    def _pivot_dofs(self) -> Array:
        """The degrees of freedom of the χ² pivots in each block's Bartlett decomposition."""
        return self.dof - self._position

    def _scale_given(self, root: Array, squares: Array, auxiliary: Array) -> Array:
        """The whitened scale of Σ, from the whitened sums of squares and the diagonal of A⁻¹."""
        scale = squares + matmul(root * auxiliary, root.T)
        return jnp.where(self.same_block, scale, 0)

    def _auxiliary_scale(self, root: Array) -> Array:
        return (root**2).sum(0).T + 1 / (self.df * self.scale**2)

    def auxiliary(self, root: Float[Array, "size size"]) -> Float[Array, " size"]:
        """The diagonal of E[A⁻¹] when q(A) is optimal."""
        return self.auxiliary_dof / self._auxiliary_scale(root)

    def prior_scale(self, root: Array) -> Array:
        """The prior's part of the whitened scale of q(Σ)."""
        return self._scale_given(root, 0 * root, self.auxiliary(root))

    def update(self, root: Array, squares: Array) -> tuple[Array, Array]:
        """Update q(Σ), then q(A), from the whitened `squares` E[Σᵢ uᵢuᵢᵀ].

        Returns the whitened scale Λ of q(Σ), and these blocks' terms of the ELBO less its constant.
        Those of further parameters are left to `log_further_prior`.
        """
        auxiliary = self.auxiliary(root)
        scale = self._scale_given(root, squares, auxiliary)
        new = rebase(root, scale / self.dof)
        terms = (
            (new**2).sum(0) * auxiliary / 2
            + self.dof * jnp.log(diagonal(new))
            - self.auxiliary_dof / 2 * jnp.log(self._auxiliary_scale(new) / 2)
        )
        return scale, self._without_further(terms).sum()

    def _without_further(self, terms: Array) -> Array:
        return jnp.where(self.is_further, 0, terms) if self.further else terms

    def log_further_prior(self, theta: Theta) -> Array | float:
        """The log density of the further parameters' log θ, less its constant."""
        rows = range(self.dispersed, self.first)
        given = ((own, self.df[k], self.scale[k]) for k, own in zip(rows, theta, strict=True))
        return sum(df / 2 * jnp.log(2 * a / (a + 1 / (df * s**2)) ** 2) for a, df, s in given)

    def log_further_width(self) -> Array | float:
        """What integrating over each log θ, about its mode, adds to the ELBO (Laplace's method)."""
        shape = self.dof[self.dispersed : self.first] / 2
        return (lax.lgamma(shape) + shape * (1 - jnp.log(shape))).sum() if self.further else 0.0

    def draw(self, key: PRNGKeyArray, root: Array, squares: Array) -> Array:
        """Draw A and then Σ from their full conditionals, given the whitened `squares` Σᵢ uᵢuᵢᵀ."""
        first, second = jax.random.split(key)
        chi = jax.random.chisquare(first, self.auxiliary_dof, dtype=root.dtype)
        auxiliary = chi / self._auxiliary_scale(root)
        scale = self._scale_given(root, squares, auxiliary)
        return matmul(bartlett(second, self._pivot_dofs, self.same_block), rebase(root, scale))

    def _log_prior_kernel(self, root: Array, power: Array) -> Array:
        """A's integral, and |M| to the `power` / 2. The root may have a last axis of draws."""
        logs = power * jnp.log(jnp.diagonal(root))
        return (logs - self.auxiliary_dof / 2 * jnp.log(self._auxiliary_scale(root) / 2)).sum(-1)

    def _log_prior_constant(self) -> Array:
        """The part of the prior's normaliser that the ELBO shares."""
        # Row j of a block supplies the j-th factor of the multivariate gamma functions.
        prior_dof = self.df + (self.q - 1 - self._position)
        gammas = lax.lgamma(self.auxiliary_dof / 2) - lax.lgamma(prior_dof / 2)
        half = self._above / 2
        gammas = gammas - (lax.lgamma(half) if self.further else math.lgamma(0.5))
        return (gammas - half * jnp.log(2 * self.df * self.scale**2)).sum()

    def log_prior(self, roots: Float[Array, "size size draws"]) -> Float[Array, " draws"]:
        """The log density of σ² and the distinct entries of every Σ, with A integrated out."""
        kappa = self.df + self.q - 1
        constant = (kappa * math.log(2) / 2 + (self.q - 1) * math.log(math.pi) / 4).sum()
        kernel = self._log_prior_kernel(roots, kappa + self.q + 1)
        return kernel + self._log_prior_constant() - constant

    def elbo_constant(self) -> Array:
        """The terms of the ELBO that depend only on the priors and the counts."""
        logs = self.count * math.log(math.pi) + self.dof * jnp.log(self.dof)
        terms = self._without_further(lax.lgamma(self._pivot_dofs / 2) - logs / 2)
        return terms.sum() + self._log_prior_constant()

    def elbo_beyond_likelihood(self, root: Float[Array, "size size"]) -> Array:
        """The ELBO less log p(y | σ², Σ), if q(β, u) is optimal for these precisions."""
        terms = self.dof + self.count * math.log(2 * math.pi)
        terms = jnp.where(self.is_further, -self.df * math.log(2), terms) if self.further else terms
        constant = terms.sum() / 2 + self.elbo_constant()
        return self._log_prior_kernel(root, self.dof - self.count) + constant


def rebase(root: Float[Array, "size size"], covariance: Float[Array, "size size"]) -> Array:
    """The root of the precision whose inverse, whitened by `root`, is `covariance`."""
    upper = lapack.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
    return lapack.solve_upper(upper, root)


def unwhiten(root: Array, whitened: Array) -> Array:
    """The matrix U⁻¹SU⁻ᵀ, which the root U whitens to S."""
    inverse = lapack.inverse(root)
    return matmul(matmul(inverse, whitened), inverse.T)
