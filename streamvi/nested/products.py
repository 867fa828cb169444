"""The cross-products of the data, through which derivatives reach the rows."""

import functools
from typing import Any

from jaxtyping import Array, Float

from streamvi.nested import kernels
from streamvi.nested.layout import Layout
from streamvi.runtime import Pytree, custom_jvp, jnp, lax


class Products(Pytree):
    """The cross-products of the columns."""

    grouped: Float[Array, "blocks random columns slots"]
    """Those of the random-effects columns with all columns, within each innermost group."""
    fixed: Float[Array, "p+1 p+1"]
    """Those among the other columns, over all rows."""

    def mix(self, weights: Float[Array, "columns columns"]) -> "Products":
        """For combinations that keep the random-effects columns apart from the others."""
        q = self.grouped.shape[1]

        def block(products: Array) -> Array:
            return kernels.product(weights.T[:q, :q, None], kernels.transform(products, weights))

        fixed = kernels.matmul(weights[q:, q:].T, kernels.matmul(self.fixed, weights[q:, q:]))
        return Products(lax.map(block, self.grouped), fixed)


@custom_jvp
def products_of(columns: Array, layout: Layout, known: Products) -> Products:
    """`known`, which must be the cross-products of the columns, as a function of them."""
    return known


@products_of.defjvp
def _products_jvp(primals: Any, tangents: Any) -> tuple[Products, Products]:
    (columns, layout, known), change = primals, tangents[0]
    (blocks, q, width, slots), owner = known.grouped.shape, layout.row_slots(columns.shape[1])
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
    return products_of(*primals), Products(by_block, half + half.T)
