"""Keep XLA from fusing one kernel into the next.

XLA repeats cheap arithmetic inside every operation that consumes it. Down a chain of per-group
kernels the repeats multiply, until they cost more than the arithmetic itself. Some releases drop
optimisation barriers before fusing, but the operands and results of a branch are always stored.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from streamvi.runtime import at_once, eval_shape, jnp, lax

MANY_GROUPS = 2**12
"""With fewer, compiling more kernels takes longer than the repeats."""
_LARGE = 2**16  # numbers, as fewer groups have when they are wide

Function = TypeVar("Function", bound=Callable[..., Any])


def staged(function: Function) -> Function:
    """Run `function` as a stage of its own, if its last argument is large, or has many groups."""

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        last = jax.tree.leaves(arguments)[-1]
        if at_once() or (last.shape[-1] < MANY_GROUPS and last.size < _LARGE):
            return function(*arguments)
        traced = jax.jit(function)
        shapes = eval_shape(traced, *arguments)

        def unused(*_: Any) -> Any:
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

        # The barrier hides from XLA that the branch is always taken.
        return lax.cond(lax.optimization_barrier(jnp.array(True)), traced, unused, *arguments)

    return cast(Function, wrapper)
