"""Ctrl-C in the `streamvi` command. A program that imports the package is left alone.

Python raises `KeyboardInterrupt` wherever it happens to be. While JAX is imported that is often a
callback of the garbage collector, which swallows it. So the command simply exits.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

INTERRUPTED = 130


def _is_command() -> bool:
    program, *arguments = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python has yet to find the module
        return sys.orig_argv[-len(arguments) - 1] in ("streamvi", "-mstreamvi")
    return os.path.basename(program) in ("streamvi", "streamvi.exe")


def _exit(*_: object) -> None:
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def raised() -> Iterator[None]:
    """Within this, Ctrl-C raises as usual, so that a half-written file can be removed."""
    with contextlib.ExitStack() as cleanup:
        if signal.getsignal(signal.SIGINT) is _exit:
            cleanup.callback(signal.signal, signal.SIGINT, _exit)
            signal.signal(signal.SIGINT, signal.default_int_handler)
        yield


_is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
if _is_usual and _is_command() and threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, _exit)
