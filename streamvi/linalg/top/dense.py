"""The dense top solver. It forms the Schur complement S of the crossed effects, and inverts it.

The covariances of the sums of squares are the derivatives of their means, as each form is added to
the penalties. That serves for the nested levels, apart from the change in S⁻¹, whose traces need
only half of its products. Among the crossed effects, the covariances come from their dense one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jaxtyping import Float, PyTree

from streamvi.linalg import inverse, kernels, lapack
from streamvi.linalg.cross_products import CrossProducts, factor_change
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, beta_loadings
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.cells import CellLayout, CellTable, by_factor, joined, positions, spans_of
from streamvi.linalg.top.schur import SchurComplement
from streamvi.linalg.top.solver import SumsOfSquares, TopSolver, Whitening, departure_form, widen
from streamvi.runtime import Array, Scalar, at, custom_jvp, jnp, lax, linearize


class DenseSolver(TopSolver):
    """The cross-products of the crossed factors' columns W. Each tuple has one entry a factor."""

    tables: tuple[CellTable, ...]
    grouped: tuple[Float[Array, "_ _ _ _"], ...]
    """W times the stored random-effects columns, as values of the innermost level's cells."""
    pooled: tuple[Float[Array, "_ _ _"], ...]
    """W times every stored column, summed over all rows, in the shape (stored, effects, groups)."""
    own: Float[Array, "top top"]
    """WᵀW."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple((part.shape[1], part.shape[2]) for part in self.pooled)

    def column_squares(self) -> list[Array]:
        return [part[0].sum(1) for part in by_factor(jnp.diagonal(self.own)[None], self.shapes)]

    def factorise(self, nested: Factor, rows: ReducedRows, penalties: Sequence[Array]) -> Factor:
        kept = [kernels.stacked(jax.tree.map(lambda a: a[0], level)) for level in nested.levels]
        p, (grouped, pooled) = len(nested.top), self._mapped(rows, sum(map(len, kept)))
        sparse: list[list[Array]] = []
        schur = jnp.asarray(self.own)
        for U, place in zip(penalties, positions(self.shapes), strict=True):
            schur = at(schur)[place[:, None], place].add(kernels.matmul(U.T, U)[..., None])
        for level in reversed(range(len(kept))):
            table, q, R = self.tables[level], len(kept[level]), kept[level].swapaxes(0, 1)
            unit = kernels.invert_upper(kept[level]).swapaxes(0, 1)
            G = [cells.multiply(unit, a[:q]) for cells, a in zip(table.cells, grouped, strict=True)]
            pairs = zip(table.cells, G, strict=True)
            pooled = pooled - joined([cells.transposed(g, R[-p - 1 :]) for cells, g in pairs])
            schur, sparse = schur - table.gram(G), [G, *sparse]
            if level:
                parts = zip(table.cells, self.tables[level - 1].cells, grouped, G, strict=True)
                grouped = [
                    c.sum_into(up, a[q:] - c.multiply(R[q : -p - 1], g)) for c, up, a, g in parts
                ]

        # Measuring β from the nested solution, in its standard errors, keeps the digits.
        before = jnp.concatenate([nested.top, np.eye(1, p + 1, p, dtype=nested.top.dtype)])
        log_det, inverse, solved, lost = _eliminate(schur, lapack.solve_lower(before.T, pooled).T)
        lower = lapack.cholesky(jnp.eye(p, dtype=lost.dtype) - lost[:p, :p])
        right = lapack.solve_lower(lower, -lost[:p, p:])
        top = kernels.matmul(jnp.concatenate([lower.T, right], axis=1), before)
        log_det = log_det + nested.log_det + 2 * jnp.log(kernels.diagonal(lower)).sum()
        residual = nested.residual - lost[p, p] - (right**2).sum()

        solved = kernels.matmul(before.T, solved.T)
        levels = tuple(
            at(R)[:, -p - 1 :].add(-t.times(G, by_factor(solved, self.shapes)).swapaxes(0, 1))[None]
            for R, t, G in zip(kept, self.tables, sparse, strict=True)
        )
        fields = self.tables, tuple(sparse), schur, inverse, solved
        crossed = SchurComplement(*fields, shapes=self.shapes)
        return Factor(levels, top, log_det, residual, crossed)

    def _mapped(self, rows: ReducedRows, q: int) -> tuple[Sequence[Array], Array]:
        """W's cross-products with the model's columns: the q of every nested Z, and [X y]."""
        if (matrix := rows.column_map) is None:
            return list(self.grouped), joined(self.pooled)[q:]
        random = [kernels.einsum("sq,sewt->qewt", matrix[: len(a), :q], a) for a in self.grouped]
        return random, kernels.matmul(matrix[:, q:].T, joined(self.pooled))

    def sums_of_squares(
        self, nested: Factor, rows: ReducedRows, tree: Tree, wanted: Whitening
    ) -> tuple[Factor, Float[Array, "p p+1"], SumsOfSquares]:
        noise, bases, directions, beta_rows = wanted
        penalties = [U * noise for U in bases[len(self.tables) :]]
        factor, to_factor = linearize(lambda part: self.factorise(part, rows, penalties), nested)
        depth, crossed = len(nested.levels), cast(SchurComplement, factor.crossed)
        pairs = zip(bases, directions, strict=True)
        forms = [kernels.matmul(kernels.matmul(U.T, E), U) for U, E in pairs]

        def means(factor: PyTree) -> tuple[Array, PyTree]:
            factor = replace(factor, crossed=replace(factor.crossed, inverse=crossed.inverse))
            beta = beta_loadings(factor, noise)
            levels = jax.tree.map(lambda a: a[0], inverse.by_slot(factor, beta, tree, noise))
            first = departure_form(beta_rows, beta)
            parts = [jnp.stack([jnp.trace(first[:-1, :-1]), first[-1, -1]])[:, None]]
            for D, (u, _) in zip(forms, levels, strict=True):
                sums = jnp.stack([kernels.sum_groups(u.own), kernels.gram(u.vector)])
                parts.append(kernels.einsum("sab,kab->sk", sums, D))
            return jnp.concatenate(parts, axis=1), (beta, first, levels)

        def push(change: PyTree) -> tuple[Array, Array]:
            change = to_factor(change)
            return to_means(change), kernels.matmul(crossed.inverse, change.crossed.schur)

        mean, to_means, (beta, first, levels) = linearize(means, factor, has_aux=True)
        loaded = (jnp.concatenate([spread[-1], u.vector[:, None]], axis=1) for u, spread in levels)
        parts = (
            kernels.einsum("kab,aig,bjg->kij", D, a, a) for D, a in zip(forms, loaded, strict=True)
        )
        in_beta = jnp.concatenate([first[None], *parts])

        upper = [widen(jnp.zeros((2, 0, 0), beta.dtype), in_beta[:, :-1, :, None])[:, :1]]
        if depth:
            changes = [D * noise**2 for D in forms]
            moved, relative = _responses(push, nested, tree, changes[:depth])
            traces = _through_inverse(crossed, relative, changes[depth:])
            upper.append(2 * at(-moved)[:, 0, 1:].add(traces).swapaxes(0, 1))
        among = _among_crossed(crossed, beta, noise, forms[depth:])
        upper.append(jnp.pad(among, ((0, 0), (0, 0), (mean.shape[1] - among.shape[1], 0))))
        half = jnp.concatenate(upper, axis=1)
        covariance = jnp.where(np.tri(mean.shape[1], dtype=bool), half.mT, half)
        return factor, beta, SumsOfSquares(mean, covariance, in_beta)


def top_solver(
    columns: Float[Array, "stored rows"],
    W: Sequence[Float[Array, "_ _"]],
    cells: CellLayout | None,
    q: int,
) -> TopSolver:
    """The solver for the stored columns, of which the first q span those of every nested Z, and
    each crossed factor's columns W. All may be padded beyond the last row."""
    if cells is None:
        return TopSolver()
    rows, n = cells.rows, cells.rows.cells[0].slots
    columns, values = columns[:, :n], [w[None, :, None, :n] for w in W]
    grouped = tuple(
        lax.map(lambda z, a=own, b=leaf, w=w: a.sum_into(b, z * w)[0], columns[:q])
        for table in cells.levels[-1:]
        for own, leaf, w in zip(rows.cells, table.cells, values, strict=True)
    )
    pooled = (a.transposed(w, columns[:, None]) for a, w in zip(rows.cells, values, strict=True))
    return DenseSolver(cells.levels, grouped, tuple(pooled), rows.gram(values))


@custom_jvp
def _eliminate(S: Array, E: Array) -> tuple[Array, Array, Array, Array]:
    """log |S|, S⁻¹, S⁻¹E and EᵀS⁻¹E. Their derivatives need no further factorisation."""
    lower = lapack.cholesky(S.T)  # which is already in LAPACK's order
    half, inverse = lapack.solve_lower(lower, E), lapack.inverse_from_root(lower.T)
    log_det = 2 * jnp.log(jnp.diagonal(lower)).sum()
    return log_det, inverse, lapack.solve_upper(lower.T, half), kernels.matmul(half.T, half)


@_eliminate.defjvp
def _eliminate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
    (dS, dE), found = tangents, _eliminate(*primals)
    _, inverse, solved, _ = found
    pushed = kernels.matmul(dS, solved)
    half = kernels.matmul(solved.T, dE - pushed / 2)
    moved = -kernels.matmul(kernels.matmul(inverse, dS), inverse)
    return found, ((inverse * dS).sum(), moved, kernels.matmul(inverse, dE - pushed), half + half.T)


def _responses(push: Callable, nested: Factor, tree: Tree, changes: Sequence[Array]) -> PyTree:
    """`push` of the factor's change, as each matrix in turn is added to its level's penalty."""
    q, width = sum(D.shape[1] for D in changes), nested.top.shape[1]
    shapes = (1, q, q + width, tree.slots[-1]), (width, width)
    still = CrossProducts(*(jnp.zeros(shape, nested.top.dtype) for shape in shapes))
    edges = np.cumsum([0, *map(len, changes)])
    every = [
        jnp.pad(D, ((start, edges[-1] - start - len(D)), (0, 0), (0, 0)))
        for D, start in zip(changes, edges, strict=False)
    ]
    return lax.map(
        lambda one: push(Factor(*factor_change(nested.levels, nested.top, tree, still, one))), every
    )


def _apply(forms: Float[Array, "k q q"], rows: Float[Array, "span n"]) -> Float[Array, "k span n"]:
    """Each form, repeated for all of a crossed factor's groups, times that factor's rows."""
    return kernels.matmul(forms, rows.reshape(forms.shape[1], -1)).reshape(-1, *rows.shape)


def _through_inverse(crossed: SchurComplement, relative: Array, changes: Sequence[Array]) -> Array:
    """tr(S⁻¹AS⁻¹B), from S⁻¹A for each nested change A to S. B is each of those in turn, and
    then each crossed change."""
    others = (
        kernels.einsum("kij,lij->kl", relative[:, span], _apply(D, crossed.inverse[span]))
        for D, span in zip(changes, spans_of(crossed.shapes), strict=True)
    )
    return jnp.concatenate([kernels.einsum("kij,lji->kl", relative, relative), *others], axis=1)


def _among_crossed(
    crossed: SchurComplement, beta: Array, noise: Scalar, forms: Sequence[Array]
) -> Array:
    """2 tr(AΣBΣ) and 4 μᵀAΣBμ for each pair of forms, where the crossed effects have the
    mean μ and the covariance Σ."""
    loaded, shapes = joined(crossed.loadings(beta)), crossed.shapes
    cov = noise**2 * crossed.inverse + kernels.matmul(loaded[:-1].T, loaded[:-1])
    spans, pushed, pulled = spans_of(crossed.shapes), [], []
    for D, span, mean in zip(forms, spans, by_factor(loaded[-1:], shapes), strict=True):
        pushed.append(_apply(D, cov[span]))
        pulled.append(kernels.matmul(D, mean[0]).reshape(len(D), -1))

    def pair(a: int, b: int) -> Array:
        traces = kernels.einsum("kij,lji->kl", pushed[a][..., spans[b]], pushed[b][..., spans[a]])
        between = kernels.matmul(kernels.matmul(pulled[a], cov[spans[a], spans[b]]), pulled[b].T)
        return jnp.stack([2 * traces, 4 * between])

    return jnp.block([[pair(a, b) for b in range(len(forms))] for a in range(len(forms))])
