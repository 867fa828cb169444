"""Reduce rows that arrive in batches, in any order, in memory that depends only on the groups."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from streamvi.nested import coding, kernels, lapack, qr
from streamvi.runtime import devices, program


@program
def absorb(
    kept: kernels.Rows, columns: Float[Array, "columns rows"], owner: Int[Array, " rows"]
) -> tuple[kernels.Rows, Float[Array, "columns-q columns-q"]]:
    """Merge rows into their groups' reduced rows. Also returns the triangle of what is left."""
    merged, rest = qr.absorb_shared(kept, columns[None], owner)
    return merged, qr.pool(rest)


class Accumulator:
    """The reduced rows so far, from batches of one `size`.

    A few groups stay on the device. Many stay on the host, and only a batch's own are sent. So the
    program's shapes do not depend on how many groups there are.
    """

    def __init__(self, q: int, width: int, size: int):
        self._few, self._size, self._count = np.arange(size // 8), size, 0
        self._grouped, self._shared = np.zeros((size // 8, q, width)), np.zeros((0, width - q))
        self._sent, self._room = self._few[:0], 0
        self._kept: Any = ()
        self._rest: Any = self._shared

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
        self._shared = lapack.qr(np.vstack([self._shared, before]))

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
        """Each group's rows, and those that are zero in the first q columns."""
        self._fetch()
        shared = lapack.qr(np.vstack([self._shared, self._rest]))
        return self._grouped[: self._count], np.pad(shared, ((0, 0), (self._grouped.shape[1], 0)))
