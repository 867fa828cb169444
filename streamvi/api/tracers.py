"""Tables are read on the host, so they cannot hold what JAX is tracing."""

from collections.abc import Iterable, Mapping

import jax

from streamvi.errors import InputError
from streamvi.runtime import Module


def refuse_tracers(function: str, instead: str, *arguments: object) -> None:
    """Name the array function to use `instead`, if an argument is traced or holds tracers."""
    if any(map(_is_traced, arguments)):
        raise InputError(
            f"{function} works on tables, so its arguments cannot be traced by jit, vmap or grad. "
            f"There, use {instead}."
        )


def _is_traced(value: object) -> bool:
    """Of a long list, it looks only at the first items."""
    parts: Iterable[object] = ()
    if isinstance(value, Module):
        parts = jax.tree.leaves(value)
    elif isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value[:16]
    return isinstance(value, jax.core.Tracer) or any(map(_is_traced, parts))
