"""One line on standard error that says what long work is doing, and for how long it has run."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

_DELAY, _TICK = 1.5, 0.25  # seconds
_line: contextvars.ContextVar[dict[str, str]] = contextvars.ContextVar("line")


def report(task: str) -> None:
    """Say what is being done now. It is shown only within `shown`."""
    _line.get({}).update(task=task, detail="")


def detail(text: str) -> None:
    """Say how far that task has got."""
    _line.get({})["detail"] = text


@contextlib.contextmanager
def aside(text: str) -> Iterator[None]:
    """Say what is holding up that task, while the work within is done."""
    _line.get({})["aside"] = text
    try:
        yield
    finally:
        _line.get({})["aside"] = ""


@contextlib.contextmanager
def shown(wanted: bool | None = None) -> Iterator[None]:
    """Show the reports made within: if `wanted`, or by default if standard error is a terminal."""
    if _line.get({}):  # the outermost caller has decided
        yield
        return
    current = {"task": "working", "detail": "", "aside": ""}
    stream, done = sys.stderr, threading.Event()

    # A thread keeps the clock moving while a program runs.
    def tick() -> None:
        start, width = time.monotonic(), 0
        while not done.wait(_TICK if width else _DELAY):
            doing = ", ".join(filter(None, current.values()))
            line = f"streamvi: {doing} ({time.monotonic() - start:.0f} s)"
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
            width = len(line)
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)

    thread, token = threading.Thread(target=tick, daemon=True), _line.set(current)
    if wanted or (wanted is None and stream is not None and stream.isatty()):
        thread.start()
    try:
        yield
    finally:
        _line.reset(token)
        done.set()
        if thread.is_alive():
            thread.join()
