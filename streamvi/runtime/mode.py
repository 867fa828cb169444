"""The switch between JAX's functions and their NumPy stand-ins."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from jaxtyping import PyTree

Function = TypeVar("Function", bound=Callable[..., PyTree])

Item = TypeVar("Item")

_at_once = contextvars.ContextVar("at_once", default=False)

at_once: Callable[[], bool] = _at_once.get
"""Whether the code that calls this is running at once in NumPy, and not being traced by JAX."""


@contextlib.contextmanager
def running_at_once(on: bool = True) -> Iterator[None]:
    """Turn the stand-ins on or off in this thread. As in JAX, overflow and NaN are silent."""
    token = _at_once.set(on)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _at_once.reset(token)


def either(original: Function, stand_in: Callable[..., PyTree]) -> Function:
    """A function that is `stand_in` while running at once, and otherwise `original`."""

    @functools.wraps(original, updated=())
    def chosen(*arguments: PyTree, **options: PyTree) -> PyTree:
        return (stand_in if at_once() else original)(*arguments, **options)

    return cast(Function, chosen)


def supported(known: bool) -> None:
    """Give up running at once, unless a stand-in knows the options that it was given."""
    if not known:
        raise NotImplementedError("The stand-in does not have this option.")


class Namespace:
    """A JAX module whose functions give way to stand-ins while a program runs at once.

    A function that has no stand-in then raises `NotImplementedError`, and the program is compiled.
    """

    def __init__(self, module: ModuleType, stand_ins: Mapping[str, Any]):
        self._module, self._stand_ins = module, stand_ins

    def __getattr__(self, name: str) -> Any:
        def unknown(*_: object, **__: object) -> None:
            raise NotImplementedError(f"{self._module.__name__}.{name} has no stand-in.")

        value = getattr(self._module, name)
        if isinstance(value, ModuleType):
            value = Namespace(value, self._stand_ins.get(name, {}))
        elif callable(value) and not isinstance(value, type):
            value = either(value, self._stand_ins.get(name, unknown))
        setattr(self, name, value)
        return value


def outside(items: Iterable[Item]) -> Iterator[Item]:
    """Take each item of a user's iterable with the stand-ins off, since it may run JAX code."""
    iterator = iter(items)
    while True:
        with running_at_once(False):
            taken = list(itertools.islice(iterator, 1))
        if not taken:
            return
        yield taken.pop()
