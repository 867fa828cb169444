"""Linear response: the likelihood of the variances, and β given them, from a single sweep.

A quadratic in the log variances is right only while they are well determined. In a balanced design
the likelihood is exactly a product of Wishart ones, one for each *stratum* of an analysis of
variance, whose mean square W is linear in the variances. Any design has a product of that form with
its own gradient and Hessian at the fixed point. Unlike a quadratic, that stays flat down to a
variance of zero, and has the long tails of few groups.

A likelihood's further parameters are no variances. Their strata have so many degrees of freedom
that the likelihood is a quadratic: in their logarithms, unless they can vanish.
"""

import numpy as np
from jaxtyping import Bool, Float

from streamvi.frozen import Frozen
from streamvi.inference import newton
from streamvi.inference.intervals import coordinates
from streamvi.inference.intervals.coordinates import Matrices, Points
from streamvi.inference.intervals.curvature import Curvature
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg import kernels, lapack
from streamvi.runtime import Array, jnp

_QUADRATIC = 1e6  # degrees of freedom
_NO_INFORMATION = 1e-8  # where one group that is observed exactly gives 1/2


class LinearResponse(Frozen):
    """Changes x and w, in the variances and the mean squares, are relative to the fixed point's."""

    root: Float[Array, "size size"]
    loadings: Float[Array, "p p+1"]
    """Those of β at the fixed point."""
    basis: Float[Array, "k size size"]
    to_strata: Float[Array, "k k"]
    """The matrix that takes x to w."""
    from_strata: Float[Array, "k k"]
    dof: Float[Array, " size"]
    squares: Float[Array, " k"]
    """The strata's sums of squares."""
    excess: Float[Array, "k k"]
    """The part of the curvature that Wisharts with the right expected curvature leave out."""
    tilts: Float[Array, "k width width"]
    responsive: Float[Array, " k"]
    logged: Bool[np.ndarray, " k"]
    """Which x are changes in a logarithm."""

    @classmethod
    def at(
        cls, blocks: VarianceBlocks, root: Array, loadings: Array, curvature: Curvature
    ) -> "LinearResponse":
        basis, gradient, expected = blocks.basis, curvature.gradient, curvature.expected
        row = np.triu(blocks.same_block).nonzero()[0]
        further, logged = blocks.is_further[row], np.zeros(len(row), bool)
        logged[further] = [not own.vanishes for own in blocks.further]
        # Move from the exponential of x to x itself.
        observed = curvature.observed + newton.paired(basis, _matrix(basis, gradient * ~logged))
        # A stratum holds the variances of its own level and of finer ones.
        groups = np.asarray(blocks.count) / np.array(blocks.copies)
        order = sorted(blocks.levels[1:], key=lambda a: groups[a.start])
        own = slice(0, blocks.dispersed), slice(blocks.dispersed, blocks.first)
        order = order + [rows for rows in own if rows.start < rows.stop]
        half = _block_root(expected, [(a.start <= row) & (row < a.stop) for a in order])

        # A stratum's volume is linear in its share of the variance, and its curvature quadratic.
        # Together they fix its degrees of freedom.
        inverse = power(half.T @ half, -1) @ half.T
        scaled = np.eye(len(root))[:, row] @ (curvature.volume @ inverse) ** 2
        dof = jnp.maximum(2.0 * blocks.same_block @ scaled / blocks.q, 1e-3)
        dof = jnp.where(blocks.is_further, _QUADRATIC, dof)
        to_strata = half / jnp.sqrt(dof[row][:, None] / 2)
        from_strata = inverse * jnp.sqrt(dof[row] / 2)
        squares = power(jnp.diag(dof) + 2 * _matrix(basis, gradient @ from_strata), 1)
        excess = from_strata.T @ (observed + expected) @ from_strata - newton.paired(basis, squares)
        if blocks.further:
            # A quadratic must not curve upward.
            among = from_strata.T @ observed @ from_strata * np.outer(further, further)
            excess = excess + power(among, 1) - among
        parts = to_strata, from_strata, dof, (basis * squares).sum((1, 2)), excess
        return cls(root, loadings, basis, *parts, curvature.tilts, curvature.responsive, logged)

    def change(self, factors: Matrices) -> Points:
        """The change x, for the variances whose triangular factors these are."""
        whitened = coordinates.square(kernels.einsum("ab,bcn->acn", self.root, factors))
        x, logged = self._less_identity(whitened), self.logged[:, None]
        return jnp.where(logged, jnp.log1p(x * logged), x) if logged.any() else x

    def _less_identity(self, matrices: Matrices) -> Points:
        return kernels.einsum(
            "kab,abn->kn", self.basis, matrices - np.eye(len(matrices))[..., None]
        )

    def _strata(self, x: Points) -> tuple[Matrices, Points]:
        """The factor of each W, and I - W⁻¹: a form of w that is bounded as variances grow."""
        W = (
            kernels.einsum("kab,kn->abn", self.basis, self.to_strata @ x)
            + np.eye(len(self.dof))[..., None]
        )
        factor = coordinates.upper_cholesky(W)
        inverse = coordinates.square(coordinates.invert_upper(factor).swapaxes(0, 1))
        return factor, -self._less_identity(inverse)

    def log_likelihood(self, factors: Matrices) -> Float[Array, " draws"]:
        """The log likelihood of each draw of the variances, less that of the fixed point."""
        factor, w = self._strata(self.change(factors))
        bounded, logs = jnp.tanh(w), jnp.log(jnp.diagonal(factor))
        return (self.squares @ w - (bounded * (self.excess @ bounded)).sum(0)) / 2 - logs @ self.dof

    def beta(self, factors: Matrices, contrasts: Float[Array, "n p"]) -> Array:
        """The means and variances of `contrasts @ β` given the variances: shape (2, n, draws).

        The variance, being linear in them, is that of the fixed point's estimator under each draw.
        """
        x, loadings = self.change(factors), contrasts @ self.loadings
        spread, mean = loadings[:, :-1], loadings[:, -1:]
        slopes = (spread @ self.tilts[:, :-1, :-1] * spread).sum(2).T
        variance = (spread**2).sum(1, keepdims=True)
        factor, w = self._strata(x)
        if self.responsive.any():
            # A Gaussian mean has a limit as the variances grow. A link's grows like their roots.
            w = w + self.responsive[:, None] * (2 * self._less_identity(factor) - w)
        shift = spread @ self.tilts[:, :-1, -1].T @ self.from_strata @ w
        return jnp.stack([mean + shift, jnp.maximum(variance + slopes @ x, 1e-12 * variance)])


def _matrix(basis: Array, coordinates: Float[Array, " k"]) -> Float[Array, "size size"]:
    return (coordinates[:, None, None] * basis).sum(0)


def power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix, within the directions where it is clearly positive."""
    vectors, values = lapack.eigh(matrix)
    kept = values > jnp.append(1e-14 * values, _NO_INFORMATION).max()
    return vectors * jnp.where(kept, jnp.where(kept, values, 1) ** exponent, 0) @ vectors.T


def _block_root(information: Array, levels: list[np.ndarray]) -> Array:
    """R with RᵀR = information, in which each level's rows involve only it and later levels."""
    root = jnp.zeros_like(information)
    for level in levels:
        own = np.eye(len(level))[level]
        rows = power(own @ information @ own.T, -0.5) @ own @ information
        root, information = root + own.T @ rows, information - rows.T @ rows
    return root
