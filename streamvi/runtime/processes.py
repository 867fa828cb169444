"""What the processes of one job tell each other before the sweeps begin."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from streamvi.errors import InputError

Answer = TypeVar("Answer")
Gather = Callable[[Callable[[], Answer]], list[Answer]]
"""Run a function in every process, and give each of them all the answers, in order."""

_PIECE = 2**22  # bytes sent at once


def alone(work: Callable[[], Answer]) -> list[Answer]:
    return [work()]


def together(work: Callable[[], Answer]) -> list[Answer]:
    """A `Gather` over `jax.distributed`. If the work fails in one process, it fails in all."""
    try:
        answer = work()
    except Exception as error:
        kind = InputError if isinstance(error, InputError) else RuntimeError
        _exchange(kind(f"In process {jax.process_index()}: {error}"))
        raise
    answers = _exchange(answer)
    for failure in (other for other in answers if isinstance(other, Exception)):
        raise failure
    return answers


def _exchange(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
    with jax.enable_x64(True):
        lengths = process_allgather(np.array(len(message))).ravel()
    size = _PIECE if lengths.max() > _PIECE // 64 else _PIECE // 64
    received = np.empty((len(lengths), -(-lengths.max() // size) * size), np.uint8)
    for start in range(0, received.shape[1], size):
        piece = message[start : start + size]
        received[:, start : start + size] = process_allgather(np.pad(piece, (0, size - len(piece))))
    return [pickle.loads(row[:n].data) for row, n in zip(received, lengths, strict=True)]
