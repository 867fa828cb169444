"""Reduce the rows once, to a few for each innermost group."""

from dataclasses import replace

from jaxtyping import Array, Float

from streamvi.nested import kernels, qr
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.crossed import Crossed
from streamvi.nested.layout import Layout, Tiles
from streamvi.nested.products import Products, products_of
from streamvi.runtime import Pytree, jnp, lax


class Reduced(Pytree):
    """Rows with the same cross-products as the data, for any values of the effects."""

    grouped: Float[Array, "blocks height columns slots"]
    """The rows of each innermost group that involve random effects."""
    shared: Float[Array, "rows columns"]
    """The rest, which are zero in every random-effects column."""
    pooled: Float[AnyArray, "rows columns"]
    """All rows, reduced as if there were one group. They give the columns' scales and rank."""
    products: Products | None = None
    """If given, derivatives reach the data through these alone. Their values are seldom needed."""
    weights: Float[Array, "stored columns"] | None = None
    """If given, `grouped` has yet to be multiplied by these. That saves storing a wider copy."""
    crossed: Crossed | None = None
    """The cross-products of any crossed columns. They too have yet to meet `weights`."""

    def rows(self, block: Float[Array, "height stored slots"]) -> Array:
        """The rows that one block of `grouped` stands for."""
        return block if self.weights is None else kernels.transform(block, self.weights)

    def mix(self, weights: Float[Array, "columns new"]) -> "Reduced":
        """The reduction of linear combinations of the columns. Crossed ones, which come first,
        are already made."""
        weights = weights if self.crossed is None else weights[:, self.crossed.width :]
        return Reduced(
            self.grouped,
            kernels.matmul(self.shared, weights),
            kernels.matmul(self.pooled, weights),
            None if self.products is None else self.products.mix(weights),
            weights if self.weights is None else kernels.matmul(self.weights, weights),
            self.crossed,
        )

    def cross_products(self, q: int) -> Products:
        """For q random-effects columns."""
        if self.products is not None:
            return self.products
        rows = lax.map(self.rows, self.grouped)
        grouped = kernels.einsum("bkig,bkjg->bijg", rows[:, :, :q], rows)
        return Products(grouped, kernels.gram(rows[:, :, q:]) + kernels.gram(self.shared.T[q:]))


def reduce_differentiably(columns: Float[Array, "columns rows"], layout: Layout, q: int) -> Reduced:
    """As `reduce_rows`, with cross-products that follow the columns under differentiation."""
    reduced = reduce_rows(lax.stop_gradient(columns), layout, q)
    return replace(reduced, products=products_of(columns, layout, reduced.cross_products(q)))


def reduce_rows(columns: Float[Array, "columns rows"], layout: Layout, q: int) -> Reduced:
    """As `reduce_groups`, with the rows pooled too."""
    reduced = reduce_groups(columns, layout, q)
    pooled = lax.map(qr.pool, reduced.grouped).reshape(-1, len(columns))
    return replace(reduced, pooled=qr.triangle(jnp.concatenate([pooled, reduced.shared])))


def reduce_groups(columns: Float[Array, "columns rows"], layout: Layout, q: int) -> Reduced:
    """QR-reduce each innermost group on the first q columns, which span those of every Z.

    Columns may be padded with zeros beyond the last row. The result's `pooled` is zero.
    """
    width, (blocks,), slots = len(columns), layout.tree.counts[0].shape, layout.tree.slots[-1]
    rows, leftovers = columns, []
    if layout.tiles is not None:
        rows, leftover = _reduce_tiles(columns, layout.tiles, q)
        leftovers.append(leftover)
    if layout.owner is not None:
        rows, leftover = _merge(rows, layout.owner, q, blocks * slots)
        leftovers.append(leftover)
    grouped = rows.reshape(q, width, blocks, slots).transpose(2, 0, 1, 3)
    shared = qr.triangle(jnp.concatenate([a.reshape(-1, width - q) for a in leftovers]))
    shared = jnp.pad(shared, ((0, 0), (q, 0)))
    return Reduced(grouped, shared, jnp.zeros((width, width), columns.dtype))


def _reduce_tiles(columns: Array, tiles: Tiles, q: int) -> tuple[Array, Array]:
    """Reduce every tile to q rows, one chunk of tiles at a time."""

    def chunk(tiles: Tiles) -> tuple[Array, Array]:
        offset = jnp.arange(tiles.height, dtype=tiles.start.dtype)
        index = jnp.minimum(tiles.start[:, None] + offset, columns.shape[1] - 1)
        mask = offset < tiles.length[:, None]
        return qr.reduce_tiles(jnp.where(mask, kernels.take(columns, index), 0), q)

    kept, leftover = lax.map(chunk, tiles)
    return kept.transpose(1, 2, 0, 3).reshape(q, len(columns), -1), leftover


def _merge(rows: Array, owner: Array, q: int, groups: int) -> tuple[Array, Array]:
    """Merge each group's tiles (or single rows), one chunk at a time."""
    (chunks, size), (width, tiles) = owner.shape, rows.shape[-2:]
    if tiles < owner.size:
        rows = jnp.pad(rows, ((0, 0), (0, owner.size - tiles)))

    def chunk(kept: kernels.Rows, step: tuple[Array, Array]) -> tuple[kernels.Rows, Array]:
        index, owner = step
        tiles = lax.dynamic_slice_in_dim(rows, index * size, size, axis=-1)
        kept, rest = qr.absorb_shared(kept, tiles.reshape(-1, width, size), owner)
        return kept, qr.pool(rest)

    empty: kernels.Rows = tuple(jnp.zeros((width - j, groups), rows.dtype) for j in range(q))
    kept, leftover = lax.scan(chunk, empty, (jnp.arange(chunks), owner))
    return kernels.stacked(kept), leftover
