"""The precision S of very many crossed effects, which is known only by its products.

Factors with few effects are eliminated exactly. The others have the precision A, once each group's
own block is scaled to the identity. For probes z of random signs, A⁻¹ is the mean of (A⁻¹z)zᵀ.
With K = I - A and a = A⁻¹z - z, two estimates are far less noisy than that:

    A⁻¹ = I + mean of azᵀ,    and on each group's own block,    A⁻¹ = I + mean of a(Kz)ᵀ.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from streamvi.linalg import kernels
from streamvi.linalg.layout import Tree
from streamvi.linalg.predictor import by_group
from streamvi.linalg.top import krylov
from streamvi.linalg.top.cells import CellTable, CrossedRows, by_factor, positions, spans_of
from streamvi.linalg.top.crossed import CrossedFactor, Terms, in_chunks
from streamvi.linalg.top.krylov import Probes, Vectors
from streamvi.runtime import (
    Array,
    Module,
    Scalar,
    Sparse,
    SparseSum,
    by_spans,
    field,
    fused,
    jnp,
    lax,
    processes,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHUNK = 2**14  # rows


def block_diagonal(blocks: Sequence[Float[Array, "_ _ _"]]) -> Sparse:
    """The matrix on the top block that has these blocks for the groups of each crossed factor."""
    places = positions([(len(block), block.shape[2]) for block in blocks])
    size, pairs = sum(at.size for at in places), zip(blocks, places, strict=True)
    return Sparse.of(((block, at[:, None], at) for block, at in pairs), (size, size))


class Precision(Module):
    """S = blocks + WᵀW - GᵀG, or the part of it that lies among some of the factors."""

    blocks: Sparse
    W: Sequence[SparseSum] | None
    """Its rows, in spans. None if the blocks include WᵀW, as they can for one factor."""
    G: SparseSum

    def __call__(self, vectors: Vectors) -> Vectors:
        taken = self.G.T @ (self.G @ vectors)
        for W in self.W or ():
            taken = taken - W.T @ (W @ vectors)
        return self.blocks @ vectors - processes.total(taken)


class Scaled(Module):
    """A = UᵀSU. The matrix U is zero for the factors that have few effects."""

    U: Sparse
    S: Precision

    def __call__(self, vectors: Vectors) -> Vectors:
        return self.U.T @ self.S(self.U @ vectors)

    def solve(self, right: Vectors, tolerance: Scalar) -> Vectors:
        """S⁻¹ times some vectors, where the few effects are known."""
        return self.U @ krylov.solve(self, self.U.T @ right, tolerance)


class Estimate(CrossedFactor):
    """S⁻¹ is taken to be `blocks` + (left rightᵀ + right leftᵀ) / 2 + exact exactᵀ."""

    G: SparseSum
    """Its rows run by level, then by effect, and then by slot."""
    A: Scaled
    tolerance: Scalar
    exact: Float[Array, "top few"]
    """The loadings of δ on the noise of the few effects."""
    few: tuple[int, ...] = field(static=True)
    """Their columns of the top block."""
    conditional: Sequence[Float[Array, "_ _ _"]]
    """Each group's covariance, given all the other crossed effects."""
    left: Float[Array, "top probes"]
    """Ua, over the number of probes."""
    right: Float[Array, "top probes"]
    """Uz."""
    second: Float[Array, "top probes"]
    """UKz."""
    error: Scalar
    """The standard error of log |S|."""

    @property
    def log_det_error(self) -> Scalar:
        return self.error

    def solve(self, right: Vectors) -> Vectors:
        on_few = kernels.matmul(self.exact, kernels.matmul(self.exact.T, right))
        return on_few + self.A.solve(right, self.tolerance)

    def shifts(self, delta: Vectors) -> list[Float[Array, "_ j _"]]:
        """-Gδ for each nested level, in the shape (q, j, slots)."""
        pairs = zip(self.rows, self.tables, strict=True)
        shapes = [(len(G[0]), table.cells[0].slots) for G, table in pairs]
        return by_effect(self.G @ -delta, shapes)

    def departures(self, noise: Array) -> tuple[list[Array], list[Array]]:
        many = np.ones(self.size, noise.dtype)
        many[list(self.few)] = 0
        delta = self.A.U @ krylov.inverse_root(self.A, (noise * many).T, self.tolerance)
        delta = delta + kernels.matmul(self.exact, noise[:, np.array(self.few, int)].T)
        return [a.swapaxes(0, 1) for a in self.shifts(delta)], by_factor(delta.T, self.shapes)

    def _own(self, left: Vectors, right: Vectors) -> list[Array]:
        """The groups' blocks of the symmetric part of left rightᵀ."""
        parts = (
            kernels.einsum(
                "agj,bgj->abg", *(a[span].reshape(*shape, a.shape[1]) for a in (left, right))
            )
            for span, shape in zip(spans_of(self.shapes), self.shapes, strict=True)
        )
        return [(part + part.swapaxes(0, 1)) / 2 for part in parts]

    def blocks(self) -> list[Array]:
        """What makes up the groups' blocks to the second estimate."""
        return list(map(jnp.add, self.conditional, self._own(self.left, self.second - self.right)))

    def group_blocks(self) -> list[Array]:
        parts = (
            self.conditional,
            self._own(self.left, self.second),
            self._own(self.exact, self.exact),
        )
        return list(map(kernels.add, zip(*parts, strict=True)))

    def uncertain_share(self) -> float:
        """On the host: the share of an effect's variance that is estimated, nearly at worst."""
        pairs = zip(self._own(self.left, self.second), self.group_blocks(), strict=True)
        return max(
            np.quantile(np.abs(np.diagonal(part) / np.diagonal(whole)), 0.99)
            for part, whole in pairs
        )

    def kept(self) -> list[Array]:
        """All that `variances` needs of the probes' solves."""
        return [self.left, *self.blocks()]

    def with_kept(self, kept: Sequence[Array], probes: Probes) -> "Estimate":
        left, *blocks = kept
        right = self.A.U @ probes.signs(*left.shape).astype(left.dtype)
        return replace(self, conditional=blocks, left=left, right=right, second=right)

    def within(self, table: CellTable, values: Sequence[Array]) -> list[Array]:
        """This is for `blocks` alone."""
        parts = zip(table.cells, values, self.blocks(), strict=True)
        return [cells.by_member(G, block) for cells, G, block in parts]

    def between_groups(self) -> dict[tuple[int, int], Array]:
        """This is for `blocks` alone, too."""
        return {(k, k): block for k, block in enumerate(self.blocks())}

    def pairs(self) -> tuple[Vectors, Vectors]:
        left, right = (jnp.concatenate([a, self.exact], axis=1) for a in (self.left, self.right))
        return left, right

    def _lineages(self, delta: Vectors, tree: Tree) -> list[Array]:
        """For each level, its groups' shifts above those of their ancestors."""
        found = self.shifts(delta)
        for k in range(1, len(found)):
            found[k] = jnp.concatenate(
                [found[k], kernels.take(found[k - 1], tree.ancestors[k][-1][0])]
            )
        return found

    def among_shifts(self, tree: Tree) -> list[Array]:
        def products(left: Vectors, right: Vectors) -> list[Array]:
            halves = map(kernels.outer, self._lineages(left, tree), self._lineages(right, tree))
            return [(half + half.swapaxes(0, 1)) / 2 for half in halves]

        return self.over_pairs(products, super().among_shifts(tree))

    def with_row_variance(
        self, variance: Array, tree: Tree, own: Array, slots: Array, crossed: Sequence[CrossedRows]
    ) -> Array:
        terms = [(own, slots), *((rows.columns, rows.members) for rows in crossed)]
        sizes = [tree.slots[-1], *(size for _, size in self.shapes)]

        def products(*pair: Vectors) -> Array:
            sides = [jnp.concatenate([as_vectors(self._lineages(a, tree)[-1:]), a]) for a in pair]

            def some(*terms: tuple[Array, Array]) -> Array:
                sums = _row_sums(terms, sizes)
                return kernels.einsum("nj,nj->n", sums @ sides[0], sums @ sides[1])

            return fused(some, *terms)

        zeros = jnp.broadcast_to(jnp.zeros((), variance.dtype), variance.shape)
        added = self.over_pairs(
            products, super().with_row_variance(zeros, tree, own, slots, crossed)
        )
        # An estimate that is too low must not leave a row with a negative variance.
        return by_spans(lambda old, more: old + more.clip(0), variance, added)

    def of_any_rows(
        self, nested: Terms, crossed: Terms, lineages: Sequence[Sequence[Array]]
    ) -> Array:
        """To what the pairs give, this adds the part of `blocks`."""
        parts = [super().of_any_rows(nested, crossed, lineages)]
        for block, (w, members) in zip(self.blocks(), crossed, strict=True):
            parts.append(kernels.sum_products(by_group(block, w, members), w))
        pushed = list(map(self.within, self.tables, self.rows))
        for table, values, (own, owners) in zip(self.tables, pushed, nested, strict=True):
            for cells, G, (w, members) in zip(table.cells, values, crossed, strict=True):
                parts.append(
                    -2 * kernels.einsum("qn,qen,en->n", own, cells.find(G, owners, members), w)
                )
        # Two levels' shifts meet in the blocks of the inner one's group.
        slots = [table.cells[0].slots for table in self.tables]
        ancestors = (
            tuple(jnp.pad(a, (0, n - len(a)))[None] for a in line)
            for line, n in zip(lineages, slots, strict=True)
        )
        for k, among in enumerate(super().among_shifts(Tree((), tuple(ancestors), tuple(slots)))):
            (own, groups), outer = nested[k], [2 * a for a, _ in nested[:k][::-1]]
            parts.append(
                kernels.sum_products(
                    by_group(among[: len(own)], own, groups), jnp.concatenate([own, *outer])
                )
            )
        return kernels.add(parts)

    def variances(self, on_top: "csr_array", index: np.ndarray, weights: np.ndarray) -> np.ndarray:
        def low_rank(sums: "csr_array", part: "csr_array") -> np.ndarray:
            probed = np.einsum("ij,ij->i", sums @ (part @ self.left), sums @ (part @ self.right))
            return probed + ((sums @ (part @ self.exact)) ** 2).sum(1)

        total = in_chunks(low_rank, on_top, index, weights, _CHUNK)
        pushed = on_top @ block_diagonal(self.blocks()).in_scipy.tocsr()
        single = np.diff(on_top.indptr) == 1
        pushed.sort_indices()
        for a, b in itertools.combinations_with_replacement(range(index.shape[1]), 2):
            i, j = index[:, a], index[:, b]
            if single[j].all():  # as for a crossed effect
                entry = on_top.indptr[j]
                between = pushed[i, on_top.indices[entry]] * on_top.data[entry]
            else:
                pairs, which = np.unique(i * len(single) + j, return_inverse=True)
                between = (
                    pushed[pairs // len(single)].multiply(on_top[pairs % len(single)]).sum(1)[which]
                )
            total = total + (1 + (a != b)) * weights[:, a] * weights[:, b] * between
        return total.clip(0)


def _row_sums(terms: Sequence[tuple[Array, Array]], sizes: Sequence[int]) -> Sparse:
    """The matrix that gives each row's sum of some levels' effects, from its columns and group."""
    entries, start = [], 0
    for (columns, groups), size in zip(terms, sizes, strict=True):
        places = groups + (start + size * np.arange(len(columns), dtype=np.int32)[:, None])
        entries.append((columns, lax.iota(np.int32, len(groups)), places))
        start = start + size * len(columns)
    return Sparse.of(entries, (len(groups), start))


def by_effect(vectors: Vectors, shapes: Sequence[tuple[int, int]]) -> list[Float[Array, "_ j _"]]:
    """Cut vectors into arrays of shape (effects, j, groups), from each one's effects and groups."""
    return [part.swapaxes(0, 1) for part in by_factor(vectors.T, shapes)]


def as_vectors(parts: Sequence[Float[Array, "_ j _"]]) -> Vectors:
    """The inverse of `by_effect`."""
    return jnp.concatenate([a.mT.reshape(-1, a.shape[1]) for a in parts])
