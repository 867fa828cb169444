"""Crossed effects c in the passes. They are eliminated after the nested ones, and before β.

The factor's rows for nested groups gain sparse entries G on c, and c has the dense precision S once
those groups are gone. Given β, c departs from its mean by σδ, where δ has the covariance S⁻¹. So
the usual pass down still holds, with c at that mean and each group's noise ε shifted by -Gδ.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from streamvi.nested import kernels, lapack
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.cells import Table
from streamvi.nested.crossed import by_factor, joined, positions
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, with_response
from streamvi.nested.reduction import Reduced
from streamvi.runtime import Pytree, at, custom_jvp, field, jnp


class Coupling(Pytree):
    """What crossed effects add to a `Factor`, whose tree must be one block."""

    tables: tuple[Table, ...]
    rows: tuple[list[AnyArray], ...]
    """G, for each nested level."""
    schur: Float[AnyArray, "top top"]
    inverse: Float[AnyArray, "top top"]
    solved: Float[AnyArray, "p+1 top"]
    """The mean of c is -(β, -1) times this."""
    shapes: tuple[tuple[int, int], ...] = field(static=True)

    def loadings(self, top: Float[Array, "p j"]) -> list[Float[Array, "j effects size"]]:
        """Those of c, from those of β or its value alone."""
        return by_factor(-kernels.matmul(with_response(top).T, self.solved), self.shapes)

    def departures(self, noise: Float[Array, "j top"]) -> tuple[list[Array], list[Array]]:
        """From standard normal vectors: each nested level's -Gδ, and each crossed factor's δ."""
        delta = by_factor(lapack.solve_upper(lapack.cholesky(self.schur).T, noise.T).T, self.shapes)
        return [-_times(*level, delta) for level in zip(self.tables, self.rows, strict=True)], delta

    def covariances(self, tree: Tree) -> tuple[list[Array], list[Array]]:
        """Of each group's shifts and then its ancestors', from the innermost out: for each level,
        that among themselves, and at the innermost cells minus that with δ."""
        among: list[Array] = []
        with_top: list[Array] = []
        for table, rows, ancestors in zip(self.tables, self.rows, tree.ancestors, strict=False):
            own, q = table.within(rows, self.inverse), len(rows[0])
            if among:
                parts = zip(own, table.cells, with_top, strict=True)
                own = [jnp.concatenate([a, cells.inherit(above)]) for a, cells, above in parts]
            first = kernels.add(
                c.outer(a, b) for c, a, b in zip(table.cells, rows, own, strict=True)
            )
            if among:
                outer = [first[:, q:].swapaxes(0, 1), kernels.take(among[-1], ancestors[-1][0])]
                first = jnp.concatenate([first, jnp.concatenate(outer, axis=1)])
            among, with_top = [*among, first], own
        return among, with_top

    def diagonal_blocks(self) -> list[Float[Array, "effects effects size"]]:
        """Each crossed group's own block of S⁻¹."""
        return [self.inverse[place[:, None], place] for place in positions(self.shapes)]


def _times(table: Table, rows: Sequence[Array], top: Sequence[Array]) -> Array:
    return kernels.add(c.times(G, a) for c, G, a in zip(table.cells, rows, top, strict=True))


def couple(nested: Factor, data: Any, penalties: Sequence[Float[Array, "q q"]]) -> Factor:
    """The factor of the whole problem, from that without the crossed effects.

    `data` is the `Reduced`, and `penalties` are the rows on each crossed group's effects.
    """
    crossed, p = data.crossed, len(nested.top)
    kept = [kernels.stacked(jax.tree.map(lambda a: a[0], rows)) for rows in nested.levels]
    grouped, pooled = _mixed(data, sum(map(len, kept)))
    rows: list[list[Array]] = []
    schur = jnp.asarray(crossed.own)
    for U, place in zip(penalties, positions(crossed.shapes), strict=True):
        schur = at(schur)[place[:, None], place].add(kernels.matmul(U.T, U)[..., None])
    for level in reversed(range(len(kept))):
        table, q, R = crossed.tables[level], len(kept[level]), kept[level].swapaxes(0, 1)
        unit = kernels.invert_upper(kept[level]).swapaxes(0, 1)
        G = [cells.multiply(unit, a[:q]) for cells, a in zip(table.cells, grouped, strict=True)]
        pooled = pooled - joined(
            [c.transposed(a, R[-p - 1 :]) for c, a in zip(table.cells, G, strict=True)]
        )
        schur, rows = schur - table.gram(G), [G, *rows]
        if level:
            parts = zip(table.cells, crossed.tables[level - 1].cells, grouped, G, strict=True)
            grouped = [
                c.sum_into(up, a[q:] - c.multiply(R[q : -p - 1], g)) for c, up, a, g in parts
            ]

    # Measuring β from the nested solution, in its standard errors, keeps the digits.
    last = np.eye(1, p + 1, p, dtype=nested.top.dtype)
    before = jnp.concatenate([nested.top, last])
    whitened = lapack.solve_lower(before.T, pooled)
    log_det, inverse, solved, lost = _eliminate(schur, whitened.T)
    lower = lapack.cholesky(jnp.eye(p, dtype=lost.dtype) - lost[:p, :p])
    right = lapack.solve_lower(lower, -lost[:p, p:])
    top = kernels.matmul(jnp.concatenate([lower.T, right], axis=1), before)
    log_det = log_det + nested.log_det + 2 * jnp.log(kernels.diagonal(lower)).sum()
    residual = nested.residual - lost[p, p] - (right**2).sum()

    solved, shapes = kernels.matmul(before.T, solved.T), tuple(crossed.shapes)
    levels = tuple(
        at(R)[:, -p - 1 :].add(-_times(table, G, by_factor(solved, shapes)).swapaxes(0, 1))[None]
        for R, table, G in zip(kept, crossed.tables, rows, strict=True)
    )
    coupling = Coupling(crossed.tables, tuple(rows), schur, inverse, solved, shapes)
    return Factor(levels, top, log_det, residual, coupling)


def _mixed(data: Reduced, q: int) -> tuple[list[Array], Float[Array, "p+1 top"]]:
    """W's cross-products with the q columns of every nested Z, and with [X y]."""
    crossed: Any = data.crossed
    pooled = joined(crossed.pooled)
    if data.weights is None:
        return list(crossed.grouped), pooled[q:]
    random = [
        kernels.einsum("sq,sewt->qewt", data.weights[: len(a), :q], a) for a in crossed.grouped
    ]
    return random, kernels.matmul(data.weights[:, q:].T, pooled)


@custom_jvp
def _eliminate(S: Array, E: Array) -> tuple[Array, Array, Array, Array]:
    """log |S|, S⁻¹, S⁻¹E and EᵀS⁻¹E. Their derivatives need no further factorisation."""
    lower = lapack.cholesky(S.T)  # which is already in LAPACK's order
    half, inverse = lapack.solve_lower(lower, E), lapack.inverse_from_root(lower.T)
    log_det = 2 * jnp.log(jnp.diagonal(lower)).sum()
    return log_det, inverse, lapack.solve_upper(lower.T, half), kernels.matmul(half.T, half)


@_eliminate.defjvp
def _eliminate_jvp(primals: Any, tangents: Any) -> Any:
    (dS, dE), found = tangents, _eliminate(*primals)
    _, inverse, solved, _ = found
    pushed = kernels.matmul(dS, solved)
    half = kernels.matmul(solved.T, dE - pushed / 2)
    moved = -kernels.matmul(kernels.matmul(inverse, dS), inverse)
    return found, ((inverse * dS).sum(), moved, kernels.matmul(inverse, dE - pushed), half + half.T)
