"""Sparse matrices between nested groups and crossed ones, and their products.

A *cell* is a pair of a nested group and a crossed group that share a row. The values of cells have
the shape (q, effects, width, tiles): q rows of the nested group, on the crossed group's effects.
The top block's columns run by crossed factor, then by effect, and then by group.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from streamvi.linalg import kernels
from streamvi.linalg.top.krylov import Probes
from streamvi.runtime import Array, Module, Scalar, at, by_spans, disk, field, jnp, lax

_LARGE = 2**23  # numbers


class Cells(Module):
    """The cells of one level and one crossed factor, in tiles that each have one nested group."""

    owner: Int[Array, " tiles"]
    members: Int[Array, "width tiles"]
    """The crossed group of each cell."""
    filled: Bool[Array, "width tiles"]
    """False for padding, where values are zero."""
    above: Int[Array, "width tiles"] | None
    """The same crossed group's cell with the owner's parent, counted along that level's cells."""
    slots: int = field(static=True)
    size: int = field(static=True)
    """The number of crossed groups."""
    dense: bool = field(static=True)
    """Whether tile i holds slot i with every crossed group."""

    def multiply(self, matrices: Float[Array, "i q slots"], values: Array) -> Array:
        """Each group's matrix times its rows."""
        if self.dense:
            return _multiply(matrices, values)
        return by_spans(functools.partial(_multiply_own, matrices), self.owner, values)

    def outer(self, a: Array, b: Array) -> Float[Array, "i j slots"]:
        """Each group's rows of `a` times the transpose of its rows of `b`."""
        if self.dense:
            return _outer(a, b)
        return kernels.sum_spans_by(_outer, self.owner, self.slots, a, b)

    def times(self, values: Array, top: Float[Array, "j effects size"]) -> Array:
        """The matrix times j vectors on the top block: shape (j, q, slots)."""
        if self.dense:
            return by_spans(lambda own: kernels.einsum("qewt,jew->jqt", own, top), values)

        def some(top: Array) -> Array:
            def products(members: Array, own: Array) -> Array:
                return _outer(kernels.take(top, members), own)

            return kernels.sum_spans_by(products, self.owner, self.slots, self.members, values)

        return in_turn(some, top, values)

    def transposed(self, values: Array, rows: Float[Array, "j q slots"]) -> Array:
        """The matrix's transpose times j vectors on the groups' rows: shape (j, effects, size)."""
        if self.dense:
            parts = disk.spans(values, rows)
            return kernels.add(kernels.einsum("qewt,jqt->jew", *part) for part in parts)

        def some(rows: Array) -> Array:
            def products(owner: Array, own: Array) -> Array:
                return _end_to_end(_multiply_own(rows, owner, own))

            sums = kernels.sum_spans_by(products, self.members, self.size, self.owner, values)
            return sums.reshape(len(rows), values.shape[1], self.size)

        return in_turn(some, rows, values)

    def sampled(
        self, rows: Float[Array, "j q slots"], top: Float[Array, "j effects size"]
    ) -> Array:
        """The sum of the outer products of j pairs of vectors, at the cells alone."""
        if self.dense:
            return kernels.einsum("jqt,jew->qewt", rows, top)

        def some(rows: Array, top: Array) -> Array:
            return self.multiply(rows.swapaxes(0, 1), kernels.take(top, self.members))

        if len(top) * top.shape[1] * self.members.size < _LARGE:
            return some(rows, top)
        zeros = jnp.zeros((rows.shape[1], top.shape[1], *self.members.shape), rows.dtype)
        one_each = rows[:, None], top[:, None]
        return lax.scan(lambda total, pair: (total + some(*pair), None), zeros, one_each)[0]

    def by_member(self, values: Array, matrices: Float[Array, "effects j size"]) -> Array:
        """Each cell's rows times the matrix of its crossed group."""

        def some(values: Array, members: Array) -> Array:
            own = kernels.take(matrices, members.ravel())
            product = kernels.product(values.reshape(*values.shape[:2], -1), own)
            return product.reshape(*product.shape[:2], *members.shape)

        return by_spans(some, values, self.members)

    def member_gram(self, values: Array) -> Float[Array, "effects effects size"]:
        """Each crossed group's own block of the matrix's transpose times itself."""

        def products(values: Array) -> Array:
            flat = values.reshape(*values.shape[:2], -1)
            return _end_to_end(kernels.product(flat, flat, flip_a=True))

        sums = kernels.sum_spans_by(products, self.members, self.size, values)
        return sums.reshape(values.shape[1], values.shape[1], self.size)

    def entries(self, values: Array, row: int, column: int) -> tuple[Array, ...]:
        """The values, rows and columns of the matrix, if it starts at this row and column."""
        q, effects = (np.arange(n, dtype=np.int32) for n in values.shape[:2])
        rows = _shifted(self.owner, row + self.slots * q[:, None, None, None])
        return values, rows, _shifted(self.members, column + self.size * effects[:, None, None])

    def in_order(self) -> tuple[Array, Array]:
        """On the host: the lane and the tile of each cell, sorted by owner and then by member."""
        tile, lane = self.filled.T.nonzero()
        order = (self.owner[tile].astype(np.int64) * self.size + self.members[lane, tile]).argsort()
        return lane[order], tile[order]

    def find(self, values: Array, owners: Array, members: Array) -> Float[Array, "q effects n"]:
        """The values of n pairs of groups, which are zero where a pair is no cell."""
        count, own = self.members.size, jnp.where(self.filled, self.owner, -1).ravel()
        keys = jnp.concatenate([self.members.ravel(), members]), jnp.concatenate([own, owners])
        # The sort is stable, so a pair's own cell is the last cell before it.
        order = jnp.lexsort(keys)
        before = lax.cummax(jnp.where(order < count, jnp.arange(len(order)), 0))
        cell = at(jnp.zeros_like(order))[order].set(order[before])[count:]
        same = (cell < count) & (keys[0][cell] == members) & (keys[1][cell] == owners)
        return kernels.take(values.reshape(*values.shape[:2], -1), cell.clip(max=count - 1)) * same

    def sum_into(self, parent: "Cells", values: Array) -> Array:
        """Add up the values that belong to each of the level above's cells."""
        above, size = cast(Array, self.above), parent.members.size
        sums = kernels.sum_spans_by(_end_to_end, above, size, values, long=not parent.dense)
        return sums.reshape(*values.shape[:2], *parent.members.shape)

    def inherit(self, values: Array) -> Array:
        """For each cell, the value of the one above it."""
        flat = values.reshape(*values.shape[:2], -1)
        return by_spans(functools.partial(kernels.take, flat), self.above)


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values.shape[1] * values.shape[2], values.shape[3])


def _multiply(matrices: Float[Array, "i q tiles"], values: Array) -> Array:
    return kernels.product(matrices, _flat(values)).reshape(len(matrices), *values.shape[1:])


def _multiply_own(matrices: Float[Array, "i q slots"], owner: Array, values: Array) -> Array:
    return _multiply(kernels.take(matrices, owner), values)


def _outer(a: Array, b: Array) -> Float[Array, "i j tiles"]:
    return kernels.outer(_flat(a), _flat(b))


def _shifted(index: Array, shifts: np.ndarray) -> Array:
    return by_spans(lambda own: own + shifts, index) if shifts.size > 1 or shifts.any() else index


def _end_to_end(values: Array) -> Float[Array, "entries cells"]:
    return values.reshape(math.prod(values.shape[:2]), math.prod(values.shape[2:]))


def in_turn(function: Callable[[Array], Array], vectors: Array, values: Array) -> Array:
    """A function of several vectors, one at a time if each needs much memory."""
    if len(vectors) * values.size < _LARGE or disk.holds(values):
        return function(vectors)
    return lax.map(lambda one: function(one[None])[0], vectors)


class CellTable(Module):
    """One level's cells with every crossed factor. A list of values for each makes a matrix G."""

    cells: tuple[Cells, ...]
    pairs: dict[tuple[int, int], Int[Array, "chunks 3 size"]]
    """For two sparse factors: the tiles of each that share an owner, and how often they count."""

    def times(self, values: Sequence[Array], top: Sequence[Array]) -> Float[Array, "j q slots"]:
        """G times j vectors on the top block, which are given `by_factor`."""
        return kernels.add(map(Cells.times, self.cells, values, top))

    def gram(self, values: Sequence[Array]) -> Float[Array, "top top"]:
        """The dense matrix GᵀG, from each crossed factor's values."""
        blocks: dict[tuple[int, int], Array] = {}
        for a, b in itertools.combinations_with_replacement(range(len(values)), 2):
            if (a, b) in self.pairs:
                block = self._by_pairs(a, b, values[a], values[b])
            else:
                dense, other = (a, b) if self.cells[a].dense else (b, a)
                rows = _flat(values[dense]).swapaxes(0, 1)
                block = self.cells[other].transposed(values[other], rows).reshape(len(rows), -1)
                block = block if dense == a else block.T
            blocks[b, a], blocks[a, b] = block.T, block
        return jnp.block([[blocks[a, b] for b in range(len(values))] for a in range(len(values))])

    def _paired(self, a: int, b: int, pairs: Array) -> Int[Array, "width_a width_b size"]:
        """For some pairs of tiles, where each pair of cells lies in the factors' block of GᵀG."""
        first, second = self.cells[a], self.cells[b]
        index = kernels.take(first.members, pairs[0])[:, None] * second.size
        return index + kernels.take(second.members, pairs[1])

    def _by_pairs(self, a: int, b: int, left: Array, right: Array) -> Array:
        first, second = self.cells[a], self.cells[b]
        (e, w), (f, v), size = left.shape[1:3], right.shape[1:3], first.size * second.size

        def chunk(total: PyTree, pairs: Array) -> tuple[PyTree, None]:
            i, j, count = pairs
            ours = kernels.take(_flat(left), i) * count.astype(total.dtype)
            products = kernels.product(ours, kernels.take(_flat(right), j), flip_a=True)
            products = products.reshape(e, w, f, v, -1).swapaxes(1, 2).reshape(e * f, -1)
            return kernels.add_at(total, self._paired(a, b, pairs).ravel(), products), None

        total = lax.scan(chunk, jnp.zeros((e * f, size), left.dtype), self.pairs[a, b])[0]
        block = total.reshape(e, f, first.size, -1).swapaxes(1, 2).reshape(e * first.size, -1)
        return (block + block.T) / 2 if a == b else block

    def within(self, values: Sequence[Array], top: Float[Array, "top top"]) -> list[Array]:
        """G times a symmetric matrix, at the cells alone."""
        spans = spans_of([(G.shape[1], c.size) for G, c in zip(values, self.cells, strict=True)])

        def part(a: int, b: int) -> Array:
            """What factor a gives to the cells of factor b, where either is dense."""
            cells, block = self.cells[a], top[spans[a], spans[b]]
            if cells.dense and not self.cells[b].dense:
                by_member = block.reshape(len(block), -1, self.cells[b].size)
                return self.cells[b].sampled(_flat(values[a]).swapaxes(0, 1), by_member)
            pushed = cells.times(values[a], block.T.reshape(block.shape[1], -1, cells.size))
            return pushed.swapaxes(0, 1).reshape(values[b].shape)

        totals: list[Scalar] = [0.0 for _ in values]
        for a, b in itertools.product(range(len(values)), repeat=2):
            if (a, b) in self.pairs:
                block = top[spans[a], spans[b]]
                pair = self._within_pairs(a, b, values[a], values[b], block)
                for k, term in zip((a, b), pair, strict=True):
                    totals[k] = totals[k] + term / (1 + (a == b))
            elif (b, a) not in self.pairs:
                totals[b] = totals[b] + part(a, b)
        return cast(list[Array], totals)

    def _within_pairs(
        self, a: int, b: int, left: Array, right: Array, block: Array
    ) -> tuple[Array, Array]:
        """What two sparse factors give to each other's cells, through their block."""
        (e, w), (f, v) = left.shape[1:3], right.shape[1:3]
        entries = block.reshape(e, self.cells[a].size, f, -1).swapaxes(1, 2).reshape(e, f, -1)

        def chunk(totals: PyTree, pairs: Array) -> tuple[PyTree, None]:
            i, j, count = pairs
            between = kernels.take(entries, self._paired(a, b, pairs)) * count.astype(block.dtype)
            between = between.swapaxes(1, 2).reshape(e * w, f * v, -1)
            to_left = kernels.outer(kernels.take(_flat(right), j), between)
            to_right = kernels.product(kernels.take(_flat(left), i), between)
            left_total, right_total = map(kernels.add_at, totals, (i, j), (to_left, to_right))
            return (left_total, right_total), None

        zeros = jnp.zeros_like(_flat(left)), jnp.zeros_like(_flat(right))
        to_left, to_right = lax.scan(chunk, zeros, self.pairs[a, b])[0]
        return to_left.reshape(left.shape), to_right.reshape(right.shape)


class CellLayout(Module):
    """Where the crossed groups meet each nested level, outermost first, and the rows."""

    levels: tuple[CellTable, ...]
    rows: CellTable
    """Each row is taken as a group, whose parent is its innermost group. It has no pairs."""
    probes: Probes | None = None
    """If given, the layout is for the iterative solver, and its tables have no pairs."""


class CrossedRows(NamedTuple):
    """One crossed factor in the rows of a fit."""

    columns: Float[Array, "effects rows"]
    members: Int[Array, " rows"]
    above: Int[Array, " rows"] | None
    """Each row's cell at the innermost nested level, if there is one."""

    @classmethod
    def of(cls, cells: Cells, columns: Array) -> "CrossedRows":
        """From the factor's cells that are the rows. The columns may be padded beyond them."""
        padding = 0, columns.shape[1] - cells.slots
        codes = jax.tree.map(lambda a: jnp.pad(a[0], padding), (cells.members, cells.above))
        return cls(columns, *codes)


def spans_of(shapes: Sequence[tuple[int, int]]) -> list[slice]:
    """The columns of the top block that each crossed factor has, from its effects and groups."""
    edges = np.cumsum([0, *(effects * size for effects, size in shapes)]).tolist()
    return list(map(slice, edges, edges[1:]))


def by_factor(top: Shaped[Array, "j top"], shapes: Sequence[tuple[int, int]]) -> list[Array]:
    """Cut vectors on the top block into arrays of shape (j, effects, size)."""
    pairs = zip(spans_of(shapes), shapes, strict=True)
    return [top[:, span].reshape(len(top), *shape) for span, shape in pairs]


def positions(shapes: Sequence[tuple[int, int]]) -> list[Int[Array, "_ _"]]:
    """The column of the top block that each effect of each crossed factor has."""
    every = np.arange(sum(effects * size for effects, size in shapes))
    return [part[0] for part in by_factor(every[None], shapes)]


def joined(parts: Sequence[Array]) -> Float[Array, "j top"]:
    """The inverse of `by_factor`."""
    return jnp.concatenate([a.reshape(len(a), a.shape[1] * a.shape[2]) for a in parts], axis=1)
