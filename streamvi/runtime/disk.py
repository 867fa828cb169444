"""Long arrays that live in temporary files. They are NumPy's own, mapped into memory.

Code that walks along them part by part calls `release`, so that only a part is ever resident.
"""

import contextlib
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from streamvi.errors import InputError

SPAN = 2**18
"""How many rows on disk are worked on at once."""

_mappings = weakref.WeakSet[mmap.mmap]()


@contextlib.contextmanager
def writing() -> Iterator[None]:
    """Turn a failure to write a temporary file into advice."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"The rows must be kept in a temporary file, which failed: {error.strerror or error}. "
            "Set TMPDIR to a folder with more room."
        ) from error


def empty(shape: Iterable[int], dtype: DTypeLike = float) -> np.ndarray:
    """An array whose file has no name, and goes when it does."""
    size = max(math.prod(shape := tuple(shape)) * np.dtype(dtype).itemsize, 1)
    with writing(), tempfile.TemporaryFile() as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):  # a full disk would otherwise kill the process later
            os.posix_fallocate(file.fileno(), 0, size)
        _mappings.add(mapping := mmap.mmap(file.fileno(), size))
    return np.ndarray(shape, dtype, mapping)


def holds(tree: PyTree) -> bool:
    """Whether any of its arrays is on disk."""

    def mapped(array: object) -> bool:
        while isinstance(array, np.ndarray):
            array = array.base
        return isinstance(array, mmap.mmap) and array in _mappings

    return bool(_mappings) and any(map(mapped, jax.tree.leaves(tree)))


def release() -> None:
    """Hand back the memory of all such arrays. The system keeps in its cache what it can."""
    for mapping in list(_mappings) if hasattr(mmap, "MADV_DONTNEED") else ():
        mapping.madvise(mmap.MADV_DONTNEED)


def joined(parts: Iterable[PyTree], length: int) -> PyTree:
    """Set parts end to end along their last axes, on disk unless the first has the whole length."""
    start, wholes = 0, None
    for part in parts:
        if (size := jax.tree.leaves(part)[0].shape[-1]) == length:
            return part
        if wholes is None:
            wholes = jax.tree.map(lambda a: empty((*a.shape[:-1], length), a.dtype), part)
        for whole, piece in zip(*map(jax.tree.leaves, (wholes, part)), strict=True):
            whole[..., start : start + size] = piece
        start += size
        release()
    return wholes


def within(span: slice, rows: PyTree) -> PyTree:
    """A span of some arrays of rows. Any that are on disk give back the memory of the last."""
    release()
    return jax.tree.map(lambda a: a[..., span], rows)


def slices(length: int, least: int = 0) -> list[slice]:
    """Spans of so many rows. They have the usual length, or else at `least` some other."""
    step = max(SPAN, least)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def between(cuts: Sequence[int], length: int) -> list[slice]:
    """The spans into which so many rows are cut."""
    return list(map(slice, (0, *cuts), (*cuts, length)))


def spans(*rows: PyTree) -> Iterator[tuple[PyTree, ...]]:
    """Some arrays with rows on their last axes: span by span if any is on disk, or else whole."""
    if not holds(rows):
        yield rows
        return
    for span in slices(jax.tree.leaves(rows)[0].shape[-1]):
        yield within(span, rows)
        release()


def moved(trees: Iterable[PyTree]) -> list[PyTree]:
    """The same arrays, all in one file. Only one tree at a time need be in memory."""

    def written(array: np.ndarray) -> Callable[[mmap.mmap], np.ndarray]:
        start, shape, dtype = file.tell(), array.shape, array.dtype
        file.write(np.ascontiguousarray(array).data)
        file.write(bytes(8 - array.nbytes % 8))
        return lambda mapping: np.ndarray(shape, dtype, mapping, start)

    with writing(), tempfile.TemporaryFile() as file:
        file.write(bytes(8))  # an empty file cannot be mapped
        views = [jax.tree.map(written, tree) for tree in trees]
        file.flush()
        _mappings.add(mapping := mmap.mmap(file.fileno(), 0))
    release()
    return jax.tree.map(lambda view: view(mapping), views)


def beside(others: PyTree, tree: PyTree) -> PyTree:
    """Some new arrays, `moved` to disk if any of the others is there."""
    return moved([tree])[0] if holds(others) else tree
