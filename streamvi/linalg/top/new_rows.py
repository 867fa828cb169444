"""The crossed effects' part in the variance of predictions, on the host."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from streamvi.linalg.predictor import RowTerms
from streamvi.linalg.top.cells import positions
from streamvi.linalg.top.crossed import CrossedFactor
from streamvi.runtime import Array, Scalar


class TopVariance:
    """The variance that δ gives to any rows, for a `Predictor` of these (effects, groups) shapes.

    A new row may pair groups that no row of the fit did, so it has no cell to look that up in.
    """

    def __init__(self, top: CrossedFactor, noise: Scalar, shapes: Sequence[tuple[int, int]]):
        self._top, self._noise, self._shapes = top, noise, shapes

    @functools.cached_property
    def _on_top(self) -> sparse.csr_array:
        """Level by level and group by group, how each effect's noise depends on δ."""
        top, places, parts = self._top, positions(self._top.shapes), []
        for table, values, (q, groups) in zip(top.tables, top.rows, self._shapes, strict=False):
            parts.append(sparse.csr_array((groups * q, top.size)))
            for cells, G, place in zip(table.cells, values, places, strict=True):
                lane, tile = cells.filled.nonzero()
                row = cells.owner[tile] * q + np.arange(q)[:, None, None]
                i, j = np.broadcast_arrays(row, place[:, cells.members[lane, tile]])
                entries = G[:, :, lane, tile].ravel(), (i.ravel(), j.ravel())
                parts[-1] = parts[-1] - sparse.csr_array(entries, parts[-1].shape)
        own = self._noise * sparse.eye_array(top.size, format="csr")
        return sparse.vstack([*parts, *(own[place.T.ravel()] for place in places)], "csr")

    def __call__(self, own: Array, rows: RowTerms) -> np.ndarray | float:
        levels, depth = [k for k in rows if k], len(self._top.tables)
        if not levels:
            return 0.0
        nested, crossed = [k for k in levels if k <= depth], [k for k in levels if k > depth]
        values = np.vstack([own, *(rows[k][0] for k in crossed)]).T
        starts, columns = np.cumsum([0, *(q * groups for q, groups in self._shapes)]), []
        for k in nested[::-1] + crossed:
            q = self._shapes[k - 1][0]
            columns.append(starts[k - 1] + np.asarray(rows[k][1])[:, None] * q + np.arange(q))
        return self._top.variances(self._on_top, np.hstack(columns), values)
