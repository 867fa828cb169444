"""The dense top solver. It forms the Schur complement S of the crossed effects, and inverts it.

The covariances of the sums of squares are the derivatives of their means, as each form is added to
the penalties. That serves for the nested levels, apart from the change in S⁻¹, whose traces need
only half of its products. Among the crossed effects, the covariances come from their dense one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from streamvi.linalg import inverse, kernels, lapack
from streamvi.linalg.cross_products import CrossProducts, factor_change
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, beta_loadings
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.cells import Cells, CellTable, by_factor, joined, positions, spans_of
from streamvi.linalg.top.crossed import CrossedSolver, Values, times_effects
from streamvi.linalg.top.schur import SchurComplement
from streamvi.linalg.top.solver import SumsOfSquares, Whitening, departure_form, widen
from streamvi.runtime import Array, Scalar, at, custom_jvp, jnp, jvp, map_linear, processes


class DenseSolver(CrossedSolver):
    own: Float[Array, "top top"]
    """WᵀW."""

    @property
    def work(self) -> int:
        return super().work + len(self.own) ** 3 // 500

    def transformed(self, matrices: Sequence[Array]) -> Self:
        own = self.own
        for _ in range(2):
            own = joined(list(map(times_effects, by_factor(own, self.shapes), matrices))).T
        return replace(super().transformed(matrices), own=own)

    def column_squares(self) -> list[Array]:
        return [part[0].sum(1) for part in by_factor(jnp.diagonal(self.own)[None], self.shapes)]

    def alone(self, nested: Factor, rows: ReducedRows) -> Self:
        _, G, taken = self.past_nested(nested, rows)
        gram = kernels.add(map(CellTable.gram, self.tables, G))
        gram, taken = (processes.total(own) - own for own in (gram, taken))
        return replace(self, own=self.own - gram, others=taken)

    def eliminate(
        self, G: Values, penalties: Sequence[Array], E: Array
    ) -> tuple[SchurComplement, Array, Array]:
        schur = jnp.asarray(self.own)
        for penalty, place in zip(penalties, positions(self.shapes), strict=True):
            schur = at(schur)[place[:, None], place].add(penalty[..., None])
        for table, values in zip(self.tables, G, strict=True):
            schur = schur - processes.total(table.gram(values))
        log_det, inverse, solved, lost = _eliminate(schur, E)
        factor = SchurComplement(self.tables, G, solved.T, schur, inverse, shapes=self.shapes)
        return factor, log_det, lost

    def sums_of_squares(
        self, nested: Factor, rows: ReducedRows, tree: Tree, wanted: Whitening
    ) -> tuple[Factor, Float[Array, "p p+1"], SumsOfSquares]:
        noise, bases, directions, beta_rows = wanted
        penalties = [U * noise for U in bases[len(self.tables) :]]
        pairs = zip(bases, directions, strict=True)
        forms = [kernels.matmul(kernels.matmul(U.T, E), U) for U, E in pairs]
        depth, changes = len(nested.levels), [D * noise**2 for D in forms]

        def whole(nested: Factor) -> PyTree:
            return self.factorise(nested, rows, penalties)

        def means(factor: Factor) -> tuple[Array, PyTree]:
            beta = beta_loadings(factor, noise)
            levels = jax.tree.map(lambda a: a[0], inverse.by_slot(factor, beta, tree, noise))
            first = departure_form(beta_rows, beta)
            parts: list[Array] = [jnp.stack([jnp.trace(first[:-1, :-1]), first[-1, -1]])[:, None]]
            own = (
                jnp.stack([kernels.sum_groups(u.own), kernels.gram(u.vector)]) for u, _ in levels
            )
            for D, sums in zip(forms, processes.total_nested(own, depth), strict=True):
                parts.append(kernels.einsum("sab,kab->sk", sums, D))
            return jnp.concatenate(parts, axis=1), (beta, first, levels)

        def push(change: Factor) -> tuple[PyTree, PyTree]:
            factor, change = jvp(whole, (nested,), (change,))
            held = _Held.about(factor.crossed)
            mean, moved, found = jvp(
                lambda near: means(held.moved_to(near)), (factor,), (change,), has_aux=True
            )
            relative = kernels.matmul(held.inverse, change.crossed.schur)
            return (moved, relative), (factor, mean, found)

        if depth:
            responses, (factor, mean, found) = _responses(push, nested, tree, changes[:depth])
        else:
            mean, found = means(factor := whole(nested))
        (beta, first, levels), crossed = found, factor.crossed
        loaded = (jnp.concatenate([spread[-1], u.vector[:, None]], axis=1) for u, spread in levels)
        parts = (
            kernels.einsum("kab,aig,bjg->kij", D, a, a) for D, a in zip(forms, loaded, strict=True)
        )
        in_beta = jnp.concatenate([first[None], *processes.total_nested(parts, depth)])

        upper = [widen(jnp.zeros((2, 0, 0), beta.dtype), in_beta[:, :-1, :, None])[:, :1]]
        if depth:
            moved, relative = responses
            traces = _through_inverse(crossed, relative, changes[depth:])
            upper.append(2 * at(-moved)[:, 0, 1:].add(traces).swapaxes(0, 1))
        among = _among_crossed(crossed, beta, noise, forms[depth:])
        upper.append(jnp.pad(among, ((0, 0), (0, 0), (mean.shape[1] - among.shape[1], 0))))
        half = jnp.concatenate(upper, axis=1)
        covariance = jnp.where(np.tri(mean.shape[1], dtype=bool), half.mT, half)
        return factor, beta, SumsOfSquares(mean, covariance, in_beta)


class _Held(SchurComplement):
    """A factor near a given one, to first order, with S⁻¹ held where it is.

    GS⁻¹Gᵀ is symmetric in G, so its change needs no new product with S⁻¹. That serves for the
    innermost level, which has the most groups, and from which no other inherits.
    """

    innermost: tuple[list[Array], Array]
    """The given factor's `own_shifts` at that level."""

    @classmethod
    def about(cls, given: SchurComplement) -> Self:
        return cls(**vars(given), innermost=given.own_shifts(-1))

    def moved_to(self, near: PyTree) -> Factor:
        """The whole factor `near`, with the held parts in place of its own."""
        crossed = replace(self, rows=near.crossed.rows, solved=near.crossed.solved)
        return replace(near, crossed=crossed)

    def own_shifts(self, level: int) -> tuple[list[Array], Array]:
        if level < len(self.tables) - 1:
            return super().own_shifts(level)
        with_top, given = self.innermost
        half = kernels.add(map(Cells.outer, self.tables[-1].cells, self.rows[-1], with_top))
        return with_top, half + half.swapaxes(0, 1) - given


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
    """`map_linear` of `push` over the factor's changes, as each matrix in turn is added to its
    level's penalty."""
    q, width = sum(D.shape[1] for D in changes), nested.top.shape[1]
    shapes = (1, q, q + width, tree.slots[-1]), (width, width)
    still = CrossProducts(*(jnp.zeros(shape, nested.top.dtype) for shape in shapes))
    edges = np.cumsum([0, *map(len, changes)])
    every = [
        jnp.pad(D, ((start, edges[-1] - start - len(D)), (0, 0), (0, 0)))
        for D, start in zip(changes, edges, strict=False)
    ]
    return map_linear(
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
