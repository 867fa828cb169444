"""The multilevel sparse solvers of the paper's Appendix A, at any depth.

A problem that is given as a matrix goes up by Cholesky (Algorithms A.1 and A.3). That gives the
same kind of factor as the pass by QR, so the pass down is shared.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from streamvi.errors import InputError
from streamvi.linalg import columns, inverse, kernels, lapack
from streamvi.linalg.blocks import Blocks, check_shapes
from streamvi.linalg.groups import GroupIndex, Groups, index_of
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, factorise
from streamvi.linalg.reduction import reduce_differentiably
from streamvi.runtime import Array, Module, Scalar, jnp, program


class Solved(Module):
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
    dtype = columns.floating(jax.tree.leaves(blocks))
    blocks = jax.tree.map(lambda block: jnp.asarray(block, dtype), blocks)
    problem = "The matrix is not symmetric and positive definite, or the blocks are not finite."
    return _raise_unless_ok(_solve_matrix(blocks, index_of(groups)), problem)


def solve_least_squares(
    b: ArrayLike, B: ArrayLike, Z: Sequence[ArrayLike], groups: Groups
) -> Solved:
    """Minimise ‖b - Bx - Σₗ Zₗxₗ[group]‖ by QR at every level (Algorithms A.2 and A.4).

    `b` has shape (N,), `B` (N, p) and each `Z[l]` (N, q); rows may come in any order. A is the
    cross-product of all the columns. Works under `jit`, `vmap` and `grad`. Derivatives go through
    A, so they square the condition number, which the values do not.
    """
    *checked, _, _ = columns.checked(b, B, Z, groups, names=("b", "B"))
    problem = "The columns are linearly dependent, within a group or overall."
    return _raise_unless_ok(_solve_least_squares(*checked), problem)


def _raise_unless_ok(solved: Solved, problem: str) -> Solved:
    if not isinstance(solved.ok, jax.core.Tracer) and not solved.ok:
        raise InputError(problem)
    return solved


@program
def _solve_matrix(blocks: Blocks, groups: GroupIndex) -> Solved:
    levels = tuple(replace(u, own=(u.own + u.own.mT) / 2) for u in blocks.levels)
    symmetric = Blocks(blocks.vector, (blocks.own + blocks.own.mT) / 2, levels)
    factor = factorise_blocks(symmetric, tree := groups.ordered_tree())
    solution, log_det = inverse.solution(factor, tree), factor.log_det
    eps, own = jnp.finfo(log_det.dtype).eps, [blocks.own, *(level.own for level in blocks.levels)]
    ok = _well_posed(solution, log_det, list(map(_diagonal, own)), 10 * eps)
    for A in own:
        sizes = _diagonal(A)[..., None] * _diagonal(A)[..., None, :]
        ok = ok & ((A - A.mT) ** 2 <= eps * sizes).all()
    return Solved(solution, log_det, ok)


@program
def _solve_least_squares(b: Array, B: Array, Z: tuple[Array, ...], groups: GroupIndex) -> Solved:
    tree, widths = groups.layout.tree, [z.shape[1] for z in Z]
    rows = reduce_differentiably(columns.side_by_side(b, B, Z), groups.layout, sum(widths))
    none = [jnp.zeros((q, q), b.dtype) for q in widths]
    factor = factorise(rows, tree, none, jnp.zeros((0, B.shape[1] + 1), b.dtype))
    solution, log_det = inverse.solution(factor, tree, groups.places), factor.log_det
    squares = [(B**2).sum(0)]
    squares.extend(
        a.T for a in map(kernels.sum_by, (z.T**2 for z in Z), groups.codes(), groups.sizes)
    )
    tiny = (100 * np.finfo(b.dtype).eps) ** 2
    return Solved(solution, log_det, _well_posed(solution, log_det, squares, tiny))


def _diagonal(A: Array) -> Array:
    return jnp.diagonal(A, axis1=-2, axis2=-1)


def _well_posed(solution: Blocks, log_det: Array, diagonals: list[Array], tiny: Scalar) -> Array:
    """Whether all is finite, and more than a `tiny` share of each column is its own."""
    ok = jnp.isfinite(log_det) & jnp.isfinite(solution.vector).all()
    for own, diagonal in zip(
        [solution.own, *(u.own for u in solution.levels)], diagonals, strict=True
    ):
        ok = ok & (_diagonal(own) * diagonal * tiny < 1).all()
    return ok & jnp.isfinite(solution.levels[-1].vector).all()


def factorise_blocks(blocks: Blocks, tree: Tree) -> Factor:
    """Eliminate each level by Cholesky, innermost first. `tree` is one block, in label order."""
    top: Array = jnp.column_stack([blocks.own, blocks.vector])
    parts = ((b.own, *b.ancestors[::-1], b.top, b.vector[..., None]) for b in blocks.levels)
    rows = [jnp.concatenate([jnp.moveaxis(a, 0, -1) for a in part], axis=1) for part in parts]
    levels: list[kernels.Triangles] = []
    for level in reversed(range(len(rows))):
        levels.insert(0, kept := kernels.cholesky(rows[level]))
        for outer, index in enumerate(tree.ancestors[level]):
            q, width, groups = rows[outer].shape
            coupling = kernels.stacked(kept, -width)
            schur = kernels.product(coupling[:, :q].swapaxes(0, 1), coupling)
            rows[outer] = rows[outer] - kernels.sum_by(schur, index[0], groups)
        top = top - kernels.gram(kernels.stacked(kept, -top.shape[1]))[:-1]
    top = lapack.solve_lower(lapack.cholesky(top[:, :-1]), top)
    logs = jnp.log(jnp.diagonal(top)).sum() + sum(map(kernels.log_pivots, levels))
    as_one_block = jax.tree.map(lambda a: a[None], tuple(levels))
    return Factor(as_one_block, top, 2 * logs, jnp.zeros_like(logs))
