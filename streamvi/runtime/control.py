"""Loops and branches, for a program that runs at once."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

from streamvi.runtime.batching import vmap
from streamvi.runtime.functions import concatenate, stack
from streamvi.runtime.mode import at_once

Carry = TypeVar("Carry")

_IN_CACHE = 2**18  # numbers


def _items(stacks: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(stacks)
    return [jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)]


def _stacked(items: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: stack(parts), *items)


def map_items(function: Callable[[Any], Any], stacks: Any) -> Any:
    return _stacked(list(map(function, _items(stacks))))


def map_draws(function: Callable[[Any], Any], draws: Any, size: int) -> Any:
    """As `lax.map`, for a function that works on about `size` numbers at a time.

    Running at once, small problems are taken many together, to share the cost of Python's calls.
    """
    if not at_once():
        return lax.map(function, draws)
    count, batch = len(jax.tree.leaves(draws)[0]), max(_IN_CACHE // size, 1)

    def some(start: int) -> Any:
        return vmap(function)(jax.tree.map(lambda a: a[start : start + batch], draws))

    parts = map(some, range(0, count, batch))
    return jax.tree.map(lambda *pieces: concatenate(pieces), *parts)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    stacks: Any,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[Carry, Any]:
    results, direction = [], -1 if reverse else 1
    for item in _items(stacks)[::direction]:
        carry, result = step(carry, item)
        results.append(result)
    return carry, _stacked(results[::direction])


def while_loop(
    unfinished: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    while unfinished(carry):
        carry = step(carry)
    return carry


def cond(flag: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *rest: Any) -> Any:
    return (if_true if flag else if_false)(*rest)
