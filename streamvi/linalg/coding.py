"""Labels to integer codes on the host, without sorting the rows where that can be avoided."""

from collections.abc import Sequence

import numpy as np

MOST_RUNS = 0.75
"""With more runs than this for each row, rows are best taken one by one."""


def run_starts(columns: Sequence[np.ndarray]) -> np.ndarray | None:
    """Where each run of rows with the same labels starts, or None if runs are too short to help."""
    changed = np.zeros(len(columns[0]), bool)
    changed[0] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return (
        np.flatnonzero(changed) if np.count_nonzero(changed) <= MOST_RUNS * len(changed) else None
    )


def encode(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct labels, sorted, and each entry's position among them."""
    if labels.dtype.kind == "i":
        low, high = int(labels.min()), int(labels.max())
        if high - low < 4 * len(labels):
            shifted = labels if low == 0 else labels.astype(np.int64, copy=False) - low
            seen = np.zeros(high - low + 1, bool)
            seen[shifted] = True
            distinct = (np.flatnonzero(seen) + low).astype(labels.dtype)
            if len(distinct) == len(seen):
                return distinct, shifted
            return distinct, (np.cumsum(seen) - 1)[shifted]
        if (high - low).bit_length() + len(labels).bit_length() <= 64:
            return _encode_packed(labels, low)
    return np.unique(labels, return_inverse=True)


def _encode_packed(labels: np.ndarray, low: int) -> tuple[np.ndarray, np.ndarray]:
    """Sorting labels with their positions in their last bits is far quicker than `argsort`."""
    bits = len(labels).bit_length()
    packed = np.subtract(labels, low, dtype=np.int64).view(np.uint64) << bits
    packed |= np.arange(len(labels), dtype=np.uint64)
    packed.sort()
    order, first = (packed & (2**bits - 1)).view(np.int64), np.ones(len(labels), bool)
    packed >>= bits
    first[1:] = packed[1:] != packed[:-1]
    codes = np.empty(len(labels), np.intp)
    codes[order] = first.cumsum() - 1
    return (packed[first].view(np.int64) + low).astype(labels.dtype), codes


def encode_pairs(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Number the observed pairs of two codes, ordered by the outer one first."""
    return encode(outer.astype(np.int64) * (int(inner.max()) + 1) + inner)[1]


def one_per_group(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each code, the value in one of its rows."""
    chosen = np.empty(int(codes.max()) + 1, values.dtype)
    chosen[codes] = values
    return chosen


def strays(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Mark rows that show an inner group to lie in two outer ones. Nested codes have none."""
    return one_per_group(outer, inner)[inner] != outer
