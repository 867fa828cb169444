"""A stream's rows, if every sweep must read them again: kept compactly, and then sorted."""

import itertools
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from streamvi import progress
from streamvi.errors import InputError
from streamvi.runtime import disk

IN_MEMORY = 2**21
"""The most rows that are held in memory. More are held on disk."""
SPAN = 2**19
"""About how many rows on disk are worked on at once."""
_MOST_ROWS = 2**31 - 2**16
_BUFFER = 2**25  # bytes


class Spool:
    """Columns that arrive in batches. Each row has a number, which is that of its labels."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BUFFER)  # noqa: SIM115
        self.sizes = np.zeros(0, np.int64)
        """How many rows have each number."""
        self.constants: list[float | None] = []
        """The value of each column that has had only one."""

    def add(self, numbers: Int[np.ndarray, " rows"], columns: Sequence[np.ndarray]) -> None:
        sizes = np.bincount(numbers, minlength=len(self.sizes))
        sizes[: len(self.sizes)] += self.sizes
        compact = list(map(_compact, columns))
        values = [float(a[0]) if len(a) == 1 else None for a in compact]
        self.sizes, self.constants = sizes, _common([self.constants or values, values])
        with disk.writing():
            for array in (numbers.astype(np.int32), *compact):
                np.save(self._file, array)
            self._file.flush()

    def batches(self) -> Iterator[list[np.ndarray]]:
        """The numbers and the columns of each batch, once. A constant has only one entry."""
        with self._file as file:
            end = file.tell()
            file.seek(0)
            while file.tell() < end:
                yield [np.load(file) for _ in range(1 + len(self.constants))]


def _compact(values: np.ndarray) -> np.ndarray:
    """The same values in as few bytes as hold them exactly."""
    if (values == values[0]).all():
        return values[:1]
    shorter = (values.astype(dtype) for dtype in (np.uint8, np.float32))
    return next((a for a in shorter if np.array_equal(a, values)), values)


def _common(constants: Sequence[list[float | None]]) -> list[float | None]:
    return [each[0] if len(set(each)) == 1 else None for each in zip(*constants, strict=True)]


def sorted_rows(
    spools: Sequence[Spool], order: np.ndarray | None, shape: tuple[int, int], on_disk: bool
) -> tuple[Float[np.ndarray, "width length"], list[Float[np.ndarray, " rows"]]]:
    """All the rows, by number: the first columns as a matrix, padded to a `shape`, and the others.

    The numbers run on from one spool to the next, and come in the given `order`. Each row goes
    first to the span that it belongs in, and then to its place there, so that memory is bounded.
    """
    sizes = np.concatenate([spool.sizes for spool in spools])
    if (n := int(sizes.sum())) > _MOST_ROWS:
        raise InputError(f"This family can have {_MOST_ROWS:,} rows, and there are {n:,}.")
    order, places = np.arange(len(sizes)) if order is None else order, np.empty_like(sizes)
    places[order] = np.cumsum(sizes[order]) - sizes[order]
    width, empty, ends = shape[0], disk.empty if on_disk else np.zeros, np.arange(0, n, SPAN)
    constants = _common([spool.constants for spool in spools if spool.constants])
    matrix, offsets, done = empty(shape), empty((n,), np.int32), 0
    others = [empty((n,)) if c is None else np.broadcast_to(c, n) for c in constants[width:]]
    columns = {k: a for k, a in enumerate([*matrix, *others]) if constants[k] is None}
    firsts = itertools.accumulate((len(spool.sizes) for spool in spools), initial=0)
    for first, spool in zip(firsts, spools, strict=False):
        for numbers, *values in spool.batches():
            progress.report(f"sorting: row {(done := done + len(numbers)):,} of {n:,}")
            rows, wanted = _claimed(places, first + numbers)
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
