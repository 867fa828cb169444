"""The multilevel sparse solvers of the paper's Appendix A, at any depth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from streamvi.errors import InputError
from streamvi.nested import inverse, kernels, rows
from streamvi.nested.blocks import Blocks, check_shapes, cross_products
from streamvi.nested.elimination import factorise_blocks
from streamvi.nested.groups import Groups
from streamvi.nested.passes import factorise
from streamvi.nested.reduction import reduce_rows
from streamvi.runtime import Pytree, custom_jvp, jnp, jvp, program


class Solved(Pytree):
    """The solution of a multilevel sparse problem Ax = a."""

    blocks: Blocks
    """x as the vector, and as the matrix those blocks of A⁻¹ where A has blocks."""
    log_det: Float[Array, ""]
    """log |A|."""
    ok: Bool[Array, ""]
    """False if A is not positive definite to working precision. Check it under `jit`."""


def solve_matrix(blocks: Blocks, groups: Groups) -> Solved:
    """Solve Ax = a for a positive definite A given by its blocks (Algorithms A.1 and A.3).

    Works under `jit`, `vmap` and `grad`. Diagonal blocks must be symmetric.
    """
    check_shapes(blocks, groups)
    dtype = rows.floating(jax.tree.leaves(blocks))
    blocks = jax.tree.map(lambda block: jnp.asarray(block, dtype), blocks)
    problem = "The matrix is not symmetric and positive definite, or the blocks are not finite."
    return _raise_unless_ok(_solve_matrix(blocks, groups), problem)


def solve_least_squares(
    b: ArrayLike, B: ArrayLike, Z: Sequence[ArrayLike], groups: Groups
) -> Solved:
    """Minimise ‖b - Bx - Σₗ Zₗxₗ[group]‖ by QR at every level (Algorithms A.2 and A.4).

    `b` has shape (N,), `B` (N, p) and each `Z[l]` (N, q); rows may come in any order. A is the
    cross-product of all the columns. Works under `jit`, `vmap` and `grad`. Derivatives go through
    A, so they square the condition number, which the values do not.
    """
    b, B, matrices, *_ = rows.checked(b, B, Z, groups, names=("b", "B"))
    problem = "The columns are linearly dependent, within a group or overall."
    return _raise_unless_ok(_solve_least_squares(b, B, matrices, groups), problem)


def _raise_unless_ok(solved: Solved, problem: str) -> Solved:
    if not isinstance(solved.ok, jax.core.Tracer) and not solved.ok:
        raise InputError(problem)
    return solved


def _by_cholesky(blocks: Blocks, groups: Groups) -> tuple[Blocks, Array]:
    tree = groups._ordered_tree()
    factor = factorise_blocks(blocks, tree)
    return inverse.solution(factor, tree), factor.log_det


@program
def _solve_matrix(blocks: Blocks, groups: Groups) -> Solved:
    levels = tuple(replace(u, own=(u.own + u.own.mT) / 2) for u in blocks.levels)
    symmetric = Blocks(blocks.vector, (blocks.own + blocks.own.mT) / 2, levels)
    solution, log_det = _by_cholesky(symmetric, groups)
    eps = jnp.finfo(log_det.dtype).eps
    ok = _well_posed(solution, log_det, [_diagonal(A) for A in _diagonal_blocks(blocks)], 10 * eps)
    for A in _diagonal_blocks(blocks):
        ok = (
            ok
            & ((A - A.mT) ** 2 <= eps * _diagonal(A)[..., None] * _diagonal(A)[..., None, :]).all()
        )
    return Solved(solution, log_det, ok)


@custom_jvp
def _by_qr(b: Array, B: Array, Z: tuple[Array, ...], groups: Groups) -> tuple[Blocks, Array]:
    tree, widths = groups._layout.tree, [z.shape[1] for z in Z]
    data = reduce_rows(rows.side_by_side(b, B, Z), groups._layout, sum(widths))
    none = [jnp.zeros((q, q), b.dtype) for q in widths]
    factor = factorise(data, tree, none, jnp.zeros((0, B.shape[1] + 1), b.dtype))
    return inverse.solution(factor, tree, groups._places), factor.log_det


@_by_qr.defjvp
def _by_qr_jvp(primals: Any, tangents: Any) -> Any:
    """QR has no derivative where a tile is rank deficient, and padded tiles are."""
    *arrays, groups = primals

    def by_cross_products(b: Array, B: Array, Z: tuple[Array, ...]) -> tuple[Blocks, Array]:
        return _by_cholesky(cross_products(b, B, Z, groups.codes, groups.sizes), groups)

    return _by_qr(*primals), jvp(by_cross_products, tuple(arrays), tangents[:3])[1]


@program
def _solve_least_squares(b: Array, B: Array, Z: tuple[Array, ...], groups: Groups) -> Solved:
    solution, log_det = _by_qr(b, B, Z, groups)
    squares = [
        (B**2).sum(0),
        *map(kernels.segment_sum, (z**2 for z in Z), groups.codes, groups.sizes),
    ]
    tiny = (100 * np.finfo(b.dtype).eps) ** 2
    return Solved(solution, log_det, _well_posed(solution, log_det, squares, tiny))


def _diagonal_blocks(blocks: Blocks) -> list[Array]:
    return [blocks.own, *(level.own for level in blocks.levels)]


def _diagonal(A: Array) -> Array:
    return jnp.diagonal(A, axis1=-2, axis2=-1)


def _well_posed(solution: Blocks, log_det: Array, diagonals: list[Array], tiny: Any) -> Array:
    """Whether all is finite, and more than a `tiny` share of each column is its own."""
    ok = jnp.isfinite(log_det) & jnp.isfinite(solution.vector).all()
    for block, diagonal in zip(_diagonal_blocks(solution), diagonals, strict=True):
        ok = ok & (_diagonal(block) * diagonal * tiny < 1).all()
    return ok & jnp.isfinite(solution.levels[-1].vector).all()
