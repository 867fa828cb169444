"""The columns of a caller's arrays: checked, set side by side, and cut apart again."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from streamvi.errors import InputError
from streamvi.linalg import codes
from streamvi.linalg.codes import Codes
from streamvi.linalg.groups import GroupIndex, Groups, index_of
from streamvi.linalg.top.planning import MAX_DENSE
from streamvi.runtime import Array, Flag, Module, jnp, program


class Arrays(Module):
    """A caller's arrays, once they have been checked and given one floating type."""

    y: Float[Array, " rows"]
    X: Float[Array, "rows p"]
    Z: tuple[Float[Array, "rows _"], ...]
    groups: GroupIndex
    weights: Float[Array, " rows"] | None
    offset: Float[Array, " rows"] | None
    lost: Flag = False
    """Whether a row's codes name no group. Its response is then NaN."""

    def __iter__(self) -> Iterator[PyTree]:
        return iter((self.y, self.X, self.Z, self.groups, self.weights, self.offset))

    @property
    def response(self) -> Float[Array, " rows"]:
        """y less its offset."""
        return self.y if self.offset is None else self.y - self.offset


def checked(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    *,
    names: tuple[str, str] = ("y", "X"),
    crossed: bool = False,
) -> Arrays:
    """Check shapes, and values unless they are traced.

    `crossed` says whether the caller can take crossed factors.
    """
    index = index_of(groups)
    if not crossed:
        index.require_nested()
    if not isinstance(Z, list | tuple) or len(Z) != len(groups.sizes):
        raise InputError(f"Z must be a tuple of one matrix for each of {len(groups.sizes)} levels.")
    given = {names[0]: (y, 1), names[1]: (X, 2)}
    given |= {f"Z[{level}]": (z, 2) for level, z in enumerate(Z)}
    optional = {"weights": weights, "offset": offset}
    given |= {name: (array, 1) for name, array in optional.items() if array is not None}
    arrays = {name: _array(name, a, ndim, groups.n_rows) for name, (a, ndim) in given.items()}
    if isinstance(w := arrays.get("weights"), np.ndarray) and ((w < 0).any() or not w.any()):
        raise InputError("weights must not be negative, or all zero.")
    dtype = floating(arrays.values())
    found = {name: jnp.asarray(array, dtype) for name, array in arrays.items()}
    y, X, *levels = list(found.values())[: 2 + len(Z)]
    for level in range(index.depth, len(levels)):
        if (width := levels[level].shape[1]) > MAX_DENSE:
            raise InputError(
                f"Z[{level}] is crossed and has {width:,} columns, but the limit is {MAX_DENSE:,}."
            )
    weights, offset = found.get("weights"), found.get("offset")
    if not index.given:
        return Arrays(y, X, tuple(levels), index, weights, offset)
    index, lost = index.for_rows(True if weights is None else weights > 0)
    return Arrays(_spoilt(y, lost), X, tuple(levels), index, weights, offset, lost.sum() > 0)


_spoilt = program(lambda y, lost: jnp.where(lost, np.nan, y))


def checked_rows(
    X: ArrayLike, Z: Sequence[ArrayLike], given: Sequence[ArrayLike], widths: Sequence[int]
) -> tuple[Array, tuple[Array, ...], Codes]:
    """Check the shapes of new rows, for a fit whose X and Zs had these `widths`."""
    for name, levels in (("Z", Z), ("codes", given)):
        if not isinstance(levels, list | tuple) or len(levels) != len(widths) - 1:
            raise InputError(
                f"{name} must be a tuple of one item for each of {len(widths) - 1} levels."
            )
    found = codes.integers(given)
    X, *levels = (a if isinstance(a, jax.Array) else np.asarray(a, float) for a in (X, *Z))
    for k, (matrix, width) in enumerate(zip((X, *levels), widths, strict=True)):
        if matrix.shape != (wanted := (*(found[0] if found else X).shape[:1], width)):
            name = f"Z[{k - 1}]" if k else "X"
            raise InputError(
                f"{name} has shape {matrix.shape}, but the fit and the codes call for {wanted}."
            )
    return X, tuple(levels), found


def _array(name: str, value: ArrayLike, ndim: int, n_rows: int) -> Array:
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.ndim != ndim or len(array) != n_rows or (name[0] == "Z" and not array.size):
        wanted = f"({n_rows},)" if ndim == 1 else f"({n_rows}, columns)"
        raise InputError(f"{name} has shape {array.shape}, but the groups call for {wanted}.")
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        raise InputError(f"{name} is not finite at index {np.argwhere(~np.isfinite(array))[0]}.")
    return array


def floating(arrays: Iterable[Array]) -> np.dtype:
    """The type in which to compute with these arrays."""
    return jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)


def side_by_side(y: Array, X: Array, Z: Sequence[Array]) -> Float[Array, "columns rows"]:
    """The columns [Z_L ... Z_1 X y], each as one row of a matrix."""
    return jnp.concatenate([*(z.T for z in reversed(Z)), X.T, y[None]])


def by_level(columns: Array, widths: Sequence[int]) -> tuple[list[Array], Array]:
    """Cut [Z_L ... Z_1 rest] along its first axis into each Z, outermost first, and the rest."""
    edges = np.cumsum([0, *widths[::-1]]).tolist()
    levels = [columns[a:b] for a, b in itertools.pairwise(edges)]
    return levels[::-1], columns[edges[-1] :]
