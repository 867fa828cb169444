"""Programs: pure functions of arrays that start at once, and are compiled when that pays."""

import contextlib
import contextvars
import functools
import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np

from streamvi import progress
from streamvi.errors import InputError
from streamvi.runtime.arrays import Transformed
from streamvi.runtime.devices import on_host, platform
from streamvi.runtime.mode import at_once, running_at_once

_COMPILE_SECONDS = 0.1
"""Roughly what compiling costs, for each array that a program takes."""

MOST_COMPILED = 24
"""Each compiled program holds up to 16 MB, and 260 of the 65,530 mappings that Linux allows."""

_MOST_ACCOUNTS = 512

_log = logging.getLogger("streamvi")

Choice = Literal["automatic", "at once", "compiled"]
choice: contextvars.ContextVar[Choice] = contextvars.ContextVar("choice", default="automatic")
"""Tests set this to compare the two ways. A program that cannot run at once is always compiled."""


@dataclass
class _Job:
    """One request of a user's, such as a fit."""

    seconds: float = 0.0
    """The time that programs have taken for it."""


_job: contextvars.ContextVar[_Job | None] = contextvars.ContextVar("job", default=None)


@contextlib.contextmanager
def job() -> Iterator[_Job]:
    """Count the programs that run within as parts of one request, not as repeats of each other."""
    current = _job.get() or _Job()
    token = _job.set(current)
    try:
        yield current
    finally:
        _job.reset(token)


@dataclass
class _Account:
    """The time that one program has spent running at once, on arguments of one shape."""

    cost: float
    """The estimated seconds to compile it."""
    job: _Job = field(default_factory=_Job)
    current: float = 0.0
    earlier: float = 0.0

    def worth_compiling(self, job: _Job) -> bool:
        """Compiling saves half the time or more. Work that has been asked for again is taken to be
        a loop, with several times as much to come."""
        if job is not self.job:
            self.job, self.current, self.earlier = job, 0.0, self.earlier + self.current
        return self.current / 2 + 2 * self.earlier >= self.cost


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


_compiled, _accounts = _Recent(MOST_COMPILED), _Recent(_MOST_ACCOUNTS)


def forget() -> None:
    """Drop every compiled program, and all record of the time spent running at once."""
    _compiled.clear()
    _accounts.clear()


class program:
    """A decorator like `jax.jit`, whose keyword arguments are static.

    Under a JAX transformation it is `jax.jit`. Otherwise, in float64 on a CPU, it runs the function
    at once in NumPy, until the time spent on one shape of arguments would have paid for compiling.
    """

    def __init__(self, function: Callable[..., Any]):
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Any, **static: Hashable) -> Any:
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

    def on_host(self, *arguments: Any, **static: Hashable) -> Any:
        """The results as NumPy arrays."""
        return on_host(self.run(*arguments, **static))

    def run(self, *arguments: Any, **static: Hashable) -> Any:
        """The results, left wherever they were computed."""
        leaves, structure = jax.tree.flatten(arguments)
        settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
        key = self, structure, tuple(map(_kind, leaves)), tuple(static.items()), settings
        with job() as current:
            compiled = None if choice.get() == "at once" else _compiled.get(key)
            if compiled is None and choice.get() != "compiled" and _suit_numpy(leaves):
                account = _accounts.get(key) or _accounts.put(
                    key, _Account(_COMPILE_SECONDS * len(leaves))
                )
                if not account.worth_compiling(current) or choice.get() == "at once":
                    try:
                        with _charged(account, current), running_at_once():
                            given = jax.tree.unflatten(structure, map(_read_only, leaves))
                            return self._function(*given, **static)
                    except (InputError, MemoryError):
                        raise
                    except Exception:
                        # Whatever NumPy could not do, JAX either can, or has the true error for.
                        _log.debug("%s needs JAX.", self._function.__qualname__, exc_info=True)
                        account.earlier = account.cost
            with _charged(_Account(0.0), current):
                compiled = compiled or _compiled.get(key) or self._compile(key, arguments, static)
                return compiled(*arguments)

    def _compile(self, key: Hashable, arguments: Any, static: dict[str, Hashable]) -> Any:
        _accounts.put(key, None)
        # JAX keeps what it compiles for as long as the function lives, so this one is made anew.
        function = functools.wraps(self._function)(functools.partial(self._function, **static))
        with progress.aside("compiling"), running_at_once(False):
            lowered = jax.jit(function).lower(*arguments)
            # Ctrl-C cannot interrupt the compiler, but it can interrupt waiting for it.
            pool = ThreadPoolExecutor(1)
            future = pool.submit(lowered.compile)
            pool.shutdown(wait=False)
            return _compiled.put(key, future.result())


@functools.cache
def _jit(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)


@contextlib.contextmanager
def _charged(account: _Account, current: _Job) -> Iterator[None]:
    """Charge the time spent within, less that of any inner programs."""
    start, before = time.perf_counter(), current.seconds
    yield
    elapsed = time.perf_counter() - start
    account.current += elapsed - (current.seconds - before)
    current.seconds = before + elapsed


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


def stretches(steps: int, seconds: float = 0.4) -> Iterator[int]:
    """Where to pause in a loop of so many steps, so that the pauses are about `seconds` apart.

    Processes that work together must pause at the same steps, so they pause at every one.
    """
    done, length, alone = 0, 1, jax.process_count() == 1
    while done < steps:
        start = time.perf_counter()
        yield (done := min(done + length, steps))
        if alone:
            length = max(int(length * seconds / (time.perf_counter() - start)), 1)
