"""From what a stream kept to one matrix and its groups. Spooled rows are sorted on the way."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from streamvi import progress
from streamvi.data.columns import padded_matrix
from streamvi.data.levels import Arrangement, Nesting
from streamvi.data.streams import digests, spool
from streamvi.data.streams.digests import Reduced
from streamvi.data.streams.spool import Spool
from streamvi.data.streams.uncombined import Uncombined
from streamvi.errors import InputError
from streamvi.runtime import by_spans, devices, disk, processes
from streamvi.runtime.devices import Devices

SPAN = 2**19
"""About how many rows on disk are sorted at once, or integrated at once."""
_MOST_ROWS = 2**31 - 2**16

Part = Reduced | Spool | Uncombined


class Rows(NamedTuple):
    matrix: Float[np.ndarray, "columns padded_rows"]
    others: list[Float[np.ndarray, " rows"]]
    """Any further columns that were spooled."""
    order: Int[np.ndarray, " cases"] | slice
    """The cases whose rows come first, second and so on."""
    repeats: Int[np.ndarray, " cases"]
    """How many rows each of those has."""
    cuts: tuple[int, ...] = ()
    """If they are on disk, where they can be cut into spans that part no outermost group."""


def rows_of_cases(parts: Sequence[Part], levels: Arrangement) -> list[Int[np.ndarray, " _"]]:
    """For each part, how many rows each of its cases has."""
    leaf = list(levels.widths)[levels.depth - 1] if levels.depth else ()
    return [a.sizes(leaf) if isinstance(a, Uncombined) else a.sizes for a in parts]


def lay_out(
    parts: Sequence[Part],
    levels: Arrangement,
    width: int,
    n_rows: int,
    device: Devices,
    swept: bool,
    series: Int[np.ndarray, " cases"] | None = None,
) -> tuple[Rows, Nesting]:
    """The parts' cases are those of `levels`, end to end. They stand for `n_rows`.

    The matrix has the first `width` columns. Many rows stay on disk if they are uncombined, or if
    they must be `swept` again and again. The rows of each of any `series` are kept together.
    """
    nested, crossed = levels.codes[: levels.depth], levels.codes[levels.depth :]
    repeats = np.concatenate(sizes := rows_of_cases(parts, levels))
    if all(isinstance(part, Reduced) for part in parts):
        codes = [*nested, *(code.repeat(repeats) for code in crossed)]
        nesting = replace(levels, codes=codes).planned(device, n_rows, repeats)
        length = nesting.groups.layout.padded_rows(nesting.groups.n_rows)
        matrix = digests.stacked(cast(list[Reduced], parts), length)
        return Rows(matrix, [], slice(None), repeats), nesting

    if (n := int(repeats.sum())) > _MOST_ROWS:
        raise InputError(f"This model can have {_MOST_ROWS:,} rows, and there are {n:,}.")
    on_disk = n > spool.IN_MEMORY and (swept or isinstance(parts[0], Uncombined))
    # Only the host's CPU works on rows on disk, and an accelerator is far quicker at a top block.
    on_disk = on_disk and not (crossed and _works_elsewhere(device))
    keys = nested if series is None else [*nested, series]
    order = np.lexsort(keys[::-1]) if keys else np.arange(len(repeats))
    order = order[repeats[order] > 0]
    spools = (part.columns if isinstance(part, Uncombined) else part for part in parts)
    constants = spool.common([own.constants for own in spools if own.constants])
    constants += [None if grouping else 0 for grouping in levels.crossed]
    batches = _batches(parts, list(map(len, sizes)), levels)
    matrix, others = sorted_rows(batches, constants, repeats, order, width, on_disk)

    nested, repeats, count = [code[order] for code in nested], repeats[order], len(crossed)
    crossed = [_as_codes(others.pop(), matrix) for _ in range(count)][::-1]
    levels = replace(levels, codes=[*nested, *crossed])
    nesting = levels.planned(None if on_disk else device, n_rows, repeats)
    if on_disk:
        return Rows(
            matrix, others, order, repeats, _cuts([key[order] for key in keys[:1]], repeats)
        ), nesting
    padded = padded_matrix(width, n, nesting.groups.layout.padded_rows(n))
    padded[:, :n] = matrix
    return Rows(padded, others, order, repeats), nesting


def _works_elsewhere(device: Devices) -> bool:
    """Whether a top block would be solved on other devices. A shared one never is."""
    return not processes.are_sharing() and [one.platform for one in devices.own(device)] != ["cpu"]


def _as_codes(column: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Integers, which are on disk if the matrix is."""
    return by_spans(lambda own, _: own.astype(np.int32), column, matrix[:0])


def _batches(
    parts: Sequence[Part], counts: Sequence[int], levels: Arrangement
) -> Iterator[list[np.ndarray]]:
    """Each row's case, its columns, and its crossed groups. The parts have so many cases."""
    groupings, crossed = list(levels.widths), levels.codes[levels.depth :]
    for part, first in zip(parts, np.cumsum([0, *counts]), strict=False):
        if isinstance(part, Uncombined):
            pairs = zip(part.cases(last=True), part.columns.batches(), strict=True)
            for cases, (zeros, *columns) in pairs:
                leaf, *own = (first + cases.get(g, zeros) for g in groupings[levels.depth - 1 :])
                yield [leaf, *columns, *map(np.take, crossed, own)]
        else:
            for numbers, *columns in part.batches():
                yield [first + numbers, *columns, *(code[first + numbers] for code in crossed)]


def sorted_rows(
    batches: Iterable[list[np.ndarray]],
    constants: Sequence[float | None],
    sizes: Int[np.ndarray, " numbers"],
    order: Int[np.ndarray, " _"],
    width: int,
    on_disk: bool,
) -> tuple[Float[np.ndarray, "width rows"], list[Float[np.ndarray, " rows"]]]:
    """Batches as a spool gives them, by number in an `order`: a matrix, and the other columns.

    Each row goes first to the span that it belongs in, and then to its place there, so that memory
    is bounded.
    """
    n, places = int(sizes.sum()), np.empty_like(sizes)
    places[order] = np.cumsum(sizes[order]) - sizes[order]
    empty, ends = disk.empty if on_disk else np.zeros, np.arange(0, n, SPAN)
    matrix, offsets, done = empty((width, n)), empty((n,), np.int32), 0
    others = [empty((n,)) if c is None else np.broadcast_to(c, n) for c in constants[width:]]
    columns = {k: a for k, a in enumerate([*matrix, *others]) if constants[k] is None}
    for numbers, *values in batches:
        progress.report(f"sorting: row {(done := done + len(numbers)):,} of {n:,}")
        rows, wanted = _claimed(places, numbers)
        spans, positions = _claimed(ends, wanted // SPAN)
        offsets[positions], rows = wanted[spans] % SPAN, rows[spans]
        for k, column in columns.items():
            column[positions] = values[k].take(rows, mode="clip")
        disk.release()
    for start in range(0, n, SPAN):
        span = slice(start, min(start + SPAN, n))
        for column in columns.values():
            column[span][offsets[span]] = column[span].copy()
        for k in set(range(width)) - set(columns):
            matrix[k, span] = constants[k]
        disk.release()
    return matrix, others


def _claimed(free: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each key the next of its `free` places. Returns the keys' order, and their places."""
    packed = np.sort(keys.astype(np.int64) << 32 | np.arange(len(keys)))
    keys, order = packed >> 32, packed & 2**32 - 1
    counts = np.diff(starts := np.flatnonzero(np.diff(keys, prepend=-1)), append=len(keys))
    places = np.arange(len(keys)) + (free[keys[starts]] - starts).repeat(counts)
    free[keys[starts]] += counts
    return order, places


def _cuts(outermost: list[np.ndarray], repeats: np.ndarray) -> tuple[int, ...]:
    """From the sorted cases' codes at the outermost level or of series, if there are any."""
    wanted = np.arange(SPAN, repeats.sum(), SPAN)
    for codes in outermost:
        allowed = np.cumsum(repeats)[np.flatnonzero(codes[1:] != codes[:-1])]
        wanted = wanted[: len(wanted) * bool(len(allowed))]  # one series may have all the rows
        wanted = np.unique(allowed[allowed.searchsorted(wanted).clip(max=len(allowed) - 1)])
    return tuple(wanted.tolist())
