"""Free coordinates for σ² and every Σ. Matrices have their draws on the last axis.

Each standard deviation has its logarithm, and each partial correlation its Fisher transform.
"""

import numpy as np
from jaxtyping import Bool, Float

from streamvi.linalg import kernels
from streamvi.runtime import Array, jnp

Matrices = Float[Array, "size size draws"]
Points = Float[Array, "k draws"]


def to_factors(points: Points, free: Bool[np.ndarray, "size size"]) -> tuple[Matrices, Array]:
    """Upper triangular T with Σ = TTᵀ, and the log Jacobian from the points to Σ's entries."""
    log_jacobian = zero = jnp.zeros(points.shape[1], points.dtype)
    rows, counts = [jnp.zeros((0, len(free), len(zero)), points.dtype)], np.triu(free).sum(1)
    for i, (log_sd, *angles) in enumerate(jnp.split(points, np.cumsum(counts).tolist())[:-1]):
        # Peel the row from its end: each entry takes a share of the length that is left.
        row = [zero] * len(free)
        for j, angle in reversed(list(enumerate(angles, i + 1))):
            row[j], log_jacobian = jnp.exp(log_sd) * jnp.tanh(angle), log_jacobian + log_sd
            log_sd = log_sd - jnp.log(jnp.cosh(angle))
        row[i] = jnp.exp(log_sd)
        log_jacobian = log_jacobian + np.log(2) + (free[i, : i + 1].sum() + 1) * log_sd
        rows.append(jnp.stack(row)[None])
    return jnp.concatenate(rows), log_jacobian


def from_factor(T: Float[Array, "size size"], free: np.ndarray) -> Float[Array, " k"]:
    lengths = jnp.sqrt(T**2 @ np.triu(np.ones(free.shape)))
    i, j = np.triu(free).nonzero()
    before = lengths[i, np.maximum(j - 1, i)]
    return jnp.where(i == j, jnp.log(lengths[i, 0 * j - 1]), jnp.arcsinh(T[i, j] / before))


def square(T: Matrices) -> Matrices:
    """The product TTᵀ of each matrix."""
    return kernels.outer(T, T)


def invert_upper(T: Matrices) -> Matrices:
    return kernels.invert_upper(T) if len(T) else T


def upper_cholesky(A: Matrices) -> Matrices:
    """Upper triangular T with TTᵀ = A. A matrix that has none gives NaN, and spoils no other."""
    flipped = kernels.stacked(kernels.cholesky(A[::-1, ::-1])) if len(A) else A
    return flipped[::-1, ::-1].swapaxes(0, 1)


def precision_roots(covariances: Matrices) -> Matrices:
    return invert_upper(upper_cholesky(covariances))
