"""Reduce the rows once, to a few for each innermost group: all together, or batch by batch."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from streamvi.linalg import coding, kernels, qr
from streamvi.linalg.cross_products import CrossProducts, products_of
from streamvi.linalg.layout import Layout, Tiles
from streamvi.runtime import Array, Module, devices, disk, jnp, lax, map_parts, program


class ReducedRows(Module):
    """Sufficient statistics: a few rows for each group, with the same cross-products as the data.

    The arrays hold the *stored* columns, in which one that several terms share appears once.
    """

    grouped: Float[Array, "blocks height stored slots"]
    """The rows of each innermost group that involve random effects."""
    shared: Float[Array, "rows stored"]
    """The remaining rows, which are zero in every random-effects column."""
    pooled: Float[Array, "stored stored"]
    """All rows, reduced as if there were one group. They give the columns' scales and rank."""
    products: CrossProducts | None = None
    """If given, derivatives reach the data through these alone. Their values are seldom needed."""
    column_map: Float[Array, "stored columns"] | None = None
    """The matrix that takes the stored columns to [Z_L ... Z_1 X y], unless they are the same."""

    def mapped(self, rows: Float[Array, "rows stored"]) -> Float[Array, "rows columns"]:
        """The `shared` or the `pooled` rows, in the model's columns."""
        return rows if self.column_map is None else kernels.matmul(rows, self.column_map)

    def mapped_block(self, block: Float[Array, "height stored slots"]) -> Array:
        """One block of `grouped`, in the model's columns."""
        return block if self.column_map is None else kernels.transform(block, self.column_map)

    def transformed(self, matrix: Float[Array, "columns new"]) -> "ReducedRows":
        """The same rows, for a model whose columns are this one's times a matrix."""
        before = self.column_map
        composed = matrix if before is None else kernels.matmul(before, matrix)
        return replace(self, column_map=composed)

    def cross_products(self, q: int) -> CrossProducts:
        """The cross-products of the model's columns, of which q are for random effects."""
        if (known := self.products) is not None:
            return known if self.column_map is None else known.transformed(self.column_map)
        rows, shared = lax.map(self.mapped_block, self.grouped), self.mapped(self.shared)
        grouped = kernels.einsum("bkig,bkjg->bijg", rows[:, :, :q], rows)
        return CrossProducts(grouped, kernels.gram(rows[:, :, q:]) + kernels.gram(shared.T[q:]))


def reduce_differentiably(
    columns: Float[Array, "columns rows"], layout: Layout, q: int
) -> ReducedRows:
    """As `reduce_rows`, with cross-products that follow the columns under differentiation."""
    reduced = reduce_rows(lax.stop_gradient(columns), layout, q)
    return replace(reduced, products=products_of(columns, layout, reduced.cross_products(q)))


def reduce_rows(columns: Float[Array, "columns rows"], layout: Layout, q: int) -> ReducedRows:
    """As `reduce_groups`, with the rows pooled too."""
    return with_pooled(reduce_groups(columns, layout, q))


def with_pooled(reduced: ReducedRows) -> ReducedRows:
    """The same rows, with their `pooled` filled in."""
    pooled = lax.map(qr.pool, reduced.grouped).reshape(-1, len(reduced.pooled))
    return replace(
        reduced, pooled=qr.triangle(qr.of_all(jnp.concatenate([pooled, reduced.shared])))
    )


def reduce_groups(columns: Float[Array, "columns rows"], layout: Layout, q: int) -> ReducedRows:
    """QR-reduce each innermost group on the first q columns, which span those of every Z.

    Columns may be padded with zeros beyond the last row. The result's `pooled` is zero.
    """
    width, (blocks,), slots = len(columns), layout.tree.counts[0].shape, layout.tree.slots[-1]
    if not q:
        none = jnp.zeros((blocks, 1, width, slots), columns.dtype)
        return ReducedRows(none, qr.triangle(columns.T), jnp.zeros((width, width), columns.dtype))
    rows, leftovers = columns, []
    if layout.tiles is not None:
        rows, leftover = _reduce_tiles(columns, layout.tiles, q)
        leftovers.append(leftover)
    if layout.owner is not None:
        merge = functools.partial(_merge_across, layout.mesh) if layout.mesh else _merge
        rows, leftover = merge(rows, layout.owner, q, blocks * slots)
        leftovers.append(leftover)
    grouped = rows.reshape(q, width, blocks, slots).transpose(2, 0, 1, 3)
    shared = qr.triangle(jnp.concatenate([a.reshape(-1, width - q) for a in leftovers]))
    shared = jnp.pad(shared, ((0, 0), (q, 0)))
    return ReducedRows(grouped, shared, jnp.zeros((width, width), columns.dtype))


def _reduce_tiles(columns: Array, tiles: Tiles, q: int) -> tuple[Array, Array]:
    """Reduce every tile to q rows, one chunk of tiles at a time."""

    def chunk(tiles: Tiles) -> tuple[Array, Array]:
        offset = jnp.arange(tiles.height, dtype=tiles.start.dtype)
        index = jnp.minimum(tiles.start[:, None] + offset, columns.shape[1] - 1)
        mask = offset < tiles.length[:, None]
        return qr.reduce_tiles(jnp.where(mask, kernels.take(columns, index), 0), q)

    kept, leftover = map_parts(chunk, tiles)
    return kept.transpose(1, 2, 0, 3).reshape(q, len(columns), -1), leftover


def _merge(rows: Array, owner: Array, q: int, groups: int) -> tuple[Array, Array]:
    """Merge each group's tiles (or single rows), one chunk at a time."""
    (chunks, size), (width, tiles) = owner.shape, rows.shape[-2:]
    if tiles < owner.size:
        rows = jnp.pad(rows, ((0, 0), (0, owner.size - tiles)))

    def chunk(
        kept: kernels.Triangles, step: tuple[Array, Array]
    ) -> tuple[kernels.Triangles, Array]:
        index, owner = step
        disk.release()
        tiles = lax.dynamic_slice_in_dim(rows, index * size, size, axis=-1)
        kept, rest = qr.absorb_shared(kept, tiles.reshape(-1, width, size), owner)
        return kept, qr.pool(rest)

    empty: kernels.Triangles = tuple(jnp.zeros((width - j, groups), rows.dtype) for j in range(q))
    kept, leftover = lax.scan(chunk, empty, (jnp.arange(chunks), owner))
    return kernels.stacked(kept), leftover


def _merge_across(
    mesh: Mesh, rows: Array, owner: Array, q: int, groups: int
) -> tuple[Array, Array]:
    """Each device merges its share of the rows, and then all the devices' rows of its groups."""
    width = len(rows)

    def shares(values: Array, length: int) -> Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, length - values.shape[-1])])
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], mesh.size, -1), -2, 0)

    def on_each(function: Callable[..., PyTree], *parts: Array) -> PyTree:
        return devices.across(
            mesh, lambda own: (lax.map(lambda a: function(*a), own), None), parts
        )[0]

    def of_groups(own: Array) -> tuple[Array, Array]:
        kept, rest = qr.absorb_own(jnp.zeros((q, width), rows.dtype), own)
        return kernels.stacked(kept), qr.pool(rest)

    given = shares(rows, owner.size), owner.reshape(mesh.size, -1, owner.shape[1])
    kept, first = on_each(functools.partial(_merge, q=q, groups=groups), *given)
    kept, second = on_each(
        of_groups, shares(kept.reshape(-1, width, groups), groups + -groups % mesh.size)
    )
    kept = jnp.moveaxis(kept, 0, 2).reshape(q, width, -1)[..., :groups]
    return kept, jnp.concatenate([first.reshape(-1, width - q, width - q), second])


@program
def absorb(
    kept: kernels.Triangles, columns: Float[Array, "columns rows"], owner: Int[Array, " rows"]
) -> tuple[kernels.Triangles, Float[Array, "rest rest"]]:
    """Merge rows into their groups' reduced rows. Also returns the triangle of what is left."""
    merged, rest = qr.absorb_shared(kept, columns[None], owner)
    return merged, qr.pool(rest)


class Accumulator:
    """The reduced rows so far, from batches of one `size` whose rows come in any order.

    A few groups stay on the device. Many stay on the host, and only a batch's own are sent. So the
    program's shapes do not depend on how many groups there are.
    """

    def __init__(self, q: int, width: int, size: int):
        self._few, self._size, self._count = np.arange(size // 8), size, 0
        self._grouped, self._shared = np.zeros((size // 8, q, width)), np.zeros((0, width - q))
        self._sent, self._room = self._few[:0], 0
        self._kept: kernels.Triangles = ()
        self._rest: Array = self._shared

    def add(
        self, columns: Float[np.ndarray, "columns size"], groups: Int[np.ndarray, " rows"]
    ) -> None:
        """Take rows, padded with zeros, and the group of each. It returns before the work is done,
        so that the caller can prepare the next batch."""
        self._count, present = max(self._count, int(groups.max()) + 1), self._few
        if self._count > len(self._few):
            present, groups = coding.encode(groups)
        if present is not self._sent:
            self._fetch()
            self._send(present)
        owner = np.pad(groups.astype(np.int32, copy=False), (0, self._size - len(groups)))
        before, (self._kept, self._rest) = self._rest, absorb.run(self._kept, columns, owner)
        self._shared = np.asarray(np.linalg.qr(np.vstack([self._shared, before]), "r"))

    def _send(self, groups: np.ndarray) -> None:
        if self._count > len(self._grouped):
            grown = np.zeros((self._count * 3 // 2, *self._grouped.shape[1:]))
            grown[: len(self._grouped)] = self._grouped
            self._grouped = grown
        # A batch with few groups is quicker, but only two shapes are worth compiling.
        self._room = max(self._room, self._size if len(groups) > len(self._few) else len(self._few))
        kept = np.zeros((*self._grouped.shape[1:], self._room))
        kept[..., : len(groups)] = self._grouped.take(groups, axis=0).transpose(1, 2, 0)
        self._sent, self._kept = groups, devices.resident(tuple(R[j:] for j, R in enumerate(kept)))

    def _fetch(self) -> None:
        rows = np.zeros((len(self._sent), *self._grouped.shape[1:]))
        for j, row in enumerate(self._kept):
            rows[:, j, j:] = np.asarray(row)[:, : len(rows)].T
        self._grouped[self._sent] = rows

    def result(
        self,
    ) -> tuple[Float[np.ndarray, "groups q columns"], Float[np.ndarray, "rows columns"]]:
        """Each group's reduced rows, and the other rows, which are zero in the first q columns."""
        self._fetch()
        shared = np.linalg.qr(np.vstack([self._shared, self._rest]), "r")
        return self._grouped[: self._count], np.pad(shared, ((0, 0), (self._grouped.shape[1], 0)))
