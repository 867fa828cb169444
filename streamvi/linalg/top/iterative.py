"""The iterative top solver, whose cost is linear in the rows and in the crossed effects.

Means, and all that concerns β, come from conjugate gradients, and are exact. Traces and the
determinant are estimated from fixed probes, as `estimate` describes, so that a sweep is still a
smooth function of the variances. Kündig and Sigrist (2025) fit such models by the same means.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np
from jaxtyping import Float, PyTree

from streamvi.errors import InputError
from streamvi.linalg import kernels, lapack
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, beta_loadings
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top import krylov, moments
from streamvi.linalg.top.cells import Cells, CellTable, positions, spans_of
from streamvi.linalg.top.crossed import CrossedSolver, Values, times_effects
from streamvi.linalg.top.estimate import Estimate, Precision, Scaled, block_diagonal
from streamvi.linalg.top.krylov import Probes, Vectors
from streamvi.linalg.top.solver import SumsOfSquares, Whitening
from streamvi.runtime import Array, SparseSum, at, custom_jvp, disk, field, jnp, lax, processes

_FEW = 48  # effects of small factors that are eliminated exactly, each at the cost of a solve


class IterativeSolver(CrossedSolver):
    rows: CellTable
    W: Sequence[Float[Array, "1 _ 1 rows"]]
    probing: Probes
    own: Sequence[Float[Array, "_ _ _"]] = ()
    """Each group's block of WᵀW."""
    shared: bool = field(static=True, default=False)
    """Whether other processes hold other rows, so that it can solve nothing without them."""

    def __post_init__(self) -> None:
        grams = map(Cells.member_gram, self.rows.cells, self.W)
        vars(self)["own"] = self.own or processes.total(list(grams))

    @property
    def probes(self) -> Probes:
        return self.probing

    def with_probes(self, probes: Probes | None) -> "IterativeSolver":
        return replace(self, probing=probes or self.probing)

    @property
    def work(self) -> int:
        return 2**18 + self.probing.count * super().work

    def transformed(self, matrices: Sequence[Array]) -> Self:
        W = list(map(times_effects, self.W, matrices))
        return replace(super().transformed(matrices), W=W, own=())

    def column_squares(self) -> list[Array]:
        return [jnp.diagonal(blocks).sum(0) for blocks in self.own]

    def _large(self) -> list[int]:
        """The factors that are not eliminated exactly. A smooth always is."""
        sizes = np.array([effects * groups * (groups > 1) for effects, groups in self.shapes])
        order = sizes.argsort(kind="stable")
        return sorted(order[(sizes[order].cumsum() > _FEW) | (order == order[-1])].tolist())

    def _entries(
        self, tables: Sequence[CellTable], values: Values, factors: Collection[int]
    ) -> tuple[list[tuple[Array, ...]], int]:
        """Those of the tables' matrices, one below another, in the columns of some factors alone.
        Also returns the number of rows."""
        entries, height, spans = list[tuple[Array, ...]](), 0, spans_of(self.shapes)
        for table, own in zip(tables, values, strict=True):
            entries.extend(table.cells[k].entries(own[k], height, spans[k].start) for k in factors)
            height = height + len(own[0]) * table.cells[0].slots
        return entries, height

    def _of_rows(self, factors: Collection[int], top: int) -> Iterator[SparseSum]:
        """W, in spans if it is on disk, since its product has several numbers for each row."""
        entries, n = self._entries([self.rows], (list(self.W),), factors)
        for span in disk.slices(n, top) if disk.holds(entries) else [slice(0, n)]:
            height = span.stop - span.start
            own = [(a[..., span], i[..., :height], j[..., span]) for a, i, j in entries]
            yield SparseSum.of(own, (height, top))

    def _precision(
        self, G: Values, penalties: Sequence[Array], factors: Collection[int]
    ) -> Precision:
        alone, top = len(factors) == 1, spans_of(self.shapes)[-1].stop
        blocks = [alone * own + P[..., None] for own, P in zip(self.own, penalties, strict=True)]
        W = None if alone else list(self._of_rows(factors, top))
        entries, height = self._entries(self.tables, G, factors)
        return Precision(block_diagonal(blocks), W, SparseSum.of(entries, (height, top)))

    def _scalings(self, G: Values, penalties: Sequence[Array]) -> tuple[list[Array], Array]:
        """The inverse root of each group's own block of S, or zeros, and their log determinant."""
        units: list[Array] = list(map(jnp.zeros_like, self.own))
        logs = []
        for k in self._large():
            lost = (
                table.cells[k].member_gram(own[k])
                for table, own in zip(self.tables, G, strict=True)
            )
            taken = processes.total(kernels.add(lost))
            root = kernels.cholesky(self.own[k] + penalties[k][..., None] - taken)
            units[k] = kernels.invert_upper(root)
            logs.append(2 * kernels.log_pivots(root))
        return units, kernels.add(logs)

    def eliminate(
        self, G: Values, penalties: Sequence[Array], E: Array
    ) -> tuple[Estimate, Array, Array]:
        if self.shared and not processes.are_sharing():
            raise InputError(
                "This process holds only its share of large crossed factors' rows. It can give the "
                "summary, the effects and predictions. For more, fit without gather=False."
            )
        large, probes, (units, log_det) = self._large(), self.probing, self._scalings(G, penalties)
        places = (own.ravel() for k, own in enumerate(positions(self.shapes)) if k not in large)
        few = np.concatenate([np.zeros(0, int), *places])
        A = Scaled(block_diagonal(units), self._precision(G, penalties, large))
        S = self._precision(G, penalties, range(len(units))) if (n := len(few)) else A.S

        # The few effects' columns of S join those of E, and the many effects are eliminated.
        chosen: Array = at(jnp.zeros((len(E), n), E.dtype))[few, np.arange(n)].set(1)
        right: Array = jnp.concatenate([krylov.times(S, chosen), E], axis=1)
        solved = A.solve(right, probes.tolerance / 50)
        # In this form the error is the square of that of the solves.
        lost: Array = _symmetric(kernels.matmul(solved.T, 2 * right - krylov.times(A.S, solved)))
        left = right[few] - lost[:n]
        exact = chosen - solved[:, :n]
        solved = solved[:, n:]
        lost = lost[n:, n:]
        if n:
            lower = lapack.cholesky(_symmetric(left[:, :n]))
            unit = lapack.invert_upper(lower.T)
            exact, half = kernels.matmul(exact, unit), kernels.matmul(unit.T, left[:, n:])
            solved, lost = solved + kernels.matmul(exact, half), lost + kernels.matmul(half.T, half)
            log_det = log_det + 2 * jnp.log(jnp.diagonal(lower)).sum()

        z = probes.signs(len(E), probes.count) * (1 - chosen.sum(1, keepdims=True))
        left, right, second, rest, error = _probed(A, z, probes)
        conditional = [kernels.outer(unit, unit) for unit in units]
        factor = Estimate(
            self.tables,
            G,
            solved.T,
            S.G,
            A,
            probes.tolerance,
            exact,
            tuple(few.tolist()),
            conditional,
            left,
            right,
            second,
            error,
            shapes=self.shapes,
        )
        return factor, log_det + rest, lost

    def sums_of_squares(
        self, nested: Factor, rows: ReducedRows, tree: Tree, wanted: Whitening
    ) -> tuple[Factor, Float[Array, "p p+1"], SumsOfSquares]:
        penalties = [U * wanted.noise for U in wanted.bases[len(self.tables) :]]
        factor = self.factorise(nested, rows, penalties)
        beta, crossed = beta_loadings(factor, wanted.noise), cast(Estimate, factor.crossed)
        return factor, beta, moments.estimated(factor, crossed, beta, tree, wanted, self.probing)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _probed(A: Scaled, z: Vectors, probes: Probes) -> tuple[Array, ...]:
    """The three sets of vectors of an `Estimate`, and log |A| with its standard error."""
    count = max(probes.count, 1)
    solved, logs = krylov.solve_with_log(A, z, probes.tolerance)
    a, Kz = (solved - z) / count, z - krylov.times(A, z)
    # The mean of zᵀKz is zero, and adding it cancels the first term of the series for log A.
    log_det = _following(lax.stop_gradient((logs + (z * Kz).sum()) / count), a, Kz)
    # The solves give only the sum over the probes. Each one's own lies between these two terms.
    low, high = lax.stop_gradient([kernels.einsum("ij,ij->j", Kz, b) for b in (Kz, count * a)])
    each = jnp.sqrt(jnp.abs(low * high)) / 2
    error = jnp.sqrt(((each - each.sum() / count) ** 2).sum() / max(count - 1, 1) / count)
    return A.U @ a, A.U @ z, A.U @ Kz, log_det, error


@custom_jvp
def _following(log_det: Array, a: Vectors, Kz: Vectors) -> Array:
    """`log_det`, whose change is estimated as the trace of A⁻¹ times the change in A."""
    return log_det


@_following.defjvp
def _following_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return _following(*primals), -(primals[1] * tangents[2]).sum()
