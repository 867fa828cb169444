"""Where groups and rows sit in padded arrays. Planned once on the host, from the labels alone.

Outermost groups are packed, whole, into equal *blocks*, so every level of a block can be
eliminated without the others, and on any device. Within a block each group has a *slot*.
Consecutive rows of one innermost group are cut into *tiles* of one height. Rows are never sorted.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Int, PyTree

from streamvi.runtime import Array, Module, devices, disk, field, jnp, lax

_TILE_OVERHEAD = 12  # what merging one more tile costs, in rows
_FEW_ROWS = 2**17  # below this, padding costs less than compiling a merge


class Tree(Module):
    """The nesting within each block. Levels run outermost first."""

    counts: tuple[Int[Array, " blocks"], ...]
    """How many of a level's slots hold a group. The others, at the end, are padding."""
    ancestors: tuple[tuple[Int[Array, "blocks slots"], ...], ...]
    """`ancestors[l][k]` is the slot, at the outer level k, above each slot of level l."""
    slots: tuple[int, ...] = field(static=True)
    mesh: Mesh | None = field(static=True, default=None)
    """The devices among which the blocks are shared out."""
    filled: tuple[Bool[Array, "blocks slots"], ...] = ()
    """If given, which of each level's slots have a row. The others then count as padding."""

    def map(self, block: Callable[..., PyTree], blocked: PyTree, *common: PyTree) -> PyTree:
        """`block(part, tree, *common)` for each block of some arrays, on the device that has it."""

        def work(pair: PyTree, *common: PyTree) -> tuple[PyTree, None]:
            return lax.map(lambda one: block(*one, *common), pair), None

        return devices.across(self.mesh, work, (blocked, self), *common)[0]

    def occupied(self, level: int) -> Bool[Array, " slots"]:
        """Which of one block's slots hold a group."""
        if self.filled:
            return self.filled[level]
        return lax.iota(jnp.int32, self.slots[level]) < self.counts[level]


class Tiles(Module):
    """Runs of consecutive rows, each within one innermost group and padded to `height`."""

    start: Int[Array, "chunks tiles"]
    length: Int[Array, "chunks tiles"]
    height: int = field(static=True)


class Layout(Module):
    """All that the device needs to know about the grouping."""

    tree: Tree
    tiles: Tiles | None
    """None when rows come in no useful order: each row is then a tile of its own."""
    owner: Int[Array, "chunks tiles"] | None
    """The innermost slot of each tile. None when tile i is the whole of slot i."""
    mesh: Mesh | None = field(static=True, default=None)
    """If given, several devices, among which the chunks of rows are shared out."""

    def padded_rows(self, n_rows: int) -> int:
        """The length to which a matrix of rows is best padded with zeros."""
        return round_up(n_rows) if self.tiles or self.owner is None else self.owner.size

    def row_slots(self, n_rows: int) -> Int[Array, " rows"]:
        """The innermost slot of each row, counted across the blocks."""
        if self.tiles is None:
            assert self.owner is not None
            return self.owner.ravel()[:n_rows]
        order = self.tiles.start.ravel().argsort()
        slots = order if self.owner is None else self.owner.ravel()[order]
        return jnp.repeat(slots, self.tiles.length.ravel()[order], total_repeat_length=n_rows)

    def slots_in(self, spans: Iterable[slice]) -> Iterator[Int[np.ndarray, " _"]]:
        """On the host: `row_slots` for each span of rows in turn."""
        owner = None if self.owner is None else np.ravel(self.owner)
        if self.tiles is None:
            yield from (cast(np.ndarray, owner)[span] for span in spans)
            return
        used, start = np.flatnonzero(self.tiles.length), np.ravel(self.tiles.start)
        order = used[start[used].argsort()]
        slots, start = (order if owner is None else owner[order]).astype(np.int32), start[order]
        for span in spans:
            first, last = start.searchsorted([span.start, span.stop - 1], "right")
            edges = np.r_[span.start, start[first:last], span.stop]
            yield slots[first - 1 : last].repeat(np.diff(edges))


def round_up(size: int) -> int:
    """The next of eight sizes an octave, so that similar data share a compiled program."""
    step = 1 << max(size.bit_length() - 4, 0)
    return -(-size // step) * step


def block_size(mesh: Mesh | None) -> int:
    """Groups in a block: few enough for a CPU's cache, or enough to fill an accelerator."""
    return 2**13 if devices.platform(mesh) == "cpu" else 2**20


def lineages(parents: Sequence[Array]) -> list[list[np.ndarray]]:
    """For each level, the index of every group's ancestor at each outer level, and last its own."""
    lines: list[list] = []
    for parent in parents:
        above = lines[-1] if lines else []
        inherited = [index[parent] for index in above[:-1]] + [parent] * bool(above)
        lines.append([*inherited, np.arange(len(parent))])
    return lines


def _share_out(work: np.ndarray, blocks: int) -> np.ndarray:
    """A block for each outermost group, so that blocks have nearly equal work.

    Large groups go, largest first, to the emptiest block. The others fill the room left, in order.
    """
    target, loads = -(-int(work.sum()) // blocks), np.zeros(blocks, int)
    large = np.flatnonzero(work > target / 16)
    block, small = np.empty(len(work), int), work.copy()
    for group in large[np.argsort(-work[large], kind="stable")]:
        block[group] = loads.argmin()
        loads[block[group]] += work[group]
    small[large] = 0
    chosen = np.cumsum((target - loads).clip(0)).searchsorted(np.cumsum(small) - small, "right")
    chosen[large] = block[large]
    return chosen


def plan_tree(
    parents: Sequence[np.ndarray], mesh: Mesh | None, whole: bool = False
) -> tuple[Tree, list[np.ndarray]]:
    """Give every group a slot, from the index of each group's parent (zero at the outermost level).

    Returns the tree and, for each level, every group's slot counted across the blocks. If
    `whole`, there is one block, and a group's slot is its index.
    """
    lines = lineages(parents)
    work = np.bincount(lines[-1][0])
    shards = 1 if mesh is None else mesh.size
    most = int(work.sum()) if whole else max(block_size(mesh), int(work.max()))
    blocks = shards * -(-int(work.sum()) // (shards * most))
    block_of_root = _share_out(work, blocks)

    counts, ancestors = [], []
    slots: list[int] = []
    places: list[np.ndarray] = []
    for lineage in lines:
        block = block_of_root[lineage[0]]
        count = np.bincount(block, minlength=blocks)
        size = max(round_up(int(count.max())), 16)
        padding_before = np.arange(blocks) * size - (np.cumsum(count) - count)
        place = np.empty(len(block), np.int32)
        place[np.argsort(block, kind="stable")] = lineage[-1] + np.repeat(padding_before, count)
        above = [outer[index] % n for outer, index, n in zip(places, lineage, slots, strict=False)]
        ancestors.append(tuple(placed(slot, place, (blocks, size)) for slot in above))
        counts.append(count.astype(np.int32))
        slots.append(size)
        places.append(place)
    return Tree(tuple(counts), tuple(ancestors), tuple(slots), mesh), places


def plan_rows(
    tree: Tree, slot: np.ndarray, starts: np.ndarray | None, n_rows: int, mesh: Mesh | None
) -> Layout:
    """Cut rows into tiles. `slot` has the slot of each run in `starts`, or of each row."""
    shape, usual = (len(tree.counts[0]), tree.slots[-1]), block_size(mesh)
    merge_chunk = max(2 * shape[0] * shape[1], 8 * usual)
    if mesh and mesh.size > 1:
        slot = slot if starts is None else slot.repeat(np.diff(starts, append=n_rows))
        return Layout(tree, None, _chunked(slot, merge_chunk, mesh.size), mesh)
    if starts is None:
        return Layout(tree, None, _chunked(slot, merge_chunk))

    lengths = np.diff(starts, append=n_rows)
    height = round_up(int(lengths.max()))
    one_run_each = len(starts) == tree.counts[-1].sum()
    if one_run_each and height * len(starts) <= max(3 * n_rows, _FEW_ROWS):
        chunks = shape[0] * _parts(shape[1], 16 * usual // height)
        start, length = (placed(a, slot, shape).reshape(chunks, -1) for a in (starts, lengths))
        return Layout(tree, Tiles(start, length, height), None)

    height = min(
        (2**k for k in range(1, 11)), key=lambda h: (-(-lengths // h)).sum() * (h + _TILE_OVERHEAD)
    )
    pieces = -(-lengths // height)
    run = np.repeat(np.arange(len(starts)), pieces)
    skipped = (np.arange(len(run)) - (np.cumsum(pieces) - pieces)[run]) * height
    owner = _chunked(slot[run], merge_chunk)
    chunks = len(owner) * _parts(owner.shape[1], 16 * usual // height)
    start, length = (
        _chunked(a, merge_chunk).reshape(chunks, -1)
        for a in (starts[run] + skipped, np.minimum(lengths[run] - skipped, height))
    )
    return Layout(tree, Tiles(start, length, height), owner)


def plan_codes(parents: Sequence[Array], leaves: Array) -> Layout:
    """As `plan_tree` and `plan_rows`, from values that may be traced. There is one block, in which
    a group's slot is its index, and each row is a tile."""
    slots, n = tuple(map(len, parents)), len(leaves)
    counts = tuple(np.full(1, size, np.int32) for size in slots)
    ancestors = tuple(tuple(index[None] for index in line[:-1]) for line in lineages(parents))
    chunks = -(-n // max(2 * slots[-1], 8 * block_size(None)))
    owner = jnp.pad(leaves, (0, -n % chunks)).reshape(chunks, -1)
    return Layout(Tree(counts, ancestors, slots), None, owner)


def placed(values: Array, place: Array | slice, shape: tuple[int, ...]) -> np.ndarray:
    """An array of zeros, with integers at some of its places, which are counted along its rows.

    It is on disk if they are.
    """
    padded = np.zeros(shape, np.int32)
    padded.reshape(-1)[place] = values
    return disk.beside(values, padded)


def _chunked(values: np.ndarray, most: int, shares: int = 1) -> np.ndarray:
    """Pad with zeros and fold into equal `shares` of rows, of about `most` entries or fewer."""
    chunks = shares * -(-len(values) // (shares * most))
    return placed(values, slice(len(values)), (chunks, round_up(-(-len(values) // chunks))))


def _parts(size: int, most: int) -> int:
    """Halve `size` while it is even and above `most`; return the number of parts."""
    parts = 1
    while size > most and size % 2 == 0:
        size, parts = size // 2, parts * 2
    return parts
