"""`vmap`, for a program that runs at once."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from streamvi.runtime import arrays
from streamvi.runtime.arrays import Operation, Transformed, Value, shape_of

levels = itertools.count()
"""Those of `Transformed` arrays."""


class Batched(Transformed):
    """A stack of arrays along the first axis of `data`, which the program sees as one."""

    def __init__(self, data: Value, level: int):
        self.data, self.level, self.shape, self.dtype = data, level, data.shape[1:], data.dtype

    def apply(self, operation: Operation, operands: Sequence[Value], static: dict) -> Value:
        if operation.elementwise:
            rank = max(len(shape_of(a)) for a in operands)
            stacks = [_with_rank(a, rank) if self.shares_level(a) else a for a in operands]
        else:
            stacks = [a.data if self.shares_level(a) else _stack_of_one(a) for a in operands]
        return Batched(operation(*stacks, **static), self.level)


def _with_rank(x: Batched, rank: int) -> Value:
    if x.ndim == rank:
        return x.data
    return arrays.reshape(x.data, axes=x.ndim, shape=(1,) * (rank - x.ndim) + x.shape)


def _stack_of_one(x: Value) -> Value:
    return (x if isinstance(x, Transformed) else np.asarray(x))[None]


def moveaxis(x: Value, source: int, destination: int) -> Value:
    order = list(range(-x.ndim, 0))
    moved = order.pop(source)
    order.insert(range(x.ndim)[destination], moved)
    return arrays.permute(x, order=tuple(order))


def vmap(function: Callable[..., Any], in_axes: int = 0, out_axes: Any = 0) -> Callable[..., Any]:
    """As `jax.vmap`, where every argument is mapped over the same axis."""

    def mapped(*arguments: Any) -> Any:
        level, size = next(levels), jax.tree.leaves(arguments)[0].shape[in_axes]

        def unwrap(x: Value, axis: int) -> Value:
            data = x.data if isinstance(x, Batched) and x.level == level else _stack_of_one(x)
            return moveaxis(arrays.broadcast_to(data, (size, *shape_of(x))), 0, axis)

        wrapped = jax.tree.map(lambda x: Batched(moveaxis(x, in_axes, 0), level), arguments)
        return jax.tree.map(
            lambda axis, part: jax.tree.map(lambda x: unwrap(x, axis), part),
            out_axes,
            function(*wrapped),
        )

    return mapped
