"""Free coordinates for σ² and every Σ, on the host. Matrices have their draws on the last axis.

Each standard deviation has its logarithm, and each partial correlation its Fisher transform.
"""

import numpy as np
from jaxtyping import Bool, Float

Matrices = Float[np.ndarray, "size size draws"]
Points = Float[np.ndarray, "k draws"]


def to_factors(points: Points, free: Bool[np.ndarray, "size size"]) -> tuple[Matrices, np.ndarray]:
    """Upper triangular T with Σ = TTᵀ, and the log Jacobian from the points to Σ's entries."""
    T, log_jacobian = np.zeros((*free.shape, points.shape[1])), np.zeros(points.shape[1])
    counts = np.triu(free).sum(1)
    for i, (log_sd, *angles) in enumerate(np.split(points, np.cumsum(counts)[:-1])):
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
    return np.where(i == j, np.log(lengths[i, -1]), np.arcsinh(T[i, j] / before))


def square(T: Matrices) -> Matrices:
    """TTᵀ."""
    return np.einsum("ikn,jkn->ijn", T, T)


def invert_upper(T: Matrices) -> Matrices:
    inverse = np.zeros_like(T)
    for i in reversed(range(len(T))):
        inverse[i, i] = 1
        inverse[i, i + 1 :] -= np.einsum("kn,kjn->jn", T[i, i + 1 :], inverse[i + 1 :, i + 1 :])
        inverse[i, i:] /= T[i, i]
    return inverse


def upper_cholesky(A: Matrices) -> Matrices:
    """Upper triangular T with TTᵀ = A. A matrix that has none gives NaN, and spoils no other."""
    T = np.zeros_like(A)
    for j in reversed(range(len(A))):
        column = A[: j + 1, j] - np.einsum("ikn,kn->in", T[: j + 1, j + 1 :], T[j, j + 1 :])
        T[: j + 1, j] = column / np.sqrt(column[j])
    return T


def precision_roots(covariances: Matrices) -> Matrices:
    return invert_upper(upper_cholesky(covariances))
