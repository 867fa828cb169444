"""Crossed effects c in the pass down. They were eliminated after the nested ones, and before β.

The factor's rows for nested groups gain sparse entries G on c, and c has the dense precision S once
those groups are gone. Given β, c departs from its mean by σδ, where δ has the covariance S⁻¹. So
the usual pass down still holds, with c at that mean and each group's noise ε shifted by -Gδ.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from streamvi.linalg import kernels, lapack
from streamvi.linalg.blocks import LevelBlocks
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import BySlot, TopFactor, with_response
from streamvi.linalg.predictor import RowTerms, by_group
from streamvi.linalg.top.cells import CellLayout, Cells, CellTable, by_factor, positions
from streamvi.runtime import Array, Scalar, jnp

_CHUNK = 2**9  # rows


class SchurComplement(TopFactor):
    """S, with what links it to the nested groups and to β. The tree must be one block."""

    tables: tuple[CellTable, ...]
    rows: tuple[list[Array], ...]
    """The values of G, for each nested level and each crossed factor."""
    schur: Float[Array, "top top"]
    inverse: Float[Array, "top top"]
    solved: Float[Array, "width top"]
    """The mean of c is -(β, -1) times this."""

    def loadings(self, beta: Array) -> list[Array]:
        return by_factor(-kernels.matmul(with_response(beta).T, self.solved), self.shapes)

    def departures(self, noise: Array) -> tuple[list[Array], list[Array]]:
        delta = by_factor(lapack.solve_upper(lapack.cholesky(self.schur).T, noise.T).T, self.shapes)
        return [-t.times(G, delta) for t, G in zip(self.tables, self.rows, strict=True)], delta

    def _shift_covariances(self, tree: Tree) -> tuple[list[Array], Sequence[Array]]:
        """Two covariances of the shifts of a group and its ancestors, from the innermost out.

        The first, for each level, is among those shifts. The second is with -δ, at the innermost
        level's cells with each crossed factor.
        """
        among: list[Array] = []
        with_top: list[Array] = []
        for table, rows, ancestors in zip(self.tables, self.rows, tree.ancestors, strict=False):
            own, q = table.within(rows, self.inverse), len(rows[0])
            if among:
                parts = zip(own, table.cells, with_top, strict=True)
                own = [jnp.concatenate([a, cells.inherit(above)]) for a, cells, above in parts]
            first = kernels.add(map(Cells.outer, table.cells, rows, own))
            if among:
                outer = [first[:, q:].swapaxes(0, 1), kernels.take(among[-1], ancestors[-1][0])]
                first = jnp.concatenate([first, jnp.concatenate(outer, axis=1)])
            among, with_top = [*among, first], own
        return among, with_top

    def completed(self, levels: BySlot, beta: Array, tree: Tree, noise: Scalar) -> BySlot:
        levels, found = jax.tree.map(lambda a: a[0], levels), []
        loaded = [jnp.concatenate(spread[:-1], axis=1) for _, spread in levels]
        for k, among in enumerate(self._shift_covariances(tree)[0]):
            (u, spread), pushed = levels[k], kernels.product(loaded[k], among)
            ancestors = tuple(
                cov + kernels.outer(pushed[:, -above.shape[1] :], kernels.take(above, index[0]))
                for cov, above, index in zip(u.ancestors, loaded, tree.ancestors[k], strict=False)
            )
            own = u.own + kernels.outer(pushed, loaded[k])
            found.append((LevelBlocks(u.vector, own, u.top, ancestors), spread))
        for place, on_beta in zip(positions(self.shapes), self.loadings(beta), strict=True):
            given, spread = self.inverse[place[:, None], place], on_beta[:-1].swapaxes(0, 1)
            own = noise**2 * given + kernels.outer(spread, spread)
            blocks = LevelBlocks(on_beta[-1], own, kernels.transform(spread, beta[:, :-1].T))
            on_delta = noise * jnp.eye(len(given), dtype=beta.dtype)[..., None]
            found.append((blocks, [jnp.broadcast_to(on_delta, given.shape), spread]))
        return jax.tree.map(lambda a: a[None], tuple(found))

    def row_variance(
        self, cells: CellLayout | None, tree: Tree, own: Array, rows: RowTerms
    ) -> Scalar:
        assert cells is not None
        n, padded = cells.rows.cells[0].slots, own.shape[1]
        W, own = [w[:, :n] for w, _ in list(rows.values())[-len(self.shapes) :]], own[:, :n]
        within = cells.rows.within([w[None, :, None] for w in W], self.inverse)
        pulled = [a[0, :, 0] for a in within]
        among, with_top = self._shift_covariances(tree)
        for k, (each, cov) in enumerate(zip(cells.rows.cells, with_top, strict=False)):
            assert each.above is not None
            shift = by_group(cov.reshape(*cov.shape[:2], -1), own, each.above[0])
            pulled[k] = pulled[k] - 2 * shift
        variance = kernels.add(map(kernels.sum_products, pulled, W))
        if among and (slots := rows[1][1]) is not None:
            variance = variance + kernels.sum_products(by_group(among[-1], own, slots[:n]), own)
        return jnp.pad(variance, (0, padded - n))


class NewRows:
    """The variance that δ gives to any rows, for a `Predictor` of these (effects, groups) shapes.

    A new row may pair groups that no row of the fit did, so it has no cell to look that up in.
    """

    def __init__(self, top: SchurComplement, noise: Scalar, shapes: Sequence[tuple[int, int]]):
        from scipy import sparse

        places, parts = positions(top.shapes), []
        for table, values, (q, groups) in zip(top.tables, top.rows, shapes, strict=False):
            parts.append(sparse.csr_array((groups * q, top.size)))
            for cells, G, place in zip(table.cells, values, places, strict=True):
                lane, tile = cells.filled.nonzero()
                row = cells.owner[tile] * q + np.arange(q)[:, None, None]
                i, j = np.broadcast_arrays(row, place[:, cells.members[lane, tile]])
                entries = G[:, :, lane, tile].ravel(), (i.ravel(), j.ravel())
                parts[-1] = parts[-1] - sparse.csr_array(entries, parts[-1].shape)
        own = noise * sparse.eye_array(top.size, format="csr")
        # Level by level and group by group, how each effect's noise depends on δ.
        self._on_top = sparse.vstack([*parts, *(own[place.T.ravel()] for place in places)], "csr")
        self._top, self._shapes, self._matrix = top, shapes, sparse.csr_array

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
        index = np.hstack(columns)
        # Sorted, the rows of one group share their work.
        variance, order = np.empty(len(index)), np.lexsort(index.T[::-1])
        for chunk in np.split(order, range(_CHUNK, len(order), _CHUNK)):
            used, local = np.unique(index[chunk], return_inverse=True)
            firsts = np.arange(len(chunk) + 1) * index.shape[1]
            sums = self._matrix((values[chunk].ravel(), local.ravel(), firsts))
            part = self._on_top[used]
            pushed = sums @ (part @ (part @ self._top.inverse).T)
            picked = np.take_along_axis(pushed, local.reshape(len(chunk), -1), 1)
            variance[chunk] = (picked * values[chunk]).sum(1)
        return variance
