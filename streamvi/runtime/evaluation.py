"""The few array operations that NumPy lacks, or does slowly, in the form that JAX has them.

Each counts axes from the last and carries any further leading axes along, so that a batch of
problems needs no code of its own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

Index = tuple[Any, ...]
"""A NumPy index that starts with an ellipsis."""

_SMALL_MATRIX = 512  # multiplications, below which many products run best side by side
_SMALL_SOLVE = 48  # rows, below which a general solver is as quick as a triangular one
_COPY = 2**13  # entries, whose copy takes longer than finding that it is not needed
_LONG = 512  # entries in a vector that repay a call of its own


def reshape(x: np.ndarray, *, axes: int, shape: tuple[int, ...]) -> np.ndarray:
    """Give the last `axes` axes a new shape."""
    return x.reshape(x.shape[: x.ndim - axes] + shape)


def permute(x: np.ndarray, *, order: tuple[int, ...]) -> np.ndarray:
    return x.transpose((*range(x.ndim - len(order)), *order))


def broadcast(x: np.ndarray, *, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(x, x.shape[: x.ndim - len(shape)] + shape)


def pad(x: np.ndarray, *, widths: tuple[tuple[int, int], ...]) -> np.ndarray:
    """Put so many zeros before and after each axis."""
    if not any(map(any, widths)):
        return x
    lead = x.ndim - len(widths)
    edges = [(a, a + n, a + n + b) for n, (a, b) in zip(x.shape[lead:], widths, strict=True)]
    padded = np.zeros((*x.shape[:lead], *(end for *_, end in edges)), x.dtype)
    index: Index = (..., *(slice(start, stop) for start, stop, _ in edges))
    padded[index] = x
    return padded


def concatenate(*parts: np.ndarray, axis: int, rank: int) -> np.ndarray:
    """Join arrays that have `rank` axes of their own."""
    leads = {part.shape[: part.ndim - rank] for part in parts}
    if len(leads) > 1:
        lead = np.broadcast_shapes(*leads)
        parts = tuple(np.broadcast_to(a, lead + a.shape[a.ndim - rank :]) for a in parts)
    return np.concatenate(parts, axis)


def where(condition: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where one long array is chosen whole, it is not copied."""
    long = isinstance(x, np.ndarray) and x.size >= _COPY and np.ndim(y) in (0, x.ndim)
    if long and np.result_type(x, y) == x.dtype and np.shape(y) in ((), x.shape):
        if np.all(condition) and np.broadcast_shapes(np.shape(condition), x.shape) == x.shape:
            return x
        if not np.ndim(condition) and np.ndim(y) and y.dtype == x.dtype:
            return y
    return np.where(condition, x, y)


def _along_last_axis(index: Index) -> bool:
    if not (isinstance(last := index[-1], np.ndarray) and last.dtype.kind in "iu"):
        return False
    return all(isinstance(part, slice) and part == slice(None) for part in index[1:-1])


def gather(x: np.ndarray, *, index: Index) -> np.ndarray:
    # `take` is the quicker, but first copies the whole of an array that is not contiguous.
    if _along_last_axis(index) and (x.flags.c_contiguous or index[-1].size >= x.shape[-1]):
        return x.take(index[-1], -1)
    return x[index]


def _sorted_runs(index: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Where each run of one index starts, if they are in order and there are many to sum."""
    if values.ndim < 2 or values.shape[-1:] != index.shape or values.size < 4 * _LONG:
        return None
    if np.diff(index[:: 1 + len(index) // _LONG]).min(initial=0) < 0:
        return None
    steps = np.diff(index, prepend=-1)
    short = 4 * np.count_nonzero(steps) > len(index) >= _LONG
    return None if short or index[0] < 0 or steps.min() < 0 else np.flatnonzero(steps)


def add_along_last_axis(total: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """Add in place, a vector at a time, since `add.at` is quick only on those."""
    places = np.asarray(index, np.intp).ravel()
    values = np.broadcast_to(values, total.shape[:-1] + index.shape)
    for row in np.ndindex(total.shape[:-1]):
        np.add.at(total[row], places, values[row].ravel())


def scatter(x: np.ndarray, values: np.ndarray, *, index: Index, rank: int, add: bool) -> np.ndarray:
    """A copy of x, which has `rank` axes of its own, with `values` set or added at the index."""
    extra = x.ndim - rank
    lead = np.broadcast_shapes(x.shape[:extra], values.shape[:extra]) if extra else ()
    result = np.empty(lead + x.shape[extra:], x.dtype)
    result[...] = x
    if not add:
        result[index] = values
    elif not any(isinstance(part, np.ndarray | list) for part in index):
        result[index] += values
    elif _along_last_axis(index) and (starts := _sorted_runs(index[-1], values)) is not None:
        result[..., index[-1][starts]] += np.add.reduceat(values, starts, -1)
    elif _along_last_axis(index) and index[-1].size >= _LONG:
        add_along_last_axis(result, index[-1], values)
    else:
        places = np.arange(result.size).reshape(result.shape)[index]
        np.add.at(result.ravel(), places.ravel(), np.broadcast_to(values, places.shape).ravel())
    return result


def einsum(*operands: np.ndarray, subscripts: str) -> np.ndarray:
    """Every term of `subscripts` starts with an ellipsis."""
    return _contraction(subscripts, *(a.shape for a in operands))(*operands)


@functools.lru_cache(maxsize=1024)
def _contraction(subscripts: str, *shapes: tuple[int, ...]) -> Callable[..., np.ndarray]:
    """A matrix product if BLAS would be the faster, and otherwise NumPy's plain loops."""
    loops = functools.partial(np.einsum, subscripts)
    *terms, output = subscripts.replace("...", "").replace("->", ",").split(",")
    if len(terms) != 2 or any(len(set(term)) < len(term) for term in terms):
        return loops
    (a, b), (shape_a, shape_b) = terms, shapes
    size_a, size_b = (
        dict(zip(t[::-1], s[::-1], strict=False)) for t, s in ((a, shape_a), (b, shape_b))
    )
    shared = [k for k in output if k in a and k in b]
    summed = [k for k in a if k not in output]
    left, right = [k for k in output if k not in b], [k for k in output if k not in a]
    if set(summed) != set(b) - set(output) or any(size_a[k] != size_b[k] for k in shared + summed):
        return loops
    size = size_a | size_b
    m, n, inner = (math.prod(size[k] for k in group) for group in (left, right, summed))
    if inner == 1 or (a[-1] in shared and m * n * inner < _SMALL_MATRIX):
        return loops
    if right and output[-1] in left:  # the result should be contiguous along its last axis
        swapped = _contraction(f"...{b},...{a}->...{output}", shape_b, shape_a)
        return lambda x, y: swapped(y, x)

    def order(term: str, wanted: list[str]) -> tuple[int, ...]:
        return tuple(term.index(k) - len(term) for k in wanted)

    batch = tuple(size[k] for k in shared)
    order_a, order_b = order(a, shared + left + summed), order(b, shared + summed + right)
    split = tuple(size[k] for k in left + right)
    final = order("".join(shared + left + right), list(output))

    def product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x = reshape(permute(x, order=order_a), axes=len(a), shape=(*batch, m, inner))
        y = reshape(permute(y, order=order_b), axes=len(b), shape=(*batch, inner, n))
        return permute(reshape(x @ y, axes=2, shape=split), order=final)

    return product


def _nan_on_failure(routine: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """NumPy raises an error if any matrix of a stack fails. JAX gives NaN for that one alone.

    The result must have the shape of the last argument.
    """

    @functools.wraps(routine)
    def guarded(*stacks: np.ndarray) -> np.ndarray:
        try:
            return routine(*stacks)
        except np.linalg.LinAlgError:
            if not (lead := np.broadcast_shapes(*(a.shape[:-2] for a in stacks))):
                return np.full(stacks[-1].shape, np.nan)
            whole = [np.broadcast_to(a, lead + a.shape[-2:]) for a in stacks]
            return np.stack([guarded(*each) for each in zip(*whole, strict=True)])

    return guarded


cholesky, inverse = _nan_on_failure(np.linalg.cholesky), _nan_on_failure(np.linalg.inv)


@functools.lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> np.ndarray:
    return ~np.tri(rows, columns, -1, dtype=bool)


def qr(A: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition."""
    packed = np.linalg.qr(A, mode="raw")[0].mT[..., : min(A.shape[-2:]), :]
    return np.where(_upper(*packed.shape[-2:]), packed, 0)


@_nan_on_failure
def solve_upper(R: np.ndarray, B: np.ndarray) -> np.ndarray:
    """By halves. SciPy's solver has a BLAS of its own, whose threads compete with NumPy's."""
    if R.shape[-1] < _SMALL_SOLVE:
        return np.linalg.solve(np.where(_upper(*R.shape[-2:]), R, 0), B)
    n = R.shape[-1] // 2
    last = solve_upper(R[..., n:, n:], B[..., n:, :])
    first = solve_upper(R[..., :n, :n], B[..., :n, :] - R[..., :n, n:] @ last)
    return np.concatenate([first, last], -2)


def eigh(A: np.ndarray) -> np.ndarray:
    """The eigenvectors, above a row of eigenvalues. All are NaN for a matrix that is not finite."""
    finite = np.isfinite(A).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, A, 0))
    return np.where(finite, np.concatenate([vectors, values[..., None, :]], -2), np.nan)
