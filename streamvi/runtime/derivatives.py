"""Forward-mode derivatives, for a program that runs at once. Reverse mode is left to JAX."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from streamvi.runtime import arrays, processes
from streamvi.runtime.arrays import ELEMENTWISE, Operation, Transformed, Value
from streamvi.runtime.control import Batched, levels, map_items
from streamvi.runtime.mode import at_once


class Dual(Transformed):
    """An array with its tangent."""

    def __init__(self, primal: Value, tangent: Value, level: int):
        self.primal, self.tangent, self.level = primal, tangent, level
        self.shape, self.dtype = primal.shape, primal.dtype

    def apply(self, operation: Operation, operands: Sequence[Value], static: dict) -> Value:
        primals = [a.primal if self.shares_level(a) else a for a in operands]
        moving = [(k, a.tangent) for k, a in enumerate(operands) if self.shares_level(a)]
        result = operation(*primals, **static)
        if result.dtype.kind != "f" or operation is ELEMENTWISE["sign"]:
            return result
        if operation in _LINEAR:
            terms = [operation(*(_tangent(a, self.level) for a in operands), **static)]
        elif operation in _PRODUCTS:
            terms = [operation(*primals[:k], t, *primals[k + 1 :], **static) for k, t in moving]
        elif operation in _CHANGES:
            terms = [_CHANGES[operation][k](t, result, *primals, **static) for k, t in moving]
        else:
            raise NotImplementedError(f"{operation.evaluate} has no derivative.")
        tangent = arrays.broadcast_to(functools.reduce(operator.add, terms), result.shape)
        return Dual(result, tangent, self.level)


_where, _sqrt = ELEMENTWISE["where"], ELEMENTWISE["sqrt"]


def _if_larger(t: Value, x: Value, y: Value) -> Value:
    """As in JAX, a tie is shared."""
    return _where(x > y, t, _where(x == y, t / 2, 0))


_LINEAR = {
    *(arrays.reshape, arrays.permute, arrays.broadcast, arrays.pad, arrays.convert),
    *(arrays.total, arrays.gather, arrays.scatter, arrays.concatenate, ELEMENTWISE["negative"]),
    processes.summed,
}
_PRODUCTS = {ELEMENTWISE["multiply"], arrays.einsum}
_CHANGES: dict[Operation, list[Callable[..., Value]]] = {
    ELEMENTWISE["add"]: [lambda t, *_: t] * 2,
    ELEMENTWISE["subtract"]: [lambda t, *_: t, lambda t, *_: -t],
    ELEMENTWISE["divide"]: [lambda t, z, x, y: t / y, lambda t, z, x, y: -t * z / y],
    ELEMENTWISE["maximum"]: [
        lambda t, z, x, y: _if_larger(t, x, y),
        lambda t, z, x, y: _if_larger(t, y, x),
    ],
    ELEMENTWISE["minimum"]: [
        lambda t, z, x, y: _if_larger(t, y, x),
        lambda t, z, x, y: _if_larger(t, x, y),
    ],
    ELEMENTWISE["where"]: [
        lambda *_: 0.0,
        lambda t, z, condition, *_: _where(condition, t, 0),
        lambda t, z, condition, *_: _where(condition, 0, t),
    ],
    ELEMENTWISE["abs"]: [lambda t, z, x: _where(x >= 0, t, -t)],
    ELEMENTWISE["exp"]: [lambda t, z, x: t * z],
    ELEMENTWISE["expm1"]: [lambda t, z, x: t * (z + 1)],
    ELEMENTWISE["log"]: [lambda t, z, x: t / x],
    ELEMENTWISE["log1p"]: [lambda t, z, x: t / (1 + x)],
    ELEMENTWISE["sqrt"]: [lambda t, z, x: t / (2 * z)],
    arrays.power: [
        lambda t, z, x, exponent: t * exponent * x ** (exponent - 1) if exponent else 0.0
    ],
    arrays.lgamma: [lambda t, z, x: t * arrays.digamma(x)],
    arrays.erfc: [lambda t, z, x: -2 / math.sqrt(math.pi) * t * ELEMENTWISE["exp"](-x * x)],
}
"""For each operand in turn: the change in the result z, for a change t in that operand."""


def _primal(x: Value, level: int) -> Value:
    return x.primal if isinstance(x, Dual) and x.level == level else x


def _tangent(x: Value, level: int) -> Value:
    return x.tangent if isinstance(x, Dual) and x.level == level else np.zeros(np.shape(x))


def _join(primals: PyTree, tangents: PyTree, level: int) -> PyTree:
    def one(primal: Value, tangent: Value) -> Value:
        moves = hasattr(primal, "dtype") and primal.dtype.kind == "f"
        return Dual(primal, tangent, level) if moves else primal

    return jax.tree.map(one, primals, tangents)


def _split(tree: PyTree, level: int) -> tuple[PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    primals = jax.tree.unflatten(structure, [_primal(x, level) for x in leaves])
    return primals, jax.tree.unflatten(structure, [_tangent(x, level) for x in leaves])


def jvp(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree, has_aux: bool = False
) -> PyTree:
    level = next(levels)
    result = function(*_join(tuple(primals), tuple(tangents), level))
    if not has_aux:
        return _split(result, level)
    return *_split(result[0], level), jax.tree.map(lambda x: _primal(x, level), result[1])


def linearize(function: Callable[..., PyTree], *primals: PyTree, has_aux: bool = False) -> PyTree:
    """The linear map evaluates the function again at each call."""

    def linear(*tangents: PyTree) -> PyTree:
        return jvp(function, primals, tangents, has_aux)[1]

    result = function(*primals)
    return (result[0], linear, result[1]) if has_aux else (result, linear)


def map_linear(function: Callable[[PyTree], PyTree], stacks: PyTree) -> tuple[PyTree, PyTree]:
    """As `lax.map`, for a function with two results. The first is linear in the item, as a `jvp`'s
    tangent is, and is stacked. The second does not depend on the item, and is given once."""
    if not at_once():
        first = jax.tree.map(lambda a: a[0], stacks)
        _, linear, same = jax.linearize(function, first, has_aux=True)
        return jax.lax.map(linear, stacks), same
    latest: list[PyTree] = []

    def linear_part(item: PyTree) -> PyTree:
        latest.clear()
        result, *latest[:] = function(item)
        return result

    return map_items(linear_part, stacks), latest[0]


def _derivative_level(tree: PyTree) -> int | None:
    """The level of the innermost derivative that is being taken of any array."""
    level, hidden = -1, -1
    for x in jax.tree.leaves(tree):
        if isinstance(x, Dual):
            level = max(level, x.level)
        while isinstance(x, Batched):
            hidden = max(hidden, x.level if isinstance(x.data, Dual) else -1)
            x = x.data
    if hidden > level:
        raise NotImplementedError("A derivative's own rule cannot be applied within `vmap`.")
    return None if level < 0 else level


def stop_gradient(tree: PyTree) -> PyTree:
    while (level := _derivative_level(tree)) is not None:
        tree = _split(tree, level)[0]
    return tree


class custom_jvp:
    """As `jax.custom_jvp`, whether the program is traced or runs at once."""

    def __init__(self, function: Callable[..., PyTree]):
        functools.update_wrapper(self, function, updated=())
        self._function, self._traced = function, jax.custom_jvp(function)

    def defjvp(
        self, rule: Callable[[PyTree, PyTree], PyTree]
    ) -> Callable[[PyTree, PyTree], PyTree]:
        self._rule = rule
        return self._traced.defjvp(rule)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not at_once():
            return self._traced(*arguments)
        if (level := _derivative_level(arguments)) is None:
            return self._function(*arguments)
        primals, tangents = self._rule(*_split(arguments, level))
        return _join(primals, tangents, level)
