"""The cross-products of the columns W that join the top block: crossed factors and smooths."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array, Float, Int

from streamvi.errors import InputError
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.cells import Crossing, Table
from streamvi.runtime import Pytree, jnp, lax

MAX_TOP = 6_000
"""The most columns of W. Time grows as its cube, and memory as its square."""


def check_top(columns: Mapping[str, int]) -> None:
    """Refuse too large a top block, given the effects that each factor would bring to it."""
    if (total := sum(columns.values())) > MAX_TOP:
        largest = max(columns, key=columns.__getitem__)
        raise InputError(
            f"{largest} is too large to be crossed: it has {columns[largest]:,} effects. Those "
            f"outside the largest nested chain number {total:,}, and the limit is {MAX_TOP:,}. "
            "Drop its slopes, merge its rarest groups, or nest it if it is meant to be nested."
        )


class Crossed(Pytree):
    """Each tuple has an entry for each crossed factor."""

    tables: tuple[Table, ...]
    grouped: tuple[Float[AnyArray, "random effects width tiles"], ...]
    """With the random-effects columns, in the innermost cells. Empty if no level is nested."""
    pooled: tuple[Float[AnyArray, "columns effects size"], ...]
    """With every column, over all rows."""
    own: Float[AnyArray, "top top"]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Each factor's numbers of effects and of groups."""
        return [part.shape[1:] for part in self.pooled]

    @property
    def width(self) -> int:
        """How many effects a row has in the top block."""
        return sum(effects for effects, _ in self.shapes)


def cross(
    columns: Float[Array, "columns rows"],
    W: Sequence[Float[Array, "effects rows"]],
    crossing: Crossing,
    q: int,
) -> Crossed:
    """The first q columns span those of every nested Z. All may be padded beyond the last row."""
    rows, n = crossing.rows, crossing.rows.cells[0].slots
    columns, values = columns[:, :n], [w[None, :, None, :n] for w in W]
    grouped = tuple(
        lax.map(lambda z, a=own, b=leaf, w=w: a.sum_into(b, z * w)[0], columns[:q])
        for table in crossing.levels[-1:]
        for own, leaf, w in zip(rows.cells, table.cells, values, strict=True)
    )
    pairs = zip(rows.cells, values, strict=True)
    pooled = tuple(cells.transposed(w, columns[:, None]) for cells, w in pairs)
    return Crossed(crossing.levels, grouped, pooled, rows.gram(values))


def by_factor(top: Float[AnyArray, "j top"], shapes: Sequence[tuple[int, int]]) -> list[AnyArray]:
    """Cut vectors on the top block into arrays of shape (j, effects, size)."""
    parts, start = [], 0
    for effects, size in shapes:
        part = top[:, start : (start := start + effects * size)]
        parts.append(part.reshape(len(top), effects, size))
    return parts


def positions(shapes: Sequence[tuple[int, int]]) -> list[Int[np.ndarray, "effects size"]]:
    """Those of each factor's effects in the top block."""
    every = np.arange(sum(effects * size for effects, size in shapes))
    return [part[0] for part in by_factor(every[None], shapes)]


def joined(parts: Sequence[Array]) -> Float[Array, "j top"]:
    """The inverse of `by_factor`."""
    return jnp.concatenate([a.reshape(len(a), a.shape[1] * a.shape[2]) for a in parts], axis=1)
