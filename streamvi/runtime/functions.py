"""Functions of `jax.numpy` and `jax.lax`, composed of the operations that can be transformed."""

import functools
import itertools
import string
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from streamvi.runtime import arrays
from streamvi.runtime.arrays import ELEMENTWISE, TRANSFORMED, Transformed, Value, shape_of
from streamvi.runtime.mode import supported


def asarray(x: Value, dtype: DTypeLike | None = None) -> Value:
    if isinstance(x, Transformed):
        return x if dtype is None else x.astype(dtype)
    return np.asarray(x, dtype)


def zeros_like(x: Value) -> Value:
    return np.zeros(x.shape, x.dtype)


def ones_like(x: Value) -> Value:
    return np.ones(x.shape, x.dtype)


def broadcast_arrays(*parts: Value) -> list[Value]:
    shape = np.broadcast_shapes(*map(shape_of, parts))
    return [arrays.broadcast_to(part, shape) for part in parts]


def concatenate(parts: Sequence[Value], axis: int = 0) -> Value:
    if len(parts) == 1:
        return asarray(parts[0])
    if TRANSFORMED.isdisjoint(map(type, parts)):
        return np.concatenate(parts, axis)
    rank = parts[0].ndim
    return arrays.concatenate(*parts, axis=range(-rank, 0)[axis], rank=rank)


def stack(parts: Sequence[Value], axis: int = 0) -> Value:
    lifted = [asarray(part) for part in parts]
    if axis == 0 and len(parts) > 1 and TRANSFORMED.isdisjoint(map(type, lifted)):
        return np.array(lifted)
    index = (slice(None),) * range(lifted[0].ndim + 1)[axis] + (None,)
    return concatenate([part[index] for part in lifted], axis)


def block(rows: Sequence[Sequence[Value]]) -> Value:
    return concatenate([concatenate(row, -1) for row in rows], -2)


def append(x: Value, values: Value) -> Value:
    return concatenate([asarray(x).ravel(), asarray(values).ravel()])


def split(x: Value, cuts: int | Sequence[int], axis: int = 0) -> list[Value]:
    axis, length = range(x.ndim)[axis], x.shape[axis]
    inner = range(length // cuts, length, length // cuts) if isinstance(cuts, int) else cuts
    spans = itertools.pairwise([0, *inner, length])
    return [asarray(x)[(slice(None),) * axis + (slice(*span),)] for span in spans]


def pad(x: Value, widths: Value) -> Value:
    pairs = widths if isinstance(widths[0], Sequence) else [widths] * x.ndim
    return arrays.pad(x, widths=tuple(pairs))


def repeat(x: Value, counts: Value, total_repeat_length: int) -> Value:
    supported(counts.sum() <= total_repeat_length)
    repeated = np.repeat(x, counts)
    return np.append(repeated, np.full(total_repeat_length - len(repeated), x[-1]))


def diagonal(x: Value, axis1: int = 0, axis2: int = 1) -> Value:
    if not isinstance(x, Transformed):
        return x.diagonal(0, axis1, axis2)
    first, second = arrays.from_last((axis1, axis2), x.ndim)
    order = (*(axis for axis in range(-x.ndim, 0) if axis not in (first, second)), first, second)
    index = np.arange(min(x.shape[first], x.shape[second]))
    return arrays.gather(arrays.permute(x, order=order), index=(..., index, index))


def trace(x: Value) -> Value:
    return diagonal(x).sum(-1)


def triu(x: Value) -> Value:
    return ELEMENTWISE["where"](np.tri(x.shape[-2], x.shape[-1], -1, bool), 0, x)


def einsum(subscripts: str, *operands: Value, precision: object = None) -> Value:
    return arrays.einsum(*operands, subscripts=_explicit(subscripts, *(a.ndim for a in operands)))


@functools.lru_cache(maxsize=256)
def _explicit(subscripts: str, *ranks: int) -> str:
    """Name the axes that an ellipsis stands for, and leave a new one for any batch."""
    inputs, output = subscripts.split("->")
    terms, unused = inputs.split(","), "".join(sorted(set(string.ascii_letters) - set(subscripts)))
    counts = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]
    names = unused[: max(counts)]
    terms = [t.replace("...", names[len(names) - n :]) for t, n in zip(terms, counts, strict=True)]
    return ",".join(f"...{term}" for term in terms) + f"->...{output.replace('...', names)}"


def matmul(A: Value, B: Value, precision: object = None) -> Value:
    return A @ B


def clip(x: Value, low: Value, high: Value) -> Value:
    return ELEMENTWISE["minimum"](ELEMENTWISE["maximum"](x, low), high)


def diag(x: Value) -> Value:
    return diagonal(x) if x.ndim == 2 else ELEMENTWISE["where"](np.eye(len(x), dtype=bool), x, 0)


def dynamic_slice_in_dim(x: Value, start: Value, size: int, axis: int) -> Value:
    supported(0 <= start <= x.shape[axis] - size)
    return split(x, [int(start), int(start) + size], axis)[1]


def dynamic_update_index_in_dim(x: Value, update: Value, index: Value, axis: int) -> Value:
    supported(axis == 0)
    if isinstance(index, Transformed):
        places = np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
        return ELEMENTWISE["where"](places == index, update, x)
    return arrays.Indexer(x)[int(index)].set(update)
