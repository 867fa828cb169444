"""Share a long loop among the processor's cores. NumPy releases the interpreter's lock."""

import collections
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_MOST_THREADS = 4  # beyond which they would mostly wait for the lock


def share_out(task: Callable[[int], None], numbers: range, fewest: int = 4) -> None:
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

    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        others = [pool.submit(contextvars.copy_context().run, work) for _ in range(helpers)]
        work()
    for other in others:
        other.result()
