"""The derivative of the pass up, from that of the cross-products.

QR has no derivative where its rows are rank deficient, as those of small groups and of padding are.
The factor that it ends with has full rank, and RᵀR = H determines how that factor moves with H.
"""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Float

from streamvi.nested import kernels, lapack
from streamvi.nested.layout import Tree
from streamvi.nested.products import Products
from streamvi.runtime import jnp


def _eliminate(
    kept: kernels.Rows, change: Float[Array, "rows columns slots"]
) -> tuple[kernels.Rows, Array, Array, Array]:
    """From a change in the first rows of each group's H: the changes in its kept rows, in its log
    determinant, in its other rows of H, and (summed) in H on the columns beyond all of those."""
    q, R, inverse = len(kept), kernels.stacked(kept), kernels.invert_upper(kept)
    own, rest = jnp.split(change, [q])
    solved = kernels.product(inverse, own, flip_a=True)
    whitened = kernels.product(solved[:, :q], inverse)
    moved = solved - kernels.product(whitened * lapack.lower_half(q, R.dtype)[..., None], R)

    random, rest = len(change), rest[:, q:]
    if random > q:
        for a, b in ((moved, R), (R, moved)):
            rest = rest - kernels.product(a[:, q:random], b[:, q:], flip_a=True)
    half = kernels.einsum("kig,kjg->ij", moved[:, random:], R[:, random:])
    rows = tuple(moved[j, j:] for j in range(q)) if isinstance(kept, Sequence) else moved
    return rows, kernels.add(whitened[j, j] for j in range(q)), rest, -half - half.T


def factor_change(
    levels: Sequence[kernels.Rows],
    top: Float[Array, "p p+1"],
    tree: Tree,
    data: Products,
    penalties: Sequence[Float[Array, "q q"]],
) -> tuple[tuple[kernels.Rows, ...], Array, Array, Array]:
    """The changes in the fields of a `Factor`, for changes in the parts of H."""

    def block(
        part: tuple[Any, Array], tree: Tree, penalties: Sequence[Array]
    ) -> tuple[tuple[kernels.Rows, ...], Array, Array]:
        levels, change = part
        moved, logs, shared = [], [], []
        for level, penalty in reversed(list(enumerate(penalties))):
            padding = [(0, size - len(penalty)) for size in change.shape[:2]]
            change = change + jnp.pad(penalty, padding)[..., None]
            rows, log, change, fixed = _eliminate(levels[level], change)
            if level:
                change = kernels.sum_by(change, tree.ancestors[level][-1], tree.slots[level - 1])
            moved.append(rows)
            logs.append(jnp.where(tree.occupied(level), log, 0).sum())
            shared.append(fixed)
        return tuple(moved[::-1]), kernels.add(logs), kernels.add(shared)

    moved, logs, shared = tree.map(block, (levels, data.grouped), penalties)
    p, change = len(top), data.fixed + shared.sum(0)
    inverse = lapack.invert_upper(top[:, :p])
    solved = kernels.matmul(inverse.T, change[:p])
    whitened = kernels.matmul(solved[:, :p], inverse)
    rows = solved - kernels.matmul(whitened * lapack.lower_half(p, top.dtype), top)
    residual = change[p, p] - 2 * (top[:, p] * rows[:, p]).sum()
    return moved, rows, logs.sum() + jnp.trace(whitened), residual
