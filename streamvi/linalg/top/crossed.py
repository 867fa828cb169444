"""What the dense and the iterative top solver share: the way past the nested levels, and to β.

The factor's rows for nested groups gain sparse entries G on the crossed effects c, and c has the
precision S once those groups are gone. Given β, c departs from its mean by σδ, where δ has the
covariance S⁻¹. So the usual pass down still holds, with c at that mean and each group's noise ε
shifted by -Gδ. The solvers differ only in what they hold of S⁻¹.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self, cast

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from streamvi.linalg import kernels, lapack
from streamvi.linalg.blocks import LevelBlocks
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import BySlot, Factor, TopFactor, with_response
from streamvi.linalg.predictor import by_group
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.cells import Cells, CellTable, CrossedRows, by_factor, joined, spans_of
from streamvi.linalg.top.krylov import Vectors
from streamvi.linalg.top.solver import TopSolver
from streamvi.runtime import Array, Scalar, at, by_spans, field, fused, jnp, lax, processes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Values = tuple[list[Array], ...]
"""Those of G, for each nested level and each crossed factor."""
Terms = Sequence[tuple[Float[Array, "_ rows"], Int[Array, " rows"]]]
"""For some levels: each row's loadings on its group's noise, and that group."""

_PAIRS = 16  # of vectors that are taken through the nested groups at once


class CrossedFactor(TopFactor):
    """What links the crossed effects to the nested groups and to β. The tree must be one block."""

    tables: tuple[CellTable, ...]
    rows: Values
    solved: Float[Array, "width top"]
    """The mean of c is -(β, -1) times this."""

    def within(self, table: CellTable, values: Sequence[Array]) -> list[Array]:
        """A sparse matrix times S⁻¹, at its own cells."""
        raise NotImplementedError

    def group_blocks(self) -> list[Float[Array, "_ _ _"]]:
        """The block of S⁻¹ for each group of each crossed factor."""
        raise NotImplementedError

    def between_groups(self) -> dict[tuple[int, int], Float[Array, "_ _ _"]]:
        """The blocks of S⁻¹ that a row can meet: for each factor those of its groups, and for each
        two factors those of every pair of their groups. Any that are left out are zero."""
        raise NotImplementedError

    def variances(
        self, on_top: "csr_array", index: Int[np.ndarray, "n k"], weights: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, " n"]:
        """Those of n weighted sums, each of the k entries of `on_top @ δ` that `index` names."""
        raise NotImplementedError

    def pairs(self) -> tuple[Vectors, Vectors]:
        """L and R such that S⁻¹ is the symmetric part of LRᵀ, apart from any blocks of groups."""
        raise NotImplementedError

    def over_pairs(self, function: Callable[[Vectors, Vectors], PyTree], start: PyTree) -> PyTree:
        """Add to `start` a function that sums over pairs of columns, taking a few at a time."""
        pairs = self.pairs()
        if not (count := pairs[0].shape[1]):
            return start
        width = -(-count // (parts := -(-count // _PAIRS)))
        padded = (jnp.pad(a, ((0, 0), (0, parts * width - count))) for a in pairs)
        stacks = [a.reshape(-1, parts, width).swapaxes(0, 1) for a in padded]

        def step(total: PyTree, pair: PyTree) -> tuple[PyTree, None]:
            return jax.tree.map(functools.partial(by_spans, jnp.add), total, function(*pair)), None

        return lax.scan(step, start, stacks)[0]

    def of_any_rows(
        self, nested: Terms, crossed: Terms, lineages: Sequence[Sequence[Array]]
    ) -> Array:
        """The variance that δ gives to rows that have these loadings on their groups' noise.

        Unlike `variances`, it can be traced. `lineages` has the nested groups' ancestors.
        """

        def sums(vectors: Vectors) -> Array:
            delta = by_factor(vectors.T, self.shapes)
            shifts = [
                -table.times(G, delta) for table, G in zip(self.tables, self.rows, strict=True)
            ]
            levels = zip([*shifts, *delta], [*nested, *crossed], strict=True)
            return kernels.add(by_group(noise.swapaxes(0, 1), *terms) for noise, terms in levels)

        zeros = jnp.zeros_like(crossed[0][0][0])
        return self.over_pairs(lambda a, b: kernels.sum_products(sums(a), sums(b)), zeros)

    def loadings(self, beta: Array) -> list[Array]:
        return by_factor(-kernels.matmul(with_response(beta).T, self.solved), self.shapes)

    def own_shifts(self, level: int) -> tuple[list[Array], Array]:
        """For a level's G: GS⁻¹ at its cells, and each of its groups' blocks of GS⁻¹Gᵀ."""
        table, rows = self.tables[level], self.rows[level]
        with_top = self.within(table, rows)
        return with_top, kernels.add(map(Cells.outer, table.cells, rows, with_top))

    def _shift_covariances(self, tree: Tree) -> tuple[list[Array], Sequence[Array]]:
        """Two covariances of the shifts of a group and its ancestors, from the innermost out.

        The first, for each level, is among those shifts. The second is with -δ, at the innermost
        level's cells with each crossed factor.
        """
        among: list[Array] = []
        with_top: list[Array] = []
        for level, (table, rows) in enumerate(zip(self.tables, self.rows, strict=True)):
            own, block = self.own_shifts(level)
            if level:
                inherited = list(map(Cells.inherit, table.cells, with_top))
                between = kernels.add(map(Cells.outer, table.cells, rows, inherited))
                outer = kernels.take(among[-1], tree.ancestors[level][-1][0])
                block = jnp.concatenate(
                    [
                        jnp.concatenate([block, between], axis=1),
                        jnp.concatenate([between.swapaxes(0, 1), outer], axis=1),
                    ]
                )
                own = [by_spans(jnp.concatenate, pair) for pair in zip(own, inherited, strict=True)]
            among, with_top = [*among, block], own
        return among, with_top

    def among_shifts(self, tree: Tree) -> list[Array]:
        return self._shift_covariances(tree)[0]

    def completed(self, levels: BySlot, beta: Array, tree: Tree, noise: Scalar) -> BySlot:
        levels, found = jax.tree.map(lambda a: a[0], levels), []
        loaded = [jnp.concatenate(spread[:-1], axis=1) for _, spread in levels]
        for k, among in enumerate(self.among_shifts(tree)):
            (u, spread), pushed = levels[k], kernels.product(loaded[k], among)
            ancestors = tuple(
                cov + kernels.outer(pushed[:, -above.shape[1] :], kernels.take(above, index[0]))
                for cov, above, index in zip(u.ancestors, loaded, tree.ancestors[k], strict=False)
            )
            own = u.own + kernels.outer(pushed, loaded[k])
            found.append((LevelBlocks(u.vector, own, u.top, ancestors), spread))
        for given, on_beta in zip(self.group_blocks(), self.loadings(beta), strict=True):
            spread = on_beta[:-1].swapaxes(0, 1)
            own = noise**2 * given + kernels.outer(spread, spread)
            blocks = LevelBlocks(on_beta[-1], own, kernels.transform(spread, beta[:, :-1].T))
            on_delta = noise * jnp.eye(len(given), dtype=beta.dtype)[..., None]
            found.append((blocks, [jnp.broadcast_to(on_delta, given.shape), spread]))
        return jax.tree.map(lambda a: a[None], tuple(found))

    def with_row_variance(
        self, variance: Array, tree: Tree, own: Array, slots: Array, crossed: Sequence[CrossedRows]
    ) -> Array:
        (among, with_top), blocks = self._shift_covariances(tree), self.between_groups()

        def some(variance: Array, own: Array, slots: Array, rows: Sequence[CrossedRows]) -> Array:
            parts = [variance]
            for (a, b), block in blocks.items():
                groups = rows[a].members
                groups = groups if a == b else groups * self.shapes[b][1] + rows[b].members
                pulled = by_group(block, rows[a].columns, groups)
                parts.append((1 + (a != b)) * kernels.sum_products(pulled, rows[b].columns))
            for cov, (w, _, above) in zip(with_top, rows, strict=False):
                shift = by_group(cov.reshape(*cov.shape[:2], -1), own, above)
                parts.append(-2 * kernels.sum_products(shift, w))
            if among:
                parts.append(kernels.sum_products(by_group(among[-1], own, slots), own))
            return kernels.add(parts)

        return fused(some, variance, own, slots, crossed)


class CrossedSolver(TopSolver):
    """The cross-products of the crossed factors' columns W. Each tuple has one entry a factor."""

    tables: tuple[CellTable, ...]
    grouped: tuple[Float[Array, "_ _ _ _"], ...]
    """W times the stored random-effects columns, as values of the innermost level's cells."""
    pooled: tuple[Float[Array, "_ _ _"], ...]
    """W times every stored column, summed over all rows, in the shape (stored, effects, groups)."""
    others: Float[Array, "width top"] | None = field(default=None, kw_only=True)
    """What groups that only other processes hold take from the products of W and [X y]."""

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple((part.shape[1], part.shape[2]) for part in self.pooled)

    def transformed(self, matrices: Sequence[Array]) -> Self:
        grouped, pooled = (
            tuple(map(times_effects, a, matrices)) for a in (self.grouped, self.pooled)
        )
        return replace(self, grouped=grouped, pooled=pooled)

    def eliminate(
        self, G: Values, penalties: Sequence[Array], E: Float[Array, "top width"]
    ) -> tuple[CrossedFactor, Float[Array, ""], Float[Array, "width width"]]:
        """A factor whose `solved` is EᵀS⁻¹, with log |S| and EᵀS⁻¹E. Each penalty is UᵀU."""
        raise NotImplementedError

    def past_nested(self, nested: Factor, rows: ReducedRows) -> tuple[list[Array], Values, Array]:
        """Each nested level's rows of the factor, G, and what this process's nested groups take
        from the products of W and [X y]."""
        kept = [kernels.stacked(jax.tree.map(lambda a: a[0], level)) for level in nested.levels]
        p = len(nested.top)
        grouped, sparse = self._grouped(rows, sum(map(len, kept))), cast(Values, ())
        taken: Array = jnp.zeros((p + 1, spans_of(self.shapes)[-1].stop), nested.top.dtype)
        for level in reversed(range(len(kept))):
            table, q, R = self.tables[level], len(kept[level]), kept[level].swapaxes(0, 1)
            unit = kernels.invert_upper(kept[level]).swapaxes(0, 1)
            G = [cells.multiply(unit, a[:q]) for cells, a in zip(table.cells, grouped, strict=True)]
            pairs = zip(table.cells, G, strict=True)
            taken = taken + joined([cells.transposed(g, R[-p - 1 :]) for cells, g in pairs])
            sparse = G, *sparse
            if level:
                parts = zip(table.cells, self.tables[level - 1].cells, grouped, G, strict=True)
                grouped = [
                    c.sum_into(up, by_spans(jnp.subtract, a[q:], c.multiply(R[q : -p - 1], g)))
                    for c, up, a, g in parts
                ]
        return kept, sparse, taken

    def factorise(self, nested: Factor, rows: ReducedRows, penalties: Sequence[Array]) -> Factor:
        (kept, sparse, taken), p = self.past_nested(nested, rows), len(nested.top)
        pooled = rows.mapped(joined(self.pooled).T).T[-p - 1 :] - processes.total(taken)
        pooled = pooled if self.others is None else pooled - self.others

        # Measuring β from the nested solution, in its standard errors, keeps the digits.
        before = jnp.concatenate([nested.top, np.eye(1, p + 1, p, dtype=nested.top.dtype)])
        squares = [kernels.matmul(U.T, U) for U in penalties]
        crossed, log_det, lost = self.eliminate(
            sparse, squares, lapack.solve_lower(before.T, pooled).T
        )
        lower = lapack.cholesky(jnp.eye(p, dtype=lost.dtype) - lost[:p, :p])
        right = lapack.solve_lower(lower, -lost[:p, p:])
        top = kernels.matmul(jnp.concatenate([lower.T, right], axis=1), before)
        log_det = log_det + nested.log_det + 2 * jnp.log(kernels.diagonal(lower)).sum()
        residual = nested.residual - lost[p, p] - (right**2).sum()

        solved = kernels.matmul(before.T, crossed.solved)
        levels = tuple(
            at(R)[:, -p - 1 :].add(-t.times(G, by_factor(solved, self.shapes)).swapaxes(0, 1))[None]
            for R, t, G in zip(kept, self.tables, sparse, strict=True)
        )
        return Factor(levels, top, log_det, residual, replace(crossed, solved=solved))

    def _grouped(self, rows: ReducedRows, q: int) -> list[Array]:
        """W's cross-products with the model's first q columns, which are those of the nested Z."""
        if (matrix := rows.column_map) is None:
            return list(self.grouped)

        def random(values: Array) -> Array:
            return kernels.einsum("sq,sewt->qewt", matrix[: len(values), :q], values)

        return [by_spans(random, a) for a in self.grouped]


def times_effects(
    values: Float[Array, "i effects ..."], matrix: Float[Array, "effects new"]
) -> Array:
    return kernels.einsum("ie...,ef->if...", values, matrix)


def in_chunks(
    function: Callable[["csr_array", "csr_array"], np.ndarray],
    on_top: "csr_array",
    index: Int[np.ndarray, "n k"],
    weights: Float[np.ndarray, "n k"],
    size: int,
) -> Float[np.ndarray, " n"]:
    """Give `function` some of those sums at a time, as a matrix times the rows that they use."""
    from scipy.sparse import csr_array

    # Sorted, the sums of one group share their work.
    found, order = np.empty(len(index)), np.lexsort(index.T[::-1])
    for chunk in np.split(order, range(size, len(order), size)):
        used, local = np.unique(index[chunk], return_inverse=True)
        firsts = np.arange(len(chunk) + 1) * index.shape[1]
        found[chunk] = function(
            csr_array((weights[chunk].ravel(), local.ravel(), firsts)), on_top[used]
        )
    return found
