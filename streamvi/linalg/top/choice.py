"""Build the top solver that a layout of crossed factors calls for."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxtyping import Float, Int

from streamvi.linalg import kernels
from streamvi.linalg.top.cells import CellLayout, Cells, in_turn
from streamvi.linalg.top.krylov import Probes
from streamvi.linalg.top.planning import MAX_DENSE
from streamvi.linalg.top.solver import TopSolver
from streamvi.runtime import Array, by_spans, disk, jnp, lax, processes


class _Factor(NamedTuple):
    columns: Float[Array, "effects rows"]
    members: Int[Array, " rows"]
    size: int


def _between(a: _Factor, b: _Factor) -> Array:
    """The block of WᵀW that lies between two crossed factors."""

    def some(first: Array, second: Array, ours: Array, theirs: Array) -> Array:
        if a.size * b.size == 1:
            return kernels.matmul(first, second.T)
        pairs = ours * b.size + theirs
        sums = lax.map(lambda row: kernels.sum_by(row * second, pairs, a.size * b.size), first)
        sums = sums.reshape(len(first), len(second), a.size, b.size).swapaxes(1, 2)
        return sums.reshape(len(first) * a.size, -1)

    return kernels.add(itertools.starmap(some, disk.spans(a[0], b[0], a.members, b.members)))


def _gram(cells: Sequence[Cells], values: Sequence[Array]) -> Float[Array, "top top"]:
    """WᵀW, from the cells that are the rows."""
    factors = [
        _Factor(w[0, :, 0], a.members[0], a.size) for a, w in zip(cells, values, strict=True)
    ]
    blocks = {}
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(factors), 2):
        blocks[i, j] = _between(a, b)
        blocks[j, i] = blocks[i, j].T
    return jnp.block([[blocks[i, j] for j in range(len(cells))] for i in range(len(cells))])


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

    def with_random(own: Cells, leaf: Cells, w: Array) -> Array:
        def some(Z: Array) -> Array:
            return own.sum_into(leaf, by_spans(jnp.multiply, Z[:, None, None], w))

        return in_turn(some, columns[:q], w)

    leaves = cells.levels[-1].cells if cells.levels else ()
    grouped = tuple(map(with_random, rows.cells, leaves, values))
    pooled = (a.transposed(w, columns[:, None]) for a, w in zip(rows.cells, values, strict=True))
    shared = cells.levels, grouped, processes.total(tuple(pooled))
    # `Groups` is planned before it is known how many effects a group has.
    if (
        not cells.probes
        and sum(len(w) * a.size for a, w in zip(rows.cells, W, strict=True)) <= MAX_DENSE
    ):
        return DenseSolver(*shared, processes.total(_gram(rows.cells, values)))
    probes = cells.probes or Probes()
    return IterativeSolver(*shared, rows, values, probes, shared=processes.are_sharing())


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

    def from_next(values: Array) -> Array:
        """`earlier` times some values, in the row that follows each."""
        return kernels.sum_spans_by(jnp.multiply, previous, len(own), values, earlier, long=True)

    def undone(own: Array, columns: Array, squares: Array, others: Array, *W: Array) -> list[Array]:
        sizes = jnp.sqrt(own * own + squares)
        return [(columns * own - others) / sizes, *(w * sizes for w in W)]

    def before(values: Array) -> Array:
        return by_spans(functools.partial(kernels.take, values), previous[:n])

    back, *scaled = by_spans(undone, own, columns, from_next(earlier), from_next(columns), *W)
    solver = top_solver(back, scaled, cells, q)
    assert isinstance(solver, DenseSolver)
    n, factors = cells.rows.cells[0].slots, list(zip(cells.rows.cells, W, strict=True))
    products = by_spans(lambda a, b, *W: [w * a * b for w in W], own, earlier, *W)
    later = [
        _Factor(w[:, :n], a.members[0], a.size) for (a, _), w in zip(factors, products, strict=True)
    ]
    sooner = [_Factor(before(w), before(a.members[0]), a.size) for a, w in factors]
    neighbours = processes.total(jnp.block([[_between(a, b) for b in sooner] for a in later]))
    return replace(solver, own=solver.own - neighbours - neighbours.T)
