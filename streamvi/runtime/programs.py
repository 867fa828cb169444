"""Programs: pure functions of arrays that start at once, and are compiled when that pays."""

import contextvars
import functools
import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import jax
import numpy as np

from streamvi import progress
from streamvi.errors import InputError
from streamvi.runtime.accounts import Account, job
from streamvi.runtime.arrays import Transformed
from streamvi.runtime.devices import on_host, platform
from streamvi.runtime.mode import at_once, running_at_once

MOST_COMPILED = 24
"""Each compiled program holds up to 16 MB, and 260 of the 65,530 mappings that Linux allows."""

_log = logging.getLogger("streamvi")

Choice = Literal["automatic", "at once", "compiled"]
choice: contextvars.ContextVar[Choice] = contextvars.ContextVar("choice", default="automatic")
"""Tests set this to compare the two ways. A program that cannot run at once is always compiled."""


class _Recent:
    """A mapping that forgets whatever has gone unused for longest."""

    def __init__(self, most: int):
        self._most, self._lock = most, threading.Lock()
        self._values: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
            return value

    def put(self, key: Hashable, value: Any) -> Any:
        with self._lock:
            self._values[key] = value
            while len(self._values) > self._most:
                self._values.popitem(last=False)
        return value

    def clear(self) -> None:
        with self._lock:
            self._values.clear()


_compiled, _accounts = _Recent(MOST_COMPILED), _Recent(512)


def forget() -> None:
    """Drop every compiled program, and all record of the time spent running at once."""
    _compiled.clear()
    _accounts.clear()


class program:
    """A decorator like `jax.jit`, whose keyword arguments are static.

    Under a JAX transformation it is `jax.jit`. Otherwise, in float64 on a CPU, it runs the function
    at once in NumPy, until the time spent on one shape of arguments would have paid for compiling.
    """

    def __init__(self, function: Callable[..., Any], donated: Sequence[int] = ()):
        """Once it is compiled, it may reuse the memory of the `donated` arguments."""
        functools.update_wrapper(self, function)
        self._function, self._donated = function, tuple(donated)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        """Results are JAX's arrays, or the host's within a program that is running at once."""
        leaves = jax.tree.leaves(arguments)
        if any(isinstance(leaf, Transformed) for leaf in leaves):
            return self._function(*arguments, **static)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return _jit(self._function, *static)(*arguments, **static)
        results = self.run(*arguments, **static)
        if at_once():
            return on_host(results)
        return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else _to_device(a), results)

    def on_host(self, *arguments: Any, **static: Any) -> Any:
        """The results as NumPy arrays."""
        return on_host(self.run(*arguments, **static))

    def run(self, *arguments: Any, to_come: float = 0, **static: Hashable) -> Any:
        """The results, left wherever they were computed.

        A caller in a loop says how much work is `to_come`, as a multiple of its last call.
        """
        leaves, structure = jax.tree.flatten(arguments)
        settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
        key = self, structure, tuple(map(_kind, leaves)), tuple(static.items()), settings
        with job() as current:
            account = _accounts.get(key) or _accounts.put(key, Account.opened(leaves, current))
            if self._starts_at_once(key, leaves, account.worth_compiling(current, to_come)):
                try:
                    with account.charged(current), running_at_once():
                        given = jax.tree.unflatten(structure, map(_read_only, leaves))
                        return self._function(*given, **static)
                except (InputError, MemoryError):
                    raise
                except Exception:
                    # Whatever NumPy could not do, JAX either can, or has the true error for.
                    _log.debug("%s needs JAX.", self._function.__qualname__, exc_info=True)
            _accounts.put(key, None)
            with account.charged(current):
                return (_compiled.get(key) or self._compile(key, arguments, static))(*arguments)

    @staticmethod
    def _starts_at_once(key: Hashable, leaves: Sequence[Any], pays_to_compile: bool) -> bool:
        if choice.get() == "automatic":
            return not (pays_to_compile or _compiled.get(key)) and _suit_numpy(leaves)
        return choice.get() == "at once" and _suit_numpy(leaves)

    def _compile(self, key: Hashable, arguments: Any, static: dict[str, Hashable]) -> Any:
        # JAX keeps what it compiles for as long as the function lives, so this one is made anew.
        function = functools.wraps(self._function)(functools.partial(self._function, **static))
        with progress.aside("compiling"), running_at_once(False):
            lowered = jax.jit(function, donate_argnums=self._donated).lower(*arguments)
            # Ctrl-C cannot interrupt the compiler, but it can interrupt waiting for it.
            pool = ThreadPoolExecutor(1)
            future = pool.submit(lowered.compile)
            pool.shutdown(wait=False)
            return _compiled.put(key, future.result())


@functools.cache
def _jit(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


def _kind(leaf: Any) -> tuple[Any, ...]:
    """All that a compiled program assumes about one of its arguments."""
    if isinstance(leaf, jax.Array):
        weak = getattr(leaf, "weak_type", False)
        return leaf.shape, leaf.dtype, weak, leaf.sharding if leaf.committed else None
    return (leaf.shape, leaf.dtype, False, None) if hasattr(leaf, "shape") else (type(leaf),)


def _suit_numpy(leaves: Sequence[Any]) -> bool:
    """Whether the work is in float64, and all on one CPU device. Random keys are JAX's alone."""

    def suits(leaf: Any) -> bool:
        if isinstance(leaf, jax.Array) and [d.platform for d in leaf.devices()] != ["cpu"]:
            return False
        dtype = getattr(leaf, "dtype", np.dtype(float))
        return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype == np.float64)

    float64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return float64 and platform() == "cpu" and all(map(suits, leaves))


def _read_only(leaf: Any) -> np.ndarray:
    view = np.asarray(leaf).view()
    view.flags.writeable = False
    return view


def _to_device(leaf: Any) -> jax.Array:
    return jax.device_put(np.asarray(leaf))


def drive(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """Run at once a function whose heavy work is all in programs, and return NumPy arrays.

    It is never compiled whole, so between those programs it can report and be interrupted.
    """
    given = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else _read_only(a), arguments)
    with job(), running_at_once():
        return on_host(function(*given, **static))


def stretches(steps: int, seconds: float = 1.0) -> Iterator[int]:
    """Where to pause in a loop of so many steps, so that the pauses are about `seconds` apart.

    Processes that work together must pause at the same steps, so they pause at every one.
    """
    done, length, alone = 0, 1, jax.process_count() == 1
    while done < steps:
        start = time.perf_counter()
        yield (done := min(done + length, steps))
        if alone:
            length = max(int(length * seconds / (time.perf_counter() - start)), 1)
