"""The Inverse G-Wishart and Inverse-χ² distributions, in the paper's parameters."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from streamvi.linalg import lapack
from streamvi.linalg.kernels import invert_upper, matmul
from streamvi.runtime import Array, Module, field, jnp, lax, vmap


def bartlett(
    key: PRNGKeyArray, dofs: Array, free: np.ndarray, shape: tuple[int, ...] = ()
) -> Array:
    """Upper triangular B such that BᵀB is standard Wishart within the blocks marked `free`."""
    first, second = jax.random.split(key)
    pivots = jnp.sqrt(jax.random.chisquare(first, dofs, (*shape, len(dofs)), dofs.dtype))
    normals = jax.random.normal(second, (*shape, *free.shape), dofs.dtype)
    return normals * np.triu(free, 1) + pivots[..., None] * np.eye(len(free), dtype=bool)


class InverseGWishart(Module):
    """A random covariance matrix X with density ∝ |X|^(-(xi + 2)/2) exp(-tr(scale X⁻¹)/2).

    On the full graph it is inverse Wishart with `xi - q + 1` degrees of freedom. If `diagonal`, X
    is diagonal, with independent Inverse-χ²(xi, scale[k, k]) entries. A moment that does not exist
    is infinite.
    """

    xi: Float[Array, ""]
    scale: Float[Array, "q q"]
    diagonal: bool = field(static=True, default=False, kw_only=True)

    def log_prob(self, X: Float[Array, "... q q"]) -> Float[Array, "..."]:
        """The log density, which is -inf outside the support."""
        X = jnp.asarray(X) * 1.0
        log_det = _log_det(X)
        inside = jnp.isfinite(log_det) & (edges(self) | (X == 0)).all((-2, -1))
        inverse = _each(lapack.inverse, jnp.where(inside[..., None, None], X, jnp.eye(X.shape[-1])))
        return jnp.where(inside, log_density(self, log_det, inverse), -jnp.inf)

    def mean(self) -> Float[Array, "q q"]:
        excess = pivot_dofs(self)[-1] - 2
        finite = scale_on_graph(self) / jnp.where(excess > 0, excess, 1)
        return jnp.where((excess > 0) | ~edges(self), finite, jnp.inf)

    def variance(self) -> Float[Array, "q q"]:
        """The variance of each entry."""
        d, scale = pivot_dofs(self)[-1], scale_on_graph(self)
        spread = d * scale**2 + (d - 2) * jnp.outer(jnp.diag(scale), jnp.diag(scale))
        finite = spread / ((d - 1) * (d - 2) ** 2 * (d - 4))
        return jnp.where(edges(self), jnp.where(d > 4, finite, jnp.inf), 0)

    def mean_inverse(self) -> Float[Array, "q q"]:
        """E[X⁻¹]."""
        return pivot_dofs(self)[0] * lapack.inverse(scale_on_graph(self))

    def mean_log_det(self) -> Float[Array, ""]:
        """E[log |X|]."""
        return _log_det(scale_on_graph(self) / 2) - lax.digamma(pivot_dofs(self) / 2).sum()

    def entropy(self) -> Float[Array, ""]:
        return -log_density(self, self.mean_log_det(), self.mean_inverse())

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n q q"]:
        B = bartlett(key, pivot_dofs(self), edges(self), (n,))
        inverse = jnp.moveaxis(invert_upper(jnp.moveaxis(B, 0, -1)), -1, 0)
        root = matmul(lapack.cholesky(scale_on_graph(self)), inverse)
        return matmul(root, root.mT)


def edges(density: InverseGWishart) -> Bool[np.ndarray, "q q"]:
    """Which entries of X may differ from zero."""
    identity = np.eye(len(density.scale), dtype=bool)
    return identity if density.diagonal else np.ones_like(identity)


def scale_on_graph(density: InverseGWishart) -> Float[Array, "q q"]:
    return jnp.where(edges(density), jnp.asarray(density.scale) * 1.0, 0)


def pivot_dofs(density: InverseGWishart) -> Float[Array, " q"]:
    """The degrees of freedom of the χ² pivots in Bartlett's decomposition of X⁻¹."""
    removed = edges(density).sum(1) - 1 + np.tril(edges(density), -1).sum(1)
    return (density.xi - jnp.asarray(removed)).astype(scale_on_graph(density).dtype)


def log_normaliser(density: InverseGWishart, log_det_scale: Array) -> Array:
    """The log of the density's constant factor, if its scale had this log determinant."""
    dofs, pairs = pivot_dofs(density), int(np.triu(edges(density), 1).sum())
    gammas = lax.lgamma(dofs / 2).sum() + pairs * math.log(math.pi) / 2
    return dofs[0] / 2 * (log_det_scale - len(dofs) * math.log(2)) - gammas


def log_density(density: InverseGWishart, log_det: Array, inverse: Array) -> Array:
    """The log density, from log |X| and X⁻¹. Their expectations give its expectation."""
    scale = scale_on_graph(density)
    kernel = (density.xi + 2) * log_det + (scale * inverse).sum((-2, -1))
    return log_normaliser(density, _log_det(scale)) - kernel / 2


def _each(function: Callable[[Array], Array], matrices: Array) -> Array:
    """The function of each matrix on the last two axes."""
    for _ in matrices.shape[:-2]:
        function = vmap(function)
    return function(matrices)


def _log_det(A: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(_each(lapack.cholesky, A), axis1=-2, axis2=-1)).sum(-1)


class InverseChiSquared(Module):
    """`scale` over a χ² variable with `xi` degrees of freedom: an Inverse G-Wishart of size one."""

    xi: Float[Array, ""]
    scale: Float[Array, ""]

    @property
    def _matrix(self) -> InverseGWishart:
        return InverseGWishart(self.xi, jnp.reshape(jnp.asarray(self.scale), (1, 1)))

    def log_prob(self, x: Array) -> Array:
        return self._matrix.log_prob(jnp.asarray(x)[..., None, None])

    def mean(self) -> Array:
        return self._matrix.mean()[0, 0]

    def variance(self) -> Array:
        return self._matrix.variance()[0, 0]

    def mean_inverse(self) -> Array:
        return self._matrix.mean_inverse()[0, 0]

    def mean_log(self) -> Array:
        return self._matrix.mean_log_det()

    def entropy(self) -> Array:
        return self._matrix.entropy()

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, " n"]:
        return self._matrix.sample(key, n)[:, 0, 0]
