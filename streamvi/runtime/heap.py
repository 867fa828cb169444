"""What glibc's allocator does with freed memory. With another allocator these have no effect."""

import ctypes
import functools
import sys

import numpy as np


@functools.cache
def reuse_freed() -> None:
    """Free one block of nearly 32 MB, without touching it.

    glibc gives a freed block back to the system, unless it has seen a larger one freed. NumPy's
    temporary arrays would then fault in afresh, which can take two fifths of the time of a fit.
    """
    np.empty(31 * 2**20, np.uint8)


def return_freed() -> None:
    """Give the system the gaps between blocks, which long arrays could not use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
