"""Lay out the cells of crossed factors from their codes, for the solver that will be cheaper."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamvi.linalg import coding
from streamvi.linalg.layout import placed, round_up
from streamvi.linalg.top.cells import CellLayout, Cells, CellTable
from streamvi.linalg.top.krylov import Probes
from streamvi.runtime import Array, by_spans, disk, jnp, processes

_DENSE = 8  # keep every pair of groups, if there are at most so many for each row
_CHUNK = 2**18  # pairs of cells multiplied at once
_BAND = 2**16  # nested groups, whose values for a few vectors fit in cache
_RANGES = 32
MAX_DENSE = 6_000
"""The most effects in a dense top block. Time grows as their cube, and memory as their square."""
_QUICK = 0.06  # seconds for a sweep, within which the exact solver is always chosen


def is_dense_cheaper(top: int, pairs: float, cells: int) -> bool:
    """Compare the rough times of a sweep, from the numbers of crossed effects, of pairs of cells
    that share a nested group, and of cells."""
    dense, iterative = 2e-10 * top**3 + 1e-8 * pairs, 5e-7 * cells
    return top <= MAX_DENSE and dense < max(iterative, _QUICK)


def plan_cells(
    leaves: np.ndarray,
    parents: Sequence[np.ndarray],
    slots: Sequence[int],
    crossed: Sequence[np.ndarray],
    shapes: Sequence[tuple[int, int]],
    dense: bool | None = None,
) -> CellLayout:
    """From each row's innermost group and crossed groups. Each group's slot must be its index.

    `shapes` has each factor's numbers of effects and of groups, some of which may have no row.
    Unless it is told whether the solver is to be `dense`, it chooses by those.
    """
    if dense is None:
        dense = not parents or suits_dense(_counts(leaves), shapes)
    every = disk.beside(crossed, np.arange(len(leaves), dtype=np.int32))
    by_factor, filled = [], np.broadcast_to(True, (1, len(leaves)))
    for members, (_, size) in zip(crossed, shapes, strict=True):
        n, owners = len(members), leaves
        own = by_spans(lambda codes: codes.astype(np.int32), members)[None]
        found = [Cells(every, own, filled, None, n, size, size == 1)]
        place: Array | slice = slice(n)
        for level in reversed(range(len(parents))):
            owners, members, which = _distinct(owners, members, size, 1 if dense else _BAND)
            cells, new = _tiled(owners, members, slots[level], size, n * dense)
            above = which if isinstance(new, slice) else by_spans(new.take, which)
            found[0] = replace(found[0], above=placed(above, place, found[0].members.shape))
            found, place = [cells, *found], new
            owners = by_spans(parents[level].take, owners) if level else owners
        by_factor.append(found)
    return _layout(by_factor, dense)


def every_cell(
    leaves: Array, parents: Sequence[Array], crossed: Sequence[Array], sizes: Sequence[int]
) -> CellLayout:
    """As `plan_cells`, from codes that may be traced. Every pair of groups is then a cell."""
    by_factor = []
    for members, size in zip(crossed, sizes, strict=True):
        found, every = list[Cells](), np.arange(size, dtype=np.int32)[:, None]
        for owners in (*parents, leaves):
            own = (
                members[None] if owners is leaves else jnp.broadcast_to(every, (size, len(owners)))
            )
            above = own * found[-1].slots + owners if found else None
            tiles, filled = np.arange(len(owners), dtype=np.int32), np.ones(own.shape, bool)
            found.append(Cells(tiles, own, filled, above, len(owners), size, len(own) == size))
        by_factor.append(found)
    return _layout(by_factor, dense=True)


def _layout(by_factor: Sequence[Sequence[Cells]], dense: bool) -> CellLayout:
    *nested, own = zip(*by_factor, strict=True)
    levels = (CellTable(cells, _every_pair(cells) if dense else {}) for cells in nested)
    return CellLayout(tuple(levels), CellTable(own, {}), None if dense else Probes())


def _distinct(owners: np.ndarray, members: np.ndarray, size: int, band: int) -> list[np.ndarray]:
    """The owners and members of the distinct cells, and which of them each given pair is.

    They are sorted by bands of owners, and within a band by member. A product then runs through
    the members in order, while the band's own values stay in cache.
    """
    if not disk.holds((owners, members)):
        return _sorted(owners, members, size, band)
    # Sorting takes much memory, so the owners are taken in a few ranges.
    counts = _counts(owners)
    most = max(disk.SPAN, len(owners) // _RANGES + 1)
    ranges = by_spans(((counts.cumsum() - counts) // most).astype(np.uint8).take, owners)
    found, total = [disk.empty(owners.shape, np.int32) for _ in range(3)], 0
    for k in range(int(ranges.max()) + 1):
        if len(rows := np.flatnonzero(ranges == k)):
            *own, which = _sorted(_at(owners, rows), _at(members, rows), size, band)
            disk.release()
            found[2][rows] = which + total
            start, total = total, total + len(own[0])
            found[0][start:total], found[1][start:total] = own
    return [found[0][:total], found[1][:total], found[2]]


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    disk.release()
    return values[rows]


def _counts(codes: np.ndarray) -> np.ndarray:
    """How often each code occurs. `bincount` makes a wider copy of what it is given."""
    spans = disk.slices(len(codes), size := int(codes.max()) + 1)
    return np.asarray(sum(np.bincount(disk.within(span, codes), minlength=size) for span in spans))


def _sorted(owners: np.ndarray, members: np.ndarray, size: int, band: int) -> list[np.ndarray]:
    outer, inner = divmod(owners, band := min(band, int(owners.max()) + 1))
    keys, which = coding.encode((outer.astype(np.int64) * size + members) * band + inner)
    rest, inner = divmod(keys, band)
    outer, members = divmod(rest, size)
    return [outer * band + inner, members, which]


def suits_dense(rows: np.ndarray, shapes: Sequence[tuple[int, int]]) -> bool:
    """From the number of `rows` in each innermost group."""
    widths, sizes = zip(*shapes, strict=True)
    cells, top = sum(q * np.minimum(rows, size) for q, size in shapes), int(np.dot(widths, sizes))
    own = np.array([np.sum(np.square(cells, dtype=float)), len(rows), rows.sum()])
    pairs, groups, n_rows = processes.total(own)
    # Where the cells are dense, BLAS multiplies all pairs far more quickly.
    pairs = min(pairs, groups * top**2 / 100)
    return max(sizes) == 1 or bool(is_dense_cheaper(top, pairs, n_rows * sum(widths)))


def _ranks(counts: Array) -> np.ndarray:
    """0, 1, ... within each of some consecutive runs."""
    return np.arange(int(counts.sum())) - np.repeat(np.cumsum(counts) - counts, counts)


def _tiled(
    owners: np.ndarray, members: np.ndarray, slots: int, size: int, paired: int
) -> tuple[Cells, Array | slice]:
    """The layout of sorted cells, and the place of each. `paired` counts the rows whose cells
    will be multiplied in pairs. With none, there is no padding."""
    place: Array | slice
    if dense := size == 1 or slots * size <= _DENSE * paired:
        place, owner = members * np.int64(slots) + owners, np.arange(slots, dtype=np.int32)
        every = np.broadcast_to(np.arange(size, dtype=np.int32)[:, None], (size, slots))
    elif paired:
        counts, widths = np.bincount(owners), (2**k for k in range(6))
        width = min(widths, key=lambda w: ((-(-counts // w)) ** 2).sum() * w * (w + 3))
        tile = np.cumsum((lanes := _ranks(counts) % width) == 0) - 1
        tiles = round_up(int(tile[-1]) + 1)
        place = lanes * np.int64(tiles) + tile
        owner, every = placed(owners, tile, (tiles,)), placed(members, place, (width, tiles))
    else:
        place, tiles = slice(len(owners)), round_up(len(owners))
        owner, every = placed(owners, place, (tiles,)), placed(members, place, (1, tiles))
    filled = np.zeros(every.shape, bool)
    filled.reshape(-1)[place] = True
    return Cells(owner, every, filled, None, slots, size, bool(dense)), place


def _every_pair(cells: tuple[Cells, ...]) -> dict[tuple[int, int], Array]:
    sparse = [k for k, factor in enumerate(cells) if not factor.dense]
    pairs = itertools.combinations_with_replacement(sparse, 2)
    return {(a, b): _pairs(cells[a], cells[b], a == b) for a, b in pairs}


def _pairs(first: Cells, second: Cells, same: bool) -> np.ndarray:
    """Within one factor, a pair stands for its mirror image too."""
    ours, theirs = (cells.owner[cells.filled[0]] for cells in (first, second))
    start = np.arange(len(ours)) if same else theirs.searchsorted(ours)
    counts = theirs.searchsorted(ours, "right") - start
    i, j = np.arange(len(ours)).repeat(counts), start.repeat(counts) + _ranks(counts)
    chunks = -(-len(i) * len(first.members) * len(second.members) // _CHUNK)
    pairs = np.zeros((3, chunks * round_up(-(-len(i) // chunks))), np.int32)
    pairs[:, : len(i)] = i, j, 1 + (same & (i != j))
    return pairs.reshape(3, chunks, -1).swapaxes(0, 1)
