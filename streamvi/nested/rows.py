"""A caller's row-wise arrays: checked, and set side by side."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.nested.groups import Groups


def checked(
    y: Any, X: Any, Z: Any, groups: Any, weights: Any, names: tuple[str, str] = ("y", "X")
) -> tuple[Array, Array, tuple[Array, ...], Array | None]:
    """Check shapes, and values unless they are traced. Return arrays of one floating type."""
    return checked_with_offset(y, X, Z, groups, weights, None, names)[:4]


def checked_with_offset(
    y: Any,
    X: Any,
    Z: Any,
    groups: Any,
    weights: Any,
    offset: Any,
    names: tuple[str, str] = ("y", "X"),
) -> tuple[Array, Array, tuple[Array, ...], Array | None, Array | None]:
    if not isinstance(groups, Groups):
        raise InputError(f"groups must be a streamvi.Groups, not {type(groups).__name__}.")
    if not isinstance(Z, list | tuple) or len(Z) != len(groups.sizes):
        raise InputError(f"Z must be a tuple of one matrix for each of {len(groups.sizes)} levels.")
    given = {names[0]: (y, 1), names[1]: (X, 2)} | {
        f"Z[{level}]": (z, 2) for level, z in enumerate(Z)
    }
    optional = {"weights": weights, "offset": offset}
    given |= {name: (array, 1) for name, array in optional.items() if array is not None}
    arrays = {name: _array(name, a, ndim, groups.n_rows) for name, (a, ndim) in given.items()}
    if isinstance(w := arrays.get("weights"), np.ndarray) and ((w < 0).any() or not w.any()):
        raise InputError("weights must not be negative, or all zero.")
    dtype = floating(arrays.values())
    found = {name: jnp.asarray(array, dtype) for name, array in arrays.items()}
    y, X, *rest = found.values()
    return y, X, tuple(rest[: len(Z)]), found.get("weights"), found.get("offset")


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
