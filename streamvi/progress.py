"""One line on standard error that says what long work is doing, and for how long it has run."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

_DELAY, _TICK = 1.5, 0.25  # seconds
_task: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("task", default=None)


def report(text: str) -> None:
    """Say what is being done now. It is shown only within `shown`."""
    if (task := _task.get()) is not None:
        task[0] = text


@contextlib.contextmanager
def shown(wanted: bool | None = None) -> Iterator[None]:
    """Show the reports made within: if `wanted`, or by default if standard error is a terminal."""
    if _task.get() is not None:  # the outermost caller has decided
        yield
        return
    task, stream, done = ["working"], sys.stderr, threading.Event()

    # A thread keeps the clock moving while a compiled program runs.
    def tick() -> None:
        start, width = time.monotonic(), 0
        while not done.wait(_TICK if width else _DELAY):
            line = f"streamvi: {task[0]} ({time.monotonic() - start:.0f} s)"
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
            width = len(line)
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)

    thread, token = threading.Thread(target=tick, daemon=True), _task.set(task)
    if wanted or (wanted is None and stream is not None and stream.isatty()):
        thread.start()
    try:
        yield
    finally:
        _task.reset(token)
        done.set()
        if thread.is_alive():
            thread.join()
