"""A caller's row-wise arrays: checked, and set side by side."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.crossed import check_top
from streamvi.nested.groups import Groups
from streamvi.runtime import jnp


class Checked(NamedTuple):
    y: Array
    X: Array
    Z: tuple[Array, ...]
    weights: Array | None
    offset: Array | None

    @property
    def gaussian(self) -> tuple[Array, Array, tuple[Array, ...], Array | None]:
        """y less its offset, X, Z and the weights."""
        return self.y if self.offset is None else self.y - self.offset, self.X, self.Z, self.weights


def checked(
    y: Any,
    X: Any,
    Z: Any,
    groups: Any,
    weights: Any = None,
    offset: Any = None,
    *,
    names: tuple[str, str] = ("y", "X"),
    crossed: bool = False,
) -> Checked:
    """Check shapes, and values unless they are traced. Return arrays of one floating type.

    `crossed` says whether the caller can take crossed factors.
    """
    if not isinstance(groups, Groups):
        raise InputError(f"groups must be a streamvi.Groups, not {type(groups).__name__}.")
    if not crossed:
        groups._require_nested()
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
    y, X, *rest = found.values()
    depth, widths = len(groups._places), [z.shape[1] for z in rest[: len(Z)]]
    pairs = enumerate(zip(widths, groups.sizes, strict=True))
    check_top({f"Z[{level}]": q * size for level, (q, size) in pairs if level >= depth})
    return Checked(y, X, tuple(rest[: len(Z)]), found.get("weights"), found.get("offset"))


def _array(name: str, value: Any, ndim: int, n_rows: int) -> Any:
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.ndim != ndim or len(array) != n_rows or (name[0] == "Z" and not array.size):
        wanted = f"({n_rows},)" if ndim == 1 else f"({n_rows}, columns)"
        raise InputError(f"{name} has shape {array.shape}, but the groups call for {wanted}.")
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        raise InputError(f"{name} is not finite at index {np.argwhere(~np.isfinite(array))[0]}.")
    return array


def floating(arrays: Iterable[Any]) -> Any:
    """The type in which to compute with these arrays."""
    return jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)


def side_by_side(y: Array, X: Array, Z: Sequence[Array]) -> Float[Array, "columns rows"]:
    return jnp.concatenate([*(z.T for z in reversed(Z)), X.T, y[None]])


def by_level(columns: AnyArray, widths: Sequence[int]) -> tuple[list[AnyArray], AnyArray]:
    """Cut [Z_L ... Z_1 rest] along its first axis into each Z, outermost first, and the rest."""
    edges = np.cumsum([0, *widths[::-1]]).tolist()
    levels = [columns[a:b] for a, b in itertools.pairwise(edges)]
    return levels[::-1], columns[edges[-1] :]
