"""Each row's mean and variance of the linear predictor, from its loadings on the noise."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Float, Int

from streamvi.nested import kernels
from streamvi.nested.cells import Crossing
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, loadings
from streamvi.runtime import jnp, lax


def by_row(
    factor: Factor,
    top: Float[Array, "p p+1"],
    tree: Tree,
    X: Float[Array, "p rows"],
    Z: Sequence[Float[Array, "q rows"]],
    slots: Int[Array, " rows"],
    crossing: Crossing | None,
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Under the precision RᵀR. `Z` has every level's columns, and `slots` the innermost groups."""
    depth, shared = len(factor.levels), kernels.matmul(top.T, X)
    own, extra = shared[:0], jnp.zeros((), top.dtype)
    if depth:
        loaded = _times(_by_leaf(factor, top, tree), slots, jnp.concatenate(Z[:depth]))
        own, shared = loaded[: -len(shared)], shared + loaded[-len(shared) :]
    if crossing is not None:
        n = crossing.rows.cells[0].slots
        W = [w[:, :n] for w in Z[depth:]]
        parts = _crossed(factor.coupling, crossing, top, tree, W, own[:, :n], slots[:n])
        more, extra = (jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, len(slots) - n)]) for a in parts)
        shared = shared + more
    squares = (kernels.sum_products(a, a) for a in (own, shared[:-1]))
    return shared[-1], kernels.add(squares) + extra


def _times(matrices: Float[Array, "i j groups"], index: Array, vectors: Array) -> Array:
    """Each row's vector, of length i, times its group's matrix."""

    def term(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return total + kernels.take(step[0], index) * step[1], None

    zeros = jnp.zeros((matrices.shape[1], len(index)), vectors.dtype)
    unroll = len(vectors) <= kernels.FEW_EFFECTS
    return lax.scan(term, zeros, (matrices, vectors), unroll=unroll)[0]


def _by_leaf(factor: Factor, top: Array, tree: Tree) -> Float[Array, "random columns slots"]:
    """For each innermost group, the loadings of its ancestors' effects and then of its own."""

    def block(levels: Any, tree: Tree, top: Array) -> Array:
        *outer, leaf = (jnp.concatenate(level, axis=1) for level in loadings(levels, top, tree))
        above = (
            jnp.pad(kernels.take(a, index), ((0, 0), (leaf.shape[1] - a.shape[1], 0), (0, 0)))
            for a, index in zip(outer, tree.ancestors[-1], strict=True)
        )
        return jnp.concatenate([*above, leaf])

    by_block = jnp.moveaxis(tree.map(block, factor.levels, top), 0, 2)
    return by_block.reshape(*by_block.shape[:2], -1)


def _crossed(
    coupling: Any,
    crossing: Crossing,
    top: Array,
    tree: Tree,
    W: list[Array],
    own: Array,
    slots: Any,
) -> tuple[Array, Array]:
    """What the crossed effects add to the loadings on β's noise, and otherwise to the variance."""
    rows, values = crossing.rows, [w[None, :, None] for w in W]
    parts = zip(rows.cells, values, coupling.loadings(top), strict=True)
    shared = kernels.add(cells.times(w, loaded)[:, 0] for cells, w, loaded in parts)
    pulled = [a[0, :, 0] for a in rows.within(values, coupling.inverse)]
    among, with_top = coupling.covariances(tree)
    for k, (cells, cov) in enumerate(zip(rows.cells, with_top, strict=False)):
        above: Any = cells.above
        pulled[k] = pulled[k] - 2 * _times(cov.reshape(*cov.shape[:2], -1), above[0], own)
    variance = kernels.add(map(kernels.sum_products, pulled, W))
    if among:
        variance = variance + kernels.sum_products(_times(among[-1], slots, own), own)
    return shared, variance
