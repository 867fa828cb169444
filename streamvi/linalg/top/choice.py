"""Build the top solver that a layout of crossed factors calls for."""

from collections.abc import Sequence
from dataclasses import replace

from jaxtyping import Float, Int

from streamvi.linalg import kernels
from streamvi.linalg.top.cells import CellLayout, Cells
from streamvi.linalg.top.krylov import Probes
from streamvi.linalg.top.planning import MAX_DENSE
from streamvi.linalg.top.solver import TopSolver
from streamvi.runtime import Array, jnp, lax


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
    from streamvi.linalg.top.dense import DenseSolver
    from streamvi.linalg.top.iterative import IterativeSolver

    rows, n = cells.rows, cells.rows.cells[0].slots
    columns, values = columns[:, :n], [w[None, :, None, :n] for w in W]
    grouped = tuple(
        lax.map(lambda z, a=own, b=leaf, w=w: a.sum_into(b, z * w)[0], columns[:q])
        for table in cells.levels[-1:]
        for own, leaf, w in zip(rows.cells, table.cells, values, strict=True)
    )
    pooled = (a.transposed(w, columns[:, None]) for a, w in zip(rows.cells, values, strict=True))
    shared = cells.levels, grouped, tuple(pooled)
    # `Groups` is planned before it is known how many effects a group has.
    if (
        not cells.probes
        and sum(len(w) * a.size for a, w in zip(rows.cells, W, strict=True)) <= MAX_DENSE
    ):
        return DenseSolver(*shared, rows.gram(values))
    return IterativeSolver(*shared, rows, values, cells.probes or Probes())


def differenced_solver(
    columns: Float[Array, "stored rows"],
    W: Sequence[Float[Array, "_ rows"]],
    cells: CellLayout | None,
    q: int,
    own: Float[Array, " rows"],
    earlier: Float[Array, " rows"],
    previous: Int[Array, " rows"],
) -> TopSolver:
    """The dense solver if each row is `own` times itself, less `earlier` times a `previous` row of
    its innermost group. That has been done to the columns, but not to W.

    Such a row may lie in two groups of one crossed factor, so it is never formed.
    """
    if cells is None:
        return TopSolver()
    from streamvi.linalg.top.dense import DenseSolver

    sizes = jnp.sqrt(kernels.add_at(own * own, previous, earlier * earlier))
    back = kernels.add_at(columns * own, previous, -columns * earlier) / sizes
    solver = top_solver(back, [w * sizes for w in W], cells, q)
    assert isinstance(solver, DenseSolver)
    n, factors = cells.rows.cells[0].slots, list(zip(cells.rows.cells, W, strict=True))
    before, products = previous[:n], (own * earlier)[:n]

    def between(a: Cells, first: Array, b: Cells, second: Array) -> Array:
        first, second = first[:, :n] * products, kernels.take(second, before)
        if a.size * b.size == 1:
            return kernels.matmul(first, second.T)
        pairs = a.members[0] * b.size + kernels.take(b.members[0], before)
        sums = lax.map(lambda row: kernels.sum_by(row * second, pairs, a.size * b.size), first)
        sums = sums.reshape(len(first), len(second), a.size, b.size).swapaxes(1, 2)
        return sums.reshape(len(first) * a.size, -1)

    neighbours = jnp.block([[between(*a, *b) for b in factors] for a in factors])
    return replace(solver, own=solver.own - neighbours - neighbours.T)
