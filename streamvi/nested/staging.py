"""Keep XLA from fusing one kernel into the next.

XLA repeats cheap arithmetic inside every operation that consumes it. Down a chain of per-group
kernels the repeats multiply, until they cost more than the arithmetic itself. Some releases drop
optimisation barriers before fusing, but the operands and results of a branch are always stored.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

MANY_GROUPS = 2**12
"""With fewer, compiling more kernels takes longer than the repeats."""

Function = TypeVar("Function", bound=Callable[..., Any])


def staged(function: Function) -> Function:
    """Run `function` as a stage of its own, if its last argument has a long last axis."""

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        first, last = (jax.tree.leaves(arguments)[k] for k in (0, -1))
        if last.shape[-1] < MANY_GROUPS or not first.size:
            return function(*arguments)
        traced = jax.jit(function)
        shapes = jax.eval_shape(traced, *arguments)

        def failed(*_: Any) -> Any:
            return jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan, a.dtype), shapes)

        # A NaN here would spoil the whole fit anyway, and XLA cannot rule one out.
        return lax.cond(jnp.isnan(first[(0,) * first.ndim]), failed, traced, *arguments)

    return cast(Function, wrapper)
