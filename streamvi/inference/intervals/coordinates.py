"""Free coordinates for σ² and every Σ, on the host. Matrices have their draws on the last axis.

Each standard deviation has its logarithm, and each partial correlation its Fisher transform.
"""

import numpy as np
from jaxtyping import Bool, Float

from streamvi.linalg import kernels

Matrices = Float[np.ndarray, "size size draws"]
Points = Float[np.ndarray, "k draws"]


def to_factors(points: Points, free: Bool[np.ndarray, "size size"]) -> tuple[Matrices, np.ndarray]:
    """Upper triangular T with Σ = TTᵀ, and the log Jacobian from the points to Σ's entries."""
    T, log_jacobian = np.zeros((*free.shape, points.shape[1])), np.zeros(points.shape[1])
    counts = np.triu(free).sum(1)
    for i, (log_sd, *angles) in enumerate(np.split(points, np.cumsum(counts))[:-1]):
        # Peel the row from its end: each entry takes a share of the length that is left.
        for j, angle in reversed(list(enumerate(angles, i + 1))):
            T[i, j] = np.exp(log_sd) * np.tanh(angle)
            log_jacobian += log_sd
            log_sd = log_sd - np.log(np.cosh(angle))
        T[i, i] = np.exp(log_sd)
        log_jacobian += np.log(2) + (free[i, : i + 1].sum() + 1) * log_sd
    return T, log_jacobian


def from_factor(T: Float[np.ndarray, "size size"], free: np.ndarray) -> Float[np.ndarray, " k"]:
    lengths = np.sqrt(np.cumsum(T**2, axis=1))
    i, j = np.triu(free).nonzero()
    before = lengths[i, np.maximum(j - 1, i)]
    return np.where(i == j, np.log(np.linalg.norm(T, axis=1)[i]), np.arcsinh(T[i, j] / before))


def square(T: Matrices) -> Matrices:
    """The product TTᵀ of each matrix."""
    return np.einsum("ikn,jkn->ijn", T, T)


def invert_upper(T: Matrices) -> Matrices:
    return np.asarray(kernels.invert_upper(T)) if len(T) else T


def upper_cholesky(A: Matrices) -> Matrices:
    """Upper triangular T with TTᵀ = A. A matrix that has none gives NaN, and spoils no other."""
    flipped = kernels.stacked(kernels.cholesky(A[::-1, ::-1])) if len(A) else A
    return np.asarray(flipped)[::-1, ::-1].swapaxes(0, 1)


def precision_roots(covariances: Matrices) -> Matrices:
    return invert_upper(upper_cholesky(covariances))
