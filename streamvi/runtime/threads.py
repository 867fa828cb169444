"""Share a long loop among the processor's cores. NumPy releases the interpreter's lock."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4  # beyond which they would mostly wait for the lock
_limiting = threading.Lock()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The threads last, since each new one would keep freed memory of its own."""
    return ThreadPoolExecutor(_MOST_THREADS - 1)


@functools.cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def own_cores() -> Iterator[None]:
    """Keep BLAS to one thread meanwhile. After each call its others spin, on cores that we need."""
    # Were two threads to set the limit, the second might restore the first one's for ever.
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limiting.release()


def share_out(task: Callable[[int], None], numbers: range, fewest: int) -> None:
    """Do each numbered task, in any order. `fewest` is how many repay a thread.

    A thread keeps the memory that its largest task needed.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    helpers, left = min(cores or 1, _MOST_THREADS, len(numbers) // fewest) - 1, iter(numbers)

    def work() -> None:
        try:
            for number in left:
                task(number)
        finally:
            # After an error or Ctrl-C, the other threads must find nothing more to do.
            collections.deque(left, 0)

    others = [
        _pool(os.getpid()).submit(contextvars.copy_context().run, work) for _ in range(helpers)
    ]
    try:
        work()
    finally:
        # A helper that has not begun may be queued behind this very task.
        wait(begun := [other for other in others if not other.cancel()])
    for other in begun:
        other.result()
