"""Factorisations of one dense matrix that are safe under `vmap`.

On a CPU, a large batched LAPACK call blocks one of XLA's threads while it waits for the others, so
as many at once as there are cores deadlock. Here a CPU takes a batch one matrix at a time, and the
derivatives are plain products, so that they bring in no batched call either.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float, PyTree

from streamvi.linalg.kernels import matmul
from streamvi.runtime import Array, custom_jvp, jnp, lax, vmap
from streamvi.runtime.mode import either

_HALVED = 400  # rows


def _unbatched(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> PyTree:
        full = [
            a if flag else jnp.broadcast_to(a, (size, *a.shape))
            for a, flag in zip(arrays, batched, strict=True)
        ]
        result = lax.platform_dependent(
            *full, cpu=lambda *a: lax.map(lambda one: single(*one), a), default=vmap(function)
        )
        return result, jax.tree.map(lambda _: True, result)

    return either(single, function)


qr = _unbatched(lambda A: jnp.linalg.qr(A, mode="r"))
"""The R of a QR decomposition. It has no derivative."""

cholesky = custom_jvp(_unbatched(lambda A: lax.linalg.cholesky(A, symmetrize_input=False)))
"""The lower triangular root of a symmetric matrix, or NaN if it has none."""

inverse = custom_jvp(_unbatched(lambda A: jnp.linalg.inv(A)))

eigh = _unbatched(lambda A: tuple(lax.linalg.eigh(A, symmetrize_input=False)))
"""The eigenvectors and eigenvalues of a symmetric matrix. They have no derivative."""

solve_upper = custom_jvp(_unbatched(lambda R, B: lax.linalg.triangular_solve(R, B, left_side=True)))
"""R⁻¹B for an upper triangular R."""


def invert_upper(R: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return solve_upper(R, jnp.eye(len(R), dtype=R.dtype))


def inverse_from_root(R: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of RᵀR, for an upper triangular R. Taking it in halves skips R's zeros."""
    if len(R) <= _HALVED:
        unit = invert_upper(R)
        return matmul(unit, unit.T)
    n = len(R) // 2
    slopes, second = solve_upper(R[:n, :n], R[:n, n:]), inverse_from_root(R[n:, n:])
    corner = -matmul(slopes, second)
    first = inverse_from_root(R[:n, :n]) - matmul(corner, slopes.T)
    return jnp.block([[first, corner], [corner.T, second]])


def solve_lower(L: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return solve_upper(L[::-1, ::-1], B[::-1])[::-1]


def lower_half(n: int, dtype: np.dtype) -> np.ndarray:
    """The mask that takes a symmetric S to the lower triangular L with L + Lᵀ = S."""
    return (np.tri(n) - np.eye(n) / 2).astype(dtype)


@cholesky.defjvp
def _cholesky_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    L, change = cholesky(*primals), (tangents[0] + tangents[0].T) / 2
    unit = invert_upper(L.T)
    return L, matmul(L, matmul(matmul(unit.T, change), unit) * lower_half(len(L), L.dtype))


@inverse.defjvp
def _inverse_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(matmul(result, tangents[0]), result)


@solve_upper.defjvp
def _solve_upper_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    result, (dR, dB) = solve_upper(*primals), tangents
    return result, matmul(invert_upper(primals[0]), dB - matmul(jnp.triu(dR), result))
