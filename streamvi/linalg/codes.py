"""Groups whose codes may be traced. Nothing about them can be checked or planned on the host."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from streamvi.errors import InputError, whole_number
from streamvi.linalg.layout import Layout, plan_codes
from streamvi.linalg.top.cells import CellLayout
from streamvi.linalg.top.planning import MAX_DENSE, every_cell
from streamvi.runtime import Array, Flag, at, jnp, program

_MOST_CELLS = 2**26

Codes = tuple[Int[Array, " rows"], ...]


def integers(codes: Sequence[ArrayLike], name: str = "codes") -> Codes:
    """Check that each level has one integer for every row."""
    found = [a if isinstance(a, jax.Array) else np.asarray(a) for a in codes]
    for level, code in enumerate(found):
        if code.dtype.kind not in "iu":
            raise InputError(f"The {name} of level {level} must be integers, not {code.dtype}.")
    if len({code.shape for code in found}) > 1 or any(code.ndim != 1 for code in found):
        raise InputError(f"Each level needs one code a row, not {[a.shape for a in found]}.")
    # Narrowing must not bring a code that is out of range back into it.
    return tuple(
        (a.clip(-2 * (a.dtype.kind == "i"), 2**31 - 1) if a.itemsize >= 4 else a).astype(np.int32)
        for a in found
    )


def checked_sizes(sizes: Sequence[int], levels: int, depth: int) -> tuple[int, ...]:
    if not isinstance(sizes, list | tuple) or len(sizes) != levels:
        raise InputError(f"sizes must be a tuple of one number for each of {levels} levels.")
    if any(isinstance(size, jax.core.Tracer) for size in sizes):
        raise InputError("sizes must be static. Only the codes may be traced.")
    found = tuple(whole_number(size, "A level's size", most=2**31 - 1) for size in sizes)
    if (top := sum(found[depth:])) > MAX_DENSE or top * found[depth - 1] > _MOST_CELLS:
        raise InputError(
            f"From codes, there may be {MAX_DENSE:,} crossed groups, and {_MOST_CELLS:,} pairs of "
            "a nested and a crossed group. For more, build Groups from labels, outside jit."
        )
    return found


@program
def arranged(
    codes: Codes, used: Flag, *, sizes: tuple[int, ...], depth: int
) -> tuple[Layout, CellLayout | None, Bool[Array, " rows"]]:
    """The layout that the `used` rows call for, and which of them cannot be in it.

    Such a row has a code out of range, or puts its group under a second parent.
    """
    fits = jnp.stack([(a >= 0) & (a < size) for a, size in zip(codes, sizes, strict=True)]).all(0)
    codes, parents = tuple(jnp.where(fits, a, 0) for a in codes), [jnp.zeros(sizes[0], np.int32)]
    for outer, inner, size in zip(codes, codes[1:depth], sizes[1:], strict=False):
        # Rows that do not count all write to one spare place.
        places = jnp.where(used & fits, inner, size)
        parents.append(at(jnp.zeros(size + 1, np.int32))[places].set(outer)[:size])
        fits = fits & (parents[-1][inner] == outer)
    leaves, crossed = codes[depth - 1], codes[depth:]
    cells = every_cell(leaves, parents, crossed, sizes[depth:]) if crossed else None
    return plan_codes(parents, leaves), cells, used & ~fits
