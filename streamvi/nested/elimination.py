"""The pass up for a problem given as a matrix (the paper's Algorithms A.1 and A.3).

It gives the same kind of factor as the pass by QR, so the pass down is shared.
"""

import jax
from jaxtyping import Array, Float

from streamvi.nested import kernels, lapack
from streamvi.nested.blocks import Blocks
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor
from streamvi.nested.staging import staged
from streamvi.runtime import jnp


@staged
def _pivot_row(done: list[Array], row: Float[Array, "columns groups"]) -> Array:
    width = len(row)
    row = kernels.add([row, *(-above[-width] * above[-width:] for above in done)])
    return row / jnp.sqrt(row[0])


def _cholesky(rows: Float[Array, "q columns groups"]) -> kernels.Rows:
    """[R | R⁻ᵀB] for each group's rows [RᵀR | B]. NaN where they are not positive definite."""
    done: list[Array] = []
    for j in range(len(rows)):
        done.append(_pivot_row(done, rows[j, j:]))
    return tuple(done)


def factorise_blocks(blocks: Blocks, tree: Tree) -> Factor:
    """Eliminate each level by Cholesky, innermost first. `tree` is one block, in label order."""
    top = jnp.column_stack([blocks.own, blocks.vector])
    rows = [
        jnp.concatenate(
            [
                jnp.moveaxis(a, 0, -1)
                for a in (b.own, *b.ancestors[::-1], b.top, b.vector[..., None])
            ],
            axis=1,
        )
        for b in blocks.levels
    ]
    levels: list[kernels.Rows] = []
    for level in reversed(range(len(rows))):
        levels.insert(0, kept := _cholesky(rows[level]))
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
