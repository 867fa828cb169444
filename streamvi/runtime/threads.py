"""Share a long loop among the processor's cores. NumPy releases the interpreter's lock."""

import collections
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_TASKS_EACH = 4  # the fewest that repay a thread
_MOST_THREADS = 4  # beyond which they would mostly wait for the lock


def share_out(task: Callable[[int], None], numbers: range) -> None:
    """Do each numbered task, in any order. A thread keeps the memory that its largest needed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    helpers, left = min(cores or 1, _MOST_THREADS, len(numbers) // _TASKS_EACH) - 1, iter(numbers)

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
