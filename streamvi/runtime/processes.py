"""Processes that work together under `jax.distributed`. They send each other bytes, as JAX arrays.

While they are `sharing` a model, each holds only its own nested groups and their rows, and all run
the same code. Wherever that sums over those groups or rows, it takes the `total` of every process's
sum. So all of them hold the same top block, which has β, any smooths and any crossed effects.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, PyTree

from streamvi.runtime.arrays import ELEMENTWISE, Array, Operation
from streamvi.runtime.mode import running_at_once

_AXIS = "processes"
_FIRST, _PIECE = 2**12, 2**20  # bytes for each process, at first and then at a time

_sharing = contextvars.ContextVar("sharing", default=False)
are_sharing: Callable[[], bool] = _sharing.get


@contextlib.contextmanager
def sharing(on: bool) -> Iterator[None]:
    token = _sharing.set(on)
    try:
        yield
    finally:
        _sharing.reset(token)


@functools.cache
def _transposition() -> Callable[[np.ndarray], np.ndarray]:
    """A function that sends its row k to process k, and gives the rows that it received."""
    one_each = {device.process_index: device for device in jax.devices()[::-1]}
    mesh = Mesh(np.array([one_each[k] for k in sorted(one_each)]), (_AXIS,))
    swap = functools.partial(jax.lax.all_to_all, axis_name=_AXIS, split_axis=0, concat_axis=0)
    spec = PartitionSpec(_AXIS)
    swapped = jax.jit(jax.shard_map(swap, mesh=mesh, in_specs=spec, out_specs=spec))

    def transposed(rows: np.ndarray) -> np.ndarray:
        with running_at_once(False):
            whole = jax.make_array_from_process_local_data(NamedSharding(mesh, spec), rows)
            return np.asarray(swapped(whole).addressable_data(0))

    return transposed


def exchange(messages: Sequence[bytes]) -> list[bytes]:
    """Send each process its message, and receive one from each. All must call this together."""

    def pieces(parts: Sequence[bytes], start: int, size: int) -> list[bytes]:
        padded = b"".join(part[start : start + size].ljust(size, b"\0") for part in parts)
        received = _transposition()(np.frombuffer(padded, np.uint8).reshape(len(parts), size))
        return [row.tobytes() for row in received]

    # The first piece says how long its message is, and how long its sender's longest is.
    longest, room = max(map(len, messages)), _FIRST - 16
    heads = [np.array([len(a), longest], "<i8").tobytes() + a[:room] for a in messages]
    first = pieces(heads, 0, _FIRST)
    lengths, longests = np.array([np.frombuffer(piece[:16], "<i8") for piece in first]).T
    received = [bytearray(piece[16:]) for piece in first]
    size = min(1 << int(longests.max()).bit_length(), _PIECE)  # each size is compiled
    for start in range(room, longests.max(), size):
        for whole, piece, n in zip(received, pieces(messages, start, size), lengths, strict=True):
            whole += piece[: max(n - start, 0)]
    return [bytes(received.pop(0)[:n]) for n in lengths]


def _sum(values: np.ndarray) -> np.ndarray:
    """Every process adds the same numbers in the same order, so all get the same answer."""
    values, count = np.asarray(values), jax.process_count()

    def received(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.frombuffer(a, values.dtype) for a in exchange([a.tobytes() for a in parts])]

    if values.nbytes * count < _PIECE:
        return np.sum(received([values] * count), 0).reshape(values.shape)
    # Each adds up one part of a long array, so that its traffic does not grow with their number.
    own = np.sum(received(np.array_split(values.ravel(), count)), 0)
    return np.concatenate(received([own] * count)).reshape(values.shape)


summed = Operation(_sum, elementwise=True)


def total(tree: PyTree) -> PyTree:
    """The sum of some arrays over the processes that share a model. Otherwise, the arrays."""
    return jax.tree.map(summed, tree) if are_sharing() else tree


def total_nested(by_level: Iterable[PyTree], depth: int) -> list[PyTree]:
    """Each level's sums over all its groups. Only the first `depth` levels are shared out."""
    return [total(sums) if level < depth else sums for level, sums in enumerate(by_level)]


def number() -> int:
    """This process's place among them, counted from zero."""
    return jax.process_index() if are_sharing() else 0


def anywhere(flag: object) -> bool:
    """Whether it holds in any of those processes, all of which must then take the same way."""
    return bool(total(int(bool(flag))))


def stacked(rows: Float[Array, "rows columns"]) -> Float[Array, "_ columns"]:
    """The rows of each of those processes, one below another. They must be as many in each."""
    if not are_sharing():
        return rows
    own = np.arange(jax.process_count())[:, None, None] == jax.process_index()
    return total(ELEMENTWISE["where"](own, rows, 0)).reshape(-1, rows.shape[1])
