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
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PyTree

from streamvi import progress
from streamvi.errors import InputError
from streamvi.runtime import devices, disk, heap, processes
from streamvi.runtime.arrays import Transformed, is_transformed
from streamvi.runtime.devices import on_device, on_host
from streamvi.runtime.mode import at_once, running_at_once
from streamvi.runtime.pytree import Module

# These are rough, from the benchmark workloads. They decide only how a program runs.
_COMPILING = 0.1  # seconds, for each array that a program takes
_STEPPING = 25e-9  # seconds that one step of a loop takes at once, for each number that it takes
_SAVING = 0.6  # the share of a program's time that compiling saves
_LOOP = 5  # the most times as much work as it has done that a loop of jobs is taken to have left
MOST_COMPILED = 24
"""Each compiled program holds up to 16 MB, and 260 of the 65,530 mappings that Linux allows."""

_log = logging.getLogger("streamvi")

Choice = Literal["automatic", "at once", "compiled"]
choice: contextvars.ContextVar[Choice] = contextvars.ContextVar("choice", default="automatic")
"""Tests set this to compare the two ways. A program that cannot run at once is always compiled."""


@dataclass
class Job:
    """One request of a user's, such as a fit."""

    seconds: float = 0.0
    """The time that programs have taken for it."""


_job: contextvars.ContextVar[Job | None] = contextvars.ContextVar("job", default=None)


@contextlib.contextmanager
def job() -> Iterator[Job]:
    """Count the programs that run within as parts of one request, not as repeats of each other."""
    heap.reuse_freed()
    current = _job.get() or Job()
    token = _job.set(current)
    try:
        yield current
    finally:
        _job.reset(token)


@dataclass
class Account:
    """The seconds that one program has spent running at once, on arguments of one shape."""

    cost: float
    """An estimate of the time to compile it."""
    last: float
    """The time of the last call, or an estimate of it before there is one."""
    most: float
    """The most that the next call is taken to show. A call that is far slower than the one before
    may only have met an import, a collection of garbage or a busy machine."""
    job: Job
    current: float = 0.0
    """The time for that job."""
    earlier: float = 0.0
    """The time for all the jobs before it."""
    earlier_jobs: int = 0

    def worth_compiling(self, job: Job, to_come: float) -> bool:
        """Whether the time that compiling would save is more than its cost.

        Work goes on for `to_come` times the last call, or else for as long again as it has so far.
        The more jobs have asked for it, the more they are taken to be a loop with much to come.
        """
        if job is not self.job:
            self.job, self.earlier_jobs = job, self.earlier_jobs + 1
            self.current, self.earlier = 0.0, self.earlier + self.current
        in_loop = min(self.earlier_jobs - 1, _LOOP) * self.earlier
        return _SAVING * (max(self.current, to_come * self.last) + in_loop) >= self.cost

    @contextlib.contextmanager
    def charged(self, job: Job) -> Iterator[None]:
        """Charge the time spent within, less that of any inner programs."""
        start, before = time.perf_counter(), job.seconds
        yield
        elapsed = time.perf_counter() - start
        own, job.seconds = elapsed - (job.seconds - before), before + elapsed
        self.current += own
        self.last, self.most = min(own, self.most), 2 * own


class _Recent:
    """A mapping that forgets whatever has gone unused for longest."""

    def __init__(self, most: int):
        self._most, self._lock = most, threading.Lock()
        self._values: OrderedDict[Hashable, object] = OrderedDict()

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


_compiled, _accounts = _Recent(MOST_COMPILED), _Recent(512)


class QuickerAtOnce(Module):
    """A program that is given one of these runs at once whenever it can, however long it takes."""

    @property
    def quicker_at_once(self) -> bool:
        """A subclass may say that this holds only at some sizes."""
        return True


def _gains_by_compiling(arguments: PyTree) -> bool:
    def quicker(part: PyTree) -> bool:
        return isinstance(part, QuickerAtOnce) and part.quicker_at_once

    # XLA would bring whatever is on disk into memory.
    return not (disk.holds(arguments) or any(map(quicker, jax.tree.leaves(arguments, quicker))))


class program:
    """A decorator like `jax.jit`, whose keyword arguments are static.

    Under a JAX transformation it is `jax.jit`. Otherwise, in float64 on a CPU, it runs the function
    at once in NumPy, until the time spent on one shape of arguments would have paid for compiling.
    """

    def __init__(self, function: Callable[..., PyTree], donated: Sequence[int] = ()):
        """Once it is compiled, it may reuse the memory of the `donated` arguments."""
        functools.update_wrapper(self, function)
        self._function, self._donated = function, tuple(donated)

    def __call__(self, *arguments: PyTree, **static: Any) -> PyTree:
        """Results are JAX's arrays, or NumPy's if the caller is itself running at once."""
        leaves = jax.tree.leaves(arguments)
        if any(isinstance(leaf, Transformed) for leaf in leaves):
            return self._function(*arguments, **static)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return _jit(self._function, *static)(*arguments, **static)
        results = self.run(*arguments, **static)
        if at_once():
            return on_host(results)
        return on_device(results)

    def run(self, *arguments: PyTree, to_come: float = 0, **static: Hashable) -> PyTree:
        """The results, left wherever they were computed.

        A caller in a loop says how much work is `to_come`, as a multiple of its last call.
        """
        if processes.are_sharing():
            # The host must be free to talk to the other processes, so only parts can be compiled.
            return self._function(*jax.tree.map(np.asarray, arguments), **static)
        leaves, structure = jax.tree.flatten(arguments)
        settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
        key = self, structure, tuple(map(_kind, leaves)), tuple(static.items()), settings
        with job() as current:
            if not (account := _accounts.get(key)):
                step = _STEPPING * sum(getattr(leaf, "size", 1) for leaf in leaves)
                cost = _COMPILING * len(leaves)
                account = _accounts.put(key, Account(cost, step, 30 * step, current))
            pays = account.worth_compiling(current, to_come) or _compiled.get(key)
            pays = pays and _gains_by_compiling(arguments)
            wanted = not pays if choice.get() == "automatic" else choice.get() == "at once"
            if wanted and _suit_numpy(leaves):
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

    def as_part(self, *arguments: PyTree) -> PyTree:
        """Run as a part of the caller's program, unless processes are sharing a model.

        It is then a program of its own, on this process's devices.
        """
        if not processes.are_sharing() or is_transformed(arguments):
            return self._function(*arguments)
        with processes.sharing(False):
            return self(*arguments)

    def _compile(self, key: Hashable, arguments: PyTree, static: dict[str, Hashable]) -> Callable:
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
def _jit(function: Callable[..., PyTree], *static: str) -> Callable[..., PyTree]:
    return jax.jit(function, static_argnames=static)


def _kind(leaf: PyTree) -> tuple:
    """All that a compiled program assumes about one of its arguments."""
    if isinstance(leaf, jax.Array):
        weak = getattr(leaf, "weak_type", False)
        return leaf.shape, leaf.dtype, weak, leaf.sharding if leaf.committed else None
    return (leaf.shape, leaf.dtype, False, None) if hasattr(leaf, "shape") else (type(leaf),)


def _suit_numpy(leaves: Sequence[PyTree]) -> bool:
    """Whether the work is in float64, and all on one CPU device. Random keys are JAX's alone."""

    def suits(leaf: PyTree) -> bool:
        if isinstance(leaf, jax.Array) and [d.platform for d in leaf.devices()] != ["cpu"]:
            return False
        dtype = getattr(leaf, "dtype", np.dtype(float))
        return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype == np.float64)

    return need_not_compile() and all(map(suits, leaves))


def need_not_compile() -> bool:
    """Whether a program of the host's arrays could run at once, so that a new shape is free."""
    float64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return processes.are_sharing() or float64 and devices.platform() == "cpu"


def _read_only(leaf: PyTree) -> np.ndarray:
    view = np.asarray(leaf).view()
    view.flags.writeable = False
    return view


@contextlib.contextmanager
def host() -> Iterator[None]:
    """Do one job for a user in float64, with NumPy arrays in and out of every program.

    The code between the programs runs at once. It is never compiled, so it can report its progress
    and be interrupted.
    """
    try:
        with jax.enable_x64(True), job(), running_at_once():
            yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise MemoryError(
            "The device ran out of memory. Fit with stream=True, which keeps the rows off it; or "
            "share the groups out with device='all'; or use device='cpu'."
        ) from error


def stretches(steps: int, seconds: float = 0.25) -> Iterator[int]:
    """Where to pause in a loop of so many steps, so that the pauses are about `seconds` apart."""
    done, length = 0, 1
    while done < steps:
        start = time.perf_counter()
        yield (done := min(done + length, steps))
        length = max(int(length * seconds / (time.perf_counter() - start)), 1)
