"""Build the top solver that a layout of crossed factors calls for."""

from collections.abc import Sequence

from jaxtyping import Float

from streamvi.linalg.top.cells import MAX_DENSE, CellLayout
from streamvi.linalg.top.krylov import Probes
from streamvi.linalg.top.solver import TopSolver
from streamvi.runtime import Array, lax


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
