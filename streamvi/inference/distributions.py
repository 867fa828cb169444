"""The Inverse G-Wishart and Inverse-χ² distributions, in the paper's parameters."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from streamvi.nested import lapack
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.kernels import invert_upper, matmul
from streamvi.runtime import Pytree, field, jnp, lax, vmap


def bartlett(
    key: PRNGKeyArray, dofs: Array, free: np.ndarray, shape: tuple[int, ...] = ()
) -> Array:
    """Upper triangular B such that BᵀB is standard Wishart within the blocks marked `free`."""
    first, second = jax.random.split(key)
    pivots = jnp.sqrt(jax.random.chisquare(first, dofs, (*shape, len(dofs)), dofs.dtype))
    normals = jax.random.normal(second, (*shape, *free.shape), dofs.dtype)
    return normals * np.triu(free, 1) + pivots[..., None] * np.eye(len(free), dtype=bool)


class InverseGWishart(Pytree):
    """A random covariance matrix X with density ∝ |X|^(-(xi + 2)/2) exp(-tr(scale X⁻¹)/2).

    On the full graph it is inverse Wishart with `xi - q + 1` degrees of freedom. If `diagonal`, X
    is diagonal, with independent Inverse-χ²(xi, scale[k, k]) entries. A moment that does not exist
    is infinite.
    """

    xi: Float[AnyArray, ""]
    scale: Float[AnyArray, "q q"]
    diagonal: bool = field(static=True, default=False, kw_only=True)

    @property
    def _free(self) -> np.ndarray:
        identity = np.eye(len(self.scale), dtype=bool)
        return identity if self.diagonal else np.ones_like(identity)

    @property
    def _scale(self) -> Array:
        return jnp.where(self._free, jnp.asarray(self.scale) * 1.0, 0)

    @property
    def _dofs(self) -> Array:
        """Those of the χ² pivots in Bartlett's decomposition of X⁻¹."""
        removed = self._free.sum(1) - 1 + np.tril(self._free, -1).sum(1)
        return (self.xi - jnp.asarray(removed)).astype(self._scale.dtype)

    def _log_normaliser(self, log_det_scale: Any) -> Array:
        gammas = (
            lax.lgamma(self._dofs / 2).sum()
            + int(np.triu(self._free, 1).sum()) * math.log(math.pi) / 2
        )
        return self._dofs[0] / 2 * (log_det_scale - len(self.scale) * math.log(2)) - gammas

    def _log_density(self, log_det: Array, inverse: Array) -> Array:
        kernel = (self.xi + 2) * log_det + (self._scale * inverse).sum((-2, -1))
        return self._log_normaliser(_log_det(self._scale)) - kernel / 2

    def log_prob(self, X: Float[AnyArray, "... q q"]) -> Float[Array, "..."]:
        """The log density, which is -inf outside the support."""
        X = jnp.asarray(X) * 1.0
        log_det = _log_det(X)
        inside = jnp.isfinite(log_det) & (self._free | (X == 0)).all((-2, -1))
        inverse = _each(lapack.inverse, jnp.where(inside[..., None, None], X, jnp.eye(X.shape[-1])))
        return jnp.where(inside, self._log_density(log_det, inverse), -jnp.inf)

    def mean(self) -> Float[Array, "q q"]:
        excess = self._dofs[-1] - 2
        return jnp.where(
            (excess > 0) | ~self._free, self._scale / jnp.where(excess > 0, excess, 1), jnp.inf
        )

    def variance(self) -> Float[Array, "q q"]:
        """The variance of each entry."""
        d, scale = self._dofs[-1], self._scale
        spread = d * scale**2 + (d - 2) * jnp.outer(jnp.diag(scale), jnp.diag(scale))
        finite = spread / ((d - 1) * (d - 2) ** 2 * (d - 4))
        return jnp.where(self._free, jnp.where(d > 4, finite, jnp.inf), 0)

    def mean_inverse(self) -> Float[Array, "q q"]:
        """E[X⁻¹]."""
        return self._dofs[0] * lapack.inverse(self._scale)

    def mean_log_det(self) -> Float[Array, ""]:
        """E[log |X|]."""
        return _log_det(self._scale / 2) - lax.digamma(self._dofs / 2).sum()

    def entropy(self) -> Float[Array, ""]:
        return -self._log_density(self.mean_log_det(), self.mean_inverse())

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n q q"]:
        B = bartlett(key, self._dofs, self._free, (n,))
        inverse = jnp.moveaxis(invert_upper(jnp.moveaxis(B, 0, -1)), -1, 0)
        root = matmul(lapack.cholesky(self._scale), inverse)
        return matmul(root, root.mT)


def _each(function: Any, matrices: Array) -> Array:
    """The function of each matrix on the last two axes."""
    for _ in matrices.shape[:-2]:
        function = vmap(function)
    return function(matrices)


def _log_det(A: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(_each(lapack.cholesky, A), axis1=-2, axis2=-1)).sum(-1)


class InverseChiSquared(Pytree):
    """`scale` over a χ² variable with `xi` degrees of freedom: an Inverse G-Wishart of size one."""

    xi: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]

    @property
    def _matrix(self) -> InverseGWishart:
        return InverseGWishart(self.xi, jnp.reshape(jnp.asarray(self.scale), (1, 1)))

    def log_prob(self, x: AnyArray) -> Array:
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
