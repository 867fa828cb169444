"""Each row's mean and variance of the linear predictor, from those of the effects."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from streamvi.nested import kernels
from streamvi.nested.blocks import LevelBlocks
from streamvi.nested.inverse import moments_by_slot
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor


def by_row(
    factor: Factor,
    top: Float[Array, "p p+1"],
    tree: Tree,
    columns: Float[Array, "stored rows"],
    mix: Float[Array, "stored columns"],
    slots: Int[Array, " rows"],
    n_random: int,
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """`mix` gives [Z_L ... Z_1 X], and takes every Z from the first `n_random` columns.

    All that involves a group's effects is gathered into one small matrix for each innermost group.
    """
    moments = moments_by_slot(factor, top, tree)
    widths = [level.vector.shape[1] for level in moments.levels]
    *inner_first, fixed = jnp.split(mix, np.cumsum(widths[::-1], dtype=int), axis=1)
    random = inner_first[::-1]

    def block(
        levels: tuple[LevelBlocks, ...], tree: Tree, random: list[Array], fixed: Array
    ) -> Array:
        parts = []
        for level, own, index in zip(levels, random, [*tree.ancestors[-1], None], strict=True):
            pairs = zip(
                (level.own, level.top, *level.ancestors), (own / 2, fixed, *random), strict=False
            )
            crossed = kernels.add(kernels.transform(cov, 2 * other.T) for cov, other in pairs)
            both = jnp.concatenate([crossed, level.vector[:, None]], axis=1)
            part = kernels.product(own[:n_random, :, None], both)
            parts.append(part if index is None else kernels.take(part, index))
        return kernels.add(parts)

    def from_column(
        sums: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        gathered, column = kernels.take(step[0], slots), step[1]
        spread = kernels.sum_products(gathered[:-1], columns)
        return (sums[0] + column * gathered[-1], sums[1] + column * spread), None

    X = kernels.matmul(fixed.T, columns)
    sums = (
        kernels.matmul(moments.vector[None], X)[0],
        kernels.sum_products(kernels.matmul(moments.own, X), X),
    )
    by_leaf = jnp.moveaxis(tree.map(block, moments.levels, random, fixed), 0, 2)
    by_leaf = by_leaf.reshape(*by_leaf.shape[:2], -1)
    return lax.scan(from_column, sums, (by_leaf, columns[:n_random]))[0]
