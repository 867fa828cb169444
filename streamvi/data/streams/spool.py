"""Rows of a stream that cannot be reduced, kept compactly in a temporary file."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from streamvi.runtime import disk

IN_MEMORY = 2**21
"""The most rows that are held in memory. More are held on disk."""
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
        self.sizes, self.constants = sizes, common([self.constants or values, values])
        with disk.writing():
            for array in (numbers.astype(np.int32), *compact):
                np.save(self._file, array)
            self._file.flush()

    def batches(self, last: bool = True) -> Iterator[list[np.ndarray]]:
        """The numbers and the columns of each batch. A constant has only one entry.

        The `last` reading deletes them.
        """
        with self._file if last else contextlib.nullcontext(self._file) as file:
            end = file.seek(0, os.SEEK_END)
            file.seek(0)
            while file.tell() < end:
                yield [np.load(file) for _ in range(1 + len(self.constants))]


def _compact(values: np.ndarray) -> np.ndarray:
    """The same values in as few bytes as hold them exactly."""
    if (values == values[0]).all():
        return values[:1]
    shorter = (values.astype(dtype) for dtype in (np.uint8, np.float32))
    return next((a for a in shorter if np.array_equal(a, values)), values)


def common(constants: Sequence[list[float | None]]) -> list[float | None]:
    """The `constants` of several parts of the rows, as those of them all."""
    return [each[0] if len(set(each)) == 1 else None for each in zip(*constants, strict=True)]
