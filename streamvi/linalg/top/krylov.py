"""Conjugate gradients, for a positive definite matrix A that is known only by its products.

A few right-hand sides are solved as one long vector, so that they share each pass over A.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from streamvi.runtime import Array, QuickerAtOnce, Scalar, field, jnp, lax, map_long

Vectors = Float[Array, "size j"]
Product = Callable[[Vectors], Vectors]

MOST_STEPS = 5_000
_TOGETHER = 8  # vectors, roughly, whose entries then fill a line of the cache
_SHIFTS = np.exp(np.arange(-20.0, 12))
"""The t at which the trapezium rule takes log a = ∫ 1/(1 + t) - 1/(a + t) dt."""
_ANGLES, _CENTRE = (np.arange(16) + 0.5) * np.pi / 32, 0.05
"""The φ and c at which 1/√a is taken as the mean of √c / (c sin²φ + a cos²φ)."""


class Probes(QuickerAtOnce):
    """Fixed vectors of random signs, from which traces and determinants are estimated.

    On a CPU, SciPy's sparse products are several times quicker than XLA's.
    """

    count: int = field(static=True, default=64)
    seed: Int[Array, ""] | int = 0
    tolerance: Scalar = 1e-9
    """The relative residual of their solves. That of the means is a fiftieth of it."""

    def varied(self, count: int | None, variant: Int[Array, ""] | int = 0) -> "Probes":
        """So many probes, or as many as before, and other ones for each `variant`."""
        return Probes(
            self.count if count is None else count, self.seed + 7919 * variant, self.tolerance
        )

    def signs(self, size: int, count: int, stream: int = 0) -> Int[Array, "size count"]:
        """Each is a bit of MurmurHash3's mix of its place, which NumPy and JAX compute alike."""
        words, column = -(-count // 32), np.arange(count, dtype=np.uint32)
        start = jnp.asarray(self.seed).astype(np.uint32)[None] * np.uint32(0x9E3779B1)
        mixed = lax.iota(np.uint32, size * words).reshape(size, words) + np.uint32(stream << 27)
        for factor in (0x85EBCA6B, 0xC2B2AE35, 0x85EBCA6B):
            mixed = ((mixed ^ mixed >> 15) + start) * np.uint32(factor)
        bits = (mixed ^ mixed >> 16)[:, column // 32] >> column % 32 & 1
        return 2 * bits.astype(np.int8) - 1


class _State(NamedTuple):
    steps: Int[Array, ""]
    solution: Vectors
    residual: Vectors
    direction: Vectors
    squares: Float[Array, ""]
    """Those of the residual."""
    carried: Float[Array, "2 shifts"]
    """For A + tI at each shift t: what the Lanczos recurrence carries to its next pivot, and the
    squared weight of its next vector."""
    forms: Float[Array, " shifts"]
    """bᵀ(A + tI)⁻¹b so far."""


def _iterate(tolerance: Scalar, multiply: Product, right: Vectors) -> tuple[Vectors, Array]:
    """A⁻¹B, or NaN if that fails, and the trace of Bᵀ log(A) B."""
    first, shifts = (right * right).sum(), _SHIFTS.astype(right.dtype)
    enough = jnp.maximum(tolerance, 30 * jnp.finfo(right.dtype).eps) ** 2 * first

    def step(old: _State) -> _State:
        pushed = multiply(old.direction)
        length = old.squares / (old.direction * pushed).sum()
        residual = old.residual - length * pushed
        ratio = (squares := (residual * residual).sum()) / old.squares
        extra, weight = old.carried[0] + shifts, old.carried[1]
        pivot = 1 / length + extra
        carried = jnp.stack(
            [ratio * extra / length / pivot, weight * ratio / (length * pivot) ** 2]
        )
        moved = old.solution + length * old.direction, residual, residual + ratio * old.direction
        return _State(old.steps + 1, *moved, squares, carried, old.forms + weight / pivot)

    zeros = jnp.zeros(len(shifts), right.dtype)
    start = jnp.zeros((), np.int32), jnp.zeros_like(right), right, right, first
    end = lax.while_loop(
        lambda state: (state.squares > enough) & (state.steps < MOST_STEPS),
        step,
        _State(*start, jnp.stack([zeros, zeros + first]), zeros),
    )
    # Beyond the last shift the integrand falls as 1/t², which gives the rest of the sum.
    terms = (first / (1 + shifts) - end.forms) * shifts
    failure = jnp.where(end.squares > enough, np.nan, 0).astype(right.dtype)
    return end.solution + failure, terms.sum() + terms[-1] / (np.e - 1)


def _in_parts(
    function: Callable[[Vectors], tuple[Vectors, Array]], vectors: Vectors
) -> tuple[Vectors, Array]:
    """Apply a function to a few columns at a time. It gives columns, and a number to be summed."""
    size, count = vectors.shape
    if not count:
        return vectors, jnp.zeros((), vectors.dtype)
    parts = -(-count // _TOGETHER)
    parts = max(parts - parts % 2, 1)  # an odd one out would leave a core idle
    width = -(-count // parts)
    padded = jnp.pad(vectors, ((0, 0), (0, parts * width - count)))
    found, numbers = map_long(function, padded.reshape(size, parts, width).swapaxes(0, 1))
    return found.swapaxes(0, 1).reshape(-1, parts * width)[:, :count], numbers.sum()


def times(multiply: Product, vectors: Vectors) -> Vectors:
    """AB, in no more memory than a solve takes."""
    return _in_parts(lambda some: (multiply(some), some[0, 0]), vectors)[0]


def solve_with_log(multiply: Product, right: Vectors, tolerance: Scalar) -> tuple[Vectors, Array]:
    """A⁻¹B for columns of like size, and the trace of Bᵀ log(A) B, which has no derivative."""

    def some(right: Vectors) -> tuple[Vectors, Array]:
        solver = functools.partial(_iterate, tolerance)
        return lax.custom_linear_solve(multiply, right + 0, solver, symmetric=True, has_aux=True)

    return _in_parts(some, right)


def solve(multiply: Product, right: Vectors, tolerance: Scalar) -> Vectors:
    """A⁻¹B, for columns of any size."""
    sizes = lax.stop_gradient(jnp.sqrt(jnp.einsum("ij,ij->j", *[lax.stop_gradient(right)] * 2)))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return solve_with_log(multiply, right / sizes, tolerance)[0] * sizes


def inverse_root(multiply: Product, right: Vectors, tolerance: Scalar) -> Vectors:
    """B times the inverse of A's square root, to 0.01% for eigenvalues from 0.001 to 2.5."""

    def add(total: PyTree, share: Array) -> tuple[PyTree, None]:
        shifted = solve(lambda v: _CENTRE * share * v + (1 - share) * multiply(v), right, tolerance)
        return total + shifted, None

    total = lax.scan(add, jnp.zeros_like(right), np.sin(_ANGLES).astype(right.dtype) ** 2)[0]
    return total * (_CENTRE**0.5 / len(_ANGLES))
