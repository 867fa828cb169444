"""The cross-products of the data, through which derivatives reach the rows and the factor.

QR has no derivative where its rows are rank deficient, as those of small groups and of padding are.
The factor that it ends with has full rank, and RᵀR = H determines how that factor moves with H.
"""

import functools
from collections.abc import Sequence

from jaxtyping import Float, PyTree

from streamvi.linalg import kernels, lapack
from streamvi.linalg.layout import Layout, Tree
from streamvi.runtime import Array, Module, custom_jvp, jnp, lax, processes


class CrossProducts(Module):
    """The cross-products of the columns [Z_L ... Z_1 X y]."""

    grouped: Float[Array, "blocks random columns slots"]
    """The random-effects columns times all the columns, summed within each innermost group."""
    fixed: Float[Array, "width width"]
    """The other columns times each other, summed over all rows."""

    def transformed(self, matrix: Float[Array, "columns columns"]) -> "CrossProducts":
        """The cross-products of the columns times a matrix, which must keep the random-effects
        columns apart from the others."""
        q = self.grouped.shape[1]

        def block(products: Array) -> Array:
            return kernels.product(matrix.T[:q, :q, None], kernels.transform(products, matrix))

        fixed = kernels.matmul(matrix[q:, q:].T, kernels.matmul(self.fixed, matrix[q:, q:]))
        return CrossProducts(lax.map(block, self.grouped), fixed)


@custom_jvp
def products_of(columns: Array, layout: Layout, known: CrossProducts) -> CrossProducts:
    """`known`, which must be the cross-products of the columns, as a function of them."""
    return known


@products_of.defjvp
def _products_jvp(primals: PyTree, tangents: PyTree) -> tuple[CrossProducts, CrossProducts]:
    (columns, layout, known), change = primals, tangents[0]
    (blocks, q, width, slots), owner = known.grouped.shape, layout.row_slots(columns.shape[1])
    if not q:
        half = kernels.matmul(change, columns.T)
        return products_of(*primals), CrossProducts(jnp.zeros_like(known.grouped), half + half.T)
    total = functools.partial(kernels.sum_by, owner=owner, groups=blocks * slots)
    *random, fixed = jnp.split(change, [*range(1, q + 1)])
    # Each sum has a shape that reverse mode can turn into one fused pass over the rows.
    among = jnp.stack([total(jnp.concatenate(random) * columns[i]) for i in range(q)])
    across = [
        total(fixed * columns[i] + kernels.product(row[None], columns[None, q:])[0])
        for i, row in enumerate(random)
    ]
    grouped = jnp.concatenate([among + among.swapaxes(0, 1), jnp.stack(across)], axis=1)
    by_block = grouped.reshape(q, width, blocks, slots).transpose(2, 0, 1, 3)
    half = kernels.matmul(fixed, columns[q:].T)
    return products_of(*primals), CrossProducts(by_block, half + half.T)


def _eliminate(
    kept: kernels.Triangles, change: Float[Array, "rows columns slots"]
) -> tuple[kernels.Triangles, Array, Array, Array]:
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
    levels: Sequence[kernels.Triangles],
    top: Float[Array, "p p+1"],
    tree: Tree,
    data: CrossProducts,
    penalties: Sequence[Float[Array, "_ _"]],
) -> tuple[tuple[kernels.Triangles, ...], Array, Array, Array]:
    """The changes in the fields of a `Factor`, when the precision H changes by these `data`
    cross-products and these `penalties` on each level's groups."""

    def block(
        part: tuple[Sequence[kernels.Triangles], Array], tree: Tree, penalties: Sequence[Array]
    ) -> tuple[tuple[kernels.Triangles, ...], Array, Array]:
        levels, change = part
        moved, logs = [], [jnp.zeros((), top.dtype)]
        shared: list[Array] = [jnp.zeros(data.fixed.shape, top.dtype)]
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
    log_det, shared = processes.total((logs.sum(), shared.sum(0)))
    p, change = len(top), data.fixed + shared
    inverse = lapack.invert_upper(top[:, :p])
    solved = kernels.matmul(inverse.T, change[:p])
    whitened = kernels.matmul(solved[:, :p], inverse)
    rows = solved - kernels.matmul(whitened * lapack.lower_half(p, top.dtype), top)
    residual = change[p, p] - 2 * (top[:, p] * rows[:, p]).sum()
    return moved, rows, log_det + jnp.trace(whitened), residual
