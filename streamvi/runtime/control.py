"""`vmap`, loops and branches, for a program that runs at once."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from streamvi.runtime import arrays, devices, disk, evaluation, processes
from streamvi.runtime.arrays import Flag, Operation, Transformed, Value, shape_of
from streamvi.runtime.functions import concatenate, stack
from streamvi.runtime.mode import at_once
from streamvi.runtime.threads import share_out

levels = itertools.count()
"""Numbers the transformations as they begin. See `Transformed.level`."""
Carry = TypeVar("Carry")

_IN_CACHE = 2**18  # numbers
_FUSED = 2**15  # rows
_RESIDENT = 16  # parts of arrays on disk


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


def vmap(
    function: Callable[..., PyTree], in_axes: int = 0, out_axes: PyTree = 0
) -> Callable[..., PyTree]:
    """As `jax.vmap`, where every argument is mapped over the same axis."""

    def mapped(*arguments: PyTree) -> PyTree:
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


def _items(stacks: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(stacks)
    return [jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)]


def _stacked(items: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: stack(parts), *items)


def map_items(
    function: Callable[[PyTree], PyTree], stacks: PyTree, threads: bool = False
) -> PyTree:
    def stack_of_one(item: PyTree) -> PyTree:
        return jax.tree.map(_stack_of_one, function(item))

    return _joined(stack_of_one, _items(stacks), 0, threads)


def map_draws(function: Callable[[PyTree], PyTree], draws: PyTree, size: int) -> PyTree:
    """As `lax.map`, for a function that works on about `size` numbers at a time.

    Small problems are taken many together, to share the cost of Python's calls or a GPU's kernels.
    """
    count, batch = len(jax.tree.leaves(draws)[0]), _IN_CACHE // size
    if not at_once():
        batch = 1 if devices.compiled_for_cpu() else math.gcd(count, 2 ** (4 * batch).bit_length())
        return lax.map(function, draws, batch_size=batch if batch > 1 else None)
    if batch < 2:
        return map_items(function, draws)

    def some(start: int) -> PyTree:
        return vmap(function)(jax.tree.map(lambda a: a[start : start + batch], draws))

    parts = map(some, range(0, count, batch))
    return jax.tree.map(lambda *pieces: concatenate(pieces), *parts)


def map_parts(function: Callable[[PyTree], PyTree], stacks: PyTree) -> PyTree:
    """As `lax.map`, for items that fit in cache. Running at once, they share the cores."""
    return map_items(function, stacks, threads=True) if at_once() else lax.map(function, stacks)


def map_long(function: Callable[[PyTree], PyTree], stacks: PyTree) -> PyTree:
    """As `lax.map`, for a few long tasks. Running at once, each may have a core to itself."""
    if not at_once() or processes.are_sharing():  # whose totals must come in one order
        return map_items(function, stacks) if at_once() else lax.map(function, stacks)
    items = _items(stacks)

    def work(k: int) -> None:
        items[k] = function(items[k])

    share_out(work, range(len(items)), fewest=1)
    return _stacked(items)


def fused(function: Callable[..., PyTree], *rows: PyTree, mesh: Mesh | None = None) -> PyTree:
    """Call a function that works row by row. Its arguments and results have rows on the last axis.

    XLA fuses such work, and the devices of any `mesh` share it. Running at once, it is cut into
    parts whose temporaries stay in cache. If any argument is on `disk`, so are the long results.
    """
    count = jax.tree.leaves(rows)[0].shape[-1]
    if mesh and not at_once():
        return devices.over_rows(mesh, function, *rows)
    if not at_once() or count <= _FUSED:
        return function(*rows)
    rows = devices.on_host(rows)

    def part(start: int) -> PyTree:
        return function(*jax.tree.map(lambda a: a[..., start : start + _FUSED], rows))

    long = count if disk.holds(rows) else None
    return _joined(part, range(0, count, _FUSED), -1, threads=True, on_disk=long)


def by_spans(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """As `fused`, for work that is only worth cutting up to keep its rows on disk."""
    return fused(function, *rows) if disk.holds(rows) else function(*rows)


def add_in_place(total: Value, index: np.ndarray, values: Value) -> Value:
    """`total` with `values` added at `[..., index]`. The caller must have no other use for it."""
    if not (isinstance(total, np.ndarray) and isinstance(values, np.ndarray)):
        return arrays.Indexer(total)[..., index].add(values)
    evaluation.add_along_last_axis(total, index, values)
    return total


def sum_rows(function: Callable[..., Value], *rows: PyTree) -> Value:
    """The sum of `function(*rows)` along its last axis, over all the processes' rows."""
    parts = fused(lambda *some: function(*some).sum(-1, keepdims=True), *rows)
    return processes.total(parts.sum(-1))


def _joined(
    function: Callable[[PyTree], PyTree],
    items: Sequence[PyTree],
    axis: int,
    threads: bool,
    on_disk: int | None = None,
) -> PyTree:
    """Concatenate the results for some items. Only the last may be shorter than the first.

    Those that come to the length `on_disk` are kept there.
    """
    first = function(items[0])
    if len(items) == 1:
        return first
    pieces, structure = jax.tree.flatten(first)
    if any(isinstance(a, Transformed) for a in pieces):
        return jax.tree.map(lambda *a: concatenate(a, axis), first, *map(function, items[1:]))
    wholes = []
    for a, end in zip(pieces, last := jax.tree.leaves(function(items[-1])), strict=True):
        shape = list(a.shape)
        shape[axis] = (len(items) - 1) * a.shape[axis] + end.shape[axis]
        wholes.append((disk.empty if shape[axis] == on_disk else np.empty)(shape, a.dtype))

    def fill(k: int, found: Sequence[np.ndarray]) -> None:
        for whole, usual, a in zip(wholes, pieces, found, strict=True):
            start = k * usual.shape[axis]
            whole.swapaxes(axis, 0)[start : start + a.shape[axis]] = a.swapaxes(axis, 0)
        if k % _RESIDENT == 1 or k == len(items) - 1:
            disk.release()

    fill(0, pieces)
    fill(len(items) - 1, last)
    others, fewest = range(1, len(items) - 1), 4 if threads else len(items)
    share_out(lambda k: fill(k, jax.tree.leaves(function(items[k]))), others, fewest)
    return jax.tree.unflatten(structure, wholes)


def where_needed(
    needed: Value, function: Callable[..., PyTree], old: PyTree, *rows: Value
) -> PyTree:
    """`function(old, *rows)`, which works row by row and gives `old` where it is not `needed`."""
    if not at_once():
        return lax.cond(needed.any(), function, lambda old, *_: old, old, *rows)
    if (chosen := np.flatnonzero(needed)).size in (0, len(needed)):
        return function(old, *rows) if chosen.size else old
    new = function(*jax.tree.map(lambda a: a[chosen], (old, *rows)))
    return jax.tree.map(lambda a, b: arrays.Indexer(a)[chosen].set(b), old, new)


def tabulated(function: Callable[[Value], Value], counts: Value) -> Value:
    """`function(counts)`, which works entry by entry. Running at once, small whole numbers are
    looked up in a table of its values."""
    if at_once() and isinstance(counts, np.ndarray) and counts.size:
        index = counts.astype(np.intp)
        if 0 <= index.min() <= index.max() < counts.size // 4 and (index == counts).all():
            return function(np.arange(index.max() + 1, dtype=counts.dtype))[index]
    return function(counts)


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    carry: Carry,
    stacks: PyTree,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[Carry, PyTree]:
    results, direction = [], -1 if reverse else 1
    for item in _items(stacks)[::direction]:
        carry, result = step(carry, item)
        results.append(result)
    return carry, _stacked(results[::direction])


def while_loop(
    unfinished: Callable[[Carry], Flag], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    while _any(flag := unfinished(carry)):
        new = step(carry)
        carry = _chosen(flag, new, carry) if isinstance(flag, Batched) else new
    return carry


def cond(
    flag: Flag, if_true: Callable[..., PyTree], if_false: Callable[..., PyTree], *rest: PyTree
) -> PyTree:
    if isinstance(flag, Batched):
        return _chosen(flag, if_true(*rest), if_false(*rest))
    return (if_true if flag else if_false)(*rest)


def _any(flag: Value) -> bool:
    return _any(flag.data) if isinstance(flag, Batched) else flag.any() if np.ndim(flag) else flag


def _chosen(flag: Value, first: PyTree, second: PyTree) -> PyTree:
    """As in JAX, a batch takes both ways, and each of its members keeps one."""
    return jax.tree.map(lambda a, b: arrays.ELEMENTWISE["where"](flag, a, b), first, second)
