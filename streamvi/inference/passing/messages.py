"""Messages, which are natural parameters held as blocks, and the Gaussian that they describe."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from streamvi.errors import InputError
from streamvi.inference.distributions import InverseGWishart, scale_on_graph
from streamvi.linalg import columns, inverse, kernels
from streamvi.linalg.blocks import Blocks, LevelBlocks, check_shapes, cross_products
from streamvi.linalg.groups import Groups, index_of
from streamvi.linalg.passes import Factor
from streamvi.linalg.predictor import Predictor
from streamvi.linalg.solvers import factorise_blocks
from streamvi.runtime import Array, Module, eval_shape, jnp, program


def _fold(A: Array) -> Array:
    """Dᵀ vec(A) for symmetric A, where D is the duplication matrix."""
    i, j = np.triu_indices(A.shape[-1])
    return jnp.where(i == j, 1, 2) * A[..., i, j]


def _unfold(folded: Array, q: int) -> Array:
    i, j = np.triu_indices(q)
    half = jnp.zeros((*folded.shape[:-1], q, q), folded.dtype).at[..., i, j].set(folded / 2)
    return half + half.mT


def _flat(vector: ArrayLike, length: int) -> Array:
    if np.shape(vector) != (length,):
        raise InputError(f"The flat message has shape {np.shape(vector)}, but needs ({length},).")
    return jnp.asarray(vector) * 1.0


class WishartMessage(Module):
    """The function exp(power log|X| + tr(matrix X⁻¹)) of a covariance X. Messages add."""

    power: Float[Array, ""]
    matrix: Float[Array, "q q"]

    def __add__(self, other: "WishartMessage") -> "WishartMessage":
        return WishartMessage(self.power + other.power, self.matrix + other.matrix)

    @classmethod
    def of(cls, density: InverseGWishart) -> "WishartMessage":
        """The natural parameters of a density."""
        return cls(-(density.xi + 2) / 2, -scale_on_graph(density) / 2)

    def density(self, *, diagonal: bool = False) -> InverseGWishart:
        """The common parameters, on the full or the diagonal graph."""
        scale = -2 * jnp.asarray(self.matrix)
        xi = jnp.asarray(-2 * self.power - 2, scale.dtype)
        scale = jnp.diag(jnp.diag(scale)) if diagonal else scale
        return InverseGWishart(xi, scale, diagonal=diagonal)

    def expected_log(self, q: InverseGWishart) -> Float[Array, ""]:
        """The expectation of the function's logarithm."""
        return self.power * q.mean_log_det() + (self.matrix * q.mean_inverse()).sum()

    def to_flat(self) -> Array:
        """The paper's vector, which multiplies (log|X|, vech X⁻¹)."""
        return jnp.append(self.power, _fold(jnp.asarray(self.matrix)))

    @classmethod
    def from_flat(cls, vector: ArrayLike) -> "WishartMessage":
        q = max(math.isqrt(2 * np.size(vector) - 1), 1) if np.size(vector) else 1
        vector = _flat(vector, 1 + q * (q + 1) // 2)
        return cls(vector[0], _unfold(vector[1:], q))


class GaussianMessage(Blocks):
    """The function exp(aᵀθ - θᵀAθ/2) of θ = (β, u), where the blocks hold a and A."""

    @classmethod
    def of(cls, blocks: Blocks) -> "GaussianMessage":
        return cls(blocks.vector, blocks.own, blocks.levels)

    @classmethod
    def from_rows(
        cls,
        y: ArrayLike,
        X: ArrayLike,
        Z: Sequence[ArrayLike],
        groups: Groups,
        weights: ArrayLike | None = None,
    ) -> "GaussianMessage":
        """The message of a Gaussian likelihood in which each row has the precision `weights`."""
        rows = columns.checked(y, X, Z, groups, weights)
        return cls.of(
            cross_products(rows.y, rows.X, rows.Z, groups.codes, groups.sizes, rows.weights)
        )

    def density(self, groups: Groups) -> "SparseGaussian":
        """The common parameters (Algorithms 2 and 6): NaN unless A is positive definite."""
        check_shapes(self, groups)
        return _density(self, groups)

    def to_flat(self) -> Array:
        """The paper's vector. It multiplies β and vech(ββᵀ) and then, level by level and group by
        group, u, vech(uuᵀ), vec(βuᵀ) and vec(auᵀ) for each ancestor a from the outermost in."""
        parts = [self.vector, -_fold(self.own) / 2]
        for level in self.levels:
            crossed = (-block.reshape(len(block), -1) for block in (level.top, *level.ancestors))
            parts.append(jnp.hstack([level.vector, -_fold(level.own) / 2, *crossed]).ravel())
        return jnp.concatenate(parts)

    @classmethod
    def from_flat(
        cls, vector: ArrayLike, groups: Groups, p: int, q: Sequence[int]
    ) -> "GaussianMessage":
        """The inverse of `to_flat`, for p fixed effects and `q[l]` effects a group of level l."""
        if len(q) != len(groups.sizes):
            raise InputError(
                f"q has {len(q)} sizes, but the groups have {len(groups.sizes)} levels."
            )
        counts, sizes = [1, *groups.sizes], [p, *q]
        widths = [[n, n * (n + 1) // 2, *(n * a for a in sizes[:k])] for k, n in enumerate(sizes)]
        ends = np.cumsum([m * sum(width) for m, width in zip(counts, widths, strict=True)])
        pieces = jnp.split(_flat(vector, int(ends[-1])), ends[:-1])
        levels = []
        for piece, m, n, width in zip(pieces, counts, sizes, widths, strict=True):
            by_group = piece.reshape(m, sum(width))
            linear, own, *crossed = jnp.split(by_group, np.cumsum(width)[:-1], 1)
            above = [-block.reshape(m, n, a) for block, a in zip(crossed, sizes, strict=False)]
            levels.append((linear, -2 * _unfold(own, n), above))
        (beta, precision, _), *others = levels
        blocks = tuple(LevelBlocks(a, A, c[0], tuple(c[1:])) for a, A, c in others)
        return cls(beta[0], precision[0], blocks)


@program
def _density(message: GaussianMessage, groups: Groups) -> "SparseGaussian":
    tree = index_of(groups).ordered_tree()
    factor = factorise_blocks(message, tree)
    return SparseGaussian(inverse.solution(factor, tree), groups, factor)


class SparseGaussian(Module):
    """A joint Gaussian over (β, u) whose precision is multilevel sparse."""

    moments: Blocks
    """The mean, and the covariance's blocks where the precision has blocks."""
    groups: Groups
    _factor: Factor

    @classmethod
    def at_zero(cls, like: GaussianMessage, groups: Groups) -> "SparseGaussian":
        """A point mass at zero with the sizes of a message, from which to start a graph."""
        shapes = eval_shape(GaussianMessage.density, like, groups)
        moments, factor = jax.tree.map(jnp.zeros_like, (shapes.moments, shapes._factor))
        return cls(moments, groups, factor)

    def entropy(self) -> Float[Array, ""]:
        size = self.moments.vector.size + sum(level.vector.size for level in self.moments.levels)
        return (size * math.log(2 * math.pi * math.e) - self._factor.log_det) / 2

    def scatter(self, level: int) -> Float[Array, "q q"]:
        """E[Σᵢ uᵢuᵢᵀ] over the groups of a level."""
        effects = self.moments.levels[level]
        return (effects.own + effects.vector[:, :, None] * effects.vector[:, None]).sum(0)

    def expected_log(self, message: Blocks) -> Float[Array, ""]:
        """E[aᵀθ - θᵀAθ/2]."""
        beta, levels = self.moments.vector, self.moments.levels
        total = (message.vector * beta).sum()
        total = total - (message.own * (self.moments.own + beta[:, None] * beta)).sum() / 2
        lineages = index_of(self.groups).lineages()
        for A, u, lineage in zip(message.levels, levels, lineages, strict=True):
            above = [level.vector[index] for level, index in zip(levels, lineage, strict=False)]
            precisions, covariances = (A.own / 2, A.top, *A.ancestors), (u.own, u.top, *u.ancestors)
            blocks = zip(precisions, covariances, (u.vector, beta[None], *above), strict=True)
            terms = [(b * (c + u.vector[:, :, None] * o[:, None])).sum() for b, c, o in blocks]
            total = total + (A.vector * u.vector).sum() - kernels.add(terms)
        return total

    def linear_predictor(self, X: Array, Z: Sequence[Array]) -> tuple[Array, Array]:
        """The mean and variance of Xβ + Σₗ Zₗuₗ in each row of the groups' data."""
        levels = ((jnp.asarray(z).T, codes) for z, codes in zip(Z, self.groups.codes, strict=True))
        return Predictor.of(self.moments)(dict(enumerate([(jnp.asarray(X).T, None), *levels])))


def factor_of(q: SparseGaussian) -> Factor:
    """The triangular factor of the precision, as one block in label order."""
    return q._factor


def factor_rows(q: SparseGaussian) -> list[Float[Array, "groups q columns"]]:
    """The rows [R | c] of that factor: those of β, as one group, and then those of each level."""
    levels = (jax.tree.map(lambda a: a[0], rows) for rows in q._factor.levels)
    return [q._factor.top[None], *(jnp.moveaxis(kernels.stacked(R), -1, 0) for R in levels)]
