"""The precision S of the crossed effects, as a dense matrix."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from streamvi.linalg import lapack
from streamvi.linalg.top.cells import CellTable, by_factor, positions, spans_of
from streamvi.linalg.top.crossed import CrossedFactor, in_chunks
from streamvi.runtime import Array, jnp

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHUNK = 2**9  # rows


class SchurComplement(CrossedFactor):
    schur: Float[Array, "top top"]
    inverse: Float[Array, "top top"]

    def departures(self, noise: Array) -> tuple[list[Array], list[Array]]:
        delta = by_factor(lapack.solve_upper(lapack.cholesky(self.schur).T, noise.T).T, self.shapes)
        return [-t.times(G, delta) for t, G in zip(self.tables, self.rows, strict=True)], delta

    def pairs(self) -> tuple[Array, Array]:
        return self.inverse, jnp.eye(self.size, dtype=self.inverse.dtype)

    def within(self, table: CellTable, values: Sequence[Array]) -> list[Array]:
        return table.within(values, self.inverse)

    def group_blocks(self) -> list[Array]:
        return [self.inverse[place[:, None], place] for place in positions(self.shapes)]

    def between_groups(self) -> dict[tuple[int, int], Array]:
        blocks = {(k, k): block for k, block in enumerate(self.group_blocks())}
        for (a, ours), (b, theirs) in itertools.combinations(enumerate(spans_of(self.shapes)), 2):
            block = self.inverse[ours, theirs].reshape(*self.shapes[a], *self.shapes[b])
            blocks[a, b] = block.swapaxes(1, 2).reshape(len(block), block.shape[2], -1)
        return blocks

    def variances(self, on_top: "csr_array", index: np.ndarray, weights: np.ndarray) -> np.ndarray:
        def some(sums: "csr_array", part: "csr_array") -> np.ndarray:
            return sums.multiply(sums @ (part @ (part @ self.inverse).T)).sum(1)

        return in_chunks(some, on_top, index, weights, _CHUNK)
