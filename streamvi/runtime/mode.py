"""The switch between JAX's functions and their NumPy stand-ins."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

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


def either(original: Function, stand_in: Callable[..., Any]) -> Function:
    """A function that is `stand_in` while running at once, and otherwise `original`."""

    @functools.wraps(original, updated=())
    def chosen(*arguments: Any, **options: Any) -> Any:
        return (stand_in if at_once() else original)(*arguments, **options)

    return cast(Function, chosen)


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
